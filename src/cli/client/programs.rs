//! Starting, stopping, scaling and calling programs, which users name as `App.Program`.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::api::{Api, app_path, url_encode};
use super::context::ClientContext;
use crate::cli::input::parse_pair;
use crate::cli::output::{counted, print_data, spinner, value_text};
use crate::model::error::{Error, Kind, Result, listed, quoted};
use crate::model::names::ProgramKind;
use crate::model::spec::Arguments;
use crate::model::text::to_json;

#[derive(Clone, PartialEq, Eq)]
pub struct Program {
    app: String,
    pub kind: ProgramKind,
    name: String,
}

#[derive(Deserialize)]
pub struct ProgramStatus {
    pub status: String,
    pub error: Option<String>,
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.app, self.name)
    }
}

impl Serialize for Program {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Program {
    pub fn path(&self) -> String {
        format!("{}/{}/{}", app_path(&self.app), self.kind.plural(), url_encode(&self.name))
    }

    pub fn status(&self, api: &Api) -> Result<ProgramStatus> {
        api.get_as(&format!("{}/status", self.path()))
    }

    fn is_active(&self, api: &Api) -> Result<bool> {
        Ok(!["STOPPED", "FAILED"].contains(&self.status(api)?.status.as_str()))
    }

    pub fn start(&self, api: &Api, arguments: &Arguments) -> Result<()> {
        let _spinner = spinner(&format!("Starting {self}"));
        api.send("POST", &format!("{}/start", self.path()), json!(arguments)).map(drop)
    }

    /// The flowlets of a flow, each with its `name`, `instances`, `lag` and `deadLetters`. Other programs have none.
    pub fn flowlets(&self, api: &Api) -> Result<Vec<Value>> {
        let flow = if self.kind == ProgramKind::Flow { api.get(&self.path())? } else { Value::Null };
        Ok(flow["flowlets"].as_array().cloned().unwrap_or_default())
    }
}

/// Splits `App.Program.part` or `App/Program/part`. A missing piece is empty.
pub fn split_target(target: &str) -> [&str; 3] {
    let mut parts = target.splitn(3, ['.', '/']);
    [(); 3].map(|()| parts.next().unwrap_or_default())
}

/// The programs that a target names: all of them if it is empty, those of `App`, or `App.Program`.
pub fn select(api: &Api, target: &str, kind: Option<ProgramKind>) -> Result<Vec<Program>> {
    let ([app, name, _], mut all) = (split_target(target), Vec::new());
    let base = if target.is_empty() { "/v2".to_owned() } else { app_path(app) };
    for kind in ProgramKind::ALL.into_iter().filter(|any| kind.is_none_or(|kind| kind == *any)) {
        let listed = api.get_list(&format!("{base}/{}", kind.plural()))?;
        all.extend(listed.iter().map(|program| Program {
            app: value_text(&program["app"]),
            kind,
            name: value_text(&program["name"]),
        }));
    }
    all.sort_by(|a, b| a.app.cmp(&b.app));
    if !name.is_empty() && all.iter().all(|program| program.name != name) {
        let (what, names) =
            (kind.map_or("program", ProgramKind::singular), listed(all.iter().map(|program| &program.name)));
        return Err(Error::not_found(format!("{app} has no {what} {}; it has {names}", quoted(name))));
    }
    all.retain(|program| name.is_empty() || program.name == name);
    Ok(all)
}

/// [`select`] for a command that takes no flowlet or runnable.
pub fn select_programs_only(api: &Api, target: &str, kind: Option<ProgramKind>) -> Result<Vec<Program>> {
    if !split_target(target)[2].is_empty() {
        return Err(Error::invalid(format!("name APP or APP.PROGRAM, not {}", quoted(target))));
    }
    select(api, target, kind)
}

/// The programs that run until they are stopped. Services come first, since the others may call them.
pub fn in_starting_order(mut programs: Vec<Program>) -> Vec<Program> {
    programs.retain(|program| !program.kind.is_batch());
    programs.sort_by_key(|program| program.kind != ProgramKind::Service);
    programs
}

/// Calls `change` on each program, and returns the programs that it changed. A failure does not stop the others.
fn change_each(programs: Vec<Program>, verb: &str, change: impl Fn(&Program) -> Result<bool>) -> Result<Vec<Program>> {
    let (mut changed, mut failures) = (Vec::new(), Vec::new());
    for program in programs {
        match change(&program) {
            Ok(is_changed) => changed.extend(is_changed.then_some(program)),
            // The server is unreachable, so the other programs would fail too.
            Err(error) if error.kind == Kind::Remote => return Err(error),
            Err(error) => failures.push(error),
        }
    }
    let Some(kind) = failures.first().map(|error| error.kind) else { return Ok(changed) };
    let mut lines: Vec<_> = failures.iter().map(ToString::to_string).collect();
    lines.extend((!changed.is_empty()).then(|| format!("{verb} {} all the same", listed(&changed))));
    Err(Error::new(kind, lines.join("\n")))
}

fn start_idle(api: &Api, programs: Vec<Program>, arguments: &Arguments) -> Result<Vec<Program>> {
    change_each(programs, "Started", |program| {
        if program.is_active(api)? { Ok(false) } else { program.start(api, arguments).map(|()| true) }
    })
}

fn stop_active(api: &Api, mut programs: Vec<Program>) -> Result<Vec<Program>> {
    // Workflows stop first, since that stops their jobs too. Services stop last.
    programs.sort_by_key(|program| (program.kind == ProgramKind::Service, program.kind != ProgramKind::Workflow));
    change_each(programs, "Stopped", |program| {
        if !program.is_active(api)? {
            return Ok(false);
        }
        let _spinner = spinner(&format!("Stopping {program}"));
        api.send("POST", &format!("{}/stop", program.path()), Value::Null).map(|_| true)
    })
}

pub fn start_all(api: &Api, app: &str) -> Result<Vec<Program>> {
    start_idle(api, in_starting_order(select(api, app, None)?), &Arguments::new())
}

pub fn stop_all(api: &Api, app: &str) -> Result<Vec<Program>> {
    stop_active(api, select(api, app, None)?)
}

fn parse_kind(text: &str) -> Result<ProgramKind, String> {
    let is_meant =
        |kind: &ProgramKind| [kind.singular(), kind.plural()].iter().any(|word| word.eq_ignore_ascii_case(text));
    ProgramKind::ALL
        .into_iter()
        .find(is_meant)
        .ok_or_else(|| format!("it must be {}", listed(ProgramKind::ALL.map(ProgramKind::singular))))
}

#[derive(clap::Args)]
pub struct ProgramTarget {
    /// APP for all its programs, or APP.PROGRAM
    #[arg(value_name = "TARGET", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    target: String,
    /// Only programs of this kind, for when two have one name
    #[arg(long, value_parser = parse_kind)]
    kind: Option<ProgramKind>,
}

impl ProgramTarget {
    fn names_program(&self) -> bool {
        !split_target(&self.target)[1].is_empty()
    }

    pub fn select(&self, api: &Api) -> Result<Vec<Program>> {
        self.check_one(select_programs_only(api, &self.target, self.kind)?)
    }

    fn check_one(&self, programs: Vec<Program>) -> Result<Vec<Program>> {
        if self.names_program() && programs.len() > 1 {
            let kinds = listed(programs.iter().map(|program| program.kind.singular()));
            return Err(Error::invalid(format!(
                "several programs are named {}; choose with --kind among {kinds}",
                self.target
            )));
        }
        Ok(programs)
    }
}

fn report(client: &ClientContext, verb: &str, programs: &[Program], otherwise: String) -> Result<()> {
    let lines: Vec<_> = programs.iter().map(|program| format!("{verb} {program}")).collect();
    client.print_result(
        if lines.is_empty() { otherwise } else { lines.join("\n") },
        json!({ verb.to_lowercase(): programs }),
    )
}

/// Start a program, or all of an application's flows, procedures and services
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  flowstead start Shop\n  flowstead start Shop.Totals --arg currency=EUR\n  flowstead start Shop.Nightly --wait"
)]
pub struct Start {
    #[command(flatten)]
    target: ProgramTarget,
    /// A runtime argument for this run; may be repeated
    #[arg(long = "arg", value_name = "NAME=VALUE", value_parser = parse_pair)]
    arguments: Vec<(String, String)>,
    /// Wait for a job or a workflow to end, and fail unless it completes
    #[arg(long)]
    wait: bool,
}

impl Start {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let (all, arguments) = (self.target.select(client)?, Arguments::from_iter(self.arguments));
        let programs = if self.target.names_program() { all } else { in_starting_order(all) };
        for program in programs.iter().filter(|program| program.kind.is_batch() || !arguments.is_empty()) {
            if program.is_active(client)? {
                return Err(Error::conflict(format!("{program} is running already; stop it first")));
            }
        }
        let started = start_idle(client, programs, &arguments)?;
        for program in started.iter().filter(|program| self.wait && program.kind.is_batch()) {
            let _spinner = spinner(&format!("{program} is running"));
            while program.is_active(client)? {
                std::thread::sleep(Duration::from_millis(100));
            }
            if let Some(error) = program.status(client)?.error {
                return Err(Error::unrunnable(format!("{program} failed: {error}")));
            }
            if client.get(&format!("{}/history?limit=1", program.path()))?[0]["outcome"] == "stopped" {
                return Err(Error::unrunnable(format!("{program} was stopped before it had completed")));
            }
        }
        report(client, "Started", &started, format!("Nothing of {} was left to start", self.target.target))
    }
}

/// Stop a program, or all of an application's
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead stop Shop\n  flowstead stop Shop.Totals")]
pub struct Stop {
    #[command(flatten)]
    target: ProgramTarget,
}

impl Stop {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let stopped = stop_active(client, self.target.select(client)?)?;
        report(client, "Stopped", &stopped, format!("{} was not running", self.target.target))
    }
}

/// Set the number of instances of a flowlet, a runnable or a procedure
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  flowstead scale Shop.Totals.sum 4\n  flowstead scale Shop.Lookup 2")]
pub struct Scale {
    /// APP.FLOW.FLOWLET, APP.SERVICE.RUNNABLE or APP.PROCEDURE
    target: String,
    /// From 1 to 128
    instances: u64,
    /// Flow or service, for when two have one name
    #[arg(long, value_parser = parse_kind)]
    kind: Option<ProgramKind>,
}

impl Scale {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let named = ProgramTarget { target: self.target, kind: self.kind };
        let ProgramTarget { target, kind } = &named;
        let (part, mut programs) = (url_encode(split_target(target)[2]), select(client, target, *kind)?);
        programs
            .retain(|program| !program.kind.is_batch() && (program.kind == ProgramKind::Procedure) == part.is_empty());
        let program = named.check_one(programs)?.pop().filter(|_| named.names_program());
        let program = program.ok_or_else(|| {
            Error::invalid(format!(
                "name APP.FLOW.FLOWLET, APP.SERVICE.RUNNABLE or APP.PROCEDURE, not {}",
                quoted(target)
            ))
        })?;
        let part = if part.is_empty() { part } else { format!("/{}s/{part}", program.kind.component_noun()) };
        client.send("PUT", &format!("{}{part}/instances", program.path()), json!({ "instances": self.instances }))?;
        client.print_result(
            format!("{target} has {}", counted(self.instances, "instance")),
            json!({ "instances": self.instances }),
        )
    }
}

/// Call a procedure, and print its JSON reply
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  flowstead call Shop.Lookup.total user=u1\n  flowstead call Shop.Lookup.top '{\"limit\": 3}'"
)]
pub struct Call {
    /// APP.PROCEDURE.METHOD
    method: String,
    /// One JSON object, or any number of NAME=TEXT and NAME:=JSON
    arguments: Vec<String>,
}

impl Call {
    fn body(&self) -> Result<String> {
        if let [object] = &*self.arguments
            && object.trim_start().starts_with('{')
        {
            return Ok(object.clone());
        }
        let member = |argument: &String| {
            let (name, value) = parse_pair(argument).map_err(|_| "it must be NAME=TEXT or NAME:=JSON".to_owned())?;
            let (name, json) = name.strip_suffix(':').map_or((&*name, json!(value).to_string()), |name| (name, value));
            RawValue::from_string(json).map(|json| (name.to_owned(), json)).map_err(|error| error.to_string())
        };
        let members = self
            .arguments
            .iter()
            .map(|argument| member(argument).map_err(|cause| Error::invalid(cause).at(quoted(argument))));
        Ok(String::from_utf8_lossy(&to_json(&members.collect::<Result<BTreeMap<_, _>>>()?)).into_owned())
    }

    pub fn run(self, client: &ClientContext) -> Result<()> {
        let [app, procedure, method] = split_target(&self.method);
        if [app, procedure, method].contains(&"") {
            return Err(Error::invalid(format!("name APP.PROCEDURE.METHOD, not {}", quoted(&self.method))));
        }
        let path = format!("{}/procedures/{}/methods/{}", app_path(app), url_encode(procedure), url_encode(method));
        print_data(client.read(&mut client.request("POST", &path, &[], self.body()?)?)?);
        Ok(())
    }
}
