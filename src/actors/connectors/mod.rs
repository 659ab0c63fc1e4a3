//! The Connectors actor, which keeps the tasks of every connector whose record says that it runs, and the handle for
//! connectors.

mod task;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;

use self::task::ConnectorTask;
use super::cluster::{Cluster, ShardKey};
use super::supervision::{Actor, ActorHandle, Child, Exit, Placement, Supervision, Wake, stop_all};
use crate::connectors::connector::Connector;
use crate::connectors::stored_settings::{self, StoredSettings};
use crate::connectors::task::{TaskArgs, TaskReport, metric_path};
use crate::connectors::{classes, dead_letters, delivery};
use crate::model::clock::{Clock, TimeMs};
use crate::model::dataset::counter_of;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::metadata::{Annotations, NAME_PROPERTY};
use crate::model::meters::Meters;
use crate::model::names::Namespace;
use crate::model::settings::Settings;
use crate::storage::catalog::connectors::{self, ConnectorCounter};
use crate::storage::catalog::{self, namespaces, topics};
use crate::storage::log::pages::LogPages;
use crate::storage::records::cluster::TaskStatus;
use crate::storage::records::connectors::{ConnectorRecord, ConnectorRun};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;
use crate::storage::{log, metadata};

/// The most tasks of all started connectors. Each task has a thread.
const TASKS_MAX: usize = 512;

/// The reports of this node's tasks, by their run and their index. A report outlasts a pause and a failure.
type Reports = Arc<Mutex<HashMap<(Uuid, usize), Arc<Mutex<TaskReport>>>>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Start,
    Stop,
    Pause,
    Resume,
}

pub struct Status {
    pub record: ConnectorRecord,
    pub class: Option<&'static dyn Connector>,
    /// The counters' values, in the order of [`ConnectorCounter::ALL`].
    pub counts: [i64; ConnectorCounter::ALL.len()],
    /// How far a sink is behind its topics. `None` unless it is a sink that is started.
    pub lag: Option<u64>,
    pub dead_letters: u64,
    /// How many rejected files a source lists.
    pub rejected_files: u64,
    pub tasks: Vec<TaskStatus>,
}

#[derive(Clone)]
pub struct ConnectorsArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
    pub supervision: Supervision,
}

struct ConnectorsActor {
    args: ConnectorsArgs,
    reports: Reports,
    /// This node's tasks, by their run and their index.
    tasks: HashMap<(Uuid, usize), Child<ConnectorTask>>,
}

impl Actor for ConnectorsActor {
    const ROLE: &str = "connectors";
    type Args = (ConnectorsArgs, Reports);

    async fn start((args, reports): Self::Args) -> Result<Self, Exit> {
        Ok(Self { args, reports, tasks: HashMap::new() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let changes = [self.args.database.watch(&keys::all_connectors()), self.args.cluster.changes()];
        self.reconcile()?;
        Ok(Wake::first_of(changes.iter().map(Wake::on_change)))
    }

    async fn stop(&mut self) {
        stop_all(self.tasks.values().map(|task| &task.handle)).await;
    }
}

impl ConnectorsActor {
    fn reconcile(&mut self) -> Result<()> {
        let ConnectorsArgs { database, clock, meters, settings, supervision, cluster } = &self.args;
        let (mut txn, mut own) = (database.read(), HashMap::new());
        for connector in txn.load_all(&keys::all_connectors())?.into_iter().map(Arc::new) {
            for (run, index) in connector.run.iter().flat_map(|run| (0..run.tasks).map(move |index| (run, index))) {
                if cluster.owns_in(&mut txn, &ShardKey::Named(connector.id.into(), index))? {
                    own.insert((run.id, index), (connector.clone(), run.clone()));
                }
            }
        }
        let mut reports = self.reports.lock();
        self.tasks.retain(|task, _| own.get(task).is_some_and(|(_, run)| run.is_active()));
        reports.retain(|task, _| own.contains_key(task));
        for (task @ (_, index), (connector, run)) in own.into_iter().filter(|(_, (_, run))| run.is_active()) {
            self.tasks.entry(task).or_insert_with(|| {
                let (name, report) = (format!("task {index} of {connector}"), reports.entry(task).or_default().clone());
                let (database, clock, meters, server) =
                    (database.clone(), clock.clone(), meters.clone(), settings.clone());
                supervision.spawn(
                    name,
                    Placement::WithParent,
                    TaskArgs { database, clock, meters, server, connector, run, index, report },
                )
            });
        }
        Ok(())
    }

    async fn act(&mut self, namespace: &Namespace, id: Uuid, action: Action) -> Result<()> {
        let ConnectorsArgs { database, clock, settings, .. } = self.args.clone();
        let run = connectors::get(&mut database.read(), namespace, id)?.run;
        // The tasks end first, so that what they are in the middle of can still commit.
        if let Some(run) = run.filter(|_| matches!(action, Action::Stop | Action::Pause)) {
            let tasks: Vec<_> = self.tasks.extract_if(|(of, _), _| *of == run.id).collect();
            stop_all(tasks.iter().map(|(_, task)| &task.handle)).await;
        }
        let change = database.transact(|txn| {
            let mut connector = connectors::get(txn, namespace, id)?;
            match (action, &mut connector.run) {
                (Action::Start, Some(run)) if run.failure.is_none() => return Ok(()),
                (Action::Start, _) => connector.run = Some(begin_run(txn, &connector, &settings, clock.now_ms())?),
                (Action::Stop, _) => connector.run = None,
                (_, Some(run)) if run.failure.is_none() => run.is_paused = action == Action::Pause,
                _ => return Err(Error::conflict(format!("{connector} is not running; start it"))),
            }
            connectors::save(txn, &connector, clock.now_ms())
        });
        let changed = change.await;
        self.reconcile().and(changed)
    }
}

/// Fails if the connector's settings are not fit to run.
fn begin_run(txn: &mut Txn, connector: &ConnectorRecord, settings: &Settings, now_ms: TimeMs) -> Result<ConnectorRun> {
    let (class, _) = classes::configure(txn, connector, settings)?;
    let mut topics = Vec::new();
    for topic in stored_settings::topics(&connector.settings)? {
        let topic = topics::find(txn, &connector.namespace, &topic)
            .map_err(|error| Error::invalid(format!("topics: {error}")))?
            .id
            .name;
        topics.extend((!topics.contains(&topic)).then_some(topic));
    }
    if topics.is_empty() {
        return Err(Error::invalid("topics must name at least one topic"));
    }
    let tasks = if class.is_parallel() { stored_settings::tasks(&connector.settings)? } else { 1 };
    let others = txn
        .load_all(&keys::all_connectors())?
        .into_iter()
        .filter(|other| other.id != connector.id)
        .filter_map(|other| other.run);
    if others.map(|run| run.tasks).sum::<usize>() + tasks > TASKS_MAX {
        return Err(Error::conflict(format!("the started connectors of a server may have {TASKS_MAX} tasks")));
    }
    ConnectorCounter::ALL.into_iter().for_each(|counter| txn.delete(counter.key(connector.id).bytes()));
    Ok(ConnectorRun { id: Uuid::new_v4(), started_ms: now_ms, topics, tasks, is_paused: false, failure: None })
}

fn system_metadata(settings: &StoredSettings) -> Annotations {
    let class = classes::of(settings);
    let name = settings.get("connector.name").and_then(|name| name.as_str()).unwrap_or_default();
    let system = Annotations::default()
        .with(NAME_PROPERTY, format!("{name:.256}"))
        .with("type", class.map_or("", |class| class.short_name()));
    system.tagged(class.map(|class| if class.is_source() { "Source" } else { "Sink" }))
}

pub struct Connectors {
    database: Database,
    clock: Clock,
    meters: Meters,
    settings: Arc<Settings>,
    cluster: Cluster,
    reports: Reports,
    actor: Child<ConnectorsActor>,
}

impl Connectors {
    pub(super) async fn start(args: ConnectorsArgs) -> Result<Self> {
        let ConnectorsArgs { database, clock, meters, settings, cluster, supervision } = args.clone();
        let reports = Reports::default();
        let actor = supervision.start(Placement::SystemPool, (args, reports.clone())).await?;
        Ok(Self { database, clock, meters, settings, cluster, reports, actor })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    /// The statuses of this node's tasks.
    pub fn task_statuses(&self) -> Vec<TaskStatus> {
        let status = |((run, _), report): (&(Uuid, usize), &Arc<Mutex<TaskReport>>)| {
            let TaskReport { blocking_error, last_error, last_progress, .. } = report.lock().clone();
            TaskStatus { run: *run, blocking_error, last_error, last_progress }
        };
        self.reports.lock().iter().map(status).collect()
    }

    pub fn status_of(&self, txn: &mut Txn, record: ConnectorRecord) -> Result<Status> {
        let class = classes::of(&record.settings);
        let mut counts = [0; ConnectorCounter::ALL.len()];
        for counter in ConnectorCounter::ALL {
            counts[counter as usize] = counter_of(txn.get(counter.key(record.id).bytes())?.as_deref())?;
        }
        let is_reading = record.run.is_some() && class.is_some_and(|class| !class.is_source());
        let lag = is_reading.then(|| delivery::lag(txn, &record, self.clock.now_ms())).transpose()?;
        let elsewhere = self.cluster.heartbeats()?.into_iter().flat_map(|(_, heartbeat)| heartbeat.tasks);
        let is_its = |task: &TaskStatus| record.run.as_ref().is_some_and(|run| run.id == task.run);
        let tasks = self.task_statuses().into_iter().chain(elsewhere).filter(is_its).collect();
        Ok(Status {
            dead_letters: log::state(&**txn.snapshot(), record.dead_letters)?.len(),
            rejected_files: catalog::rejected_files::totals(txn, record.id)?.listed,
            record,
            class,
            counts,
            lag,
            tasks,
        })
    }

    pub fn get(&self, namespace: &Namespace, id: Uuid) -> Result<Status> {
        let mut txn = self.database.read();
        connectors::get(&mut txn, namespace, id).and_then(|record| self.status_of(&mut txn, record))
    }

    /// The connectors of one namespace, or of all.
    pub fn list(&self, namespace: Option<&Namespace>) -> Result<Vec<Status>> {
        let mut txn = self.database.read();
        txn.load_all(&namespace.map_or_else(keys::all_connectors, keys::connectors))?
            .into_iter()
            .map(|record| self.status_of(&mut txn, record))
            .collect()
    }

    /// Creates a connector, or replaces the settings of a stopped one.
    pub async fn put(&self, namespace: &Namespace, id: Option<Uuid>, settings: StoredSettings) -> Result<Status> {
        let put = self.database.transact(|txn| {
            let (settings, modified_ms) = (settings.clone(), self.clock.now_ms());
            let connector = match id {
                Some(id) => ConnectorRecord { settings, modified_ms, ..connectors::get(txn, namespace, id)? },
                None => {
                    let (dead_letters, replays) = (txn.create_log()?, txn.create_log()?);
                    ConnectorRecord {
                        namespace: namespace.clone(),
                        id: Uuid::new_v4(),
                        settings,
                        modified_ms,
                        run: None,
                        dead_letters,
                        replays,
                    }
                }
            };
            namespaces::check_exists(txn, namespace).and(connectors::check_stopped(&connector))?;
            metadata::describe(txn, &connector.entity(), system_metadata(&connector.settings), modified_ms)?;
            connectors::save(txn, &connector, modified_ms).map(|()| connector.id)
        });
        self.get(namespace, put.await?)
    }

    pub async fn delete(&self, namespace: &Namespace, id: Uuid) -> Result<Status> {
        let delete = self.database.transact(|txn| {
            let status = connectors::get(txn, namespace, id).and_then(|record| self.status_of(txn, record))?;
            connectors::delete(txn, &status.record).map(|()| status)
        });
        delete.await.inspect(|status| self.meters.forget_within(&metric_path(&status.record)))
    }

    /// Fails if the connector's settings are not fit to run. It changes nothing.
    pub fn check_can_start(&self, connector: &ConnectorRecord) -> Result<()> {
        begin_run(&mut self.database.read(), connector, &self.settings, self.clock.now_ms()).map(drop)
    }

    /// Repeating an action changes nothing. A stop or a pause returns once the tasks have ended or been fenced.
    pub async fn act(&self, namespace: &Namespace, id: Uuid, action: Action) -> Result<Status> {
        let asked = namespace.clone();
        self.actor.ask(async move |actor| actor.act(&asked, id, action).await).await?;
        self.get(namespace, id)
    }

    pub fn dead_letters(&self, namespace: &Namespace, id: Uuid, from: Offset, limit: u64) -> Result<LogPages> {
        let mut txn = self.database.read();
        let log = connectors::get(&mut txn, namespace, id)?.dead_letters;
        let state = log::state(&**txn.snapshot(), log)?;
        Ok(LogPages::new(
            self.database.clone(),
            log,
            from.max(state.start)..state.end.min(from.max(state.start).saturating_add(limit)),
        ))
    }

    /// Replays or deletes the dead letters that there are now, and returns how many.
    pub async fn take_dead_letters(&self, namespace: &Namespace, id: Uuid, replays: bool) -> Result<u64> {
        let (Status { record, class, .. }, database) = (self.get(namespace, id)?, &self.database);
        if replays && class.is_none_or(|class| class.is_source()) {
            return Err(Error::invalid("only a sink replays; mend the rows in their table, which sends them anew"));
        }
        let (end, mut total) = (log::state(&*database.store().snapshot(), record.dead_letters)?.end, 0);
        while let count @ 1.. = database
            .transact(|txn| {
                connectors::get(txn, namespace, id)
                    .and_then(|record| dead_letters::remove_some(txn, &record, end, replays))
            })
            .await?
        {
            total += count;
        }
        Ok(total)
    }
}
