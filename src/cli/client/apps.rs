//! Listing, rolling back and deleting applications.

use serde_json::{Value, json};

use super::api::app_path;
use super::context::ClientContext;
use super::deploy::{self, PlanOptions};
use crate::cli::output::format_time;
use crate::model::error::Result;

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
        #[command(flatten)]
        plan_options: PlanOptions,
    },
    /// Delete a stopped application; its streams and datasets stay
    #[command(after_help = "Example:\n  flowstead apps delete Shop")]
    Delete { app: String },
}

impl Apps {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let if_empty = "There are no applications; `flowstead deploy` adds one.";
                client.print_list(&client.get_list("/v2/apps")?, &["name", "version", "description"], if_empty)
            }
            Action::Versions { app } => {
                let mut versions = client.get_list(&format!("{}/versions", app_path(&app)))?;
                for version in versions.iter_mut().filter(|_| !client.is_json) {
                    version["deployed"] = format_time(&version["deployed"]).into();
                }
                client.print_list(
                    &versions,
                    &["revision", "version", "archive", "deployed", "current"],
                    "It has no archive.",
                )
            }
            Action::Rollback { app, revision, plan_options } => {
                deploy::roll_back(client, &app, revision, &plan_options)
            }
            Action::Delete { app } => {
                client.send("DELETE", &app_path(&app), Value::Null)?;
                client.print_result(format!("Deleted {app}"), json!({ "deleted": app }))
            }
        }
    }
}
