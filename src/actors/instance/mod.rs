//! What the actors that run user code have in common: a context, and transactions that are fenced by their run, so that
//! an instance of a run that has ended can commit nothing.

pub mod call_queue;
pub mod run_directory;
pub mod run_state;
pub mod runtime;
mod service_client;

use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::call_queue::Answer;
use self::runtime::InstanceRuntime;
use self::service_client::{CurrentAttempt, service_client};
use super::supervision::{Exit, Wake};
use crate::apps::context::calls::ReturnValue;
use crate::apps::context::lineage_recorder::LineageRecorder;
use crate::apps::context::program_log::ProgramLog;
use crate::apps::context::{Context, Emits, Environment};
use crate::apps::failure::{self, Failure, catch_panic};
use crate::apps::package::code::AppCode;
use crate::apps::payload::Reply;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::{Error, Result};
use crate::model::incidents::{IncidentKind, IncidentRecorder};
use crate::model::lineage::RunId;
use crate::model::log_line::Level;
use crate::model::meters::{Meter, MetricPath};
use crate::model::names::{ComponentId, ProgramKind};
use crate::model::text::to_json;
use crate::storage::engine::store::Key;
use crate::storage::lineage;
use crate::storage::records::keys;
use crate::storage::records::programs::RunRecord;
use crate::storage::txn::Txn;
use crate::storage::txn::database::{Attempts, CommitOutcome, Database, PriorityGuard};
use crate::storage::txn::overlap::PendingCommit;

#[derive(Clone)]
pub struct InstanceArgs {
    pub runtime: Arc<InstanceRuntime>,
    pub run: Arc<RunRecord>,
    pub code: Arc<dyn AppCode>,
    pub component: ComponentId,
    pub index: usize,
}

impl InstanceArgs {
    pub fn name(&self) -> String {
        format!("{} #{}", self.component, self.index)
    }

    pub fn meter(&self, name: &str) -> Meter {
        self.runtime.meters.system(&MetricPath::of_component(&self.component), name)
    }

    fn log(&self) -> ProgramLog {
        ProgramLog { buffer: self.runtime.log_buffer.clone(), component: self.component.clone(), instance: self.index }
    }

    pub fn recorder(&self, kind: IncidentKind) -> IncidentRecorder {
        // Each instance has ticks of its own, while inputs and calls go to any of them.
        self.recorder_in_group(kind, if kind == IncidentKind::FailedTick { self.index } else { 0 })
    }

    pub fn recorder_in_group(&self, kind: IncidentKind, group: usize) -> IncidentRecorder {
        let InstanceRuntime { incidents, clock, .. } = &*self.runtime;
        incidents.recorder((self.run.id, self.component.clone(), kind), group, clock.now_ms())
    }

    pub fn report_restart(&self, reason: &str) {
        self.recorder(IncidentKind::Restart).failed(1, reason, self.runtime.clock.now_ms());
        self.meter("process.restarts").count(1);
        self.log().report(Level::Error, format_args!("the instance restarts: {reason}"));
    }
}

pub struct Instance {
    pub ctx: Context,
    pub server_stopping: tokio::sync::watch::Receiver<bool>,
    database: Database,
    clock: Clock,
    run_fence: (Key, Bytes),
    /// `None` if lineage is not recorded.
    lineage_run: Option<RunId>,
    current_attempt: Rc<CurrentAttempt>,
    is_service: bool,
}

/// A transaction whose work is done.
pub struct PreparedTxn {
    txn: Txn,
    priority: PriorityGuard,
}

impl Instance {
    pub fn new(args: &InstanceArgs, emits: Emits) -> Self {
        let InstanceRuntime { settings, database, meters, clock, .. } = &*args.runtime;
        let current_attempt = Rc::<CurrentAttempt>::default();
        let service_client = service_client(args.runtime.clone(), current_attempt.clone());
        Self {
            lineage_run: settings.lineage.then(|| RunId::from(&*args.run)),
            ctx: Context::new(Environment {
                log: args.log(),
                run: args.run.clone(),
                emits,
                service_client,
                settings: settings.clone(),
                meters: meters.clone(),
                manual_clock: clock.manual_clock().cloned(),
            }),
            clock: clock.clone(),
            database: database.clone(),
            server_stopping: args.runtime.stopping.clone(),
            run_fence: (keys::run(&args.run.program).key(), to_json(&*args.run).into()),
            current_attempt,
            is_service: args.run.program.kind == ProgramKind::Service,
        }
    }

    pub fn report(&self, level: Level, message: impl Display) {
        self.ctx.program_log().report(level, message);
    }

    /// Whether this attempt follows a conflict and has called a service. It should then take no more inputs,
    /// so that the conflicts of one input count against no other.
    pub fn is_contending(&self) -> bool {
        self.current_attempt.conflicts.get() > 0 && self.current_attempt.has_called.get()
    }

    /// Adds the data that the instance has newly used to its run's lineage. This commits before the work does, so that
    /// no result is ever without its lineage.
    #[cold]
    pub async fn record_lineage(&self) -> Result<()> {
        if let Some(run) = self.lineage_run.as_ref().filter(|_| self.ctx.with_lineage(|lineage| lineage.has_pending()))
        {
            let record = self.database.transact(|txn| {
                let activity = self
                    .ctx
                    .with_lineage(|lineage| lineage.pending_activity(txn, &self.ctx.program_log().component))?;
                lineage::record_activity(txn, run, &activity, self.clock.now_ms())
            });
            record.await?;
        }
        self.ctx.with_lineage(LineageRecorder::clear_pending);
        Ok(())
    }

    /// Runs `work` in a transaction once, and commits it. `None` means that nothing was applied and `work` must run
    /// again.
    pub async fn attempt<T>(
        &self,
        attempts: &mut Attempts,
        work: impl AsyncFnOnce(&Context) -> Result<T>,
    ) -> Result<Option<T>> {
        let (txn, value) = self.prepare(None, attempts, work).await?;
        Ok((self.commit(txn, attempts).await? == CommitOutcome::Committed).then_some(value))
    }

    /// The first half of [`Self::attempt`], in `txn` if one is given. Unless this fails, the caller must commit the
    /// transaction, or tell the context that it has ended.
    pub async fn prepare<T>(
        &self,
        txn: Option<Txn>,
        attempts: &Attempts,
        work: impl AsyncFnOnce(&Context) -> Result<T>,
    ) -> Result<(PreparedTxn, T)> {
        let (mut txn, priority) = match txn {
            Some(txn) => (txn, PriorityGuard::default()),
            None => self.database.begin(attempts).await,
        };
        txn.fence(self.run_fence.0.clone(), self.run_fence.1.clone());
        self.current_attempt.conflicts.set(attempts.conflicts());
        self.current_attempt.has_priority.set(attempts.has_priority());
        self.current_attempt.has_called.set(false);
        let (txn, value) = self.ctx.within(txn, self.clock.now_ms(), work(&self.ctx)).await;
        if self.ctx.with_lineage(|lineage| lineage.has_pending()) {
            if value.is_err() || txn.is_doomed() {
                self.ctx.with_lineage(LineageRecorder::abandon);
            }
            Box::pin(self.record_lineage()).await.inspect_err(|_| self.ctx.end_txn(false))?;
        }
        value.map(|value| (PreparedTxn { txn, priority }, value)).inspect_err(|_| self.ctx.end_txn(false))
    }

    /// The second half of [`Self::attempt`].
    pub async fn commit(&self, prepared: PreparedTxn, attempts: &mut Attempts) -> Result<CommitOutcome> {
        // This is no conflict, and so must not count towards priority.
        if let Some(awaited) = self.ctx.awaited_dataset() {
            self.ctx.end_txn(false);
            self.report(Level::Warn, format_args!("the instance waits, since {}", awaited.error));
            return Ok(CommitOutcome::Retry);
        }
        let outcome = self.database.commit(prepared.txn, prepared.priority, attempts).await;
        self.ctx.end_txn(matches!(outcome, Ok(CommitOutcome::Committed)));
        outcome
    }

    /// Whether the next transaction may begin while the one that was just prepared commits.
    pub fn may_overlap(&self, PreparedTxn { txn, .. }: &PreparedTxn) -> bool {
        !txn.is_doomed() && !txn.is_eager() && !self.has_priority() && !self.current_attempt.has_called.get()
    }

    /// [`Self::commit`] without waiting. [`Self::end_commit`] must follow before the instance commits again.
    pub async fn begin_commit(&self, prepared: PreparedTxn) -> PendingCommit {
        self.ctx.set_txn_aside();
        PendingCommit::begin(&self.database, prepared.txn).await
    }

    /// Returns the outcome, and how long the commit took.
    pub async fn end_commit(
        &self,
        pending: PendingCommit,
        attempts: &mut Attempts,
    ) -> Result<(CommitOutcome, Duration)> {
        let ended = pending.end(attempts).await;
        self.ctx.end_set_aside_txn(matches!(ended, Ok((CommitOutcome::Committed, _))));
        ended
    }

    /// Runs `work` in the midst of an attempt, in a transaction on the newest snapshot that is never committed. The
    /// attempt must not commit either if a call in `work` succeeds, since that call's metrics and lineage stay.
    pub async fn rehearse<T>(&self, work: impl Future<Output = T>) -> Result<(Txn, T)> {
        let txn = self.ctx.with_txn(|txn| Ok(txn.sibling(self.database.store().snapshot())))?;
        Ok(self.ctx.aside(txn, self.clock.now_ms(), work).await)
    }

    /// Whether the current attempt makes the other writers of its datasets wait.
    pub fn has_priority(&self) -> bool {
        self.current_attempt.has_priority.get()
    }

    /// Runs `work` until it commits. A flowlet gets an error if it must [wait](Self::wait_for_fill) first.
    pub async fn transact<T>(&self, mut work: impl AsyncFnMut(&Context) -> Result<T>) -> Result<T> {
        let mut attempts = if self.is_service { Attempts::of_service() } else { Attempts::default() };
        loop {
            if let Some(value) = self.attempt(&mut attempts, &mut work).await? {
                return Ok(value);
            } else if let Some(awaited) = self.ctx.awaited_dataset() {
                return Err(awaited.error);
            }
        }
    }

    /// What to wait for while a view or an index that the flowlet's last transaction needed is still filling.
    pub fn wait_for_fill(&self) -> Result<Option<Wake>> {
        let Some(awaited) = self.ctx.awaited_dataset() else { return Ok(None) };
        let changed = self.database.watch(&keys::all_datasets());
        let record = self.database.store().snapshot().get(keys::dataset(&awaited.name).bytes())?;
        Ok((record == awaited.record).then(|| Wake::on_change(&changed)))
    }

    /// Makes one call in a transaction of its own, to which `finish` may add. After a failure that requires a rebuild,
    /// `handler` is `None`.
    pub async fn call<H: ?Sized, T: ReturnValue>(
        &self,
        handler: &mut Option<Box<H>>,
        call: impl Fn(&mut H, &Context) -> failure::Result<T>,
        finish: impl Fn(&mut Txn, &failure::Result<T>) -> Result<()>,
    ) -> Result<failure::Result<T>> {
        // A handler that was dropped can't be called again, so its failure stands if the commit has to be repeated.
        let mut fatal_failure = Failure::traced("the instance is being rebuilt", "");
        let run = self.transact(async |ctx| {
            let result = match handler.as_deref_mut() {
                Some(handler) => ctx.call(|| call(handler, ctx)).await,
                None => Err(fatal_failure.clone()),
            };
            if let Some(failure) = result.as_ref().err().filter(|failure| failure.needs_rebuild()) {
                (*handler, fatal_failure) = (None, failure.clone());
            }
            ctx.with_txn(|txn| finish(txn, &result)).map(|()| result)
        });
        run.await
    }

    /// [`Self::call`] for someone who waits for the reply. Services that a read-only call asks may not write either.
    pub async fn answer<H: ?Sized>(
        &self,
        handler: &mut Option<Box<H>>,
        is_read_only: bool,
        call: impl Fn(&mut H, &Context) -> failure::Result<Reply>,
    ) -> Answer {
        let check = |txn: &mut Txn, result: &failure::Result<Reply>| match (result, self.ctx.unready_dataset()) {
            // The caller learns that the same call may work once the view has filled.
            (Err(failure), Some(unready)) if failure.status().is_none() => Err(unready.error),
            _ if is_read_only && txn.has_writes() => {
                Err(Error::forbidden("this call writes, and its caller may only read; nothing was changed"))
            }
            _ => Ok(()),
        };
        self.current_attempt.is_read_only.set(is_read_only);
        let answer = self.call(handler, call, check).await;
        self.current_attempt.is_read_only.set(false);
        answer
    }

    pub fn report_destroy(&self, outcome: Result<failure::Result>) {
        if let Err(failure) = outcome.map_err(|error| Failure::traced(&error.message, "")).flatten() {
            self.report(Level::Error, format_args!("destroy failed: {failure}"));
        }
    }
}

/// Builds a handler from user code. A failure is a crash of the handler's actor.
pub fn build_handler<T>(factory: impl FnOnce() -> failure::Result<T>) -> Result<T, Exit> {
    catch_panic(factory).map_err(|failure| Exit::Crashed(failure.to_string()))
}

pub fn init_failed(failure: Failure) -> Exit {
    Exit::Crashed(format!("init failed: {failure}"))
}

/// When the next tick is due, for an instance that has ticks.
pub struct Ticker {
    pause: Duration,
    /// When the next tick is due, on the scale of [`Self::now`].
    due: Option<Duration>,
    began: Instant,
    clock: Clock,
    ticks: Meter,
    errors: Meter,
    incidents: IncidentRecorder,
}

impl Ticker {
    pub fn new(args: &InstanceArgs, pause_ms: Option<u64>) -> Self {
        Self {
            pause: Duration::from_millis(pause_ms.unwrap_or(0)),
            due: pause_ms.map(|_| Duration::ZERO),
            began: Instant::now(),
            clock: args.runtime.clock.clone(),
            ticks: args.meter("process.ticks.processed"),
            errors: args.meter("process.errors"),
            incidents: args.recorder(IncidentKind::FailedTick),
        }
    }

    /// A time that never goes back: the manual clock's if there is one, and otherwise the time since `began`, because
    /// the system's wall clock can be set back.
    fn now(&self) -> Duration {
        self.clock
            .manual_clock()
            .map_or_else(|| self.began.elapsed(), |manual_clock| Duration::from_millis(manual_clock.now_ms()))
    }

    pub fn is_due(&self) -> bool {
        self.due.is_some_and(|due| due <= self.now())
    }

    /// When the next tick is due. This is a time of the clock only under a manual clock.
    pub fn due_ms(&self) -> Option<TimeMs> {
        self.due.map(|due| due.as_millis() as TimeMs)
    }

    /// Counts a tick, and returns what to report if it failed.
    pub fn ticked(&mut self, result: failure::Result) -> Option<String> {
        self.due = Some(self.now() + self.pause);
        if result.is_ok() { &self.ticks } else { &self.errors }.count(1);
        match &result {
            Ok(()) => self.incidents.succeeded(),
            Err(failure) => self.incidents.failed(1, failure, self.clock.now_ms()),
        }
        result.err().map(|failure| format!("a tick failed: {failure}"))
    }

    pub fn wake(&self) -> Option<Wake> {
        self.due.map(|due| Wake::after(due.saturating_sub(self.now())))
    }
}

/// Counts and logs the answers of a procedure or a runnable.
pub struct AnswerReporter {
    requests: Meter,
    failures: Meter,
    incidents: IncidentRecorder,
}

impl AnswerReporter {
    pub fn new(args: &InstanceArgs) -> Self {
        Self {
            requests: args.meter("query.requests"),
            failures: args.meter("query.failures"),
            incidents: args.recorder(IncidentKind::FailedCall),
        }
    }

    pub fn report(&self, instance: &Instance, what: &str, answer: &Answer) {
        self.requests.count(1);
        self.failures.count(u64::from(!matches!(answer, Ok(Ok(_)))));
        match answer {
            // A failure with a status is an answer that the code has chosen.
            Ok(Err(failure)) if failure.status().is_none() => {
                instance.report(Level::Error, format_args!("{what} failed: {failure}"));
                self.incidents.failed(1, format_args!("{what}: {failure}"), instance.clock.now_ms());
            }
            Ok(_) => self.incidents.succeeded(),
            Err(_) => {}
        }
    }
}
