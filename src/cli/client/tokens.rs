//! The access tokens that `flowstead login` has saved, by server URL, in a file that only their user can read.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use crate::cli::input::file_error;
use crate::model::error::{Error, Result};
use crate::model::text::{self, to_json};

/// Where the command line keeps its files.
pub fn folder() -> Option<PathBuf> {
    let chosen = std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    Some(chosen.or_else(|| Some(std::env::home_dir()?.join(".config")))?.join("flowstead"))
}

fn read_all() -> Result<BTreeMap<String, String>> {
    let Some(path) = folder().map(|folder| folder.join("tokens.json")).filter(|path| path.exists()) else {
        return Ok(BTreeMap::new());
    };
    let bytes = std::fs::read(&path).map_err(|error| file_error(&path, &error))?;
    let tokens = text::decode(&bytes).ok().and_then(|text| serde_json::from_str(&text).ok());
    tokens.ok_or_else(|| Error::invalid(format!("{} is damaged; delete it, and log in again", path.display())))
}

pub fn load(url: &str) -> Result<Option<String>> {
    Ok(read_all()?.remove(url))
}

pub fn save(url: &str, token: Option<String>) -> Result<()> {
    let folder =
        folder().ok_or_else(|| Error::invalid("there is no home folder for the token; set XDG_CONFIG_HOME"))?;
    let mut tokens = read_all()?;
    tokens.remove(url);
    tokens.extend(token.map(|token| (url.to_owned(), token)));
    let write = || -> io::Result<()> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        // A temporary file is created with the mode 0600, which keeps other users out.
        let mut file = tempfile::NamedTempFile::new_in(&folder)?;
        file.write_all(&to_json(&tokens))?;
        file.persist(folder.join("tokens.json")).map(drop).map_err(Into::into)
    };
    write().map_err(|error| file_error(&folder, &error))
}
