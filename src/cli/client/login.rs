//! `flowstead login` and `flowstead logout`.

use std::io::{self, IsTerminal};

use base64::Engine;
use serde::Deserialize;
use serde_json::json;

use super::context::ClientContext;
use super::tokens;
use crate::cli::input::read_password;
use crate::cli::output::print_notice;
use crate::model::error::{Error, Kind, Result};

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

fn is_exposed(url: &str) -> bool {
    url::Url::parse(url).is_ok_and(|url| match url.host() {
        _ if url.scheme() == "https" => false,
        Some(url::Host::Ipv4(address)) => !address.is_loopback(),
        Some(url::Host::Ipv6(address)) => !address.is_loopback(),
        _ => url.host_str() != Some("localhost"),
    })
}

impl Login {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        #[derive(Deserialize)]
        struct Granted {
            access_token: String,
            expires_in: u64,
        }
        if is_exposed(&client.url) {
            print_notice(format_args!("warning: the password goes to {} unencrypted", client.url));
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
        tokens::save(&client.url, Some(access_token))?;
        let shown = json!({ "url": client.url, "user": self.user, "expiresIn": expires_in });
        client.print_result(format!("Logged in to {} as {}", client.url, self.user), shown)
    }
}

pub fn log_out(client: &ClientContext) -> Result<()> {
    let token = tokens::load(&client.url)?
        .ok_or_else(|| Error::not_found(format!("you are not logged in to {}", client.url)))?;
    tokens::save(&client.url, None)?;
    match client.request("DELETE", "/token", &[("Authorization", &format!("Bearer {token}"))], ()) {
        Err(error) if error.kind != Kind::Unauthenticated => Err(error.at("the token is forgotten, but not revoked")),
        _ => client.print_result(format!("Logged out of {}", client.url), json!({ "url": client.url })),
    }
}
