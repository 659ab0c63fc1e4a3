//! The context of one instance: everything that user code can do, in either language. Reads and writes go into the
//! instance's current transaction, and count against the limits of the current call. This file holds the context's
//! state; `calls` begins and ends transactions and calls, and `dataset_handle`, `outputs` and `service_calls` add the
//! larger groups of operations.

mod accumulator_cache;
pub mod calls;
pub mod dataset_handle;
mod environment;
pub mod flat_object;
pub mod kiji;
pub mod lineage_recorder;
pub mod object_cache;
mod open_datasets;
pub mod open_windows;
pub mod outputs;
pub mod pending_metrics;
pub mod program_log;
mod service_calls;
pub mod sql_table;
pub mod timers;
pub mod window_functions;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::Location;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use serde::Serialize;

pub use self::environment::{Emits, Environment, ServiceCall, ServiceClient};
use self::lineage_recorder::{AccessId, LineageRecorder};
use self::open_datasets::OpenDatasets;
use self::pending_metrics::{Change, MeterSlot, PendingMetrics};
use self::program_log::ProgramLog;
use self::timers::{FlowletTimers, PendingWakeups};
use super::failure;
use super::payload::Reply;
use crate::model::clock::TimeMs;
use crate::model::clock::manual::ManualClock;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::check_key_size;
use crate::model::log_line::Level;
use crate::model::meters::{Meters, USER_SERIES_PER_APP_MAX};
use crate::model::names::{ComponentId, DatasetName, Name, Namespace};
use crate::model::registry::ConfigId;
use crate::model::settings::Settings;
use crate::model::window::TIME_MS_MAX;
use crate::storage::catalog::registry;
use crate::storage::engine::store::LogId;
use crate::storage::records::streams::TopicBindings;
use crate::storage::txn::Txn;

/// A handler's access to datasets, outputs, streams, metrics and the log.
pub struct Context(Rc<Inner>);

/// The rest of a call that waits for a service.
pub type Continuation = LocalBoxFuture<'static, failure::Result<Reply>>;

struct Inner {
    env: Environment,
    txn: RefCell<Option<Txn>>,
    /// The time against which the current transaction checks TTLs.
    now_ms: Cell<TimeMs>,
    continuation: Cell<Option<Continuation>>,
    /// A buffer that is reused for the JSON of each emitted value.
    scratch: Cell<Vec<u8>>,
    unready: RefCell<Option<UnreadyDataset>>,
    state: RefCell<InstanceState>,
}

/// A view or an index that the last transaction could not read, because it was still filling.
#[derive(Clone)]
pub(crate) struct UnreadyDataset {
    pub name: DatasetName,
    /// The dataset's record as the transaction saw it. The end of the fill changes it.
    pub record: Option<Bytes>,
    pub error: Error,
}

#[derive(Default)]
struct InstanceState {
    datasets: OpenDatasets,
    /// The streams that this transaction has looked up, under the name that `send` was given. A topic's name may stand
    /// for several.
    streams: Vec<(String, LogId, AccessId)>,
    /// The run's topic bindings, and the further topics that the instance has sent to.
    topics: TopicBindings,
    outboxes: Vec<LogId>,
    pending_metrics: PendingMetrics,
    lineage: LineageRecorder,
    wakeups: PendingWakeups,
    /// The wake-ups of the transaction before, while that commits.
    set_aside_wakeups: PendingWakeups,
    /// The meter that counts a flowlet's emitted values.
    emitted: Option<MeterSlot>,
    /// The number, from 1, of the last call that called a service.
    last_service_user: u64,
    warned_of_output: bool,
    warned_of_series: bool,
}

impl InstanceState {
    /// Catalog records must be read again by each transaction, so that its commit depends on them.
    fn forget_lookups(&mut self) {
        self.datasets.forget_lookups();
        self.streams.clear();
    }
}

impl Context {
    /// Has [`Flowlet::on_timer`](crate::Flowlet::on_timer) called for the key once the wall clock reaches this many
    /// milliseconds since the Unix epoch. It replaces the key's earlier timer.
    #[track_caller]
    pub fn set_timer(&self, key: &str, time_ms: u64) -> failure::Result {
        Ok(self.change_timer(key, Some(time_ms))?)
    }

    /// Removes the key's timer, if it has one.
    #[track_caller]
    pub fn clear_timer(&self, key: &str) -> failure::Result {
        Ok(self.change_timer(key, None)?)
    }

    /// Declares how this program makes the fields that it writes. `operations` is a list in the form that the lineage
    /// API answers with, such as `serde_json::json!` makes. Declaring the same again costs little and changes nothing.
    #[track_caller]
    pub fn lineage(&self, operations: &(impl Serialize + ?Sized)) -> failure::Result {
        Ok(self.declare_lineage(&serde_json::to_vec(operations)?)?)
    }

    /// A configuration value of the namespace's registry.
    #[track_caller]
    pub fn config(&self, key: &str) -> failure::Result<Option<String>> {
        Ok(self.read_config(key)?)
    }

    /// The runtime arguments of this run.
    pub fn args(&self) -> &BTreeMap<String, String> {
        &self.0.env.run.arguments
    }

    /// The number of this instance, from 0.
    pub fn instance(&self) -> usize {
        self.0.env.log.instance
    }

    /// Adds to a user metric when the transaction commits.
    #[track_caller]
    pub fn count(&self, metric: &str, amount: i64) -> failure::Result {
        Ok(self.change_metric(metric, Change::Add(amount))?)
    }

    /// Sets a user metric when the transaction commits.
    #[track_caller]
    pub fn gauge(&self, metric: &str, value: i64) -> failure::Result {
        Ok(self.change_metric(metric, Change::Set(value))?)
    }

    /// Writes to the program's log at once, whether or not the transaction commits.
    #[track_caller]
    pub fn log(&self, level: Level, message: impl Display) {
        let caller = Location::caller();
        self.0.env.log.write(level, &message, || Some((caller.file().to_owned(), caller.line())));
    }
}

#[cold]
fn over_call_bytes(limit: usize) -> Error {
    Error::too_large(format!("this call has read and written more than {limit} bytes (call_bytes_max)"))
}

#[cold]
fn too_large(what: &str, size: usize, limit: usize) -> Error {
    Error::too_large(format!("the {what} has {size} bytes; the limit is {limit} (event_bytes_max)"))
}

/// The operations that the bindings of both languages share.
impl Context {
    /// Another reference to this context. Unlike an implementation of `Clone`, this is no part of the public API.
    pub(super) fn clone_ref(&self) -> Self {
        Self(self.0.clone())
    }

    pub(crate) fn program_log(&self) -> &ProgramLog {
        &self.0.env.log
    }

    pub(super) fn component(&self) -> &ComponentId {
        &self.0.env.log.component
    }

    fn meters(&self) -> &Meters {
        &self.0.env.meters
    }

    pub(super) fn timers(&self) -> Option<&FlowletTimers> {
        if let Emits::Values(_, timers) = &self.0.env.emits { Some(timers) } else { None }
    }

    pub(crate) fn now_ms(&self) -> TimeMs {
        self.0.now_ms.get()
    }

    /// Makes `rest` the outcome of the current call, in place of what its handler returns.
    pub(super) fn continue_with(&self, rest: Continuation) {
        self.0.continuation.set(Some(rest));
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.0.env.settings
    }

    pub(super) fn manual_clock(&self) -> Option<&ManualClock> {
        self.0.env.manual_clock.as_ref()
    }

    pub(crate) fn namespace(&self) -> &Namespace {
        &self.component().program.app.namespace
    }

    /// Runs one operation of user code in the current transaction, within the call's size limit.
    #[inline]
    fn operate<T>(&self, operation: impl FnOnce(&mut Txn, &mut InstanceState) -> Result<T>) -> Result<T> {
        self.with_txn(|txn| {
            // The limit is checked beforehand too, so that code which catches the error can't grow the transaction.
            self.check_call_bytes(txn, 0)?;
            let value = operation(txn, &mut self.0.state.borrow_mut())?;
            self.check_call_bytes(txn, 0).map(|_| value)
        })
    }

    /// How many bytes the call may still read and write after `more_bytes`. Fails if that passes `call_bytes_max`.
    #[inline]
    fn check_call_bytes(&self, txn: &Txn, more_bytes: usize) -> Result<usize> {
        let limit = self.settings().call_bytes_max;
        limit
            .checked_sub(txn.bytes_since_savepoint() + txn.undo_bytes() + more_bytes)
            .ok_or_else(|| over_call_bytes(limit))
    }

    #[inline]
    fn check_value_size(&self, what: &str, value: &[u8]) -> Result<()> {
        let limit = self.settings().event_bytes_max;
        if value.len() > limit { Err(too_large(what, value.len(), limit)) } else { Ok(()) }
    }

    pub(super) fn change_timer(&self, key: &str, time_ms: Option<u64>) -> Result<()> {
        let timers = self.timers().ok_or_else(|| Error::invalid("only a flowlet has timers"))?;
        check_key_size("key", key.as_bytes())?;
        if let Some(time_ms) = time_ms.filter(|time_ms| *time_ms > TIME_MS_MAX.cast_unsigned()) {
            return Err(Error::invalid(format!("a timer's time may be up to {TIME_MS_MAX} ms, not {time_ms}")));
        }
        let time_ms = time_ms.map(u64::cast_signed);
        self.operate(|txn, state| timers.change(txn, &mut state.wakeups, self.instance(), key, time_ms))
    }

    pub(super) fn declare_lineage(&self, json: &[u8]) -> Result<()> {
        self.operate(|txn, state| state.lineage.declare(txn, self.namespace(), json))
    }

    pub(super) fn read_config(&self, key: &str) -> Result<Option<String>> {
        let id = ConfigId::parse(key)?;
        self.operate(|txn, _| registry::value(txn, self.namespace(), &id))
    }

    pub(super) fn change_metric(&self, metric: &str, change: Change) -> Result<()> {
        if matches!(change, Change::Add(..0)) {
            return Err(Error::invalid(format!("the count {} can't go down; use a gauge", quoted(metric))));
        }
        let (env, state) = (&self.0.env, &mut *self.0.state.borrow_mut());
        let mut slot = state.pending_metrics.named(metric);
        if slot.is_none() {
            Name::parse_dotted("metric", metric)?;
            slot =
                env.meters.user(self.component(), metric).map(|meter| state.pending_metrics.add_named(metric, meter));
        }
        if let Some(slot) = slot {
            state.pending_metrics.change(slot, change);
        } else if !std::mem::replace(&mut state.warned_of_series, true) {
            let limit = USER_SERIES_PER_APP_MAX;
            self.program_log().report(
                Level::Warn,
                format_args!("the application has {limit} metric series, so {metric} and later ones are ignored"),
            );
        }
        Ok(())
    }
}
