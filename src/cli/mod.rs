//! The command line, and the server's start-up.

mod config;
mod demo;
mod server;
mod tls;
mod user;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, Command, CommandFactory, FromArgMatches, value_parser};

use self::server::Running;
use self::user::UserCommand;
use crate::apps::builder::Application;
use crate::model::error::Result;

fn command() -> Command {
    let serve = Command::new("serve").about("Run the server");
    let demo = Command::new("demo")
        .about("Count the words of a text with the WordCount example, then keep serving")
        .after_help("Unless a data directory is named, the demo uses a temporary one and removes it when it ends.")
        .arg(
            Arg::new("file")
                .value_name("FILE")
                .value_parser(value_parser!(PathBuf))
                .help("A text file, which may be gzipped [default: a built-in sample]"),
        );
    Command::new("flowstead")
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .version(env!("CARGO_PKG_VERSION"))
        .subcommand_required(true)
        .arg_required_else_help(true)
        .subcommands([serve, demo].map(config::with_settings))
        .subcommand(UserCommand::command())
}

/// The `main` of the `flowstead` binary.
#[doc(hidden)]
pub fn main() -> ExitCode {
    finish(async {
        let matches = config::parse(command())?;
        match matches.subcommand() {
            Some(("demo", matches)) => demo::run(matches).await,
            Some(("user", matches)) => {
                user::run(UserCommand::from_arg_matches(matches).unwrap_or_else(|error| error.exit())).await
            }
            _ => Running::start(config::settings(&matches), Vec::new()).await?.announce().finish().await,
        }
    })
}

/// Runs a server that has these applications built in, until SIGTERM or Ctrl-C. Return the result from `main`.
///
/// The process takes the flags, variables and configuration file of `flowstead serve`. A program starts by
/// itself the first time that the data directory sees it; after that it keeps the state it was left in.
pub fn serve(applications: impl IntoIterator<Item = Application>) -> ExitCode {
    finish(async {
        let matches = config::parse(config::with_settings(Command::new("flowstead")))?;
        let native = applications.into_iter().map(Application::build).collect::<Result<_>>()?;
        Running::start(config::settings(&matches), native).await?.announce().finish().await
    })
}

fn finish(work: impl Future<Output = Result<()>>) -> ExitCode {
    match actix::System::new().block_on(work) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Prints a line for the user. A closed pipe is no reason to stop serving.
fn say(line: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stdout(), "{line}");
}
