//! `flowstead dead-letters`: lists, replays and deletes the dead letters of flows.

use serde_json::{Value, json};

use super::api::url_encode;
use super::context::ClientContext;
use super::programs::{self, split_target};
use crate::cli::output::{counted, print_notice, value_text};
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
    /// The dead-letter queue of each flowlet in the target: the flowlet's name, the queue's path, and its length.
    fn queues(&self, client: &ClientContext) -> Result<Vec<(String, String, u64)>> {
        let (wanted, mut queues) = (split_target(&self.target)[2], Vec::new());
        for flow in programs::select(client, &self.target, Some(ProgramKind::Flow))? {
            let flowlets = flow.flowlets(client)?;
            for flowlet in flowlets.iter().filter(|flowlet| wanted.is_empty() || flowlet["name"] == wanted) {
                let name = value_text(&flowlet["name"]);
                let path = format!("{}/flowlets/{}/dead-letters", flow.path(), url_encode(&name));
                queues.push((format!("{flow}.{name}"), path, flowlet["deadLetters"].as_u64().unwrap_or(0)));
            }
            if queues.is_empty() {
                let names = listed(flowlets.iter().map(|flowlet| value_text(&flowlet["name"])));
                return Err(Error::not_found(format!("{flow} has no flowlet {}; it has {names}", quoted(wanted))));
            }
        }
        Ok(queues)
    }

    pub fn run(self, client: &ClientContext) -> Result<()> {
        let queues = self.queues(client)?;
        if self.replay || self.delete {
            let (method, action, verb) =
                if self.replay { ("POST", "/replay", "Replayed") } else { ("DELETE", "", "Deleted") };
            let (member, mut count) = (verb.to_lowercase(), 0);
            for (_, path, _) in &queues {
                count += client.send(method, &format!("{path}{action}"), Value::Null)?[&member].as_u64().unwrap_or(0);
            }
            return client.print_result(format!("{verb} {}", counted(count, "dead letter")), json!({ member: count }));
        }
        let mut letters = Vec::new();
        for (flowlet, path, _) in &queues {
            for mut letter in client.get_list(&format!("{path}?limit={}", self.limit - letters.len()))? {
                letter["flowlet"] = flowlet.as_str().into();
                if !client.is_json {
                    letter["body"] = format!("{:.60}", value_text(&letter["body"])).into();
                    letter["error"] = value_text(&letter["error"]).replace("\n    at ", " at ").into();
                }
                letters.push(letter);
            }
        }
        client.print_list(&letters, &["flowlet", "id", "key", "body", "error"], "There are no dead letters.")?;
        let all: u64 = queues.iter().map(|(.., count)| count).sum();
        if all > letters.len() as u64 {
            print_notice(format_args!("There are {}; --limit shows more.", counted(all, "dead letter")));
        }
        Ok(())
    }
}
