//! `flowstead views`: shows, stops and starts materialized views. SQL creates and drops them.

use std::time::Duration;

use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::api::url_encode;
use super::context::ClientContext;
use crate::cli::output::{counted, escape_controls, format_time, print_data, print_notice, value_text};
use crate::model::error::Result;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const SUMMARY_FIELDS: [&str; 8] = ["name", "status", "lag", "rows", "state", "deadLetters", "replacement", "reason"];

/// List, stop and start materialized views; `flowstead sql` creates and drops them
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead views\n  flowstead views show revenue")]
pub struct Views {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, which is the default
    #[command(after_help = "Example:\n  flowstead views list")]
    List,
    /// Show its status, query, inputs and plan
    #[command(after_help = "Example:\n  flowstead views show revenue")]
    Show { view: String },
    /// Start one that is stopped or has failed, from where it had come to
    #[command(after_help = "Example:\n  flowstead views start revenue")]
    Start { view: String },
    /// Stop it; its rows stay readable
    #[command(after_help = "Example:\n  flowstead views stop revenue")]
    Stop { view: String },
    /// Show its log
    #[command(after_help = "Example:\n  flowstead views logs revenue -f")]
    Logs {
        view: String,
        /// Go on with new lines as they come
        #[arg(short, long)]
        follow: bool,
        /// How many of the latest lines
        #[arg(short = 'n', long, value_name = "N", default_value_t = 50)]
        lines: usize,
    },
    /// List the inputs that it has left out, or delete them
    #[command(after_help = "Example:\n  flowstead views dead-letters revenue")]
    DeadLetters {
        view: String,
        /// Delete them all
        #[arg(long)]
        delete: bool,
        /// How many to list, from the oldest
        #[arg(long, value_name = "N", default_value_t = 100, conflicts_with = "delete")]
        limit: usize,
    },
}

fn path(view: &str) -> String {
    format!("/v2/data/views/{}", url_encode(view))
}

fn size(bytes: &Value) -> Value {
    HumanBytes(bytes.as_u64().unwrap_or(0)).to_string().into()
}

fn summary(view: &Value) -> Value {
    let (mut summary, replacement) = (view.clone(), &view["replacement"]);
    let reasons = [&view["error"], &view["waitsFor"], &replacement["error"], &replacement["waitsFor"]];
    summary["state"] = size(&view["stateBytes"]);
    summary["replacement"] = replacement["status"].clone();
    summary["reason"] = json!(reasons.into_iter().find_map(Value::as_str));
    summary
}

fn items(list: &Value) -> impl Iterator<Item = Value> {
    list.as_array().into_iter().flatten().cloned()
}

fn input_summary(mut input: Value) -> Value {
    input["input"] = input["name"].take();
    input["watermark"] = format_time(&input["watermark"]).into();
    input["note"] = json!((input["isScanning"] == true).then_some("reading its first rows"));
    input
}

fn operator_summary((position, mut operator): (usize, Value)) -> Value {
    let inputs: Vec<_> = items(&operator["inputs"]).map(|input| input.to_string()).collect();
    operator["#"] = position.into();
    operator["from"] = inputs.join(", ").into();
    operator["state"] = if operator["keeps"].is_null() { Value::Null } else { size(&operator["stateBytes"]) };
    operator
}

/// Prints the query, the inputs and the plan of a view or of its replacement.
fn show_version(client: &ClientContext, heading: &str, version: &Value) -> Result<()> {
    client.print_result(format!("\n{heading}{}", value_text(&version["query"]).trim().replace('\t', "    ")), ())?;
    let inputs: Vec<_> = items(&version["inputs"]).map(input_summary).collect();
    print_data("");
    let fields = ["input", "type", "read", "lag", "late", "missed", "watermark", "note"];
    client.print_list(&inputs, &fields, "It has no inputs.")?;
    let plan: Vec<_> = items(&version["plan"]).enumerate().map(operator_summary).collect();
    print_data("");
    client.print_list(&plan, &["#", "operator", "from", "changes", "state", "detail"], "")
}

fn show(client: &ClientContext, view: &str) -> Result<()> {
    let view = client.get(&path(view))?;
    if client.is_json {
        return client.print_result("", view);
    }
    client.print_list(&[summary(&view)], &SUMMARY_FIELDS, "")?;
    show_version(client, "", &view)?;
    view.get("replacement").map_or(Ok(()), |replacement| show_version(client, "Its replacement:\n", replacement))
}

fn show_log(client: &ClientContext, view: &str, follows: bool, count: usize) -> Result<()> {
    let read = |from: u64| client.get_list(&format!("{}/logs?from={from}", path(view)));
    let end = |lines: &[Value]| lines.last().and_then(|line| line["offset"].as_u64()).map(|offset| offset + 1);
    let show = |line: &Value| {
        let (time, level) = (format_time(&line["time"]), value_text(&line["level"]));
        let text = escape_controls(&format!("{time} {level:<5} {}", value_text(&line["message"])));
        print_data(if client.is_json { line.to_string() } else { text });
    };
    let all = read(0)?;
    let latest = &all[all.len().saturating_sub(count)..];
    if !follows && client.is_json {
        return client.print_result("", latest);
    }
    latest.iter().for_each(show);
    if !follows {
        return Ok(());
    }
    let (mut from, mut is_server_down) = (end(&all).unwrap_or(0), false);
    loop {
        std::thread::sleep(POLL_INTERVAL);
        match read(from) {
            Ok(lines) => {
                (from, is_server_down) = (end(&lines).unwrap_or(from), false);
                lines.iter().for_each(show);
            }
            Err(error) => client.tolerate_outage(error, &mut is_server_down)?,
        }
    }
}

fn list_dead_letters(client: &ClientContext, view: &str, limit: usize) -> Result<()> {
    let mut letters = client.get_list(&format!("{}/dead-letters?limit={limit}", path(view)))?;
    if !client.is_json {
        letters.iter_mut().for_each(|letter| letter["body"] = format!("{:.60}", value_text(&letter["body"])).into());
    }
    client.print_list(&letters, &["id", "source", "offset", "body", "error"], "There are no dead letters.")?;
    let all = client.get(&path(view))?["deadLetters"].as_u64().unwrap_or(0);
    if letters.len() == limit && all > limit as u64 {
        print_notice(format_args!("There are {}; --limit shows more.", counted(all, "dead letter")));
    }
    Ok(())
}

impl Views {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let change = |view: &str, action: &str, verb: &str| {
            client.send("POST", &format!("{}/{action}", path(view)), Value::Null)?;
            client.print_result(format!("{verb} {view}"), json!({ verb.to_lowercase(): view }))
        };
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let views = client.get_list("/v2/data/views")?;
                let views = if client.is_json { views } else { views.iter().map(summary).collect() };
                let if_empty = "There are no materialized views; CREATE MATERIALIZED VIEW in `flowstead sql` adds one.";
                client.print_list(&views, &SUMMARY_FIELDS, if_empty)
            }
            Action::Show { view } => show(client, &view),
            Action::Start { view } => change(&view, "start", "Started"),
            Action::Stop { view } => change(&view, "stop", "Stopped"),
            Action::Logs { view, follow, lines } => show_log(client, &view, follow, lines),
            Action::DeadLetters { view, delete: false, limit } => list_dead_letters(client, &view, limit),
            Action::DeadLetters { view, delete: true, .. } => {
                let reply = client.send("DELETE", &format!("{}/dead-letters", path(&view)), Value::Null)?;
                let count = reply["deleted"].as_u64().unwrap_or(0);
                client.print_result(format!("Deleted {}", counted(count, "dead letter")), reply)
            }
        }
    }
}
