//! The Connectors actor, which keeps the tasks of every connector whose record says that it runs, and the handle for
//! connectors.

pub mod connections;
mod task;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;

use self::task::ConnectorTask;
use super::fabric::Services;
use super::pages::Pages;
use super::supervision::{Actor, Child, Exit, Placement, Tether, Wake, stop_all};
use crate::connectors::class::Class;
use crate::connectors::config::{self, Config, Stored};
use crate::connectors::task::{Report, TaskSeed, place};
use crate::connectors::{dead_letters, sink};
use crate::model::dataset::counter_of;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::metadata::{Annotations, NAME_PROPERTY};
use crate::model::names::Namespace;
use crate::storage::catalog::connectors::{self, ConnectorRecord, ConnectorRun, Counter};
use crate::storage::catalog::{namespaces, topics};
use crate::storage::txn::Txn;
use crate::storage::{keys, log, metadata};

/// Each has a thread.
const TASKS_MAX: usize = 512;

/// Those of each run's tasks. They outlast a pause and a failure.
type Reports = Arc<Mutex<HashMap<Uuid, Vec<Arc<Mutex<Report>>>>>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Start,
    Stop,
    Pause,
    Resume,
}

pub struct Status {
    pub record: ConnectorRecord,
    pub class: Option<&'static Class>,
    /// By [`Counter::ALL`].
    pub counts: [i64; Counter::ALL.len()],
    /// For a sink that is started.
    pub lag: Option<u64>,
    pub dead_letters: u64,
    pub tasks: Vec<Report>,
}

struct ConnectorsActor {
    services: Services,
    reports: Reports,
    /// By the id of their run.
    tasks: HashMap<Uuid, Vec<Child<ConnectorTask>>>,
}

impl Actor for ConnectorsActor {
    const ROLE: &str = "connectors";
    type Seed = (Services, Reports);

    async fn start((services, reports): Self::Seed) -> Result<Self, Exit> {
        Ok(Self { services, reports, tasks: HashMap::new() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let changed = self.services.database.watch(&keys::all_connectors());
        self.follow_records()?;
        Ok(Wake::on_change(&changed))
    }

    async fn stop(&mut self) {
        stop_all(self.tasks.values().flatten().map(|task| &task.tether)).await;
    }
}

impl ConnectorsActor {
    fn follow_records(&mut self) -> Result<()> {
        let Services { database, clock, meters, settings, supervision, .. } = &self.services;
        let started = database
            .read()
            .load_all(&keys::all_connectors())?
            .into_iter()
            .filter_map(|connector| Some((connector.run.clone()?, Arc::new(connector))));
        let (started, mut reports): (Vec<_>, _) = (started.collect(), self.reports.lock());
        self.tasks.retain(|id, _| started.iter().any(|(run, _)| run.id == *id && run.is_active()));
        reports.retain(|id, _| started.iter().any(|(run, _)| run.id == *id));
        for (run, connector) in started.into_iter().filter(|(run, _)| run.is_active()) {
            let reports = reports.entry(run.id).or_insert_with(|| (0..run.tasks).map(|_| Arc::default()).collect());
            let spawn = |(index, report): (usize, &Arc<Mutex<Report>>)| {
                let (database, clock, meters, server) =
                    (database.clone(), clock.clone(), meters.clone(), settings.clone());
                let seed = TaskSeed {
                    database,
                    clock,
                    meters,
                    server,
                    connector: connector.clone(),
                    run: run.clone(),
                    index,
                    report: report.clone(),
                };
                supervision.spawn(format!("task {index} of connector {}", connector.id), Placement::Here, seed)
            };
            self.tasks.entry(run.id).or_insert_with(|| reports.iter().enumerate().map(spawn).collect());
        }
        Ok(())
    }

    async fn act(&mut self, namespace: &Namespace, id: Uuid, action: Action) -> Result<()> {
        let services = self.services.clone();
        let run = connectors::get(&mut services.database.read(), namespace, id)?.run;
        // They end first, so that what they are in the middle of can still commit.
        if let Some(tasks) =
            run.filter(|_| matches!(action, Action::Stop | Action::Pause)).and_then(|run| self.tasks.remove(&run.id))
        {
            stop_all(tasks.iter().map(|task| &task.tether)).await;
        }
        let change = services.database.transact(|txn| {
            let mut connector = connectors::get(txn, namespace, id)?;
            match (action, &mut connector.run) {
                (Action::Start, Some(run)) if run.failure.is_none() => return Ok(()),
                (Action::Start, _) => connector.run = Some(begin_run(txn, &services, &connector)?),
                (Action::Stop, _) => connector.run = None,
                (_, Some(run)) if run.failure.is_none() => run.is_paused = action == Action::Pause,
                _ => return Err(Error::conflict(format!("connector {id} is not running; start it"))),
            }
            connectors::save(txn, &connector, services.clock.now_ms())
        });
        let changed = change.await;
        self.follow_records().and(changed)
    }
}

/// Fails if the connector's settings are not fit to run.
pub(super) fn begin_run(txn: &mut Txn, services: &Services, connector: &ConnectorRecord) -> Result<ConnectorRun> {
    let (class, mut topics) = (Config::load(txn, connector, &services.settings)?.class, Vec::new());
    for topic in config::topics(&connector.settings)? {
        let topic = topics::find(txn, &connector.namespace, &topic)
            .map_err(|error| Error::invalid(format!("topics: {error}")))?
            .id
            .name;
        topics.extend((!topics.contains(&topic)).then_some(topic));
    }
    if topics.is_empty() {
        return Err(Error::invalid("topics must name at least one topic"));
    }
    let tasks = if class.is_parallel { config::tasks(&connector.settings)? } else { 1 };
    let others = txn
        .load_all(&keys::all_connectors())?
        .into_iter()
        .filter(|other| other.id != connector.id)
        .filter_map(|other| other.run);
    if others.map(|run| run.tasks).sum::<usize>() + tasks > TASKS_MAX {
        return Err(Error::conflict(format!("the started connectors of a server may have {TASKS_MAX} tasks")));
    }
    Counter::ALL.into_iter().for_each(|counter| txn.delete(counter.key(connector.id).bytes()));
    Ok(ConnectorRun {
        id: Uuid::new_v4(),
        started_ms: services.clock.now_ms(),
        topics,
        tasks,
        is_paused: false,
        failure: None,
    })
}

fn system_metadata(settings: &Stored) -> Annotations {
    let class = config::class_name(settings).and_then(|name| Class::find(name).ok());
    let name = settings.get("connector.name").and_then(|name| name.as_str()).unwrap_or_default();
    let system = Annotations::default()
        .with(NAME_PROPERTY, format!("{name:.256}"))
        .with("type", class.map_or("", |class| class.short_name));
    system.tagged(class.map(|class| if class.is_source { "Source" } else { "Sink" }))
}

pub struct Connectors {
    services: Services,
    reports: Reports,
    actor: Child<ConnectorsActor>,
}

impl Connectors {
    pub(super) async fn start(services: Services) -> Result<Self> {
        let reports = Reports::default();
        Ok(Self {
            actor: services.supervision.start(Placement::Aside, (services.clone(), reports.clone())).await?,
            services,
            reports,
        })
    }

    pub(super) fn tether(&self) -> &Tether {
        &self.actor.tether
    }

    pub(super) fn status_of(&self, txn: &mut Txn, record: ConnectorRecord) -> Result<Status> {
        let class = config::class_name(&record.settings).and_then(|name| Class::find(name).ok());
        let mut counts = [0; Counter::ALL.len()];
        for counter in Counter::ALL {
            counts[counter as usize] = counter_of(txn.get(counter.key(record.id).bytes())?.as_deref())?;
        }
        let is_reading = record.run.is_some() && class.is_some_and(|class| !class.is_source);
        let lag = is_reading.then(|| sink::lag(txn, &record, self.services.clock.now_ms())).transpose()?;
        let reports = record.run.as_ref().and_then(|run| self.reports.lock().get(&run.id).cloned());
        let tasks = reports.iter().flatten().map(|report| report.lock().clone()).collect();
        Ok(Status {
            dead_letters: log::state(&**txn.snapshot(), record.dead_letters)?.len(),
            record,
            class,
            counts,
            lag,
            tasks,
        })
    }

    pub fn get(&self, namespace: &Namespace, id: Uuid) -> Result<Status> {
        let mut txn = self.services.database.read();
        connectors::get(&mut txn, namespace, id).and_then(|record| self.status_of(&mut txn, record))
    }

    /// Those of a namespace, or all.
    pub fn list(&self, namespace: Option<&Namespace>) -> Result<Vec<Status>> {
        let mut txn = self.services.database.read();
        txn.load_all(&namespace.map_or_else(keys::all_connectors, keys::connectors))?
            .into_iter()
            .map(|record| self.status_of(&mut txn, record))
            .collect()
    }

    /// Creates a connector, or replaces the settings of a stopped one.
    pub async fn put(&self, namespace: &Namespace, id: Option<Uuid>, settings: Stored) -> Result<Status> {
        let put = self.services.database.transact(|txn| {
            let (settings, modified_ms) = (settings.clone(), self.services.clock.now_ms());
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
        let delete = self.services.database.transact(|txn| {
            let status = connectors::get(txn, namespace, id).and_then(|record| self.status_of(txn, record))?;
            connectors::delete(txn, &status.record).map(|()| status)
        });
        delete.await.inspect(|status| self.services.meters.forget_within(&place(&status.record)))
    }

    /// Doing it again changes nothing. A stop or a pause returns once the tasks have ended or been fenced.
    pub async fn act(&self, namespace: &Namespace, id: Uuid, action: Action) -> Result<Status> {
        let asked = namespace.clone();
        self.actor.ask(async move |actor| actor.act(&asked, id, action).await).await?;
        self.get(namespace, id)
    }

    pub fn dead_letters(&self, namespace: &Namespace, id: Uuid, from: Offset, limit: u64) -> Result<Pages> {
        let mut txn = self.services.database.read();
        let log = connectors::get(&mut txn, namespace, id)?.dead_letters;
        let state = log::state(&**txn.snapshot(), log)?;
        Ok(Pages::new(
            self.services.database.clone(),
            log,
            from.max(state.start)..state.end.min(from.max(state.start).saturating_add(limit)),
        ))
    }

    /// Replays or deletes the dead letters that there are now, and returns how many.
    pub async fn take_dead_letters(&self, namespace: &Namespace, id: Uuid, replays: bool) -> Result<u64> {
        let (Status { record, class, .. }, database) = (self.get(namespace, id)?, &self.services.database);
        if replays && class.is_none_or(|class| class.is_source) {
            return Err(Error::invalid("only a sink replays; mend the rows in their table, which sends them anew"));
        }
        let (end, mut total) = (log::state(&*database.store().snapshot(), record.dead_letters)?.end, 0);
        while let count @ 1.. = database
            .transact(|txn| {
                connectors::get(txn, namespace, id)
                    .and_then(|record| dead_letters::take_some(txn, &record, end, replays))
            })
            .await?
        {
            total += count;
        }
        Ok(total)
    }
}
