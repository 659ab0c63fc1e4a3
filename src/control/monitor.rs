//! The system services of the monitor API, as views of the actors that do their work.

use crate::actors::root::Fabric;
use crate::actors::supervision::concurrency_limit::{CONCURRENCY_MAX, ConcurrencyLimit};
use crate::actors::supervision::{ActorHandle, Health};
use crate::model::error::{Error, Result, listed, quoted};
use crate::storage::catalog::nodes::NodeHeartbeat;

/// A node writes its bulletin each second, so that must stay small.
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

/// Each is down if it is on any node. Sorted by name.
pub fn services(fabric: &Fabric) -> [SystemService<'_>; 8] {
    let heartbeats = fabric.services.cluster.heartbeats().unwrap_or_default();
    own_services(fabric).map(|mut service| {
        for (node, heartbeat) in &heartbeats {
            if let Some((_, reason)) = heartbeat.troubles.iter().find(|(name, _)| name == service.name) {
                service.health = service.health.map(|own| own.and(Err(format!("on {}: {reason}", node.url))));
            }
        }
        service
    })
}

/// What this node tells the others.
pub fn heartbeat(fabric: &Fabric) -> NodeHeartbeat {
    let trouble = |service: SystemService<'_>| Some((service.name.to_owned(), service.health?.err()?));
    let mut incidents = fabric.services.incidents.current(fabric.services.clock.now_ms());
    incidents.truncate(SHARED_INCIDENTS_MAX);
    NodeHeartbeat {
        incidents,
        beats: 0,
        troubles: own_services(fabric).into_iter().filter_map(trouble).collect(),
        tasks: fabric.connectors.news(),
    }
}

fn own_services(fabric: &Fabric) -> [SystemService<'_>; 8] {
    let Fabric { services, streams, datasets, applications, programs, scheduler, logs, metrics, .. } = fabric;
    let store = services.database.store().health().map_err(|error| error.to_string());
    let running = [programs.handle(), scheduler.handle(), fabric.registry.handle(), fabric.connectors.handle()];
    let service = |name, description, health, workers| SystemService { name, description, health, workers };
    [
        service(
            "appfabric",
            "Deploys, runs and schedules programs",
            health_of(&running.into_iter().chain(&fabric.node_agent).chain(&fabric.membership).collect::<Vec<_>>()),
            Some(&*applications.workers),
        ),
        service(
            "dataset.executor",
            "Reads tables, and reclaims the space of datasets",
            health_of(&[datasets.handle()]),
            Some(&datasets.workers),
        ),
        service(
            "explore.service",
            "Answers SQL queries",
            health_of(&[fabric.queries.handle()]).filter(|_| cfg!(feature = "sql")),
            Some(fabric.queries.workers()),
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
            health_of(&[streams.handle(), fabric.brokers.handle()]),
            None,
        ),
        service("transaction", "Checks and syncs commits", Some(store), None),
    ]
}

pub fn service<'a>(fabric: &'a Fabric, name: &str) -> Result<SystemService<'a>> {
    let known = || listed(services(fabric).map(|service| service.name));
    let missing = || Error::not_found(format!("there is no system service {}; there are {}", quoted(name), known()));
    services(fabric).into_iter().find(|service| service.name == name).ok_or_else(missing)
}

/// Fails with the first thing that keeps this node from doing all of its work.
pub fn check_ready(fabric: &Fabric) -> Result<()> {
    own_services(fabric)
        .into_iter()
        .filter_map(|service| service.health)
        .collect::<Result<(), _>>()
        .map_err(Error::unavailable)
}

pub fn restarts(fabric: &Fabric) -> impl Iterator<Item = (&'static str, u64)> {
    fabric.services.supervision.restarts().into_iter()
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
