//! `flowstead dev`: keeps an application deployed and running as its author saves it, and shows its logs.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use clap::ArgMatches;

use super::client::api::Api;
use super::client::logs::Follower;
use super::client::{deploy, programs};
use super::logging::log_to_stderr;
use super::output::{harmless, note, say};
use super::server::Running;
use super::{config, folder};
use crate::actors::off_thread;
use crate::model::error::{Error, Result};
use crate::storage::catalog::archives::Archive;

const PAUSE: Duration = Duration::from_millis(200);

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
    /// The paths of the programs that have been started once. One that the user has stopped since stays stopped.
    started: HashSet<String>,
    log: Option<Follower>,
}

impl Deployed {
    fn replace(&mut self, api: &Api, archive: &Archive) -> Result<()> {
        let app = deploy::upgrade_at_once(api, archive)?;
        if app != self.app && !self.app.is_empty() {
            // It has been renamed, and must not go on under its old name.
            programs::stop_all(api, &self.app)?;
            (self.started, self.log) = Default::default();
        }
        let all = programs::select(api, &app, None)?;
        match &mut self.log {
            Some(log) => log.keep_to(all.clone()),
            None => drop(self.log.insert(Follower::new(all.clone(), None)).latest(api, 0)?),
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
        say(format_args!("Deployed {}", self.app));
        Ok(())
    }
}

/// Runs until the other end of `stop` is dropped.
fn watch(api: &Api, path: &Path, stop: &mpsc::Receiver<()>) -> Result<()> {
    let read = || folder::archive(path).map(|archive| (archive.name, archive.bytes));
    let (mut deployed, mut seen, mut tried, mut is_away) = (Deployed::default(), read(), None, false);
    say(format_args!("Watching {}; Ctrl-C ends it. The console is at {}/console/", path.display(), api.url));
    loop {
        // An editor may save in several steps, so the files must be the same twice.
        let found = read();
        if found == seen && tried.as_ref() != Some(&found) {
            let archive = tried.insert(found.clone()).clone().map(|(name, bytes)| Archive { name, bytes });
            match archive.and_then(|archive| deployed.replace(api, &archive)) {
                Ok(()) => is_away = false,
                Err(error) => match api.wait_out(error, &mut is_away) {
                    Ok(()) => tried = None,
                    Err(error) => note(format_args!("error: {error}")),
                },
            }
        }
        seen = found;
        // The server may be away for a while, or a program may have been deleted.
        for line in deployed.log.iter_mut().flat_map(|log| log.news(api).unwrap_or_default()) {
            say(harmless(&line.to_string()));
        }
        if stop.recv_timeout(PAUSE) != Err(mpsc::RecvTimeoutError::Timeout) {
            return Ok(());
        }
    }
}

impl Dev {
    pub async fn run(self, matches: &ArgMatches) -> Result<()> {
        folder::archive(&self.dir)?;
        let (running, stop) = mpsc::channel();
        if let Some(url) = &self.url {
            let api = Api::connect(url, &self.namespace)?;
            return api.get("/v2/ping").and_then(|_| watch(&api, &self.dir, &stop));
        }
        let (settings, _directory) = config::for_a_trial(matches)?;
        if settings.secure {
            return Err(Error::invalid(
                "its own server has no users; log in to a secure one, and name that with --url",
            ));
        }
        log_to_stderr(settings.log_level, false);
        let server = Running::start(settings, Vec::new()).await?.announce();
        let (api, stop_asked) = (Api::at(&server.url), server.stop_asked());
        let end = async {
            stop_asked.await;
            drop(running);
        };
        let (watched, ()) = tokio::join!(off_thread(move || watch(&api, &self.dir, &stop)), end);
        server.finish().await.and(watched)
    }
}
