//! The Queries actor, which supervises a Query for each open query, and the handle for SQL.

mod changing;
mod declaring;
mod defining;
mod execution;
mod pool;
mod query;
mod results;
mod status;
mod submission;
mod worker_run;
mod writer;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::RwLock;
use tokio::sync::watch;
use uuid::Uuid;

pub use self::declaring::DeclarationPlanner;
use self::pool::QueryPool;
use self::query::Query;
pub use self::results::Results;
pub use self::status::{Phase, Status};
pub use self::submission::{Description, ListedQuery, Submission};
use self::worker_run::QueryArgs;
use super::cluster::Cluster;
use super::off_thread;
use super::supervision::concurrency_limit::ConcurrencyLimit;
use super::supervision::{Actor, ActorHandle, Child, Exit, Health, Placement, Supervision, Wake, stop_all};
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::model::meters::Meters;
use crate::model::names::Namespace;
use crate::model::settings::Settings;
use crate::sql::catalog::TableName;
use crate::storage::catalog::{datasets, namespaces};
use crate::storage::log::idempotency;
use crate::storage::records::idempotency::{IdempotencyRecord, Inserted};
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

struct OpenQuery {
    child: Arc<Child<Query>>,
    /// The generation of the query's namespace. A later namespace of the same name must not see the query's rows.
    generation: Uuid,
    description: Description,
    idempotency_record: Option<IdempotencyRecord>,
    /// A weak reference, since the status holds the results, which must be freed when the query expires.
    status: Weak<watch::Sender<Status>>,
}

impl OpenQuery {
    fn has_expired(&self) -> bool {
        self.child.handle.health() == Health::Stopped
    }

    fn is_open_in(&self, generation: Uuid) -> bool {
        self.generation == generation && !self.has_expired()
    }
}

type Children = Arc<RwLock<HashMap<(Namespace, Uuid), OpenQuery>>>;

#[derive(Clone)]
struct QueriesActor {
    cluster: Cluster,
    supervision: Supervision,
    pool: Arc<QueryPool>,
    children: Children,
}

impl Actor for QueriesActor {
    const ROLE: &str = "queries";
    type Args = Self;

    async fn start(actor: Self) -> Result<Self, Exit> {
        let Self { cluster, pool, children, .. } = &actor;
        children.write().clear();
        pool.end_idle_workers(true);
        let staged = cluster.node_id().map_or_else(keys::staged_by_queries, keys::staged_by_node);
        pool.database.transact(|txn| datasets::discard_staged(txn, &staged)).await?;
        Ok(actor)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let changed = Wake::on_change(&self.pool.idle_changed.subscribe());
        Ok(self
            .pool
            .end_idle_workers(false)
            .map_or(changed, |next| Wake::after(next.saturating_duration_since(Instant::now()))))
    }

    async fn stop(&mut self) {
        let children: Vec<_> = self.children.read().values().map(|open| open.child.clone()).collect();
        stop_all(children.iter().map(|child| &child.handle)).await;
        self.pool.end_idle_workers(true);
    }
}

/// A query that a submission has started, or has found.
struct Opened {
    handle: Uuid,
    is_repeat: bool,
    /// `None` if its actor has crashed.
    status: Option<watch::Receiver<Status>>,
}

impl QueriesActor {
    fn open(&self, args: QueryArgs, generation: Uuid, description: Description) -> Result<Opened> {
        let (settings, mut children) = (&self.pool.settings, self.children.write());
        if let Some(idempotency_record) = &args.idempotency_record {
            for ((_, handle), open) in children.iter().filter(|(_, open)| !open.has_expired()) {
                if open.idempotency_record.as_ref().map_or(Ok(false), |earlier| idempotency_record.repeats(earlier))? {
                    let status = open.status.upgrade().map(|status| status.subscribe());
                    return Ok(Opened { handle: *handle, is_repeat: true, status });
                }
            }
        }
        if children.len() >= settings.queries_open_max {
            children.retain(|_, open| !matches!(open.child.handle.health(), Health::Stopped | Health::Failed(_)));
        }
        if children.len() >= settings.queries_open_max {
            return Err(Error::unavailable(format!(
                "{} queries are open (queries_open_max); close some",
                children.len()
            )));
        }
        let opened = Opened { handle: args.handle, is_repeat: false, status: Some(args.status.subscribe()) };
        let (key, idempotency_record, status) =
            ((args.namespace.clone(), args.handle), args.idempotency_record.clone(), Arc::downgrade(&args.status));
        let child = Arc::new(self.supervision.spawn("the query".to_owned(), Placement::WithParent, args));
        children.insert(key, OpenQuery { child, generation, description, idempotency_record, status });
        Ok(opened)
    }
}

pub struct QueriesArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
    pub supervision: Supervision,
}

pub struct Queries {
    cluster: Cluster,
    pool: Arc<QueryPool>,
    children: Children,
    actor: Child<QueriesActor>,
}

impl Queries {
    pub(super) async fn start(args: QueriesArgs) -> Result<Self> {
        let QueriesArgs { database, clock, meters, settings, cluster, supervision } = args;
        let (pool, children) = (Arc::new(QueryPool::new(database, clock, meters, settings)?), Children::default());
        let actor = QueriesActor {
            cluster: cluster.clone(),
            supervision: supervision.clone(),
            pool: pool.clone(),
            children: children.clone(),
        };
        Ok(Self { actor: supervision.start(Placement::SystemPool, actor).await?, cluster, pool, children })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    pub fn workers(&self) -> &ConcurrencyLimit {
        &self.pool.running
    }

    /// Returns once the query is planned, with its handle and whether the submission repeats an earlier one. It sees
    /// all that was committed before. A statement that defines something has committed by then.
    pub async fn submit(&self, submission: Submission<'_>) -> Result<(Uuid, bool)> {
        let QueryPool { database, clock, settings, .. } = &*self.pool;
        let (generation, now_ms) = (self.generation(&submission.namespace)?, clock.now_ms());
        let (description, idempotency_record) =
            (submission.description(now_ms), submission.idempotency_record(generation, now_ms));
        let inserted = match &idempotency_record {
            Some(idempotency_record) => {
                database
                    .transact(|txn| idempotency::inserted_before(txn, idempotency_record, settings.idempotency_ttl_ms))
                    .await?
            }
            None => None,
        };
        // A repeat of a statement that has committed gets the original handle and row count, and does not run.
        let (handle, status) = match inserted {
            Some(Inserted { handle, rows }) => (handle, Status::new(Phase::Finished(None), rows)),
            None => (Uuid::new_v4(), Status::new(Phase::Initialized, 0)),
        };
        let args = QueryArgs {
            pool: self.pool.clone(),
            handle: self.cluster.query_handle(handle),
            namespace: submission.namespace.clone(),
            sql: submission.sql.into(),
            may_write: submission.may_write,
            idempotency_record,
            status: Arc::new(watch::Sender::new(status)),
        };
        let Opened { handle, is_repeat, status } =
            self.actor.ask(async move |actor| actor.open(args, generation, description)).await?;
        // If the actor has crashed, the handle's status says why.
        if let Some(mut status) = status {
            let planned = status.wait_for(|status| !matches!(status.phase, Phase::Initialized)).await;
            if let Ok(Phase::Refused(error)) = planned.map(|status| status.phase.clone()) {
                self.children.write().remove(&(submission.namespace, handle));
                return Err(error);
            }
        }
        Ok((handle, is_repeat || inserted.is_some()))
    }

    /// The open queries on this node. Being listed does not put off a query's expiry.
    pub fn list(&self, namespace: &Namespace) -> Result<Vec<ListedQuery>> {
        let generation = self.generation(namespace)?;
        let children = self.children.read();
        let listed = children.iter().filter(|((of, _), open)| of == namespace && open.is_open_in(generation));
        let listed = listed.filter_map(|((_, handle), open)| {
            let status = match open.child.handle.failure() {
                Some(crash) => Status::crashed(&crash),
                None => open.status.upgrade()?.borrow().clone(),
            };
            Some(ListedQuery { handle: *handle, description: open.description.clone(), status })
        });
        Ok(listed.filter(|query| !matches!(query.status.phase, Phase::Refused(_))).collect())
    }

    fn generation(&self, namespace: &Namespace) -> Result<Uuid> {
        namespaces::get(&mut self.pool.database.read(), namespace).map(|record| record.generation)
    }

    pub async fn tables(&self, namespace: Namespace) -> Result<Vec<TableName>> {
        let catalog = self.pool.catalog(namespace);
        off_thread(move || catalog.table_names()).await
    }

    fn child(&self, key: &(Namespace, Uuid)) -> Result<Arc<Child<Query>>> {
        let generation = self.generation(&key.0)?;
        let children = self.children.read();
        children.get(key).filter(|open| open.is_open_in(generation)).map(|open| open.child.clone()).ok_or_else(unknown)
    }

    async fn ask<T: Send + 'static>(
        &self,
        key: &(Namespace, Uuid),
        question: impl AsyncFnOnce(&mut Query) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let child = self.child(key)?;
        match child.handle.failure() {
            Some(crash) => Err(Error::invalid(&crash.message)),
            None => child.ask(question).await.or_else(|error| self.child(key).and(Err(error))),
        }
    }

    pub async fn status(&self, key: &(Namespace, Uuid)) -> Result<Status> {
        match self.child(key)?.handle.failure() {
            Some(crash) => Ok(Status::crashed(&crash)),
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
        let child = self.children.write().remove(key).ok_or_else(unknown)?.child;
        stop_all([&child.handle]).await;
        Ok(())
    }
}

pub fn unknown() -> Error {
    Error::not_found("there is no query with this handle; it may have been closed, or have expired (query_expiry_ms)")
}
