//! Deploying, listing and deleting applications.

use std::path::PathBuf;

use serde_json::{Value, json};
use ureq::SendBody;

use super::api::{Api, escaped};
use super::{Client, programs};
use crate::cli::folder;
use crate::cli::output::{bytes_bar, cell};
use crate::model::error::{Error, Kind, Result};
use crate::storage::catalog::apps::Archive;

/// Deploy an application from a file, a folder or a zip
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead deploy shop --start\n  flowstead deploy app.js --restart")]
pub struct Deploy {
    /// Of a folder, the .js, .mjs and .json files are sent, without tests and node_modules
    path: PathBuf,
    /// Upgrade it if it is running; the old version goes on if the new one can't start
    #[arg(long)]
    restart: bool,
    /// Then start its flows, procedures and services
    #[arg(long)]
    start: bool,
}

/// List applications, or delete one or roll it back
#[derive(clap::Args)]
#[command(after_help = "Example:\n  flowstead apps --json")]
pub struct Apps {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, which is the default
    #[command(after_help = "Example:\n  flowstead apps list")]
    List,
    /// List the versions that are kept
    #[command(after_help = "Example:\n  flowstead apps versions Shop")]
    Versions { app: String },
    /// Go back to an earlier version, while it runs
    #[command(after_help = "Example:\n  flowstead apps rollback Shop --revision 3")]
    Rollback {
        app: String,
        /// [default: the one before]
        #[arg(long, value_name = "N")]
        revision: Option<u64>,
    },
    /// Delete a stopped application; its streams and datasets stay
    #[command(after_help = "Example:\n  flowstead apps delete Shop")]
    Delete { app: String },
}

pub fn path(app: &str) -> String {
    format!("/v2/apps/{}", escaped(app))
}

/// Returns the name that the archive declares.
pub fn upload(api: &Api, archive: &Archive, restarts: bool) -> Result<String> {
    let (bar, size) = (
        bytes_bar(&format!("Deploying {}", archive.name), Some(archive.bytes.len() as u64)),
        archive.bytes.len().to_string(),
    );
    let (headers, mut body) =
        ([("X-Archive-Name", archive.name.as_str()), ("Content-Length", &size)], bar.wrap_read(&*archive.bytes));
    // A server that refuses early may hang up on a large body, so it is first asked without one.
    api.get("/v2/ping")?;
    let response =
        api.request("POST", &format!("/v2/apps?restart={restarts}"), &headers, SendBody::from_reader(&mut body));
    let response =
        response.map_err(|error| Error::new(error.kind, error.message.replace("?restart=true", "--restart")))?;
    let name = response.headers().get("location").and_then(|location| location.to_str().ok()?.rsplit('/').next());
    name.map(str::to_owned).ok_or_else(|| Error::new(Kind::Remote, format!("{} did not name the application", api.url)))
}

impl Deploy {
    pub fn run(self, client: &Client) -> Result<()> {
        let app = upload(client, &folder::archive(&self.path)?, self.restart)?;
        let started = if self.start { programs::start_all(client, &app) } else { Ok(Vec::new()) };
        let started = started.map_err(|error| error.at(format!("{app} is deployed, but")))?;
        let lines: String = started.iter().map(|program| format!("\nStarted {program}")).collect();
        client.done(format!("Deployed {app}{lines}"), json!({ "app": app, "started": started }))
    }
}

impl Apps {
    pub fn run(self, client: &Client) -> Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let none = "There are no applications; `flowstead deploy` adds one.";
                client.list(&client.get_list("/v2/apps")?, &["name", "version", "description"], none)
            }
            Action::Versions { app } => {
                let mut versions = client.get_list(&format!("{}/versions", path(&app)))?;
                for version in versions.iter_mut().filter(|_| !client.is_json) {
                    let time = version["deployed"].as_i64().and_then(chrono::DateTime::from_timestamp_millis);
                    version["deployed"] = time.map(|time| time.format("%F %T UTC").to_string()).into();
                }
                client.list(&versions, &["revision", "version", "archive", "deployed", "current"], "It has no archive.")
            }
            Action::Rollback { app, revision } => {
                client.send("POST", &format!("{}/rollback", path(&app)), json!({ "revision": revision }))?;
                let current = client.get(&format!("{}/versions", path(&app)))?[0].take();
                client.done(format!("Rolled {app} back, as revision {}", cell(&current["revision"])), current)
            }
            Action::Delete { app } => {
                client.send("DELETE", &path(&app), Value::Null)?;
                client.done(format!("Deleted {app}"), json!({ "deleted": app }))
            }
        }
    }
}
