//! Lists and cancels the SQL queries that are open on the server.

use serde_json::{Value, json};

use super::api::url_encode;
use super::context::ClientContext;
use crate::cli::output::{counted, format_time, print_notice, value_text};
use crate::model::error::Result;

/// List the open SQL queries, or cancel one
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  flowstead queries\n  flowstead queries cancel 7f3c2a9e-5b1d-4c68-9a04-e2d6b8f1c357"
)]
pub struct Queries {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List them, which is the default; only an admin sees those of other users
    #[command(after_help = "Example:\n  flowstead queries list")]
    List,
    /// Cancel one that runs, or waits to run
    #[command(after_help = "Example:\n  flowstead queries cancel 7f3c2a9e-5b1d-4c68-9a04-e2d6b8f1c357")]
    Cancel { handle: String },
}

fn summary(query: &Value) -> Value {
    let (mut summary, text) = (query.clone(), value_text(&query["query"]));
    summary["started"] = format_time(&query["startedAt"]).into();
    summary["query"] = format!("{:.80}", text.split_whitespace().collect::<Vec<_>>().join(" ")).into();
    summary
}

impl Queries {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let open = client.get("/v2/data/queries")?;
                let queries = open["queries"].as_array().into_iter().flatten();
                let queries: Vec<_> =
                    queries.map(|query| if client.is_json { query.clone() } else { summary(query) }).collect();
                client.print_list(
                    &queries,
                    &["handle", "status", "started", "user", "query"],
                    "There are no open queries.",
                )?;
                if let Some(nodes @ 1..) = open["unreachableNodes"].as_u64() {
                    print_notice(format_args!(
                        "The queries of {} that did not answer are missing.",
                        counted(nodes, "node")
                    ));
                }
                Ok(())
            }
            Action::Cancel { handle } => {
                client.send("POST", &format!("/v2/data/queries/{}/cancel", url_encode(&handle)), Value::Null)?;
                client.print_result(format!("Cancelled {handle}"), json!({ "cancelled": handle }))
            }
        }
    }
}
