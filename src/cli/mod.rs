//! The command line: the server's start-up, the tools for writing an application, and a client.

mod app_folder;
mod client;
mod config;
mod demo;
mod dev;
mod input;
mod logging;
mod output;
mod server;
mod starter;
mod store;
mod testing;
mod tls;
mod user;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Command, CommandFactory};

use self::client::ClientCommand;
use self::config::parsed;
use self::output::print_line;
use self::server::RunningServer;
use crate::apps::api::builder::application::Application;
use crate::apps::package::native::NativeApp;
use crate::model::error::{Error, Kind, Result};

const HELP: &str = "\
Examples:
  flowstead demo                  see it work, and open its console
  flowstead new shop              make an application; then `flowstead test shop` and `flowstead dev shop`
  flowstead serve                 run a server; then `flowstead deploy shop --start`

Exit codes: 0 done, 1 failed, 2 wrong usage; and from a server's clients 3 not found, 4 not allowed, 5 no server";

#[derive(clap::Parser)]
#[command(name = "flowstead", version, about, after_help = HELP, arg_required_else_help = true)]
enum Flowstead {
    /// Run the server
    #[command(
        after_help = "Examples:\n  flowstead serve --data-dir /var/lib/flowstead\n  flowstead serve --config flowstead.toml"
    )]
    Serve,
    Demo(demo::Demo),
    /// Make a folder with a small application, its types and its tests
    #[command(after_help = "Example:\n  flowstead new shop")]
    New {
        /// Its name becomes the application's
        dir: PathBuf,
    },
    Test(testing::Testing),
    Dev(dev::Dev),
    #[command(flatten)]
    Client(ClientCommand),
    #[command(subcommand)]
    User(user::UserCommand),
    Migrate(store::Migrate),
    Restore(store::Restore),
    Verify(store::Verify),
    /// Print a script that completes commands in a shell
    #[command(
        after_help = "Examples:\n  source <(flowstead completions bash)\n  flowstead completions fish > ~/.config/fish/completions/flowstead.fish"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

fn command() -> Command {
    Flowstead::command().mut_subcommands(|command| match command.get_name() {
        "serve" | "demo" | "dev" => config::with_settings(command),
        name if <ClientCommand as clap::Subcommand>::has_subcommand(name) => client::with_options(command),
        _ => command,
    })
}

/// The `main` of the `flowstead` binary.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let matches = match config::parse(command()) {
        Ok(matches) => matches,
        Err(error) => return failed(&error, 1),
    };
    let command_matches = config::innermost_matches(&matches);
    match parsed(&matches) {
        Flowstead::Serve => run_async(async {
            RunningServer::start(parsed(command_matches), Vec::new()).await?.announce().run_until_stopped().await
        }),
        Flowstead::Demo(demo) => run_async(demo.run(command_matches)),
        Flowstead::New { dir } => exit_code(starter::create(&dir)),
        Flowstead::Test(testing) => run_async(testing.run()),
        Flowstead::Dev(dev) => run_async(dev.run(command_matches)),
        Flowstead::Migrate(migrate) => exit_code(migrate.run()),
        Flowstead::Restore(restore) => exit_code(restore.run()),
        Flowstead::Verify(verify) => exit_code(verify.run()),
        Flowstead::User(user) => run_async(user::run(user)),
        Flowstead::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command(), "flowstead", &mut script);
            print_line(String::from_utf8_lossy(&script).trim_end());
            ExitCode::SUCCESS
        }
        Flowstead::Client(command) => match command.run(parsed(command_matches)) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => match error.kind {
                Kind::NotFound => failed(&error, 3),
                Kind::Unauthenticated | Kind::Forbidden => failed(&error, 4),
                Kind::Remote => failed(&error, 5),
                _ => failed(&error, 1),
            },
        },
    }
}

/// Runs a server that has these applications built in, until SIGTERM or Ctrl-C. Return the result from `main`.
///
/// The process takes the flags, variables and configuration file of `flowstead serve`. A program starts by
/// itself the first time that the data directory sees it; after that it keeps the state it was left in.
pub fn serve(applications: impl IntoIterator<Item = Application>) -> ExitCode {
    run_async(async {
        let matches = config::parse(config::with_settings(Command::new("flowstead")))?;
        let native = applications.into_iter().map(NativeApp::build).collect::<Result<_>>()?;
        RunningServer::start(parsed(&matches), native).await?.announce().run_until_stopped().await
    })
}

fn run_async(work: impl Future<Output = Result<()>>) -> ExitCode {
    exit_code(actix::System::new().block_on(work))
}

fn exit_code(outcome: Result<()>) -> ExitCode {
    outcome.map_or_else(|error| failed(&error, 1), |()| ExitCode::SUCCESS)
}

fn failed(error: &Error, code: u8) -> ExitCode {
    output::print_notice(format_args!("error: {error}"));
    ExitCode::from(code)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_command_has_a_description_and_an_example() {
        fn check(command: &clap::Command) {
            assert!(command.get_about().is_some(), "{}", command.get_name());
            let has_example = command.get_after_help().is_some_and(|help| help.to_string().contains("flowstead "));
            assert!(has_example || command.has_subcommands(), "{}", command.get_name());
            command.get_subcommands().for_each(check);
        }
        check(&super::command());
        super::command().debug_assert();
    }
}
