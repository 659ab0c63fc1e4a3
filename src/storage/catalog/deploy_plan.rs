//! What a deploy would do. The plan is read off a transaction that has really deployed and is never committed, so it
//! can't differ from the deploy itself.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::deploy::{self, Deployment, SqlAction, SqlChange};
use super::{apps, backlog};
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::names::{AppId, Name};
use crate::model::spec::{AppSpec, Renames, renamed};
use crate::storage::checkpoint::positions::Positions;
use crate::storage::engine::store::LogId;
use crate::storage::records::apps::{AppRecord, AppVersion};
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeployPlan {
    pub application: String,
    /// Null if the application does not exist yet.
    pub current: Option<PlannedVersion>,
    pub next: PlannedVersion,
    /// The running programs that go on with the new code.
    pub restarts: Vec<Part>,
    /// The running programs that the new version lacks.
    pub stops: Vec<Part>,
    pub added: Vec<Part>,
    /// The declared tables and streams that gain columns. It is left out if there are none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub altered: Vec<Part>,
    /// The declared views whose query changes. It is left out if there are none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<Part>,
    /// Streams, datasets and SQL objects are never removed.
    pub removed: Vec<Part>,
    /// These keep their positions.
    pub renamed: Vec<Part>,
    /// The new inputs in which a flowlet has no position, so that it processes every event there.
    pub reads_from_start: Vec<NewInput>,
    /// The new inputs in which a flowlet goes on from the position that it had in an earlier version.
    pub resumes: Vec<NewInput>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct PlannedVersion {
    pub revision: u64,
    pub version: Option<String>,
    /// The file's name, which is empty for an application in Rust.
    pub archive: String,
}

#[derive(Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct Part {
    /// `flow`, `flowlet`, `procedure`, `service`, `mapreduce`, `workflow`, `stream`, `dataset`, `stream app`, `table`,
    /// `index`, `view` or `materialized view`.
    #[serde(rename = "type")]
    pub kind: String,
    /// A flowlet's is `FLOW.FLOWLET`.
    pub name: String,
    /// The name that it had.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewInput {
    /// `FLOW.FLOWLET`.
    pub flowlet: String,
    /// The name of the stream or the topic.
    pub stream: String,
    /// How many of its present events the flowlet would process.
    pub events: u64,
}

impl Part {
    fn new(kind: &str, name: impl ToString) -> Self {
        Self { kind: kind.to_owned(), name: name.to_string(), from: None }
    }

    fn flowlet(flow: &Name, name: &Name) -> Self {
        Self::new("flowlet", format!("{flow}.{name}"))
    }
}

fn version_of(app: &AppRecord) -> PlannedVersion {
    let archive = app.versions.first().map(|AppVersion { archive, .. }| archive.name.clone()).unwrap_or_default();
    PlannedVersion { revision: app.revision(), version: app.spec.version.clone(), archive }
}

fn parts_of(spec: &AppSpec) -> indexmap::IndexSet<Part> {
    let programs = spec.programs().map(|(kind, name, _)| Part::new(kind.singular(), name));
    let flowlets = spec.flows.iter().flat_map(|(name, flow)| flow.flowlets.keys().map(|own| Part::flowlet(name, own)));
    programs.chain(flowlets).collect()
}

fn renamed_parts(old: &AppSpec, renames: &Renames) -> Vec<Part> {
    let mut parts = Vec::new();
    for old_flow in old.flows.keys() {
        let flow = renamed(&renames.flows, old_flow);
        parts.extend((flow != old_flow).then(|| Part { from: Some(old_flow.to_string()), ..Part::new("flow", flow) }));
        for (old_name, name) in renames.flowlets.get(flow).into_iter().flatten() {
            parts.push(Part { from: Some(format!("{old_flow}.{old_name}")), ..Part::flowlet(flow, name) });
        }
    }
    parts
}

struct Input {
    id: (FlowletId, LogId),
    has_position: bool,
    shown: NewInput,
}

/// Each stream and topic that a flowlet of the application reads.
fn inputs_of(txn: &mut Txn, id: &AppId, app: &AppRecord, now_ms: TimeMs) -> Result<Vec<Input>> {
    let mut inputs = Vec::new();
    for flowlet in backlog::flowlets(&id.namespace, app) {
        let (flow, wiring) = app.flow(&flowlet.program.name)?;
        let flowlet_id = wiring.flowlets[&flowlet.name].id;
        let positions = Positions::load(txn, flowlet_id)?;
        for stream in backlog::streams_read(txn, &flowlet, &flow.flowlets[&flowlet.name].from)? {
            // A stream that this transaction has created has no log yet.
            let is_stored = txn.snapshot().get(keys::stream(&stream.id).bytes())?.is_some();
            let shown = NewInput {
                flowlet: Part::flowlet(&flowlet.program.name, &flowlet.name).name,
                stream: txn.load(&keys::topic(&stream.id))?.map_or(stream.id.name.to_string(), |topic| topic.name),
                events: if is_stored { backlog::unread_events(txn, &positions, &stream, now_ms)? } else { 0 },
            };
            inputs.push(Input { id: (flowlet_id, stream.log), has_position: positions.has(txn, stream.log)?, shown });
        }
    }
    Ok(inputs)
}

fn missing_data(txn: &mut Txn, id: &AppId, spec: &AppSpec) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    for name in &spec.streams {
        let stream = txn.get(keys::stream(&id.namespace.stream(name.clone())).bytes())?;
        parts.extend(stream.is_none().then(|| Part::new("stream", name)));
    }
    for name in spec.datasets.keys() {
        let dataset = txn.get(keys::dataset(&id.namespace.dataset(name.clone())).bytes())?;
        parts.extend(dataset.is_none().then(|| Part::new("dataset", name)));
    }
    Ok(parts)
}

/// Runs `deploy`, which carries out the deployment, in a transaction that it then discards.
pub fn dry_run(
    mut txn: Txn,
    deployment: Deployment<'_>,
    now_ms: TimeMs,
    deploy: impl FnOnce(&mut Txn) -> Result<()>,
) -> Result<DeployPlan> {
    let (txn, Deployment { id, spec, .. }) = (&mut txn, deployment);
    let (old, old_runs) = (txn.load(&keys::app(id))?, txn.load_all(&keys::runs_of_app(id))?);
    let old_inputs = old.as_ref().map(|old| inputs_of(txn, id, old, now_ms)).transpose()?.unwrap_or_default();
    let new_data = missing_data(txn, id, spec)?;
    let mut lost_stream_apps = txn.load_all(&keys::stream_apps(&id.namespace))?;
    deploy(txn)?;
    let stream_apps = txn.load_all(&keys::stream_apps(&id.namespace))?;
    lost_stream_apps.retain(|old| stream_apps.iter().all(|kept| kept.id != old.id));
    let new = apps::get(txn, id)?;
    let mut plan = DeployPlan { application: id.name.to_string(), next: version_of(&new), ..DeployPlan::default() };
    let mut parts = parts_of(spec);
    if let Some(old) = &old {
        let renames = deployment.renames(old)?;
        plan.current = Some(version_of(old));
        plan.renamed = renamed_parts(&old.spec, &renames);
        plan.removed =
            parts_of(&renames.apply(&old.spec)).into_iter().filter(|part| !parts.shift_remove(part)).collect();
        for program in old_runs.iter().map(|run| renames.program(&run.program)) {
            let is_kept = spec.components(program.kind, &program.name).is_some();
            if is_kept { &mut plan.restarts } else { &mut plan.stops }
                .push(Part::new(program.kind.singular(), program.name));
        }
    }
    plan.removed.extend(lost_stream_apps.iter().map(|app| Part::new("stream app", &app.name)));
    plan.added = parts.into_iter().chain(new_data).collect();
    for SqlChange { kind, name, action } in deploy::declare_data(&mut txn.untracked(), deployment, now_ms)? {
        let part = Part::new(&kind, name);
        match action {
            // The application lists this new stream under `streams` too.
            _ if plan.added.contains(&part) => {}
            SqlAction::Created => plan.added.push(part),
            SqlAction::Altered => plan.altered.push(part),
            SqlAction::Replaced => plan.replaced.push(part),
        }
    }
    for input in inputs_of(txn, id, &new, now_ms)? {
        if old_inputs.iter().all(|old| old.id != input.id) {
            if input.has_position { &mut plan.resumes } else { &mut plan.reads_from_start }.push(input.shown);
        }
    }
    Ok(plan)
}
