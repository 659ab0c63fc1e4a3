//! The part of a query that can be given up at any point: planning it, waiting for a turn, and running it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use uuid::Uuid;

use super::pool::QueryPool;
use super::results::Results;
use super::status::{Phase, Status};
use super::writer::InsertWriter;
use crate::actors::off_thread;
use crate::model::error::{Error, Kind, Result};
use crate::model::lineage::{Run, RunId};
use crate::model::metadata::entity::Entity;
use crate::model::names::Namespace;
use crate::sql::catalog::Catalog;
use crate::sql::insert::Insert;
use crate::sql::lineage;
use crate::sql::worker::{Worker, WorkerEvent};
use crate::sql::worker_protocol::{QueryFailure, QueryPlan, QuerySpec};
use crate::storage::records::idempotency::IdempotencyRecord;

/// The time limit for planning. Other submissions wait meanwhile, and there is no handle yet to cancel the query by.
const PLANNING_MAX: Duration = Duration::from_secs(10);
const TRACED_SQL_CHARS_MAX: usize = 2000;

#[derive(Clone)]
pub struct QueryArgs {
    pub pool: Arc<QueryPool>,
    pub handle: Uuid,
    pub namespace: Namespace,
    pub sql: Arc<str>,
    pub may_write: bool,
    pub idempotency_record: Option<IdempotencyRecord>,
    pub status: Arc<watch::Sender<Status>>,
}

pub enum Output {
    Results(Arc<Results>),
    /// The rows of an `INSERT`, which are still to be committed.
    Insert(Box<InsertWriter>),
}

fn failed(QueryFailure { message, is_limit }: QueryFailure) -> Error {
    Error::new(if is_limit { Kind::TooLarge } else { Kind::Invalid }, message)
}

/// Has a worker process plan the query, and run it too if `runs`. `take` gets each of the worker's events but the last.
async fn work(
    args: &QueryArgs,
    catalog: &Catalog,
    runs: bool,
    mut take: impl AsyncFnMut(WorkerEvent) -> Result<()>,
) -> Result<()> {
    let (settings, mut worker) = (&args.pool.settings, args.pool.take_worker()?);
    let (sql, namespace) = (args.sql.to_string(), args.namespace.as_str().to_owned());
    let free_space = args.pool.database.store().free_space();
    let disk_reserve_bytes =
        free_space.map(|free_space| free_space.reserve_bytes).or(settings.disk_reserve_bytes).unwrap_or(0);
    worker
        .begin(QuerySpec {
            sql,
            namespace,
            memory_bytes_max: settings.query_memory_bytes_max,
            spill_bytes_max: settings.query_spill_bytes_max,
            disk_reserve_bytes,
            row_bytes_max: settings.call_bytes_max,
            runs,
        })
        .await?;
    let steps = async |worker: &mut Worker| {
        loop {
            match worker.next(catalog).await? {
                WorkerEvent::Ended(outcome) => return Ok(outcome),
                step => take(step).await?,
            }
        }
    };
    let outcome = worker.watch(steps).await?;
    // After a failure some of the query's tasks may still be at work.
    if outcome.is_ok() || !runs {
        args.pool.give_back(worker);
    }
    outcome.map_err(failed)
}

async fn plan_within(time_max: Duration, planning: impl Future<Output = Result<()>>) -> Result<()> {
    let slow = |_| Error::too_large(format!("the query took over {} s to plan", time_max.as_secs()));
    tokio::time::timeout(time_max, planning).await.map_err(slow)?
}

pub async fn execute(args: &QueryArgs) -> Result<Output> {
    let pool = &args.pool;
    let catalog = pool.catalog(args.namespace.clone());

    let (mut plan, planning) = (QueryPlan::default(), pool.planning.acquire().await);
    let keep_plan = async |step| {
        if let WorkerEvent::Planned(planned) = step {
            plan = *planned;
        }
        Ok(())
    };
    plan_within(PLANNING_MAX, work(args, &catalog, false, keep_plan)).await?;
    drop(planning);
    let mut output = match plan.inserts {
        Some(_) if !args.may_write => {
            return Err(Error::forbidden(format!("INSERT needs the role writer in {}", args.namespace)));
        }
        Some(table) => {
            let activity = lineage::activity_of_insert(&catalog, &table, &plan.trace)?;
            let insert = Insert::new(&args.namespace, table, &pool.settings)?;
            let id = RunId {
                job: Entity::new(&args.namespace, "insert", &insert.dataset.name),
                id: args.handle,
                started_ms: catalog.now_ms,
            };
            let run = Run { sql: Some(format!("{:.TRACED_SQL_CHARS_MAX$}", args.sql)), ..Run::new(id) };
            Output::Insert(InsertWriter::new(pool.clone(), run, activity, insert).into())
        }
        None => Output::Results(Arc::new(Results::new(pool, plan.columns))),
    };

    let enter = |phase| args.status.send_replace(Status { phase, rows: 0 });
    enter(Phase::Pending);
    let _turn = pool.turn_to_run().await?;
    enter(Phase::Running);
    let take_rows = async |step| {
        let WorkerEvent::Rows(count, rows) = step else { return Ok(()) };
        args.status.send_modify(|status| status.rows += count);
        match &mut output {
            Output::Insert(writer) => writer.add(rows).await,
            Output::Results(results) => {
                let results = results.clone();
                off_thread(move || results.append(&rows)).await
            }
        }
    };
    work(args, &catalog, true, take_rows).await.map(|()| output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn planning_that_does_not_end_is_given_up() {
        let endless = plan_within(Duration::ZERO, std::future::pending()).await;
        assert_eq!(endless, Err(Error::too_large("the query took over 0 s to plan")));
    }
}
