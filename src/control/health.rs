//! Works out what is wrong in a namespace and in the server beneath it. The console and `flowstead status` both show
//! this report, so they can't disagree. It is made anew for each request, and keeps no state.

use std::fmt::Display;

use super::handle::Control;
use super::{broker_topics, materialized_views, monitor};
use crate::actors::connectors;
use crate::actors::programs::Status;
use crate::actors::root::Root;
use crate::model::clock::TimeMs;
use crate::model::error::{Result, counted};
use crate::model::health::Severity::{Failure, Warning};
use crate::model::health::{HealthReport, Problem, ProgramPlace, ServiceHealth, Severity};
use crate::model::incidents::{self, Incident, IncidentKind};
use crate::model::names::{ComponentId, Namespace, ProgramId, ProgramKind};
use crate::sql::views::status::{ViewState, ViewStatus};
use crate::storage::catalog::backlog;
use crate::storage::catalog::connectors::ConnectorCounter;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const MESSAGE_CHARACTERS_MAX: usize = 1000;

fn problem(severity: Severity, code: &str, subject: impl Display, message: impl Display) -> Problem {
    let message = format!("{:.MESSAGE_CHARACTERS_MAX$}", message.to_string().trim_end());
    let (code, subject) = (code.to_owned(), subject.to_string());
    Problem { severity, code, subject, message, program: None, connector: None, topic: None, view: None }
}

fn place_of(id: &ProgramId) -> ProgramPlace {
    let (app, kind, name) = (id.app.name.to_string(), id.kind.plural().to_owned(), id.name.to_string());
    ProgramPlace { app, kind, name, flowlet: None }
}

fn component_problem(id: &ComponentId, severity: Severity, code: &str, message: impl Display) -> Problem {
    let flowlet = (id.program.kind == ProgramKind::Flow).then(|| id.name.to_string());
    Problem { program: Some(ProgramPlace { flowlet, ..place_of(&id.program) }), ..problem(severity, code, id, message) }
}

/// The causes of the system services' failures may name nodes and files, so they are shown only if `sees_services`.
pub fn check(control: &Control, namespace: &Namespace, sees_services: bool) -> Result<HealthReport> {
    let root = &*control.root;
    let (mut problems, mut services) = (Vec::from_iter(disk_problem(root)), Vec::new());
    for service in monitor::services(control) {
        let Some(health) = service.health else { continue };
        let (name, description) = (service.name.to_owned(), service.description.to_owned());
        let status = if health.is_ok() { "OK" } else { "NOTOK" }.to_owned();
        problems.extend(health.err().map(|cause| {
            let cause = if sees_services { &cause } else { "an admin of the server can see why" };
            problem(Failure, "serviceDown", format_args!("system service {name}"), format_args!("it is down: {cause}"))
        }));
        services.extend(sees_services.then_some(ServiceHealth { name, description, status }));
    }
    let mut txn = root.database.read();
    add_program_problems(root, &mut txn, namespace, &mut problems)?;
    add_incident_problems(root, &mut txn, namespace, &mut problems)?;
    root.connectors
        .list(Some(namespace))?
        .iter()
        .for_each(|connector| add_connector_problems(connector, &mut problems));
    add_topic_problems(&mut txn, namespace, &mut problems)?;
    materialized_views::list(root, Some(namespace))?.iter().for_each(|view| add_view_problems(view, &mut problems));
    Ok(HealthReport::new(problems, services))
}

fn disk_problem(root: &Root) -> Option<Problem> {
    let free_space = root.database.store().free_space()?;
    if let Err(error) = free_space.check() {
        return Some(problem(Failure, "diskFull", "server", format_args!("writes are refused, since {error}")));
    }
    let (free, reserve) = (free_space.free_bytes, free_space.reserve_bytes);
    let message =
        format!("the disk has {free} bytes left, and writes are refused below {reserve} (disk_reserve_bytes)");
    (free / 2 < reserve).then(|| problem(Warning, "diskNearlyFull", "server", message))
}

fn add_program_problems(root: &Root, txn: &mut Txn, namespace: &Namespace, problems: &mut Vec<Problem>) -> Result<()> {
    for app in txn.load_all(&keys::apps(namespace))? {
        for (kind, name, _) in app.spec.programs() {
            let id = namespace.app(app.spec.name.clone()).program(kind, name.clone());
            let (code, message) = match root.programs.status_in(txn, &id)? {
                Status::Failed(cause) => ("programFailed", format!("its last run failed: {cause}")),
                Status::Running(Some(cause)) => ("programRetrying", format!("an instance is down: {cause}")),
                _ => continue,
            };
            problems.push(Problem { program: Some(place_of(&id)), ..problem(Failure, code, &id, message) });
        }
        for flowlet in backlog::flowlets(namespace, &app) {
            if let count @ 1.. = backlog::dead_letters(txn, &app, &flowlet)? {
                problems.push(component_problem(&flowlet, Warning, "deadLetters", dead_letters(count)));
            }
        }
    }
    Ok(())
}

fn dead_letters(count: u64) -> String {
    format!("it has {} to look at", counted(count, "dead letter"))
}

fn add_incident_problems(root: &Root, txn: &mut Txn, namespace: &Namespace, problems: &mut Vec<Problem>) -> Result<()> {
    let now_ms = root.clock.now_ms();
    let mut all = root.incidents.current(now_ms);
    all.extend(root.cluster.heartbeats()?.into_iter().flat_map(|(_, heartbeat)| heartbeat.incidents));
    all.retain(|incident| incident.component.program.app.namespace == *namespace);
    let mut all = incidents::merge(all);
    // They are sorted by name, so that a list which is read again and again keeps its order.
    all.sort_by_cached_key(|incident| (incident.component.to_string(), incident.kind));
    for incident in all {
        if txn.load(&keys::run(&incident.component.program))?.is_some_and(|run| run.id == incident.run) {
            problems.push(incident_problem(&incident, now_ms));
        }
    }
    Ok(())
}

fn incident_problem(incident: &Incident, now_ms: TimeMs) -> Problem {
    let Incident { component, kind, count, last_ms, cause, is_ongoing, .. } = incident;
    let (code, what) = match kind {
        IncidentKind::FailedTick => ("tickFailing", format!("{} failed", counted(*count, "tick"))),
        IncidentKind::SkippedInput => ("inputsSkipped", format!("it skipped {}", counted(*count, "input"))),
        IncidentKind::MissedEvents => ("eventsMissed", format!("it missed {}", counted(*count, "event"))),
        IncidentKind::FailedCall => ("callsFailing", format!("{} failed", counted(*count, "call"))),
        IncidentKind::Restart => ("restarts", format!("it was restarted {}", counted(*count, "time"))),
        IncidentKind::Contention => ("instancesContend", "its instances had to take turns".to_owned()),
        IncidentKind::InconsistentKey => ("keyChanged", format!("it missed or repeated {}", counted(*count, "input"))),
    };
    let ago = match now_ms.saturating_sub(*last_ms) / 1000 {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds => format!("{} h", seconds / 3600),
    };
    let (severity, since) = if *is_ongoing { (Failure, ", and it keeps failing") } else { (Warning, "") };
    component_problem(component, severity, code, format_args!("{what}, most recently {ago} ago{since}: {cause}"))
}

fn add_connector_problems(status: &connectors::Status, problems: &mut Vec<Problem>) {
    let record = &status.record;
    let mut add = |severity, code, message: String| {
        let problem = problem(severity, code, format_args!("connector {}", record.name()), message);
        problems.push(Problem { connector: Some(record.id.to_string()), ..problem });
    };
    if let Some(run) = &record.run {
        let blocking_error =
            status.tasks.iter().find_map(|task| task.blocking_error.as_ref()).filter(|_| run.is_active());
        run.failure.iter().for_each(|cause| add(Failure, "connectorFailed", format!("it has failed: {cause}")));
        blocking_error
            .into_iter()
            .for_each(|cause| add(Failure, "connectorRetrying", format!("it keeps trying: {cause}")));
        if let missed @ 1.. = status.counts[ConnectorCounter::Missed as usize] {
            let missed = counted(missed.unsigned_abs(), "event");
            add(Warning, "eventsMissed", format!("since it was started, {missed} expired before it could read them"));
        }
    }
    if status.dead_letters > 0 {
        add(Warning, "deadLetters", dead_letters(status.dead_letters));
    }
    if status.rejected_files > 0 {
        add(Warning, "rejectedFiles", format!("it has rejected {}", counted(status.rejected_files, "file")));
    }
}

fn add_view_problems(view: &ViewStatus, problems: &mut Vec<Problem>) {
    let name = &view.record.name.name;
    let mut add = |severity, code, message: String| {
        let problem = problem(severity, code, format_args!("materialized view {name}"), message);
        problems.push(Problem { view: Some(name.to_string()), ..problem });
    };
    for (subject, status) in
        [("it", &view.current)].into_iter().chain(view.replacement.iter().map(|it| ("its replacement", it)))
    {
        match (&status.error, status.state) {
            (Some(cause), ViewState::Failed) => add(Failure, "viewFailed", format!("{subject} has failed: {cause}")),
            (Some(cause), _) => add(Failure, "viewRetrying", format!("{subject} keeps trying: {cause}")),
            (None, _) => {}
        }
    }
    if let Some(above) = &view.current.halted_by {
        add(Warning, "viewWaiting", format!("it is not kept current, since {above} is not running"));
    }
    if let missed @ 1.. = view.current.progress.inputs.iter().map(|input| input.missed).sum() {
        add(Warning, "eventsMissed", format!("{} expired before it could read them", counted(missed, "event")));
    }
    if view.current.dead_letters > 0 {
        add(Warning, "deadLetters", dead_letters(view.current.dead_letters));
    }
}

fn add_topic_problems(txn: &mut Txn, namespace: &Namespace, problems: &mut Vec<Problem>) -> Result<()> {
    for topic in txn.load_all(&keys::topics(namespace))? {
        let Some(status) = broker_topics::status_in(txn, &topic)? else { continue };
        let subject = format!("topic {}", topic.name);
        let error = status
            .error
            .map(|cause| problem(Failure, "brokerError", &subject, format_args!("its broker fails: {cause}")));
        let letters = (status.dead_letters > 0)
            .then(|| problem(Warning, "deadLetters", &subject, dead_letters(status.dead_letters)));
        let linked = |problem| Problem { topic: Some(topic.id.name.to_string()), ..problem };
        problems.extend(error.into_iter().chain(letters).map(linked));
    }
    Ok(())
}
