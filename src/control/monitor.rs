//! The system services of the monitor API, as views of the actors that do their work.

use super::handle::Control;
use crate::actors::root::Root;
use crate::actors::supervision::concurrency_limit::{CONCURRENCY_MAX, ConcurrencyLimit};
use crate::actors::supervision::{ActorHandle, Health};
use crate::model::error::{Error, Result, listed, quoted};
use crate::storage::records::cluster::NodeHeartbeat;

/// A node writes its heartbeat each second, so the heartbeat must stay small.
const SHARED_INCIDENTS_MAX: usize = 200;

pub struct SystemService<'a> {
    pub name: &'static str,
    pub description: &'static str,
    /// `None` for a service that this server does not have; otherwise what is wrong with it, if anything.
    pub health: Option<Result<(), String>>,
    workers: Option<&'a ConcurrencyLimit>,
}

fn health_of(handles: &[&ActorHandle]) -> Option<Result<(), String>> {
    Some(handles.iter().try_for_each(|handle| match handle.health() {
        Health::Running => Ok(()),
        Health::Starting => Err(format!("{} is starting", handle.name())),
        Health::Stopped => Err(format!("{} has stopped", handle.name())),
        Health::Restarting(reason) | Health::Failed(reason) => Err(format!("{} failed: {reason}", handle.name())),
    }))
}

/// The system services, sorted by name. A service is down if it is down on any node.
pub fn services(control: &Control) -> [SystemService<'_>; 8] {
    let heartbeats = control.root.cluster.heartbeats().unwrap_or_default();
    own_services(control).map(|mut service| {
        for (node, heartbeat) in &heartbeats {
            if let Some((_, reason)) = heartbeat.down_services.iter().find(|(name, _)| name == service.name) {
                service.health = service.health.map(|own| own.and(Err(format!("on {}: {reason}", node.url))));
            }
        }
        service
    })
}

/// What this node tells the others.
pub fn heartbeat(control: &Control) -> NodeHeartbeat {
    let failure = |service: SystemService<'_>| Some((service.name.to_owned(), service.health?.err()?));
    let mut incidents = control.root.incidents.current(control.root.clock.now_ms());
    incidents.truncate(SHARED_INCIDENTS_MAX);
    NodeHeartbeat {
        incidents,
        beats: 0,
        down_services: own_services(control).into_iter().filter_map(failure).collect(),
        tasks: control.root.connectors.task_statuses(),
    }
}

fn own_services(control: &Control) -> [SystemService<'_>; 8] {
    let Control { root, applications, datasets, .. } = control;
    let Root { streams, programs, scheduler, logs, metrics, .. } = &**root;
    let store = root.database.store().health().map_err(|error| error.to_string());
    let running = [programs.handle(), scheduler.handle(), root.registry.handle(), root.connectors.handle()];
    let service = |name, description, health, workers| SystemService { name, description, health, workers };
    [
        service(
            "appfabric",
            "Deploys, runs and schedules programs",
            health_of(&running.into_iter().chain(&root.node_agent).chain(&root.membership).collect::<Vec<_>>()),
            Some(&*applications.workers),
        ),
        service(
            "dataset.executor",
            "Reads tables, and reclaims the space of datasets",
            health_of(&[&root.dataset_cleaner]),
            Some(&datasets.workers),
        ),
        service(
            "explore.service",
            "Answers SQL queries",
            health_of(&[root.queries.handle(), &root.views]).filter(|_| cfg!(feature = "sql")),
            Some(root.queries.workers()),
        ),
        service("log.saver", "Stores the logs of programs", health_of(&[logs.handle()]), None),
        service("metrics", "Answers queries for metrics", health_of(&[metrics.handle()]), Some(&metrics.workers)),
        service(
            "metrics.processor",
            "Stores metrics each second, and rolls them up",
            health_of(&[metrics.handle()]),
            None,
        ),
        service(
            "streams",
            "Serves consumers, and expires events",
            health_of(&[streams.handle(), root.brokers.handle()]),
            None,
        ),
        service("transaction", "Checks and syncs commits", Some(store), None),
    ]
}

pub fn service<'a>(control: &'a Control, name: &str) -> Result<SystemService<'a>> {
    let known = || listed(services(control).map(|service| service.name));
    let missing = || Error::not_found(format!("there is no system service {}; there are {}", quoted(name), known()));
    services(control).into_iter().find(|service| service.name == name).ok_or_else(missing)
}

/// Fails with the first thing that keeps this node from doing all of its work.
pub fn check_ready(control: &Control) -> Result<()> {
    own_services(control)
        .into_iter()
        .filter_map(|service| service.health)
        .collect::<Result<(), _>>()
        .map_err(Error::unavailable)
}

pub fn restarts(control: &Control) -> impl Iterator<Item = (&'static str, u64)> {
    control.root.supervision.restarts().into_iter()
}

impl SystemService<'_> {
    pub fn instances_max(&self) -> usize {
        self.workers.map_or(1, |_| CONCURRENCY_MAX)
    }

    /// How many instances are asked for, and how many there are.
    pub async fn instances(&self) -> (usize, usize) {
        let requested = if let Some(workers) = self.workers { workers.size().await } else { 1 };
        (requested, if self.health == Some(Ok(())) { requested } else { 0 })
    }

    pub async fn set_instances(&self, count: usize) -> Result<()> {
        let (name, max) = (self.name, self.instances_max());
        match self.workers {
            _ if !(1..=max).contains(&count) => {
                Err(Error::invalid(format!("the instances of {name} must be from 1 to {max}, not {count}")))
            }
            Some(workers) => workers.resize(count).await,
            None => Ok(()),
        }
    }
}
