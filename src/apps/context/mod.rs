//! The context of one instance: all that user code can do, done inside the instance's current transaction.

mod calls;
pub mod cells;
pub mod lineage_recorder;
pub mod open_windows;
pub mod pending_metrics;
pub mod program_log;
pub mod timers;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::Location;
use std::rc::Rc;
use std::sync::Arc;

use serde::Serialize;

pub use self::calls::{Called, Continuation, Returned};
use self::cells::OpenDatasets;
use self::lineage_recorder::{Data, LineageRecorder, Use};
use self::pending_metrics::{Change, PendingMetrics, Slot};
use self::program_log::ProgramLog;
use self::timers::{FlowletTimers, PendingWakeups};
use super::api::services::ServiceClient;
use super::failure::{self, Failure};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::event::{Attributes, Record, check_key_size};
use crate::model::lineage::Mode;
use crate::model::log_line::Level;
use crate::model::manual_clock::ManualClock;
use crate::model::meters::{Meters, USER_SERIES_PER_APP_MAX};
use crate::model::names::{ComponentId, Name, Namespace, ProgramKind};
use crate::model::registry::ConfigId;
use crate::model::settings::Settings;
use crate::storage::catalog::programs::RunRecord;
use crate::storage::catalog::streams::{self, StreamRecord};
use crate::storage::catalog::topics::{self, Bindings};
use crate::storage::catalog::{outbox, registry};
use crate::storage::engine::store::LogId;
use crate::storage::job::staging::SHUFFLE;
use crate::storage::txn::Txn;

/// What an instance is told about itself.
pub struct Environment {
    /// Also names the component and the instance.
    pub log: ProgramLog,
    pub run: Arc<RunRecord>,
    pub emits: Emits,
    pub service_client: ServiceClient,
    pub settings: Arc<Settings>,
    pub meters: Meters,
    /// The clock, if a test moves it.
    pub manual_clock: Option<ManualClock>,
}

/// What `emit` means to an instance.
pub enum Emits {
    /// A flowlet's values, with the queue of each output that something reads; `None` is the unnamed output.
    /// A flowlet also has timers.
    Values(Vec<(Option<Name>, LogId)>, FlowletTimers),
    /// A mapper's pairs.
    Pairs,
    Nothing,
}

/// A handler's access to datasets, outputs, streams, metrics and the log.
pub struct Context(Rc<Shared>);

struct Shared {
    env: Environment,
    txn: RefCell<Option<Txn>>,
    /// The time by which the transaction tells what has expired.
    now_ms: Cell<TimeMs>,
    continuation: Cell<Option<Continuation>>,
    /// Reused for the JSON of each emit.
    scratch: Cell<Vec<u8>>,
    state: RefCell<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub datasets: OpenDatasets,
    /// The streams that this transaction has looked up.
    streams: Vec<(String, LogId, Use)>,
    /// The run's topics, and those that the instance has sent to.
    topics: Bindings,
    outboxes: Vec<LogId>,
    pub pending_metrics: PendingMetrics,
    pub trail: LineageRecorder,
    pub unrung: PendingWakeups,
    /// Counts a flowlet's emits.
    emitted: Option<Slot>,
    warned_of_outlet: bool,
    warned_of_series: bool,
}

impl State {
    /// Catalog records must be read again by each transaction, so that its commit depends on them.
    fn forget_lookups(&mut self) {
        self.datasets.forget_lookups();
        self.streams.clear();
    }
}

/// Where an emitted value goes.
#[derive(Debug, Clone, Copy, Default)]
#[must_use]
pub struct Route<'a> {
    pub(crate) key: Option<&'a str>,
    pub(crate) output: Option<&'a str>,
}

impl<'a> Route<'a> {
    /// The unnamed output, without a key.
    pub fn new() -> Self {
        Self::default()
    }

    /// The key by which a consumer with hash partitioning picks its instance.
    pub fn key(self, key: &'a str) -> Self {
        Self { key: Some(key), ..self }
    }

    /// A named output, which consumers read as `flowlet.output`.
    pub fn output(self, output: &'a str) -> Self {
        Self { output: Some(output), ..self }
    }
}

impl Context {
    /// Emits a value, as JSON, to the flowlets that read the route's output.
    #[track_caller]
    pub fn emit(&self, value: &(impl Serialize + ?Sized), route: Route<'_>) -> failure::Result {
        let mut json = self.0.scratch.take();
        json.clear();
        serde_json::to_writer(&mut json, value)?;
        let emitted = self.emit_json(&json, route);
        self.0.scratch.set(json);
        Ok(emitted?)
    }

    /// Appends an event to a stream, or to `topic:NAME`.
    #[track_caller]
    pub fn send(&self, stream: &str, body: &[u8], key: Option<&str>, headers: &[(&str, &str)]) -> failure::Result {
        match self.send_event(stream, body, &Attributes::new(key, headers.iter().copied())?) {
            Err(error) if error.kind == Kind::Unavailable => Err(Failure::with_status(503, error)),
            sent => Ok(sent?),
        }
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
fn out_of_room(limit: usize) -> Error {
    Error::too_large(format!("this call has read and written more than {limit} bytes (call_bytes_max)"))
}

#[cold]
fn too_large(what: &str, size: usize, limit: usize) -> Error {
    Error::too_large(format!("the {what} has {size} bytes; the limit is {limit} (event_bytes_max)"))
}

/// What the two languages' bindings share.
impl Context {
    pub(super) fn share(&self) -> Self {
        Self(self.0.clone())
    }

    pub(crate) fn program_log(&self) -> &ProgramLog {
        &self.0.env.log
    }

    pub(super) fn component(&self) -> &ComponentId {
        &self.0.env.log.component
    }

    pub(super) fn meters(&self) -> &Meters {
        &self.0.env.meters
    }

    pub(super) fn alarms(&self) -> Option<&FlowletTimers> {
        if let Emits::Values(_, alarms) = &self.0.env.emits { Some(alarms) } else { None }
    }

    pub(super) fn service_client(&self) -> &ServiceClient {
        &self.0.env.service_client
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
    pub(super) fn operate<T>(&self, operation: impl FnOnce(&mut Txn, &mut State) -> Result<T>) -> Result<T> {
        self.with_txn(|txn| {
            // Checked before as well, so that code which catches the error can't grow the transaction.
            self.check_room(txn, 0)?;
            let value = operation(txn, &mut self.0.state.borrow_mut())?;
            self.check_room(txn, 0).map(|_| value)
        })
    }

    /// How much the call may still read and write after `more_bytes`.
    #[inline]
    pub(super) fn check_room(&self, txn: &Txn, more_bytes: usize) -> Result<usize> {
        let limit = self.settings().call_bytes_max;
        limit.checked_sub(txn.bytes_since_savepoint() + txn.undo_bytes() + more_bytes).ok_or_else(|| out_of_room(limit))
    }

    #[inline]
    pub(super) fn check_value_size(&self, what: &str, value: &[u8]) -> Result<()> {
        let limit = self.settings().event_bytes_max;
        if value.len() > limit { Err(too_large(what, value.len(), limit)) } else { Ok(()) }
    }

    pub(super) fn emit_json_pair(&self, key: &[u8], value: &[u8]) -> Result<()> {
        if !matches!(self.0.env.emits, Emits::Pairs) {
            return Err(Error::invalid(
                "only `map` and `combine` can emit pairs, and only in a job that has `reduce`; write to a dataset or send to a stream",
            ));
        }
        check_key_size("key", key)?;
        self.check_value_size("emitted value", value)?;
        self.operate(|txn, _| {
            txn.append(SHUFFLE, Record { key: Some(key), headers: &[], body: value });
            Ok(())
        })
    }

    #[inline]
    pub(super) fn emit_json(&self, json: &[u8], route: Route<'_>) -> Result<()> {
        self.emit_record(Record { key: route.key.map(str::as_bytes), headers: &[], body: json }, route.output)
    }

    pub(crate) fn emit_record(&self, record: Record<'_>, output: Option<&str>) -> Result<()> {
        let Emits::Values(outlets, _) = &self.0.env.emits else {
            return Err(Error::invalid("only a flowlet can emit; use send to write to a stream"));
        };
        check_key_size("key", record.key.unwrap_or_default())?;
        self.check_value_size("emitted value", record.body)?;
        let outlet = outlets.iter().find(|(name, _)| name.as_ref().map(Name::as_str) == output);
        self.operate(|txn, state| {
            if let Some(emitted) = state.emitted {
                state.pending_metrics.change(emitted, Change::Add(1));
            }
            if let Some((_, queue)) = outlet {
                txn.append(*queue, record);
            } else if !std::mem::replace(&mut state.warned_of_outlet, true) {
                let output =
                    output.map_or("the unnamed output".to_owned(), |name| format!("the output {}", quoted(name)));
                self.program_log().report(
                    Level::Warn,
                    format_args!("no flowlet reads {output}, so what is emitted there is discarded"),
                );
            }
            Ok(())
        })
    }

    fn targets(&self, txn: &mut Txn, topics: &mut Bindings, target: &str) -> Result<Vec<StreamRecord>> {
        let Some(name) = target.strip_prefix("topic:") else {
            let name = Name::parse("stream", target.strip_prefix("stream:").unwrap_or(target))?;
            return streams::get(txn, &self.namespace().stream(name)).map(|stream| vec![stream]);
        };
        if !topics.contains_key(name) {
            let topic = topics::find_as_of(txn, self.namespace(), name, self.0.env.run.started_ms)?;
            topics.insert(name.to_owned(), vec![topic.id.name]);
        }
        // One that was deleted may be made again under its name.
        topics::resolve(txn, self.namespace(), topics, name).inspect_err(|_| drop(topics.remove(name)))
    }

    /// A flowlet waits for room between its batches, and a job before it publishes. Any other call is refused.
    fn mind_outbox(&self, txn: &Txn, state: &mut State, stream: &StreamRecord) -> Result<()> {
        match (stream.outbox, self.component().program.kind) {
            (None, _) | (_, ProgramKind::MapReduce) => {}
            (Some(log), ProgramKind::Flow) => state.outboxes.extend((!state.outboxes.contains(&log)).then_some(log)),
            (Some(log), _) => outbox::check_room(&**txn.snapshot(), &stream.id, log, self.settings().outbox_bytes_max)?,
        }
        Ok(())
    }

    /// Those that a flowlet has sent to.
    pub(crate) fn outboxes(&self) -> Vec<LogId> {
        self.0.state.borrow().outboxes.clone()
    }

    pub(super) fn send_event(&self, stream: &str, body: &[u8], attributes: &Attributes) -> Result<()> {
        self.check_value_size("event", body)?;
        self.operate(|txn, state| {
            if state.streams.iter().all(|(known, ..)| known != stream) {
                let records = self.targets(txn, &mut state.topics, stream)?;
                records.iter().try_for_each(|record| streams::check_ordinary(&record.id))?;
                records.iter().try_for_each(|record| self.mind_outbox(txn, state, record))?;
                for record in records {
                    let (log, data) = (record.written_log(), Data::Stream(record.id.name));
                    state.streams.push((stream.to_owned(), log, state.trail.place(data, Mode::Write)));
                }
            }
            for (_, log, place) in state.streams.iter().filter(|(known, ..)| known == stream) {
                txn.append(*log, attributes.record(body));
                state.trail.note(*place);
            }
            Ok(())
        })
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
