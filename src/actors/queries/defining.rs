//! Commits a statement that defines something, and waits for the index that it may have begun.

use std::time::Duration;

use super::status::Phase;
use super::worker_run::QueryArgs;
use crate::model::error::{Kind, Result};
use crate::model::meters::MetricPath;
use crate::model::names::DatasetName;
use crate::sql::ddl::{self, Applied};
use crate::sql::definition::Definition;
use crate::storage::catalog::{dataset_users, indexes};

/// After this long the submission of a `CREATE INDEX` is answered with a query that is still running.
const SUBMISSION_WAIT_MAX: Duration = Duration::from_secs(5);

pub async fn commit(args: &QueryArgs, definition: &Definition) -> Result<Applied> {
    let (pool, meters) = (&args.pool, &args.pool.meters);
    let commit = pool.database.transact(|txn| {
        if args.rows_of_earlier_submission(txn)?.is_some() {
            return Ok(Applied::default());
        }
        let applied = ddl::apply(txn, &args.namespace, definition, pool.clock.now_ms())?;
        applied.dropped_datasets.iter().try_for_each(|name| dataset_users::check_unused(txn, meters, name))?;
        // A repeat must not report success while the index may yet fail.
        if applied.index.is_none() {
            args.remember_submission(txn, 0);
        }
        Ok(applied)
    });
    let applied = commit.await?;
    applied.dropped_datasets.iter().for_each(|name| dataset_users::forget(meters, name));
    applied.dropped_streams.iter().for_each(|id| meters.forget_within(&MetricPath::of_stream(id)));
    Ok(applied)
}

pub async fn wait_for_index(args: &QueryArgs, dataset: &DatasetName, id: u64) -> Result<()> {
    let mut built = std::pin::pin!(indexes::wait_until_built(&args.pool.database, dataset, id));
    if let Ok(outcome) = tokio::time::timeout(SUBMISSION_WAIT_MAX, &mut built).await {
        return outcome;
    }
    args.enter(Phase::Running);
    built.await
}

/// Ends a `CREATE INDEX` whose index is built.
pub async fn keep_index(args: &QueryArgs) -> Result<()> {
    let remember = args.pool.database.transact(|txn| {
        args.remember_submission(txn, 0);
        Ok(())
    });
    remember.await
}

/// Drops the index of a statement that was cancelled or has failed.
pub async fn abandon_index(args: &QueryArgs, dataset: &DatasetName, id: u64) -> Result<()> {
    match args.pool.database.transact(|txn| indexes::remove(txn, dataset, id)).await {
        Err(error) if matches!(error.kind, Kind::NotFound | Kind::Invalid) => Ok(()),
        outcome => outcome,
    }
}
