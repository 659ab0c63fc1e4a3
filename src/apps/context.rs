//! The context of one instance: all that user code can do, done inside the instance's current transaction.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;

use serde::Serialize;

use super::cells::OpenDatasets;
use super::failure::{self, Failure, catch_panic};
use super::program_log::{Level, ProgramLog};
use super::tally::{Change, Slot, Tally};
use crate::model::error::{Error, Result, quoted};
use crate::model::event::{Attributes, Record, check_key_size};
use crate::model::meters::{Meters, Place, USER_SERIES_PER_APP_MAX};
use crate::model::names::{ComponentId, Name, Namespace, ProgramKind};
use crate::model::settings::Settings;
use crate::model::spec::Arguments;
use crate::storage::catalog::streams;
use crate::storage::store::LogId;
use crate::storage::txn::Txn;

/// What an instance is told about itself.
pub struct Environment {
    pub component: ComponentId,
    pub instance: usize,
    pub arguments: Arguments,
    /// The queue of each output that something reads; `None` is the unnamed output.
    pub outlets: Vec<(Option<Name>, LogId)>,
    pub settings: Arc<Settings>,
    pub meters: Meters,
}

/// A handler's access to datasets, outputs, streams, metrics and the log.
pub struct Context(Rc<Shared>);

struct Shared {
    env: Environment,
    log: Rc<ProgramLog>,
    emitted: Slot,
    txn: RefCell<Option<Txn>>,
    state: RefCell<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub datasets: OpenDatasets,
    /// The streams that this transaction has looked up.
    streams: Vec<(Name, LogId)>,
    tally: Tally,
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
        Ok(self.emit_json(&serde_json::to_vec(value)?, route)?)
    }

    /// Appends an event to a stream.
    #[track_caller]
    pub fn send(&self, stream: &str, body: &[u8], key: Option<&str>, headers: &[(&str, &str)]) -> failure::Result {
        Ok(self.send_event(stream, body, &Attributes::new(key, headers.iter().copied())?)?)
    }

    /// The runtime arguments of this run.
    pub fn args(&self) -> &BTreeMap<String, String> {
        &self.0.env.arguments
    }

    /// The number of this instance, from 0.
    pub fn instance(&self) -> usize {
        self.0.env.instance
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
    pub fn log(&self, level: Level, message: impl Display) {
        self.0.log.write(level, &message);
    }
}

/// What the two languages' bindings share.
impl Context {
    pub(super) fn share(&self) -> Self {
        Self(self.0.clone())
    }

    pub(super) fn program_log(&self) -> Rc<ProgramLog> {
        self.0.log.clone()
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.0.env.settings
    }

    pub(super) fn namespace(&self) -> &Namespace {
        &self.0.env.component.program.app.namespace
    }

    /// Runs one operation of user code in the current transaction, within the call's size limit.
    pub(super) fn operate<T>(&self, operation: impl FnOnce(&mut Txn, &mut State) -> Result<T>) -> Result<T> {
        self.with_txn(|txn| {
            // Checked before as well, so that code which catches the error can't grow the transaction.
            self.bytes_left(txn)?;
            let value = operation(txn, &mut self.0.state.borrow_mut())?;
            self.bytes_left(txn).map(|_| value)
        })
    }

    pub(super) fn bytes_left(&self, txn: &Txn) -> Result<usize> {
        let limit = self.settings().call_bytes_max;
        limit.checked_sub(txn.bytes_since_savepoint() + txn.undo_bytes()).ok_or_else(|| {
            Error::too_large(format!("this call has read and written more than {limit} bytes (call_bytes_max)"))
        })
    }

    pub(crate) fn check_value_size(&self, what: &str, value: &[u8]) -> Result<()> {
        let (size, limit) = (value.len(), self.settings().event_bytes_max);
        if size > limit {
            return Err(Error::too_large(format!(
                "the {what} has {size} bytes; the limit is {limit} (event_bytes_max)"
            )));
        }
        Ok(())
    }

    pub(super) fn emit_json(&self, json: &[u8], route: Route<'_>) -> Result<()> {
        let env = &self.0.env;
        if env.component.program.kind != ProgramKind::Flow {
            return Err(Error::invalid("only a flowlet can emit; use send to write to a stream"));
        }
        let key = route.key.map(str::as_bytes);
        check_key_size("key", key.unwrap_or_default())?;
        self.check_value_size("emitted value", json)?;
        let outlet = env.outlets.iter().find(|(name, _)| name.as_ref().map(Name::as_str) == route.output);
        self.operate(|txn, state| {
            state.tally.change(self.0.emitted, Change::Add(1));
            if let Some((_, queue)) = outlet {
                txn.append(*queue, Record { key, headers: &[], body: json });
            } else if !std::mem::replace(&mut state.warned_of_outlet, true) {
                let output =
                    route.output.map_or("the unnamed output".to_owned(), |name| format!("the output {}", quoted(name)));
                self.log(Level::Warn, format_args!("no flowlet reads {output}, so what is emitted there is discarded"));
            }
            Ok(())
        })
    }

    pub(super) fn send_event(&self, stream: &str, body: &[u8], attributes: &Attributes) -> Result<()> {
        self.check_value_size("event", body)?;
        let stream = stream.strip_prefix("stream:").unwrap_or(stream);
        self.operate(|txn, state| {
            let log = match state.streams.iter().find(|(name, _)| name.as_str() == stream) {
                Some((_, log)) => *log,
                None => {
                    let record = streams::get(txn, &self.namespace().stream(Name::parse("stream", stream)?))?;
                    state.streams.push((record.id.name, record.log));
                    record.log
                }
            };
            txn.append(log, attributes.record(body));
            Ok(())
        })
    }

    pub(super) fn change_metric(&self, metric: &str, change: Change) -> Result<()> {
        let (env, state) = (&self.0.env, &mut *self.0.state.borrow_mut());
        let mut slot = state.tally.named(metric);
        if slot.is_none() {
            Name::parse_dotted("metric", metric)?;
            slot = env.meters.user(&env.component, metric).map(|meter| state.tally.add_named(metric, meter));
        }
        if let Some(slot) = slot {
            state.tally.change(slot, change);
        } else if !std::mem::replace(&mut state.warned_of_series, true) {
            let limit = USER_SERIES_PER_APP_MAX;
            self.log(
                Level::Warn,
                format_args!("the application has {limit} metric series, so {metric} and later ones are ignored"),
            );
        }
        Ok(())
    }
}

/// The runtime's side: transactions, and calls within them.
impl Context {
    pub(crate) fn new(env: Environment) -> Self {
        let mut state = State::default();
        let emitted =
            state.tally.add_slot(env.meters.system(&Place::of_component(&env.component), "process.events.out"));
        let log = Rc::new(ProgramLog::new(format!("{} #{}", env.component, env.instance)));
        Self(Rc::new(Shared { env, log, emitted, txn: RefCell::new(None), state: RefCell::new(state) }))
    }

    /// Makes `txn` the current transaction while `work` runs.
    pub(crate) fn within<T>(&self, txn: Txn, work: impl FnOnce() -> T) -> (Txn, T) {
        self.0.state.borrow_mut().forget_lookups();
        self.0.txn.replace(Some(txn));
        let value = work();
        (self.0.txn.take().expect("only this function takes the transaction out"), value)
    }

    pub(crate) fn with_txn<T>(&self, work: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        match &mut *self.0.txn.borrow_mut() {
            Some(txn) => work(txn),
            None => Err(Error::invalid("the context works only inside a handler")),
        }
    }

    /// Makes one call into user code. If it fails, nothing that it did remains.
    pub(crate) fn call<T>(&self, handler: impl FnOnce() -> failure::Result<T>) -> failure::Result<T> {
        let plain = |error: Error| Failure::traced(&error.message, "");
        self.with_txn(|txn| {
            txn.keep();
            Ok(())
        })
        .map_err(plain)?;
        let result = catch_panic(handler).and_then(|value| self.operate(|_, _| Ok(value)).map_err(plain));
        let state = &mut *self.0.state.borrow_mut();
        state.tally.end_call(result.is_ok());
        if result.is_err() {
            state.forget_lookups();
            self.0.txn.borrow_mut().iter_mut().for_each(Txn::undo);
        }
        result
    }

    /// Says how the last transaction ended, which decides whether its metrics count.
    pub(crate) fn settle(&self, committed: bool) {
        self.0.state.borrow_mut().tally.end_txn(committed);
    }
}
