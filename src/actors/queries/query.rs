//! The actor of one query, from its submission until its handle is closed or expires. It is not restarted: its
//! snapshot is gone by then, and an `INSERT` must not happen twice.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{AbortHandle, abortable};
use tokio::time::Instant;

use super::changing::ChangeOutcome;
use super::defining;
use super::execution::{Output, execute, retry_change};
use super::results::Results;
use super::status::{Phase, Status};
use super::worker_run::QueryArgs;
use crate::actors::off_thread;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::error::{Error, Kind, Result};
use crate::model::names::DatasetName;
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
    /// The index that the statement has added, until it is built.
    unfinished_index: Option<(DatasetName, u64)>,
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
        Ok(Self {
            args,
            deadline,
            abort: None,
            outcome: Rc::default(),
            unfinished_index: None,
            last_used: Instant::now(),
            position: 0,
        })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let args = self.args.clone();
        if self.abort.is_none() && !self.has_ended() {
            return Ok(self.wait_for(async move { execute(&args).await }));
        }
        if let Some(outcome) = self.outcome.take().filter(|_| !self.has_ended()) {
            match async { self.go_on(outcome?).await }.await {
                Ok(ControlFlow::Continue(wake)) => return Ok(wake),
                Ok(ControlFlow::Break(results)) => self.end(Phase::Finished(results)),
                Err(error)
                    if matches!(args.status.borrow().phase, Phase::Initialized) && error.kind != Kind::TooLarge =>
                {
                    self.end(Phase::Refused(error));
                }
                Err(error) => self.end(Phase::Failed(error)),
            }
        }
        if self.has_ended()
            && let Some((dataset, id)) = self.unfinished_index.take()
        {
            defining::abandon_index(&args, &dataset, id).await?;
        }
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
    /// Commits what the execution has prepared. A commit happens within a turn, so a cancellation comes either before
    /// it or too late. Gives the query's results if it has finished, and otherwise what it waits for next.
    async fn go_on(&mut self, output: Output) -> Result<ControlFlow<Option<Arc<Results>>, Wake>> {
        let args = self.args.clone();
        let rows = match output {
            Output::Results(results) => return Ok(ControlFlow::Break(Some(results))),
            Output::Insert(writer) => {
                let (mut datasets_changed, rows) =
                    (args.pool.database.watch(&keys::all_datasets()), args.status.borrow().rows);
                let Some(rows) = writer.commit(rows, args.idempotency_record.as_ref()).await? else {
                    return Ok(ControlFlow::Continue(self.wait_for(async move {
                        let _ = datasets_changed.changed().await;
                        Ok(Output::Insert(writer))
                    })));
                };
                rows
            }
            Output::Change(change) => match change.commit(&args).await? {
                ChangeOutcome::Committed(rows) => rows,
                ChangeOutcome::Conflict(change) => {
                    return Ok(ControlFlow::Continue(self.wait_for(async move { retry_change(&args, *change).await })));
                }
            },
            Output::Definition(definition) => {
                let applied = defining::commit(&args, &definition).await?;
                let Some((dataset, id)) = applied.index else { return Ok(ControlFlow::Break(None)) };
                self.unfinished_index = applied.has_added_index.then(|| (dataset.clone(), id));
                let built =
                    async move { defining::wait_for_index(&args, &dataset, id).await.map(|()| Output::BuiltIndex) };
                return Ok(ControlFlow::Continue(self.wait_for(built)));
            }
            Output::BuiltIndex => {
                defining::keep_index(&args).await?;
                self.unfinished_index = None;
                0
            }
            Output::Flushed => 0,
        };
        args.status.send_modify(|status| status.rows = rows);
        Ok(ControlFlow::Break(None))
    }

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
