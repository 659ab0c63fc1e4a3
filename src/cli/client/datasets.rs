//! Creating, listing and reading datasets.

use std::io::{self, BufRead, BufReader};
use std::time::Duration;

use serde_json::{Value, json};

use super::api::url_encode;
use super::context::ClientContext;
use super::sql;
use crate::cli::input::parse_pair;
use crate::cli::output::{print_data, print_notice, value_text};
use crate::model::error::Result;

/// List, create and delete datasets, and view their rows
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead datasets\n  flowstead datasets view totals")]
pub struct Datasets {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, which is the default
    #[command(after_help = "Example:\n  flowstead datasets list")]
    List,
    /// Create one
    #[command(
        after_help = "Example:\n  flowstead datasets create totals --type keyValueTable --property valueType=counter"
    )]
    Create {
        dataset: String,
        /// table, keyValueTable, objectStore, indexedTable, timeseriesTable or kijiTable. For a SQL table, use CREATE TABLE
        #[arg(long = "type", value_name = "TYPE", default_value = "table")]
        kind: String,
        /// May be repeated
        #[arg(long = "property", value_name = "NAME=VALUE", value_parser = parse_pair)]
        properties: Vec<(String, String)>,
    },
    /// Show its first rows, as SQL sees them
    #[command(after_help = "Example:\n  flowstead datasets view totals --limit 10")]
    View {
        dataset: String,
        #[arg(long, value_name = "N", default_value_t = 100)]
        limit: u32,
    },
    /// Follow its changes, and print each as a line of JSON
    #[command(after_help = "Example:\n  flowstead datasets changes totals --snapshot")]
    Changes {
        dataset: String,
        /// Begin with the present rows, as inserts
        #[arg(long)]
        snapshot: bool,
    },
    /// Delete all of its rows
    #[command(after_help = "Example:\n  flowstead datasets truncate totals")]
    Truncate { dataset: String },
    /// Delete it with its rows
    #[command(after_help = "Example:\n  flowstead datasets delete totals")]
    Delete { dataset: String },
}

fn path(dataset: &str) -> String {
    format!("/v2/data/datasets/{}", url_encode(dataset))
}

/// A dataset's name, type and properties, without the prefixes that the API adds to the first two.
fn summary(dataset: &Value) -> Value {
    let (name, class) = (value_text(&dataset["name"]), value_text(&dataset["type"]));
    let mut kind = class.rsplit('.').next().unwrap_or_default().to_owned();
    kind.get_mut(..1).into_iter().for_each(str::make_ascii_lowercase);
    let properties = Some(&dataset["properties"]).filter(|properties| **properties != json!({}));
    json!({ "name": name.splitn(3, '.').last(), "type": kind, "properties": properties })
}

/// Prints changes until one would be missed. It resumes after a lost connection, unless that was among the first rows.
fn follow_changes(client: &ClientContext, dataset: &str, snapshot: bool) -> Result<()> {
    let (url, mut is_server_down) = (format!("{}/changes?snapshot={snapshot}", path(dataset)), false);
    let mut last_id = None::<String>;
    loop {
        let headers = Vec::from_iter(last_id.as_deref().map(|id| ("Last-Event-ID", id)));
        match client.request("GET", &url, &headers, ()) {
            Ok(events) => {
                is_server_down = false;
                let mut event = Vec::new();
                for line in BufReader::new(events.into_body().into_reader()).lines().map_while(io::Result::ok) {
                    // An event counts only once its empty line has come, since a lost connection can cut it short.
                    if line.is_empty() {
                        last_id = print_event(&std::mem::take(&mut event)).or(last_id);
                    } else {
                        event.push(line);
                    }
                }
            }
            Err(error) if last_id.is_none() => return Err(error),
            Err(error) => client.tolerate_outage(error, &mut is_server_down)?,
        }
        if last_id.is_none() {
            return Err(client.incomplete_reply("not all rows have come"));
        }
        std::thread::sleep(Duration::from_millis(500));
    }
}

/// Prints the change or the message in the lines of a server-sent event, and returns the event's id.
fn print_event(lines: &[String]) -> Option<String> {
    let field = |name: &str| lines.iter().find_map(|line| line.strip_prefix(name));
    match (field("event: "), field("data: ")) {
        (None, Some(change)) => print_data(change),
        (Some("error" | "unlogged"), Some(data)) => {
            print_notice(value_text(&data.parse::<Value>().unwrap_or_default()["message"]))
        }
        _ => {}
    }
    field("id: ").map(str::to_owned)
}

impl Datasets {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let change = |method, dataset: &str, action: &str, body, verb: &str| {
            client.send(method, &format!("{}{action}", path(dataset)), body)?;
            client.print_result(format!("{verb} {dataset}"), json!({ verb.to_lowercase(): dataset }))
        };
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let datasets: Vec<_> = client.get_list("/v2/data/datasets")?.iter().map(summary).collect();
                client.print_list(&datasets, &["name", "type"], "There are no datasets; an application declares them.")
            }
            Action::Create { dataset, kind, properties } => {
                let body = json!({ "typeName": kind, "properties": Value::from_iter(properties) });
                change("PUT", &dataset, "", body, "Created")
            }
            Action::View { dataset, limit } => {
                let name = value_text(&summary(&client.get(&path(&dataset))?)["name"]);
                sql::query(client, &format!(r#"SELECT * FROM "{name}" LIMIT {limit}"#))
            }
            Action::Changes { dataset, snapshot } => follow_changes(client, &dataset, snapshot),
            Action::Truncate { dataset } => change("POST", &dataset, "/admin/truncate", Value::Null, "Truncated"),
            Action::Delete { dataset } => change("DELETE", &dataset, "", Value::Null, "Deleted"),
        }
    }
}
