//! Reads what the user gives a command: arguments, small files and passwords.

use std::io::{self, Read};
use std::path::Path;

use crate::model::access::Secret;
use crate::model::error::{Error, Result};
use crate::model::text;

const FILE_BYTES_MAX: u64 = 4 << 20;
const PASSWORD_INPUT_BYTES_MAX: u64 = 64 << 10;

pub fn file_error(path: &Path, error: &io::Error) -> Error {
    Error::invalid(format!("{}: {error}", path.display()))
}

/// Parses a `NAME=VALUE` argument for clap.
pub fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("it must be NAME=VALUE")
}

/// The text of a small file, or of standard input for `-`.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let source: io::Result<Box<dyn Read>> =
        if path == "-" { Ok(Box::new(io::stdin())) } else { std::fs::File::open(path).map(|file| Box::new(file) as _) };
    source
        .and_then(|source| source.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
        .map_err(|error| file_error(path, &error))?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        return Err(Error::too_large(format!("{} has more than {FILE_BYTES_MAX} bytes", path.display())));
    }
    text::decode(&bytes)
        .map(|text| text.replace("\r\n", "\n").replace('\r', "\n"))
        .map_err(|error| error.at(path.display()))
}

pub fn read_password() -> Result<Secret> {
    let read = || {
        let mut input = Vec::new();
        io::stdin()
            .take(PASSWORD_INPUT_BYTES_MAX)
            .read_to_end(&mut input)
            .map_err(|error| Error::invalid(error.to_string()))?;
        let text = text::decode(&input)?;
        match text.trim_end_matches(['\r', '\n']) {
            password if password.contains(['\r', '\n']) => Err(Error::invalid("a password is one line")),
            password => Secret::password(password.to_owned()),
        }
    };
    read().map_err(|error| error.at("standard input"))
}
