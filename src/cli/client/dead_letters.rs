//! The dead letters of flows.

use serde_json::{Value, json};

use super::api::escaped;
use super::context::ClientContext;
use super::programs::{self, split};
use crate::cli::output::{cell, counted, note};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::ProgramKind;

/// List the inputs that flowlets have given up on, or replay or delete them
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead dead-letters Shop\n  flowstead dead-letters Shop.Totals.sum --replay")]
pub struct DeadLetters {
    /// APP, APP.FLOW or APP.FLOW.FLOWLET
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    target: String,
    /// Give them all to their flowlets again
    #[arg(long)]
    replay: bool,
    /// Delete them all
    #[arg(long, conflicts_with = "replay")]
    delete: bool,
    /// How many to list, from the oldest
    #[arg(long, value_name = "N", default_value_t = 100, conflicts_with_all = ["replay", "delete"])]
    limit: usize,
}

impl DeadLetters {
    /// Each flowlet that is meant: its name, the path of its letters, and their number.
    fn boxes(&self, client: &ClientContext) -> Result<Vec<(String, String, u64)>> {
        let (wanted, mut boxes) = (split(&self.target)[2], Vec::new());
        for flow in programs::select(client, &self.target, Some(ProgramKind::Flow))? {
            let flowlets = flow.flowlets(client)?;
            for flowlet in flowlets.iter().filter(|flowlet| wanted.is_empty() || flowlet["name"] == wanted) {
                let name = cell(&flowlet["name"]);
                let path = format!("{}/flowlets/{}/dead-letters", flow.path(), escaped(&name));
                boxes.push((format!("{flow}.{name}"), path, flowlet["deadLetters"].as_u64().unwrap_or(0)));
            }
            if boxes.is_empty() {
                let names = listed(flowlets.iter().map(|flowlet| cell(&flowlet["name"])));
                return Err(Error::not_found(format!("{flow} has no flowlet {}; it has {names}", quoted(wanted))));
            }
        }
        Ok(boxes)
    }

    pub fn run(self, client: &ClientContext) -> Result<()> {
        let boxes = self.boxes(client)?;
        if self.replay || self.delete {
            let (method, action, verb) =
                if self.replay { ("POST", "/replay", "Replayed") } else { ("DELETE", "", "Deleted") };
            let (member, mut count) = (verb.to_lowercase(), 0);
            for (_, path, _) in &boxes {
                count += client.send(method, &format!("{path}{action}"), Value::Null)?[&member].as_u64().unwrap_or(0);
            }
            return client.done(format!("{verb} {}", counted(count, "dead letter")), json!({ member: count }));
        }
        let mut letters = Vec::new();
        for (flowlet, path, _) in &boxes {
            for mut letter in client.get_list(&format!("{path}?limit={}", self.limit - letters.len()))? {
                letter["flowlet"] = flowlet.as_str().into();
                if !client.is_json {
                    letter["body"] = format!("{:.60}", cell(&letter["body"])).into();
                    letter["error"] = cell(&letter["error"]).replace("\n    at ", " at ").into();
                }
                letters.push(letter);
            }
        }
        client.list(&letters, &["flowlet", "id", "key", "body", "error"], "There are no dead letters.")?;
        let all: u64 = boxes.iter().map(|(.., count)| count).sum();
        if all > letters.len() as u64 {
            note(format_args!("There are {}; --limit shows more.", counted(all, "dead letter")));
        }
        Ok(())
    }
}
