//! Runs a statement that writes a SQL table or a typed stream as a transaction, and runs it again after a conflict.

use super::worker_run::{QueryArgs, work};
use crate::actors::off_thread;
use crate::model::error::{Error, Result};
use crate::model::lineage::{Run, RunActivity};
use crate::model::meters::MetricPath;
use crate::model::names::StreamId;
use crate::sql::catalog::Catalog;
use crate::sql::table::TableOrigin;
use crate::sql::worker::WorkerEvent;
use crate::sql::worker_protocol::{Effect, QueryPlan};
use crate::sql::write::Changer;
use crate::storage::lineage;
use crate::storage::txn::Txn;
use crate::storage::txn::database::{Attempts, CommitOutcome, PriorityGuard};
use crate::storage::txn::tracked::TrackedSnapshot;

/// What a statement keeps from one attempt to the next.
pub struct Change {
    attempts: Attempts,
    /// What an `INSERT` adds to the lineage.
    lineage: Option<(Run, RunActivity)>,
}

/// An attempt that is ready to commit.
pub struct PreparedChange {
    change: Change,
    txn: Txn,
    priority: PriorityGuard,
    changer: Changer,
    /// The stream that the rows are appended to.
    stream: Option<StreamId>,
}

pub enum ChangeOutcome {
    /// This many rows have been written.
    Committed(u64),
    Conflict(Box<Change>),
}

impl Change {
    pub fn new(lineage: Option<(Run, RunActivity)>) -> Self {
        Self { attempts: Attempts::default(), lineage }
    }

    /// The caller must hold a turn to run. Taking that first means that no one with priority waits for a turn.
    pub async fn prepare(self, args: &QueryArgs) -> Result<PreparedChange> {
        loop {
            let (txn, priority) = args.pool.database.begin(&self.attempts).await;
            let snapshot = TrackedSnapshot::of(&txn);
            let catalog = args.pool.catalog_on(snapshot.clone(), args.namespace.clone());
            match compute(args, &catalog, txn).await {
                Err(_) if catalog.snapshot.is_revoked() => {}
                Err(error) => return Err(error),
                Ok((mut txn, changer, stream)) => {
                    snapshot.add_reads_to(&mut txn);
                    return Ok(PreparedChange { change: self, txn, priority, changer, stream });
                }
            }
        }
    }
}

/// Has a worker plan and run the statement on the transaction's snapshot, and applies the changes that it gives.
async fn compute(args: &QueryArgs, catalog: &Catalog, txn: Txn) -> Result<(Txn, Changer, Option<StreamId>)> {
    let redefined = || Error::conflict("the table was redefined while the statement ran");
    let (mut unused, mut state, mut stream) = (Some(txn), None, None);
    let take = async |event| {
        match event {
            WorkerEvent::Planned(plan) => {
                let (QueryPlan { effect: Some(Effect::Write(write)), .. }, Some(mut txn)) = (*plan, unused.take())
                else {
                    return Err(redefined());
                };
                if let TableOrigin::Stream(name) = &write.table.origin {
                    stream = Some(args.namespace.stream(name.clone()));
                }
                let changer = Changer::new(&mut txn, &args.namespace, *write, &args.pool.settings, catalog.now_ms)?;
                state = Some((txn, changer));
            }
            WorkerEvent::Rows(_, changes) => {
                let (mut txn, mut changer) = state.take().ok_or_else(redefined)?;
                let applied = off_thread(move || changer.apply(&mut txn, &changes).map(|()| (txn, changer))).await?;
                args.status.send_modify(|status| status.rows = applied.1.rows);
                state = Some(applied);
            }
            WorkerEvent::SkippedEvents(_) | WorkerEvent::Ended(_) => {}
        }
        Ok(())
    };
    work(args, catalog, true, take).await?;
    let (mut txn, mut changer) = state.ok_or_else(redefined)?;
    off_thread(move || changer.finish(&mut txn).map(|()| (txn, changer, stream))).await
}

impl PreparedChange {
    pub async fn commit(self, args: &QueryArgs) -> Result<ChangeOutcome> {
        let Self { mut change, mut txn, priority, changer, stream } = self;
        let pool = &args.pool;
        let recorded = (|| {
            let earlier = args.rows_of_earlier_submission(&mut txn)?;
            args.remember_submission(&mut txn, changer.rows);
            if let Some((run, activity)) = change.lineage.as_ref().filter(|_| changer.rows > 0) {
                lineage::record_completed(&mut txn, run, activity, pool.clock.now_ms())?;
            }
            Ok(earlier)
        })();
        match recorded {
            Ok(None) => {}
            Err(error) if !txn.is_revoked() => return Err(error),
            Err(_) => return Ok(ChangeOutcome::Conflict(change.into())),
            // The changes are dropped, and a commit of its own vouches that the earlier ones are durable.
            Ok(Some(rows)) => {
                drop(priority);
                pool.database.transact(|txn| args.rows_of_earlier_submission(txn)).await?;
                return Ok(ChangeOutcome::Committed(rows));
            }
        }
        if pool.database.commit(txn, priority, &mut change.attempts).await? == CommitOutcome::Retry {
            return Ok(ChangeOutcome::Conflict(change.into()));
        }
        if let Some(path) = stream.as_ref().map(MetricPath::of_stream) {
            pool.meters.system(&path, "collect.events").count(changer.rows);
            pool.meters.system(&path, "collect.bytes").count(changer.body_bytes as u64);
        }
        Ok(ChangeOutcome::Committed(changer.rows))
    }
}
