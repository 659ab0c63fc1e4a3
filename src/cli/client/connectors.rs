//! `flowstead connectors`. Users name a connector by its name or its id.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::api::url_encode;
use super::context::ClientContext;
use super::rejected_files;
use crate::cli::input::read_text;
use crate::cli::output::value_text;
use crate::model::error::{Error, Result, listed, quoted};

/// List, create, start and stop connectors
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead connectors\n  flowstead connectors create source.json --start")]
pub struct Connectors {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Args)]
struct ConnectorName {
    /// Its name or its id
    connector: String,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, which is the default
    #[command(after_help = "Example:\n  flowstead connectors list")]
    List,
    /// Create one from a JSON file of its settings, and those of its topics that are missing
    #[command(after_help = "\
Example:
  echo '{\"connector.name\": \"files\", \"connector.class\": \"folder-source\", \"topics\": [\"orders\"],
    \"input.folder\": \"/srv/in\", \"error.folder\": \"/srv/bad\"}' | flowstead connectors create - --start")]
    Create {
        /// With -, standard input
        file: PathBuf,
        /// Then start it
        #[arg(long)]
        start: bool,
    },
    /// Show its settings, state and counters
    #[command(after_help = "Example:\n  flowstead connectors show files")]
    Show(ConnectorName),
    /// Start it from where it had come to
    #[command(after_help = "Example:\n  flowstead connectors start files")]
    Start(ConnectorName),
    /// Stop it
    #[command(after_help = "Example:\n  flowstead connectors stop files")]
    Stop(ConnectorName),
    /// Pause it
    #[command(after_help = "Example:\n  flowstead connectors pause files")]
    Pause(ConnectorName),
    /// Resume a paused one
    #[command(after_help = "Example:\n  flowstead connectors resume files")]
    Resume(ConnectorName),
    /// List the files that a source could not read, or dismiss them
    #[command(after_help = "\
Examples:
  flowstead connectors rejected files
  flowstead connectors rejected files --dismiss 7")]
    Rejected {
        #[command(flatten)]
        named: ConnectorName,
        #[command(flatten)]
        options: rejected_files::RejectedFilesOptions,
    },
    /// Delete a stopped one
    #[command(after_help = "Example:\n  flowstead connectors delete files")]
    Delete(ConnectorName),
}

fn path(connector: &Value) -> String {
    format!("/v0/connectors/{}", url_encode(&value_text(&connector["id"])))
}

fn is_called(object: &Value, name: &str) -> bool {
    object["id"] == name || object["name"] == name
}

impl ConnectorName {
    fn find(&self, client: &ClientContext) -> Result<Value> {
        let (all, name) = (client.get_list("/v0/connectors")?, quoted(&self.connector));
        let found: Vec<_> = all.iter().filter(|connector| is_called(connector, &self.connector)).collect();
        match *found {
            [one] => Ok(one.clone()),
            [] => Err(Error::not_found(format!(
                "there is no connector {name}; there are {}",
                listed(all.iter().map(|any| value_text(&any["name"])))
            ))),
            _ => Err(Error::invalid(format!(
                "several are named {name}; give one of {}",
                listed(found.iter().map(|one| value_text(&one["id"])))
            ))),
        }
    }
}

fn create(client: &ClientContext, settings: Value) -> Result<Value> {
    let (known, mut created) = (client.get_list("/v0/topics")?, Vec::new());
    let mut create = || {
        for name in settings["topics"].as_array().into_iter().flatten().filter_map(Value::as_str) {
            if !known.iter().chain(&created).any(|topic| is_called(topic, name)) {
                created.push(client.send("POST", "/v0/topics", json!({ "name": name }))?);
            }
        }
        client.send("POST", "/v0/connectors", settings.clone())
    };
    create().inspect_err(|_| {
        created.iter().for_each(|topic| {
            drop(client.send("DELETE", &format!("/v0/topics/{}", value_text(&topic["id"])), Value::Null))
        });
    })
}

fn summary(connector: &Value) -> Value {
    let mut counters = connector["metrics"]["counters"].as_array().into_iter().flatten();
    let rows = counters.find(|counter| counter["name"] == "rows").map(|counter| &counter["value"]);
    let mut summary = connector.clone();
    summary["rows"] = json!(rows);
    summary["class"] = value_text(&connector["className"]).rsplit('.').next().into();
    summary["state"] = connector["state"].as_str().unwrap_or("STOPPED").into();
    summary
}

impl Connectors {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let report = |verb: &str, connector: Value| {
            client.print_result(format!("{verb} {}", value_text(&connector["name"])), connector)
        };
        let act =
            |connector: Value, action: &str| client.send("PUT", &format!("{}/{action}", path(&connector)), Value::Null);
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let all: Vec<_> = client.get_list("/v0/connectors")?.iter().map(summary).collect();
                let if_empty = "There are no connectors; `flowstead connectors create` adds one.";
                client.print_list(
                    &all,
                    &["name", "class", "state", "rows", "lag", "deadLetters", "rejectedFiles", "id", "error"],
                    if_empty,
                )
            }
            Action::Create { file, start } => {
                let settings = serde_json::from_str(&read_text(&file)?);
                let connector =
                    create(client, settings.map_err(|error| Error::invalid(error.to_string()).at(file.display()))?)?;
                if !start {
                    return report("Created", connector);
                }
                let prefix = format!("{} is created, but", value_text(&connector["name"]));
                report("Created and started", act(connector, "start").map_err(|error| error.at(prefix))?)
            }
            Action::Show(named) => {
                named.find(client).and_then(|connector| client.print_result(format!("{connector:#}"), connector))
            }
            Action::Start(named) => report("Started", act(named.find(client)?, "start")?),
            Action::Stop(named) => report("Stopped", act(named.find(client)?, "stop")?),
            Action::Pause(named) => report("Paused", act(named.find(client)?, "pause")?),
            Action::Resume(named) => report("Resumed", act(named.find(client)?, "resume")?),
            Action::Rejected { named, options } => options.run(client, &path(&named.find(client)?)),
            Action::Delete(named) => {
                report("Deleted", client.send("DELETE", &path(&named.find(client)?), Value::Null)?)
            }
        }
    }
}
