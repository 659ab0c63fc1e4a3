//! The Queries actor, which supervises a Query for each open handle, and the handle for SQL.

mod execution;
mod pool;
mod query;
mod results;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLock;
use tokio::sync::watch;
use uuid::Uuid;

use self::pool::Pool;
use self::query::{Query, QuerySeed};
pub use self::results::Results;
use super::fabric::Services;
use super::supervision::{Actor, Child, Exit, Health, Placement, Tether, Wake, stop_all};
use super::workers::Workers;
use crate::model::error::{Error, Result};
use crate::model::names::Namespace;
use crate::storage::catalog::datasets;
use crate::storage::keys;

#[derive(Clone)]
pub enum Phase {
    /// It is being planned.
    Initialized,
    /// It waits for its turn.
    Pending,
    Running,
    /// With its results, unless it is an `INSERT`.
    Finished(Option<Arc<Results>>),
    Canceled,
    Failed(Error),
    /// It could not be planned, and gets no handle.
    Refused(Error),
}

impl Phase {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Initialized => "INITIALIZED",
            Self::Pending => "PENDING",
            Self::Running => "RUNNING",
            Self::Finished(_) => "FINISHED",
            Self::Canceled => "CANCELED",
            Self::Failed(_) | Self::Refused(_) => "ERROR",
        }
    }

    fn has_ended(&self) -> bool {
        !matches!(self, Self::Initialized | Self::Pending | Self::Running)
    }
}

#[derive(Clone)]
pub struct Status {
    pub phase: Phase,
    /// How many it has given or inserted so far.
    pub rows: u64,
}

impl Status {
    pub fn results(self) -> Result<Option<Arc<Results>>> {
        match self.phase {
            Phase::Finished(results) => Ok(results),
            Phase::Failed(error) => Err(Error::invalid(format!("the query has failed: {error}"))),
            phase => Err(Error::invalid(format!("the query is {}, and not FINISHED", phase.name()))),
        }
    }
}

type Children = Arc<RwLock<HashMap<(Namespace, Uuid), Arc<Child<Query>>>>>;

struct QueriesActor {
    pool: Arc<Pool>,
    children: Children,
}

impl Actor for QueriesActor {
    const ROLE: &str = "queries";
    type Seed = (Arc<Pool>, Children);

    async fn start((pool, children): Self::Seed) -> Result<Self, Exit> {
        children.write().clear();
        pool.end_idle_workers(true);
        let staged = pool.services.cluster.me().map_or_else(keys::layers_of_queries, keys::layers_of_node);
        pool.services.database.transact(|txn| datasets::discard_layers(txn, &staged)).await?;
        Ok(Self { pool, children })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let changed = Wake::on_change(&self.pool.idle_changed.subscribe());
        Ok(self
            .pool
            .end_idle_workers(false)
            .map_or(changed, |next| Wake::after(next.saturating_duration_since(Instant::now()))))
    }

    async fn stop(&mut self) {
        let children: Vec<_> = self.children.read().values().cloned().collect();
        stop_all(children.iter().map(|child| &child.tether)).await;
        self.pool.end_idle_workers(true);
    }
}

impl QueriesActor {
    fn open(&self, seed: QuerySeed) -> Result<Arc<Child<Query>>> {
        let (Services { settings, supervision, .. }, mut children) = (&self.pool.services, self.children.write());
        if children.len() >= settings.queries_open_max {
            children.retain(|_, child| !matches!(child.tether.health(), Health::Stopped | Health::Failed(_)));
        }
        if children.len() >= settings.queries_open_max {
            return Err(Error::unavailable(format!(
                "{} queries are open (queries_open_max); close some",
                children.len()
            )));
        }
        let key = (seed.namespace.clone(), seed.handle);
        Ok(children
            .entry(key)
            .insert_entry(Arc::new(supervision.spawn("the query".to_owned(), Placement::Here, seed)))
            .get()
            .clone())
    }
}

pub struct Queries {
    pool: Arc<Pool>,
    children: Children,
    actor: Child<QueriesActor>,
}

impl Queries {
    pub(super) async fn start(services: Services) -> Result<Self> {
        let (pool, children) = (Arc::new(Pool::new(services.clone())?), Children::default());
        Ok(Self {
            actor: services.supervision.start(Placement::Aside, (pool.clone(), children.clone())).await?,
            pool,
            children,
        })
    }

    pub(super) fn tether(&self) -> &Tether {
        &self.actor.tether
    }

    pub(super) fn workers(&self) -> &Workers {
        &self.pool.running
    }

    /// Returns once the query is planned. It sees all that was committed before, and nothing later.
    pub async fn submit(&self, namespace: Namespace, sql: &str, may_write: bool) -> Result<Uuid> {
        let ((status, mut seen), handle) =
            (watch::channel(Status { phase: Phase::Initialized, rows: 0 }), self.pool.services.cluster.new_handle());
        let seed = QuerySeed {
            pool: self.pool.clone(),
            handle,
            namespace: namespace.clone(),
            sql: sql.into(),
            may_write,
            status,
        };
        self.actor.ask(async move |actor| actor.open(seed)).await?;
        // If the actor has crashed, the handle's status says why.
        let phase = seen
            .wait_for(|status| !matches!(status.phase, Phase::Initialized))
            .await
            .map(|status| status.phase.clone());
        let Ok(Phase::Refused(error)) = phase else { return Ok(handle) };
        self.children.write().remove(&(namespace, handle));
        Err(error)
    }

    fn child(&self, key: &(Namespace, Uuid)) -> Result<Arc<Child<Query>>> {
        self.children
            .read()
            .get(key)
            .filter(|child| child.tether.health() != Health::Stopped)
            .cloned()
            .ok_or_else(unknown)
    }

    async fn ask<T: Send + 'static>(
        &self,
        key: &(Namespace, Uuid),
        question: impl AsyncFnOnce(&mut Query) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let child = self.child(key)?;
        match child.tether.failure() {
            Some(crash) => Err(Error::invalid(&crash.message)),
            None => child.ask(question).await.or_else(|error| self.child(key).and(Err(error))),
        }
    }

    pub async fn status(&self, key: &(Namespace, Uuid)) -> Result<Status> {
        match self.child(key)?.tether.failure() {
            Some(crash) => Ok(Status { phase: Phase::Failed(Error::internal(&crash.message)), rows: 0 }),
            None => self.ask(key, async |query| Ok(query.status())).await,
        }
    }

    pub async fn next(&self, key: &(Namespace, Uuid), count: usize) -> Result<Option<(Arc<Results>, Vec<u8>)>> {
        self.ask(key, async move |query| query.next(count).await).await
    }

    pub async fn cancel(&self, key: &(Namespace, Uuid)) -> Result<()> {
        self.ask(key, async |query| query.cancel()).await
    }

    /// Returns once the query's results are freed, but for a download that is under way.
    pub async fn close(&self, key: &(Namespace, Uuid)) -> Result<()> {
        let phase = self.status(key).await?.phase;
        if !phase.has_ended() {
            return Err(Error::invalid(format!(
                "the query is {}; wait until it has finished, or cancel it",
                phase.name()
            )));
        }
        let child = self.children.write().remove(key).ok_or_else(unknown)?;
        stop_all([&child.tether]).await;
        Ok(())
    }
}

pub fn unknown() -> Error {
    Error::not_found("there is no query with this handle; it may have been closed, or have expired (query_expiry_ms)")
}
