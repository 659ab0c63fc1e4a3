//! Creating, listing and reading streams.

use std::io::{self, BufRead, BufReader, IsTerminal};
use std::time::Duration;

use base64::Engine;
use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::{Value, json};

use super::api::stream_path;
use super::context::ClientContext;
use super::send;
use crate::cli::output::{escape_controls, print_data, value_text};
use crate::model::clock::Ttl;
use crate::model::error::Result;

/// List, create and delete streams, send events, and view them
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  flowstead streams\n  flowstead streams send orders orders.jsonl\n  flowstead streams view orders --last 10"
)]
pub struct Streams {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, which is the default
    #[command(after_help = "Example:\n  flowstead streams list")]
    List,
    /// Create one if it is missing
    #[command(after_help = "Example:\n  flowstead streams create orders --ttl 86400")]
    Create {
        stream: String,
        /// How long its events are kept [default: for ever]
        #[arg(long, value_name = "SECONDS")]
        ttl: Option<u64>,
        /// How many partitions it has, from 1 to 128 [default: 1]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=128))]
        partitions: Option<u32>,
    },
    /// List its partitions with their offsets, or raise their number
    #[command(after_help = "Examples:\n  flowstead streams partitions orders\n  flowstead streams partitions orders 8")]
    Partitions {
        stream: String,
        /// The new number of partitions, which can't be lowered again
        count: Option<u32>,
    },
    Send(send::SendEvents),
    View(ViewArgs),
    /// Delete all of its events
    #[command(after_help = "Example:\n  flowstead streams truncate orders")]
    Truncate {
        stream: String,
    },
    /// Delete it with its events
    #[command(after_help = "Example:\n  flowstead streams delete orders")]
    Delete {
        stream: String,
    },
}

/// Print the bodies of its events, one on each line; with --json, the whole events
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  flowstead streams view orders               all of them
  flowstead streams view orders --first 10
  flowstead streams view orders --last 10 -f  the last ten, and then new ones as they come")]
struct ViewArgs {
    stream: String,
    /// Only the oldest N
    #[arg(long, value_name = "N", conflicts_with_all = ["last", "all", "follow"])]
    first: Option<u64>,
    /// Only the newest N
    #[arg(long, value_name = "N", conflicts_with = "all")]
    last: Option<u64>,
    /// All of them, which is the default unless it follows
    #[arg(long)]
    all: bool,
    /// Go on with new events as they come
    #[arg(short, long)]
    follow: bool,
}

/// A visitor that calls a function with each element of a JSON array as it is read.
struct ForEachElement<F>(F);

impl<'de, F: FnMut(Value)> Visitor<'de> for ForEachElement<F> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a list of events")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut elements: A) -> Result<(), A::Error> {
        while let Some(element) = elements.next_element()? {
            self.0(element);
        }
        Ok(())
    }
}

/// An event's body: its exact bytes for a pipe, or with control characters escaped for a terminal.
fn body(event: &Value, is_terminal: bool) -> Vec<u8> {
    let binary =
        event["bodyBase64"].as_str().and_then(|text| base64::engine::general_purpose::STANDARD.decode(text).ok());
    let bytes = binary.unwrap_or_else(|| value_text(&event["body"]).into());
    if is_terminal { escape_controls(&String::from_utf8_lossy(&bytes)).into() } else { bytes }
}

impl ViewArgs {
    fn run(self, client: &ClientContext) -> Result<()> {
        let (path, is_terminal) = (stream_path(&self.stream), io::stdout().is_terminal());
        let info = client.get(&format!("{path}/info"))?;
        let end = info["endOffset"].as_u64().unwrap_or(0);
        let last = self.last.or((self.follow && !self.all).then_some(0));
        let mut next = last.map_or(0, |last| end.saturating_sub(last));
        let show = |event: Value| {
            print_data(if client.is_json { event.to_string().into() } else { body(&event, is_terminal) })
        };
        if !self.follow {
            let limit = self.first.or(last).map_or(String::new(), |limit| format!("&limit={limit}"));
            let events = client.request("GET", &format!("{path}/events?offset={next}{limit}"), &[], ())?;
            let mut events = serde_json::Deserializer::from_reader(BufReader::new(events.into_body().into_reader()));
            return events.deserialize_seq(ForEachElement(show)).map_err(|error| client.incomplete_reply(error));
        }
        // A server of an earlier release has no generations.
        let generation = info["generation"].as_u64().map(|number| format!("&generation={number}")).unwrap_or_default();
        let mut is_server_down = false;
        loop {
            match client.request("GET", &format!("{path}/tail?offset={next}{generation}"), &[], ()) {
                Ok(tail) => {
                    is_server_down = false;
                    for line in BufReader::new(tail.into_body().into_reader()).lines().map_while(io::Result::ok) {
                        if let Some(event) = line.strip_prefix("data: ").and_then(|json| json.parse::<Value>().ok()) {
                            next = event["offset"].as_u64().unwrap_or(next) + 1;
                            show(event);
                        }
                    }
                }
                Err(error) => client.tolerate_outage(error, &mut is_server_down)?,
            }
            std::thread::sleep(Duration::from_millis(500));
        }
    }
}

impl Streams {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let change = |method, stream: &str, action: &str, verb: &str| {
            client.send(method, &format!("{}{action}", stream_path(stream)), Value::Null)?;
            client.print_result(format!("{verb} {stream}"), json!({ verb.to_lowercase(): stream }))
        };
        let configure = |stream: &str, name: &str, value: Option<u64>| {
            let put = |value| client.send("PUT", &format!("{}/config", stream_path(stream)), json!({ name: value }));
            value.map(put).transpose().map(drop)
        };
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let info = |stream: &Value| {
                    let mut info = client.get(&format!("{}/info", stream_path(&value_text(&stream["name"]))))?;
                    if info["ttl"] == Ttl::INFINITE.seconds() {
                        info["ttl"].take();
                    }
                    Ok(info)
                };
                let infos = client.get_list("/v2/streams")?.iter().map(info).collect::<Result<Vec<_>>>()?;
                let if_empty = "There are no streams; `flowstead streams create` adds one.";
                client.print_list(&infos, &["name", "events", "ttl", "maxBytes"], if_empty)
            }
            Action::Create { stream, ttl, partitions } => {
                client.send("PUT", &stream_path(&stream), Value::Null)?;
                configure(&stream, "ttl", ttl)?;
                configure(&stream, "partitions", partitions.map(u64::from))?;
                client.print_result(format!("Created {stream}"), json!({ "created": stream }))
            }
            Action::Partitions { stream, count } => {
                configure(&stream, "partitions", count.map(u64::from))?;
                let info = client.get(&format!("{}/info", stream_path(&stream)))?;
                let only =
                    [json!({ "partition": 0, "startOffset": info["startOffset"], "endOffset": info["endOffset"] })];
                let partitions = info["partitionOffsets"].as_array().map_or(&only[..], Vec::as_slice);
                client.print_list(partitions, &["partition", "startOffset", "endOffset"], "")
            }
            Action::Send(send) => send.run(client),
            Action::View(view) => view.run(client),
            Action::Truncate { stream } => change("POST", &stream, "/truncate", "Truncated"),
            Action::Delete { stream } => change("DELETE", &stream, "", "Deleted"),
        }
    }
}
