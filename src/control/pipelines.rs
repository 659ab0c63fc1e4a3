//! Pipelines and stream apps, with the live state of what they name.

use uuid::Uuid;

use super::handle::Control;
use crate::actors::connectors::{self, Action};
use crate::actors::programs::Status;
use crate::actors::programs::release::Release;
use crate::actors::root::Root;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::meters::MetricPath;
use crate::model::names::{Name, Namespace, ProgramId, ProgramKind};
use crate::storage::catalog::archives::Archive;
use crate::storage::catalog::pipelines::{self, PipelineMember};
use crate::storage::catalog::{namespaces, programs, topics};
use crate::storage::records::keys;
use crate::storage::records::pipelines::{PipelineLink, PipelineRecord, StreamAppRecord};
use crate::storage::records::streams::TopicRecord;
use crate::storage::txn::Txn;

pub struct StreamApp {
    pub record: StreamAppRecord,
    pub status: Status,
    /// The instance count of the flowlet that has the most.
    pub instances: usize,
    /// While the flow runs: the time at which it started, and how many inputs its flowlets have ever processed.
    pub progress: Option<(TimeMs, i64)>,
}

pub enum PipelineObject {
    Topic(TopicRecord),
    Connector(Box<connectors::Status>),
    StreamApp(StreamApp),
}

impl PipelineObject {
    fn is_started(&self) -> bool {
        match self {
            Self::Topic(_) => false,
            Self::Connector(connector) => connector.record.run.is_some(),
            Self::StreamApp(app) => !matches!(app.status, Status::Stopped | Status::Failed(_)),
        }
    }

    /// Puts the object's name in front of an error that does not have it.
    fn name_in_error(&self, error: Error) -> Error {
        let name = match self {
            Self::Topic(topic) => topic.to_string(),
            Self::Connector(connector) => connector.record.to_string(),
            Self::StreamApp(app) => app.record.to_string(),
        };
        if error.message.contains(&name) { error } else { error.at(name) }
    }

    fn is_source(&self) -> bool {
        matches!(self, Self::Connector(connector) if connector.class.is_some_and(|class| class.is_source()))
    }
}

pub struct Pipeline {
    pub record: PipelineRecord,
    pub objects: Vec<PipelineObject>,
}

fn app_with_status(root: &Root, txn: &mut Txn, record: StreamAppRecord) -> Result<StreamApp> {
    let instances = programs::get(txn, &record.flow)?.instances.into_values().max().unwrap_or(1);
    let (path, series) = (MetricPath::of_program(&record.flow), || root.meters.all().into_iter());
    let processed = || {
        series()
            .filter(|series| series.key.name == "process.events.processed" && path.encloses(&series.key.path))
            .map(|series| series.value)
            .sum()
    };
    let progress = txn.load(&keys::run(&record.flow))?.map(|run| (run.started_ms, processed()));
    Ok(StreamApp { status: root.programs.status(&record.flow)?, record, instances, progress })
}

fn pipeline_with_status(
    root: &Root,
    txn: &mut Txn,
    namespace: &Namespace,
    mut record: PipelineRecord,
) -> Result<Pipeline> {
    let members = pipelines::members(txn, namespace, &mut record.links)?;
    let object = |member| match member {
        PipelineMember::Topic(topic) => Ok(PipelineObject::Topic(topic)),
        PipelineMember::Connector(connector) => {
            root.connectors.status_of(txn, connector).map(|status| PipelineObject::Connector(status.into()))
        }
        PipelineMember::StreamApp(app) => app_with_status(root, txn, app).map(PipelineObject::StreamApp),
    };
    Ok(Pipeline { record, objects: members.into_iter().map(object).collect::<Result<_>>()? })
}

pub fn list(root: &Root, namespace: &Namespace) -> Result<Vec<Pipeline>> {
    let mut txn = root.database.read();
    txn.load_all(&keys::pipelines(namespace))?
        .into_iter()
        .map(|record| pipeline_with_status(root, &mut txn, namespace, record))
        .collect()
}

pub fn get(root: &Root, namespace: &Namespace, id: Uuid) -> Result<Pipeline> {
    let mut txn = root.database.read();
    pipelines::get(&mut txn, namespace, id).and_then(|record| pipeline_with_status(root, &mut txn, namespace, record))
}

/// Creates a pipeline, or changes the parts of one that are given.
pub async fn put(
    root: &Root,
    namespace: &Namespace,
    id: Option<Uuid>,
    name: Option<String>,
    links: Option<Vec<PipelineLink>>,
) -> Result<Pipeline> {
    let put = root.database.transact(|txn| {
        namespaces::check_exists(txn, namespace)?;
        let mut old = id.map(|id| pipelines::get(txn, namespace, id)).transpose()?;
        old.iter_mut().try_for_each(|old| pipelines::members(txn, namespace, &mut old.links).map(drop))?;
        let name = name
            .clone()
            .or(old.as_ref().map(|old| old.name.clone()))
            .ok_or_else(|| Error::invalid("name is missing"))?;
        let links = links.clone().or(old.map(|old| old.links)).unwrap_or_default();
        let record =
            PipelineRecord { id: id.unwrap_or_else(Uuid::new_v4), name, links, modified_ms: root.clock.now_ms() };
        pipelines::save(txn, namespace, &record).map(|()| record.id)
    });
    get(root, namespace, put.await?)
}

/// Deletes a pipeline. Its objects stay.
pub async fn delete(root: &Root, namespace: &Namespace, id: Uuid) -> Result<Pipeline> {
    let delete = root.database.transact(|txn| {
        let pipeline =
            pipelines::get(txn, namespace, id).and_then(|record| pipeline_with_status(root, txn, namespace, record))?;
        if pipeline.objects.iter().any(PipelineObject::is_started) {
            return Err(Error::conflict(format!("{} has objects that are started; first stop it", pipeline.record)));
        }
        txn.delete(keys::pipeline(namespace, id).bytes());
        Ok(pipeline)
    });
    delete.await
}

/// Joins the errors into one, which is of the first one's kind.
fn all_or_errors(errors: Vec<Error>) -> Result<()> {
    let Some(first) = errors.first() else { return Ok(()) };
    Err(Error::new(first.kind, errors.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ")))
}

fn check_can_start(root: &Root, object: &PipelineObject) -> Result<()> {
    match object {
        PipelineObject::Topic(_) => Ok(()),
        PipelineObject::Connector(connector) => root.connectors.check_can_start(&connector.record),
        PipelineObject::StreamApp(app) => check_app_can_start(&mut root.database.read(), &app.record),
    }
}

async fn switch_object(root: &Root, namespace: &Namespace, object: &PipelineObject, starts: bool) -> Result<()> {
    match object {
        PipelineObject::Topic(_) => Ok(()),
        PipelineObject::Connector(connector) => {
            let action = match &connector.record.run {
                _ if !starts => Action::Stop,
                Some(run) if run.is_paused && run.failure.is_none() => Action::Resume,
                _ => Action::Start,
            };
            root.connectors.act(namespace, connector.record.id, action).await.map(drop)
        }
        PipelineObject::StreamApp(app) => switch_app(root, namespace, app.record.id, starts).await.map(drop),
    }
}

/// Starts or resumes all of a pipeline's objects, sources last, or stops them, sources first. Nothing is started unless
/// the settings of every stopped connector and stream app are fit to run. After that, an object that fails holds up no
/// other.
pub async fn switch(root: &Root, namespace: &Namespace, id: Uuid, starts: bool) -> Result<Pipeline> {
    let mut objects = get(root, namespace, id)?.objects;
    objects.sort_by_key(|object| (object.is_source() == starts, matches!(object, PipelineObject::Connector(_))));
    let stopped = objects.iter().filter(|object| starts && !object.is_started());
    all_or_errors(
        stopped.filter_map(|object| Some(object.name_in_error(check_can_start(root, object).err()?))).collect(),
    )?;
    let mut errors = Vec::new();
    for object in &objects {
        errors.extend(
            switch_object(root, namespace, object, starts).await.err().map(|error| object.name_in_error(error)),
        );
    }
    all_or_errors(errors).and_then(|()| get(root, namespace, id))
}

pub fn apps(root: &Root, namespace: &Namespace) -> Result<Vec<StreamApp>> {
    let mut txn = root.database.read();
    txn.load_all(&keys::stream_apps(namespace))?
        .into_iter()
        .map(|record| app_with_status(root, &mut txn, record))
        .collect()
}

pub fn app(root: &Root, namespace: &Namespace, id: Uuid) -> Result<StreamApp> {
    let mut txn = root.database.read();
    pipelines::stream_app(&mut txn, namespace, id).and_then(|record| app_with_status(root, &mut txn, record))
}

/// What is to be changed of a stream app. Topics are named by id or name.
#[derive(Default)]
pub struct AppChange {
    pub name: Option<String>,
    pub from: Option<Vec<String>>,
    pub to: Option<Vec<String>>,
    pub instances: Option<usize>,
}

fn check_app_stopped(txn: &mut Txn, app: &StreamAppRecord) -> Result<()> {
    txn.load(&keys::run(&app.flow))?
        .map_or(Ok(()), |_| Err(Error::conflict(format!("{app} is running; first stop it"))))
}

/// A flow does not declare what it sends to, so every stream app must have a topic for that.
fn check_app_can_start(txn: &mut Txn, app: &StreamAppRecord) -> Result<()> {
    programs::topics_to_run_with(txn, &app.flow)?;
    if app.to.is_empty() { Err(app.lacks("toTopics")) } else { Ok(()) }
}

/// Stores a new stream app, or a change of one. Its instances may change while it runs, and its topics may not.
pub async fn put_app(root: &Root, app: StreamAppRecord, change: AppChange) -> Result<StreamApp> {
    let (namespace, flow) = (&app.flow.app.namespace, &app.flow);
    change.instances.map_or(Ok(()), crate::model::spec::check_instances)?;
    let put = root.database.transact(|txn| {
        let flowlets = programs::get(txn, flow).map_err(|error| Error::invalid(error.to_string()))?.instances;
        if let Some(other) = pipelines::stream_app_of(txn, flow)?.filter(|other| other.id != app.id) {
            return Err(Error::conflict(format!("{flow} is the {other} already")));
        }
        let mut side = |names: &Option<Vec<String>>, old: &Vec<Name>| match names {
            Some(names) => names
                .iter()
                .map(|name| {
                    topics::find(txn, namespace, name)
                        .map(|topic| topic.id.name)
                        .map_err(|error| Error::invalid(error.to_string()))
                })
                .collect(),
            None => Ok(old.clone()),
        };
        let (mut from, mut to): (Vec<_>, Vec<_>) = (side(&change.from, &app.from)?, side(&change.to, &app.to)?);
        [&mut from, &mut to]
            .into_iter()
            .for_each(|side| *side = side.drain(..).collect::<indexmap::IndexSet<_>>().into_iter().collect());
        if (&from, &to) != (&app.from, &app.to) {
            check_app_stopped(txn, &app)?;
        }
        let (name, modified_ms) = (change.name.clone().unwrap_or_else(|| app.name.clone()), root.clock.now_ms());
        let record = StreamAppRecord { name, from, to, modified_ms, ..app.clone() };
        txn.save_entity("stream apps", &keys::stream_app(namespace, app.id), &record)?;
        Ok(flowlets)
    });
    for (flowlet, _) in put.await? {
        if let Some(count) = change.instances {
            root.programs.set_instances(flow.component(flowlet), count).await?;
        }
    }
    self::app(root, namespace, app.id)
}

/// A checked archive whose application has one flow.
struct CheckedUpload {
    flow: ProgramId,
    release: Release,
}

async fn check_upload(control: &Control, namespace: &Namespace, archive: Archive) -> Result<CheckedUpload> {
    let release = control.applications.check(namespace, archive.into()).await?;
    let Release { id, spec, .. } = &release;
    let flows: Vec<_> = spec.flows.keys().cloned().collect();
    match flows.as_slice() {
        [flow] => Ok(CheckedUpload { flow: id.program(ProgramKind::Flow, flow.clone()), release }),
        [] => Err(Error::invalid(format!("application {} has 0 flows, and a stream app is a flow", id.name))),
        _ => Err(Error::invalid(format!(
            "application {} has {} flows; deploy it with POST /v2/apps, and name one in POST /v0/stream",
            id.name,
            flows.len()
        ))),
    }
}

/// Deploys the archives and makes the flow of each a stream app, all in one commit. A flow that is one already
/// keeps its id and its topics.
pub async fn upload_apps(
    control: &Control,
    namespace: &Namespace,
    pipeline: Uuid,
    archives: Vec<Archive>,
) -> Result<Vec<StreamApp>> {
    let root = &*control.root;
    let mut uploads: Vec<CheckedUpload> = Vec::new();
    for archive in archives {
        let file = quoted(&archive.name);
        let upload = check_upload(control, namespace, archive).await.map_err(|error| error.at(&file))?;
        if let Some(other) = uploads.iter().find(|other| other.flow.app == upload.flow.app) {
            return Err(Error::invalid(format!(
                "{} and {file} both declare the application {}; give each a name of its own",
                quoted(&other.release.archive.name),
                upload.flow.app.name
            )));
        }
        uploads.push(upload);
    }
    let store = |txn: &mut Txn, CheckedUpload { flow, release }: &CheckedUpload| {
        let archive = &release.archive;
        control.applications.install(txn, release).map_err(|error| error.at(quoted(&archive.name)))?;
        let app = pipelines::stream_app_of(txn, flow)?.unwrap_or_else(|| StreamAppRecord::new(flow.clone()));
        let (upload, modified_ms) = (Some((pipeline, archive.name.clone())), root.clock.now_ms());
        let app = StreamAppRecord { upload, modified_ms, ..app };
        txn.save_entity("stream apps", &keys::stream_app(namespace, app.id), &app).map(|()| app.id)
    };
    let stored = root.database.transact(|txn| uploads.iter().map(|upload| store(txn, upload)).collect());
    let ids: Vec<Uuid> = stored.await?;
    uploads
        .iter()
        .for_each(|upload| control.applications.forget_retired_metrics(&upload.flow.app, &upload.release.spec));
    ids.into_iter().map(|id| app(root, namespace, id)).collect()
}

/// Deletes a stream app. Its application stays.
pub async fn delete_app(root: &Root, namespace: &Namespace, id: Uuid) -> Result<StreamApp> {
    let app = app(root, namespace, id)?;
    let delete = root.database.transact(|txn| {
        check_app_stopped(txn, &app.record).map(|()| txn.delete(keys::stream_app(namespace, id).bytes()))
    });
    delete.await.map(|()| app)
}

/// Starts or stops a stream app. Repeating either changes nothing.
pub async fn switch_app(root: &Root, namespace: &Namespace, id: Uuid, starts: bool) -> Result<StreamApp> {
    let StreamApp { record, progress, .. } = app(root, namespace, id)?;
    if starts && progress.is_none() {
        check_app_can_start(&mut root.database.read(), &record)?;
    }
    let flow = record.flow;
    let switched = if starts {
        root.programs.start_program(&flow, Default::default()).await
    } else {
        root.programs.stop_program(&flow).await
    };
    switched.or_else(|error| if error.kind == Kind::Conflict { Ok(()) } else { Err(error) })?;
    app(root, namespace, id)
}
