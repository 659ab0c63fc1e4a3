//! What a query is given, and one run of its statement in a worker process.

use std::sync::Arc;

use tokio::sync::watch;
use uuid::Uuid;

use super::pool::QueryPool;
use super::status::{Phase, Status};
use crate::model::error::{Error, Kind, Result};
use crate::model::names::Namespace;
use crate::sql::catalog::Catalog;
use crate::sql::worker::{Worker, WorkerEvent};
use crate::sql::worker_protocol::{QueryFailure, QuerySpec};
use crate::storage::log::idempotency;
use crate::storage::records::idempotency::{IdempotencyRecord, Inserted};
use crate::storage::txn::Txn;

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

impl QueryArgs {
    pub fn enter(&self, phase: Phase) {
        self.status.send_replace(Status::new(phase, 0));
    }

    /// How many rows a submission with the same idempotency key has written, if one has committed.
    pub fn rows_of_earlier_submission(&self, txn: &mut Txn) -> Result<Option<u64>> {
        let Some(record) = &self.idempotency_record else { return Ok(None) };
        Ok(idempotency::inserted_before(txn, record, self.pool.settings.idempotency_ttl_ms)?
            .map(|earlier| earlier.rows))
    }

    pub fn remember_submission(&self, txn: &mut Txn, rows: u64) {
        if let Some(record) = &self.idempotency_record {
            idempotency::save_inserted(txn, record, Inserted { handle: self.handle, rows }, self.pool.clock.now_ms());
        }
    }
}

fn failed(QueryFailure { message, is_limit }: QueryFailure) -> Error {
    Error::new(if is_limit { Kind::TooLarge } else { Kind::Invalid }, message)
}

/// Has a worker process plan the query, and run it too if `runs`. `take` gets each of the worker's events but the last.
pub async fn work(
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
            manual_now_ms: args.pool.clock.manual_clock().map(|_| catalog.now_ms),
            runs,
        })
        .await?;
    let steps = async |worker: &mut Worker| {
        loop {
            match worker.next(catalog).await? {
                WorkerEvent::Ended(outcome) => return Ok(outcome),
                WorkerEvent::SkippedEvents(count) => args.status.send_modify(|status| status.skipped_events = count),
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
