//! The commands that talk to a running server.

pub mod api;
mod apps;
mod backup;
mod connectors;
mod context;
mod datasets;
mod dead_letters;
pub mod deploy;
mod login;
pub mod logs;
pub mod programs;
mod queries;
mod rejected_files;
mod search;
mod send;
mod sql;
mod status;
mod streams;
mod tokens;
mod views;

use std::ffi::OsString;

use clap::{Args, Command};

use self::api::Api;
use self::context::ClientContext;
use crate::model::error::Result;

#[derive(clap::Args)]
pub struct ClientOptions {
    /// The server
    #[arg(
        long,
        global = true,
        env = "FLOWSTEAD_URL",
        default_value = "http://localhost:10000",
        hide_env_values = true
    )]
    url: String,
    /// The namespace
    #[arg(long, global = true, env = "FLOWSTEAD_NAMESPACE", default_value = "default", value_name = "NAME")]
    namespace: String,
    /// Print JSON; where there is no end to it, one value on each line
    #[arg(long, global = true)]
    json: bool,
}

pub fn with_options(command: Command) -> Command {
    let options = ClientOptions::augment_args(Command::new("options"));
    command.args(options.get_arguments().map(|arg| arg.clone().help_heading("Server and output")))
}

/// The process's arguments, with any [`ClientOptions`] that stand before the subcommand moved to just behind it, since
/// clap knows them only there.
pub fn arguments() -> Vec<OsString> {
    let (mut arguments, mut end): (Vec<_>, _) = (std::env::args_os().collect(), 1);
    while let Some(argument) = arguments.get(end).and_then(|argument| argument.to_str()) {
        end += match argument.split_once('=').map_or((argument, 2), |(name, _)| (name, 1)) {
            ("--json", _) => 1,
            ("--url" | "--namespace", words) => words,
            _ => break,
        };
    }
    arguments.get_mut(1..=end).into_iter().for_each(|start| start.rotate_right(1));
    arguments
}

#[derive(clap::Subcommand)]
pub enum ClientCommand {
    Deploy(deploy::Deploy),
    Apps(apps::Apps),
    Start(programs::Start),
    Stop(programs::Stop),
    Status(status::ShowStatus),
    Scale(programs::Scale),
    Logs(logs::Logs),
    Call(programs::Call),
    DeadLetters(dead_letters::DeadLetters),
    Streams(streams::Streams),
    Datasets(datasets::Datasets),
    Views(views::Views),
    Sql(sql::Sql),
    Queries(queries::Queries),
    Connectors(connectors::Connectors),
    Search(search::Search),
    Backup(backup::Backup),
    Login(login::Login),
    /// Revoke the token of the last log-in, and forget it
    #[command(after_help = "Example:\n  flowstead logout --url https://example.net:10000")]
    Logout,
    /// Succeed if the server is ready
    #[command(after_help = "Example:\n  until flowstead ping; do sleep 1; done")]
    Ping,
}

impl ClientCommand {
    pub fn run(self, options: ClientOptions) -> Result<()> {
        let client = &ClientContext { api: Api::connect(&options.url, &options.namespace)?, is_json: options.json };
        match self {
            Self::Deploy(command) => command.run(client),
            Self::Apps(command) => command.run(client),
            Self::Start(command) => command.run(client),
            Self::Stop(command) => command.run(client),
            Self::Status(command) => command.run(client),
            Self::Scale(command) => command.run(client),
            Self::Logs(command) => command.run(client),
            Self::Call(command) => command.run(client),
            Self::DeadLetters(command) => command.run(client),
            Self::Streams(command) => command.run(client),
            Self::Datasets(command) => command.run(client),
            Self::Views(command) => command.run(client),
            Self::Sql(command) => command.run(client),
            Self::Queries(command) => command.run(client),
            Self::Connectors(command) => command.run(client),
            Self::Search(command) => command.run(client),
            Self::Backup(command) => command.run(client),
            Self::Login(command) => command.run(client),
            Self::Logout => login::log_out(client),
            Self::Ping => {
                client.check_ready()?;
                client.print_result(format!("{} is ready", client.url), serde_json::json!({ "ready": true }))
            }
        }
    }
}
