//! Logging in and out. Tokens are kept by server, in a file that only their user can read.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use base64::Engine;
use serde::Deserialize;
use serde_json::json;

use super::Client;
use crate::cli::folder::file_error;
use crate::cli::output::note;
use crate::model::access::Secret;
use crate::model::error::{Error, Kind, Result};
use crate::model::text::{self, to_json};

const INPUT_BYTES_MAX: u64 = 64 << 10;

/// Log in to a server that runs with --secure
#[derive(clap::Args)]
#[command(after_help = "\
The token is kept in ~/.config/flowstead/tokens.json. A token or an API key in FLOWSTEAD_TOKEN is used in its place.

Examples:
  flowstead login root --url https://example.net:10000
  flowstead login root --password-stdin < password.txt")]
pub struct Login {
    user: String,
    /// Read the password from standard input, and do not ask for it
    #[arg(long)]
    password_stdin: bool,
}

pub fn read_password() -> Result<Secret> {
    let read = || {
        let mut input = Vec::new();
        io::stdin().take(INPUT_BYTES_MAX).read_to_end(&mut input).map_err(|error| Error::invalid(error.to_string()))?;
        let text = text::decode(&input)?;
        match text.trim_end_matches(['\r', '\n']) {
            password if password.contains(['\r', '\n']) => Err(Error::invalid("a password is one line")),
            password => Secret::password(password.to_owned()),
        }
    };
    read().map_err(|error| error.at("standard input"))
}

fn folder() -> Option<PathBuf> {
    let chosen = std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    Some(chosen.or_else(|| Some(std::env::home_dir()?.join(".config")))?.join("flowstead"))
}

fn tokens() -> Result<BTreeMap<String, String>> {
    let Some(path) = folder().map(|folder| folder.join("tokens.json")).filter(|path| path.exists()) else {
        return Ok(BTreeMap::new());
    };
    let bytes = std::fs::read(&path).map_err(|error| file_error(&path, &error))?;
    let tokens = text::decode(&bytes).ok().and_then(|text| serde_json::from_str(&text).ok());
    tokens.ok_or_else(|| Error::invalid(format!("{} is damaged; delete it, and log in again", path.display())))
}

pub fn saved_token(url: &str) -> Result<Option<String>> {
    Ok(tokens()?.remove(url))
}

fn save(url: &str, token: Option<String>) -> Result<()> {
    let folder =
        folder().ok_or_else(|| Error::invalid("there is no home folder for the token; set XDG_CONFIG_HOME"))?;
    let mut tokens = tokens()?;
    tokens.remove(url);
    tokens.extend(token.map(|token| (url.to_owned(), token)));
    let write = || -> io::Result<()> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        // It is made with the mode 0600.
        let mut file = tempfile::NamedTempFile::new_in(&folder)?;
        file.write_all(&to_json(&tokens))?;
        file.persist(folder.join("tokens.json")).map(drop).map_err(Into::into)
    };
    write().map_err(|error| file_error(&folder, &error))
}

fn is_exposed(url: &str) -> bool {
    url::Url::parse(url).is_ok_and(|url| match url.host() {
        _ if url.scheme() == "https" => false,
        Some(url::Host::Ipv4(address)) => !address.is_loopback(),
        Some(url::Host::Ipv6(address)) => !address.is_loopback(),
        _ => url.host_str() != Some("localhost"),
    })
}

impl Login {
    pub fn run(self, client: &Client) -> Result<()> {
        #[derive(Deserialize)]
        struct Granted {
            access_token: String,
            expires_in: u64,
        }
        if is_exposed(&client.url) {
            note(format_args!("warning: the password goes to {} unencrypted", client.url));
        }
        let password = if self.password_stdin || !io::stdin().is_terminal() {
            read_password()?.0
        } else {
            rpassword::prompt_password("Password: ").map_err(|error| Error::invalid(error.to_string()))?
        };
        let basic =
            format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("{}:{password}", self.user)));
        let Granted { access_token, expires_in } =
            client.parse(client.request("GET", "/token", &[("Authorization", &basic)], ())?)?;
        save(&client.url, Some(access_token))?;
        let shown = json!({ "url": client.url, "user": self.user, "expiresIn": expires_in });
        client.done(format!("Logged in to {} as {}", client.url, self.user), shown)
    }
}

pub fn log_out(client: &Client) -> Result<()> {
    let token = saved_token(&client.url)?
        .ok_or_else(|| Error::not_found(format!("you are not logged in to {}", client.url)))?;
    save(&client.url, None)?;
    match client.request("DELETE", "/token", &[("Authorization", &format!("Bearer {token}"))], ()) {
        Err(error) if error.kind != Kind::Unauthenticated => Err(error.at("the token is forgotten, but not revoked")),
        _ => client.done(format!("Logged out of {}", client.url), json!({ "url": client.url })),
    }
}
