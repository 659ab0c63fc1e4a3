//! The actor of one query, from its submission until its handle is closed or expires. It is not restarted: its
//! snapshot is gone by then, and an `INSERT` must not happen twice.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{AbortHandle, abortable};
use tokio::time::Instant;

use super::execution::{Output, QueryArgs, execute};
use super::results::Results;
use super::status::{Phase, Status};
use crate::actors::off_thread;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::error::{Error, Kind, Result};
use crate::storage::catalog::datasets;
use crate::storage::records::datasets::StagingOwner;
use crate::storage::records::keys;

pub struct Query {
    args: QueryArgs,
    deadline: Instant,
    /// Ends the wait that the actor is in, and with it the execution.
    abort: Option<AbortHandle>,
    /// Where the execution leaves its output for the next turn.
    outcome: Rc<Cell<Option<Result<Output>>>>,
    last_used: Instant,
    /// How far `next` has read the results.
    position: u64,
}

impl Actor for Query {
    const ROLE: &str = "query";
    const RESTARTS: bool = false;
    type Args = QueryArgs;

    async fn start(args: QueryArgs) -> Result<Self, Exit> {
        let deadline = Instant::now() + Duration::from_millis(args.pool.settings.query_timeout_ms);
        Ok(Self { args, deadline, abort: None, outcome: Rc::default(), last_used: Instant::now(), position: 0 })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let args = self.args.clone();
        if self.abort.is_none() && !self.has_ended() {
            return Ok(self.wait_for(async move { execute(&args).await }));
        }
        // A commit happens within a turn, so a cancellation comes either before it or too late.
        let mut datasets_changed = args.pool.database.watch(&keys::all_datasets());
        let rows = args.status.borrow().rows;
        let end = match self.outcome.take().filter(|_| !self.has_ended()) {
            None => None,
            Some(Ok(Output::Results(results))) => Some(Phase::Finished(Some(results))),
            Some(Ok(Output::Insert(writer))) => match writer.commit(rows, args.idempotency_record.as_ref()).await {
                Ok(None) => {
                    return Ok(self.wait_for(async move {
                        let _ = datasets_changed.changed().await;
                        Ok(Output::Insert(writer))
                    }));
                }
                Ok(Some(rows)) => {
                    args.status.send_modify(|status| status.rows = rows);
                    Some(Phase::Finished(None))
                }
                Err(error) => Some(Phase::Failed(error)),
            },
            Some(Err(error))
                if matches!(args.status.borrow().phase, Phase::Initialized) && error.kind != Kind::TooLarge =>
            {
                Some(Phase::Refused(error))
            }
            Some(Err(error)) => Some(Phase::Failed(error)),
        };
        end.into_iter().for_each(|phase| self.end(phase));
        self.discard_staged().await?;
        let expiry = self.last_used + Duration::from_millis(args.pool.settings.query_expiry_ms);
        if expiry <= Instant::now() { Err(Exit::Done) } else { Ok(Wake::on(tokio::time::sleep_until(expiry))) }
    }

    async fn stop(&mut self) {
        let _ = self.cancel();
        let _ = self.discard_staged().await;
    }
}

impl Query {
    fn has_ended(&self) -> bool {
        self.args.status.borrow().phase.has_ended()
    }

    fn end(&mut self, phase: Phase) {
        self.args.status.send_modify(|status| status.phase = phase);
        self.last_used = Instant::now();
    }

    /// Lets messages in while `work` runs, and has the next turn take its outcome.
    fn wait_for(&mut self, work: impl Future<Output = Result<Output>> + 'static) -> Wake {
        let ((work, abort), outcome) = (abortable(tokio::time::timeout_at(self.deadline, work)), self.outcome.clone());
        let late = Error::too_large(format!(
            "the query took over {} ms (query_timeout_ms)",
            self.args.pool.settings.query_timeout_ms
        ));
        self.abort = Some(abort);
        Wake::on(async move { outcome.set(work.await.ok().map(|in_time| in_time.unwrap_or(Err(late)))) })
    }

    async fn discard_staged(&self) -> Result<()> {
        let staged = keys::staged_by(StagingOwner::Query(self.args.handle));
        self.args.pool.database.transact(|txn| datasets::discard_staged(txn, &staged)).await
    }

    pub fn status(&mut self) -> Status {
        self.last_used = Instant::now();
        self.args.status.borrow().clone()
    }

    pub fn cancel(&mut self) -> Result<()> {
        if self.has_ended() {
            return Err(Error::invalid(format!(
                "the query has ended as {}, and can only be closed",
                self.status().phase.name()
            )));
        }
        self.abort.iter().for_each(AbortHandle::abort);
        self.end(Phase::Canceled);
        Ok(())
    }

    /// The next rows. `None` for a query that gives none.
    pub async fn next(&mut self, count: usize) -> Result<Option<(Arc<Results>, Vec<u8>)>> {
        let (Some(results), position) = (self.status().results()?, self.position) else { return Ok(None) };
        let (rows, results) = off_thread(move || Ok((results.read(position, count)?, results))).await?;
        self.position += rows.len() as u64;
        Ok(Some((results, rows)))
    }
}
