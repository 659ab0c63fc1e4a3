//! `flowstead dev`: keeps an application deployed and running as its author saves it, and shows its logs.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use clap::ArgMatches;

use super::client::api::Api;
use super::client::logs::LogFollower;
use super::client::{deploy, programs};
use super::logging::log_to_stderr;
use super::output::{escape_controls, print_line, print_notice};
use super::server::RunningServer;
use super::{app_folder, config};
use crate::actors::off_thread;
use crate::model::error::{Error, Result};
use crate::storage::catalog::archives::Archive;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Run an application on a server of its own, deploy each change that is saved, and show its logs
#[derive(clap::Args)]
#[command(after_help = "\
Unless a data directory is named, it uses a temporary one and removes it when it ends.

Examples:
  flowstead dev shop
  flowstead dev shop --port 10001 --data-dir data")]
pub struct Dev {
    /// The application's folder, or its one file
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Use the server that runs there instead; FLOWSTEAD_URL is ignored, since it may name one in production
    #[arg(long, conflicts_with = "config")]
    url: Option<String>,
    /// The namespace on the server at --url
    #[arg(long, value_name = "NAME", env = "FLOWSTEAD_NAMESPACE", default_value = "default")]
    namespace: String,
}

#[derive(Default)]
struct Deployed {
    app: String,
    /// The API paths of the programs that have been started once. A program that the user then stops stays stopped.
    started: HashSet<String>,
    log: Option<LogFollower>,
}

impl Deployed {
    fn replace(&mut self, api: &Api, archive: &Archive) -> Result<()> {
        let app = deploy::upgrade_without_asking(api, archive)?;
        if app != self.app && !self.app.is_empty() {
            // The application has been renamed, and must not go on under its old name.
            programs::stop_all(api, &self.app)?;
            (self.started, self.log) = Default::default();
        }
        let all = programs::select(api, &app, None)?;
        match &mut self.log {
            Some(log) => log.set_programs(all.clone()),
            None => drop(self.log.insert(LogFollower::new(all.clone(), None)).latest(api, 0)?),
        }
        self.app = app;
        self.started.retain(|path| all.iter().any(|program| program.path() == *path));
        for program in programs::in_starting_order(all) {
            let status = program.status(api)?.status;
            if status == "FAILED" || status == "STOPPED" && !self.started.contains(&program.path()) {
                program.start(api, &Default::default())?;
            }
            self.started.insert(program.path());
        }
        print_line(format_args!("Deployed {}", self.app));
        Ok(())
    }
}

/// Deploys each saved change and prints the programs' logs, until the sender of `stop` is dropped.
fn watch(api: &Api, path: &Path, stop: &mpsc::Receiver<()>) -> Result<()> {
    let read = || app_folder::archive(path).map(|archive| (archive.name, archive.bytes));
    let (mut deployed, mut seen, mut tried, mut is_server_down) = (Deployed::default(), read(), None, false);
    print_line(format_args!("Watching {}; Ctrl-C ends it. The console is at {}/console/", path.display(), api.url));
    loop {
        // An editor may save in several steps, so a change is deployed only once two reads in a row agree.
        let found = read();
        if found == seen && tried.as_ref() != Some(&found) {
            let archive = tried.insert(found.clone()).clone().map(|(name, bytes)| Archive { name, bytes });
            match archive.and_then(|archive| deployed.replace(api, &archive)) {
                Ok(()) => is_server_down = false,
                Err(error) => match api.tolerate_outage(error, &mut is_server_down) {
                    Ok(()) => tried = None,
                    Err(error) => print_notice(format_args!("error: {error}")),
                },
            }
        }
        seen = found;
        // Errors are ignored, since the server may be down for a while, or a program may have been deleted.
        for line in deployed.log.iter_mut().flat_map(|log| log.new_lines(api).unwrap_or_default()) {
            print_line(escape_controls(&line.to_string()));
        }
        if stop.recv_timeout(POLL_INTERVAL) != Err(mpsc::RecvTimeoutError::Timeout) {
            return Ok(());
        }
    }
}

impl Dev {
    pub async fn run(self, matches: &ArgMatches) -> Result<()> {
        app_folder::archive(&self.dir)?;
        let (running, stop) = mpsc::channel();
        if let Some(url) = &self.url {
            let api = Api::connect(url, &self.namespace)?;
            return api.get("/v2/ping").and_then(|_| watch(&api, &self.dir, &stop));
        }
        let (settings, _directory) = config::development_settings(matches)?;
        if settings.secure {
            return Err(Error::invalid(
                "its own server has no users; log in to a secure one, and name that with --url",
            ));
        }
        log_to_stderr(settings.log_level, false);
        let server = RunningServer::start(settings, Vec::new()).await?.announce();
        let (api, stop_requested) = (Api::at(&server.url), server.stop_requested());
        let end = async {
            stop_requested.await;
            drop(running);
        };
        let (watched, ()) = tokio::join!(off_thread(move || watch(&api, &self.dir, &stop)), end);
        server.run_until_stopped().await.and(watched)
    }
}
