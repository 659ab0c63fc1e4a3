//! Deploys an application, or rolls it back. Both first ask the server for the plan in a dry run, and show it.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use serde_json::{Value, json};
use ureq::http::Response;
use ureq::{Body, SendBody};

use super::api::{Api, app_path};
use super::context::ClientContext;
use super::programs;
use crate::cli::app_folder;
use crate::cli::output::{bytes_bar, print_notice, value_text};
use crate::model::error::{Error, Kind, Result, counted};
use crate::storage::catalog::archives::Archive;
use crate::storage::catalog::deploy_plan::{DeployPlan, NewInput, Part, PlannedVersion};

/// Deploy an application from a file, a folder or a zip
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead deploy shop --start\n  flowstead deploy app.js --restart --dry-run")]
pub struct Deploy {
    /// Of a folder, the .js, .mjs, .json and imported .sql files are sent, without tests and node_modules
    path: PathBuf,
    /// Upgrade it if it is running; the old version goes on if the new one can't start
    #[arg(long)]
    restart: bool,
    /// Then start its flows, procedures and services
    #[arg(long)]
    start: bool,
    #[command(flatten)]
    plan_options: PlanOptions,
}

#[derive(clap::Args)]
pub struct PlanOptions {
    /// Only show what would be added, removed and read from its start
    #[arg(long)]
    dry_run: bool,
    /// Don't ask, on a terminal, before a flowlet processes earlier events
    #[arg(long, short)]
    yes: bool,
}

fn version_text(PlannedVersion { revision, version, archive }: &PlannedVersion) -> String {
    let version = version.as_ref().map(|version| format!("version {version}, ")).unwrap_or_default();
    format!("revision {revision} ({version}{archive})")
}

fn has_events(inputs: &[NewInput]) -> bool {
    inputs.iter().any(|input| input.events > 0)
}

/// Whether a flowlet would process earlier events, which another flowlet of the application may have dealt with.
fn reads_earlier_events(plan: &DeployPlan) -> bool {
    plan.current.is_some() && (has_events(&plan.reads_from_start) || has_events(&plan.resumes))
}

fn describe(plan: &DeployPlan) -> String {
    let (app, next) = (&plan.application, version_text(&plan.next));
    let mut lines = vec![match &plan.current {
        Some(current) => format!("{app} goes from {} to {next}", version_text(current)),
        None => format!("{app} is new, as {next}"),
    }];
    let lists = [
        ("adds", &plan.added),
        ("adds columns to", &plan.altered),
        ("replaces", &plan.replaced),
        ("removes", &plan.removed),
        ("renames", &plan.renamed),
        ("restarts", &plan.restarts),
        ("stops", &plan.stops),
    ];
    for (verb, parts) in lists {
        lines.extend(parts.iter().map(|Part { kind, name, from }| match from {
            Some(from) => format!("  {verb} {kind} {from} to {name}"),
            None => format!("  {verb} {kind} {name}"),
        }));
    }
    for (inputs, position) in [(&plan.resumes, "from where it was"), (&plan.reads_from_start, "from its start")] {
        lines.extend(inputs.iter().map(|NewInput { flowlet, stream, events }| {
            format!("  {flowlet} reads {stream} {position}, which is {}", counted(*events, "event"))
        }));
    }
    if has_events(&plan.reads_from_start) && plan.removed.iter().any(|part| part.kind == "flowlet") {
        lines.push(
            "If a flow or a flowlet was only renamed, declare `renamedFrom`, or its events count twice.".to_owned(),
        );
    }
    lines.join("\n")
}

/// Asks the user whether to go on. Without a terminal, as in a script, it goes on without asking.
fn confirm() -> Result<()> {
    if !(io::stdin().is_terminal() && io::stderr().is_terminal()) {
        return Ok(());
    }
    let mut answer = String::new();
    let asked = write!(io::stderr(), "Go on? [y/N] ").and_then(|()| io::stdin().read_line(&mut answer));
    if asked.is_ok() && ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        return Ok(());
    }
    Err(Error::invalid("nothing was changed"))
}

/// Whether the server supports dry runs. An older one would take a dry run for a real deploy, and is recognized by its
/// lack of a health report.
fn has_dry_runs(api: &Api) -> Result<bool> {
    // A server that refuses this client may hang up on a large upload. A request without a body gets its reason.
    api.get("/v2/ping")?;
    Ok(api.request_unchecked("GET", "/v2/health", &[], ())?.status() != 404)
}

impl PlanOptions {
    /// Shows the plan of the request that `send` makes, given a query parameter to add. Returns the parameter that
    /// makes the real request conditional on that plan, or `None` if the user wants only the dry run.
    fn show(&self, client: &ClientContext, send: impl Fn(&str) -> Result<Response<Body>>) -> Result<Option<String>> {
        if !has_dry_runs(client)? {
            let too_old = || Error::invalid(format!("{} has no dry runs; upgrade that server", client.url));
            return if self.dry_run { Err(too_old()) } else { Ok(Some(String::new())) };
        }
        let plan: DeployPlan = client.parse(send("dryRun=true")?)?;
        if self.dry_run {
            return client.print_result(describe(&plan), &plan).map(|()| None);
        }
        if plan.current.is_some() {
            print_notice(describe(&plan));
        }
        if !self.yes && !client.is_json && reads_earlier_events(&plan) {
            confirm()?;
        }
        Ok(Some(format!("ifRevision={}", plan.current.map_or(0, |current| current.revision))))
    }
}

fn post(api: &Api, archive: &Archive, restarts: bool, parameter: &str) -> Result<Response<Body>> {
    let bar = bytes_bar(&format!("Sending {}", archive.name), Some(archive.bytes.len() as u64));
    let (size, mut body) = (archive.bytes.len().to_string(), bar.wrap_read(&*archive.bytes));
    let headers = [("X-Archive-Name", archive.name.as_str()), ("Content-Length", &size)];
    api.request("POST", &format!("/v2/apps?restart={restarts}&{parameter}"), &headers, SendBody::from_reader(&mut body))
        .map_err(|error| Error::new(error.kind, error.message.replace("?restart=true", "--restart")))
}

/// Deploys an archive, with `parameter` added to the query. Returns the application's name.
pub fn upload(api: &Api, archive: &Archive, restarts: bool, parameter: &str) -> Result<String> {
    let response = post(api, archive, restarts, parameter)?;
    let name = response.headers().get("location").and_then(|location| location.to_str().ok()?.rsplit('/').next());
    name.map(str::to_owned).ok_or_else(|| Error::new(Kind::Remote, format!("{} did not name the application", api.url)))
}

/// Deploys an archive with a restart, and shows the plan if a flowlet will process earlier events. Returns the
/// application's name.
pub fn upgrade_without_asking(api: &Api, archive: &Archive) -> Result<String> {
    if has_dry_runs(api)? {
        let plan: DeployPlan = api.parse(post(api, archive, true, "dryRun=true")?)?;
        if reads_earlier_events(&plan) {
            print_notice(describe(&plan));
        }
    }
    upload(api, archive, true, "")
}

impl Deploy {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let archive = app_folder::archive(&self.path)?;
        let shown = self.plan_options.show(client, |parameter| post(client, &archive, self.restart, parameter))?;
        let Some(condition) = shown else { return Ok(()) };
        let app = upload(client, &archive, self.restart, &condition)?;
        let started = if self.start { programs::start_all(client, &app) } else { Ok(Vec::new()) };
        let started = started.map_err(|error| error.at(format!("{app} is deployed, but")))?;
        let lines: String = started.iter().map(|program| format!("\nStarted {program}")).collect();
        client.print_result(format!("Deployed {app}{lines}"), json!({ "app": app, "started": started }))
    }
}

pub fn roll_back(client: &ClientContext, app: &str, revision: Option<u64>, plan_options: &PlanOptions) -> Result<()> {
    let (path, body) = (app_path(app), json!({ "revision": revision }).to_string());
    let send = |parameter: &str| client.request("POST", &format!("{path}/rollback?{parameter}"), &[], &body);
    let Some(condition) = plan_options.show(client, send)? else { return Ok(()) };
    send(&condition)?;
    let current: Value = client.get(&format!("{path}/versions"))?[0].take();
    client.print_result(format!("Rolled {app} back, as revision {}", value_text(&current["revision"])), current)
}
