//! The runtime's side of a context: transactions, and calls within them.

use std::cell::RefCell;
use std::rc::Rc;

use super::lineage_recorder::{LineageRecorder, LineageTarget};
use super::object_cache::CacheUse;
use super::{Context, Continuation, Emits, Environment, Inner, InstanceState, UnreadyDataset};
use crate::apps::failure::{self, Failure, catch_panic};
use crate::apps::payload::Reply;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::lineage::Mode;
use crate::model::meters::MetricPath;
use crate::model::names::DatasetName;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// Where a call stands once its handler has returned.
pub enum CallStatus<T> {
    Done(failure::Result<T>),
    Waiting(Continuation),
}

/// What a handler returns: a reply or nothing.
pub trait ReturnValue {
    fn from_reply(reply: Reply) -> Self;

    fn body(&self) -> &[u8];
}

impl ReturnValue for Reply {
    fn from_reply(reply: Reply) -> Self {
        reply
    }

    fn body(&self) -> &[u8] {
        &self.0
    }
}

impl ReturnValue for () {
    fn from_reply(_: Reply) {}

    fn body(&self) -> &[u8] {
        &[]
    }
}

impl Context {
    pub(crate) fn new(env: Environment) -> Self {
        let mut state = InstanceState { topics: env.run.topics.clone(), ..InstanceState::default() };
        if matches!(env.emits, Emits::Values(..)) {
            let meter = env.meters.system(&MetricPath::of_component(&env.log.component), "process.events.out");
            state.emitted = Some(state.pending_metrics.add_slot(meter));
        }
        let (txn, now_ms, continuation, scratch, unready) = Default::default();
        Self(Rc::new(Inner { env, txn, now_ms, continuation, scratch, unready, state: RefCell::new(state) }))
    }

    /// Makes `txn` the current transaction while `work` runs.
    pub(crate) async fn within<T>(&self, txn: Txn, now_ms: TimeMs, work: impl Future<Output = T>) -> (Txn, T) {
        let cache_use = if txn.has_predecessor() { CacheUse::AfterLastTxn } else { CacheUse::On };
        self.enter(Some(txn), now_ms, cache_use);
        self.0.unready.take();
        let value = work.await;
        self.write_back_objects();
        (self.take_txn(), value)
    }

    /// [`Self::within`] in the midst of another transaction, which is current again afterwards. `work` may write to the
    /// transaction directly, so the cache of objects is not used.
    pub(crate) async fn aside<T>(&self, txn: Txn, now_ms: TimeMs, work: impl Future<Output = T>) -> (Txn, T) {
        self.write_back_objects();
        let (outer, outer_now_ms) = (self.0.txn.take(), self.now_ms());
        self.enter(Some(txn), now_ms, CacheUse::Off);
        let (value, txn) = (work.await, self.take_txn());
        self.enter(outer, outer_now_ms, CacheUse::On);
        (txn, value)
    }

    /// Notes that a read has failed because a view or an index is filling. That is no fault of a flowlet's input, so a
    /// flowlet's transaction is given up, whatever its code makes of the error.
    #[cold]
    pub(super) fn note_unready(&self, txn: &mut Txn, name: &DatasetName, error: &Error) -> Result<()> {
        let record = txn.get(keys::dataset(name).bytes())?;
        self.0.unready.replace(Some(UnreadyDataset { name: name.clone(), record, error: error.clone() }));
        if self.timers().is_some() {
            txn.retry();
        }
        Ok(())
    }

    pub(crate) fn unready_dataset(&self) -> Option<UnreadyDataset> {
        self.0.unready.borrow().clone()
    }

    /// What a flowlet must wait for before it tries its last transaction again.
    pub(crate) fn awaited_dataset(&self) -> Option<UnreadyDataset> {
        self.timers().and_then(|_| self.unready_dataset())
    }

    fn take_txn(&self) -> Txn {
        self.0.txn.take().expect("whoever takes the transaction out meanwhile puts it back")
    }

    /// Runs user code that gets no context, so that it can't use one that an earlier call has kept either.
    pub(crate) fn without_txn<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore<'a>(&'a Context, Option<Txn>);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.0.txn.replace(self.1.take());
            }
        }
        let _restore = Restore(self, self.0.txn.take());
        work()
    }

    fn enter(&self, txn: Option<Txn>, now_ms: TimeMs, cache_use: CacheUse) {
        let state = &mut *self.0.state.borrow_mut();
        state.forget_lookups();
        // Only a flowlet makes many calls in one transaction that it can run again.
        let may_cache =
            matches!(self.0.env.emits, Emits::Values(..)) && txn.as_ref().is_some_and(|txn| !txn.is_eager());
        state.datasets.objects.begin_txn(if may_cache { cache_use } else { CacheUse::Off });
        self.0.txn.replace(txn);
        self.0.now_ms.set(now_ms);
    }

    #[inline]
    pub(crate) fn with_txn<T>(&self, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        match &mut *self.0.txn.borrow_mut() {
            Some(txn) => work(txn),
            None => Err(Error::invalid("the context works only inside a handler")),
        }
    }

    /// Makes one call into user code. If the call fails, its writes and metric changes are undone.
    pub(crate) async fn call<T: ReturnValue>(
        &self,
        handler: impl FnOnce() -> failure::Result<T>,
    ) -> failure::Result<T> {
        match self.begin_call(handler) {
            CallStatus::Done(result) => result,
            CallStatus::Waiting(rest) => self.finish_call(rest).await,
        }
    }

    /// The first half of [`Self::call`], for hot paths: the usual call waits for nothing, and so needs no future.
    #[inline]
    pub(crate) fn begin_call<T: ReturnValue>(&self, handler: impl FnOnce() -> failure::Result<T>) -> CallStatus<T> {
        if let Some(txn) = &mut *self.0.txn.borrow_mut() {
            txn.set_savepoint();
        }
        let result = catch_panic(handler);
        self.0.continuation.take().map_or_else(|| CallStatus::Done(self.end_call(result)), CallStatus::Waiting)
    }

    pub(crate) async fn finish_call<T: ReturnValue>(&self, rest: Continuation) -> failure::Result<T> {
        self.end_call(rest.await.map(T::from_reply))
    }

    #[inline]
    fn end_call<T: ReturnValue>(&self, mut result: failure::Result<T>) -> failure::Result<T> {
        if let Ok(value) = &result
            && let Err(error) = self
                .with_txn(|txn| self.check_call_bytes(txn, 0))
                .and_then(|_| self.check_value_size("reply", value.body()))
        {
            result = Err(Failure::traced(&error.message, ""));
        }
        let state = &mut *self.0.state.borrow_mut();
        state.pending_metrics.end_call(result.is_ok());
        state.lineage.end_call(result.is_ok());
        if result.is_err() {
            state.forget_lookups();
            if let Some(txn) = &mut *self.0.txn.borrow_mut() {
                txn.rollback_to_savepoint();
                state.datasets.objects.undo_call(txn);
            }
        }
        state.datasets.objects.end_call();
        result
    }

    /// Records in the lineage an input that the runtime reads on behalf of the instance.
    pub(crate) fn record_read(&self, data: LineageTarget) {
        let lineage = &mut self.0.state.borrow_mut().lineage;
        let access_id = lineage.access_id(data, Mode::Read);
        lineage.record(access_id);
    }

    pub(crate) fn with_lineage<T>(&self, work: impl FnOnce(&mut LineageRecorder) -> T) -> T {
        work(&mut self.0.state.borrow_mut().lineage)
    }

    /// Keeps the last transaction's metric changes and wake-ups for [`Self::end_set_aside_txn`], so that the next can
    /// begin while this one commits.
    pub(crate) fn set_txn_aside(&self) {
        let state = &mut *self.0.state.borrow_mut();
        state.pending_metrics.swap_set_aside();
        std::mem::swap(&mut state.wakeups, &mut state.set_aside_wakeups);
    }

    /// [`Self::end_txn`] for the transaction that was set aside. It leaves the current one as it is.
    pub(crate) fn end_set_aside_txn(&self, committed: bool) {
        self.set_txn_aside();
        self.end_txn(committed);
        self.set_txn_aside();
    }

    /// Applies the last transaction's metric changes if it committed, and wakes the owners of the timers that it set.
    pub(crate) fn end_txn(&self, committed: bool) {
        let state = &mut *self.0.state.borrow_mut();
        state.pending_metrics.end_txn(committed);
        self.timers().inspect(|timers| timers.wake_owners(std::mem::take(&mut state.wakeups)));
    }
}
