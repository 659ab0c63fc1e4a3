//! What a handler appends to logs: values for other flowlets, a job's pairs, and events for streams and topics.

use serde::Serialize;

use super::lineage_recorder::LineageTarget;
use super::pending_metrics::Change;
use super::{Context, Emits, InstanceState};
use crate::apps::failure::{self, Failure};
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::event::{Attributes, Record, check_key_size};
use crate::model::lineage::Mode;
use crate::model::log_line::Level;
use crate::model::names::{Name, ProgramKind};
use crate::storage::catalog::{outbox, streams, topics};
use crate::storage::engine::store::LogId;
use crate::storage::job::staging::SHUFFLE;
use crate::storage::records::streams::{StreamRecord, TopicBindings};
use crate::storage::txn::Txn;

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

    pub(in crate::apps) fn emit_json_pair(&self, key: &[u8], value: &[u8]) -> Result<()> {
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
    pub(in crate::apps) fn emit_json(&self, json: &[u8], route: Route<'_>) -> Result<()> {
        self.emit_record(Record { key: route.key.map(str::as_bytes), headers: &[], body: json }, route.output)
    }

    pub(crate) fn emit_record(&self, record: Record<'_>, output: Option<&str>) -> Result<()> {
        let Emits::Values(outputs, _) = &self.0.env.emits else {
            return Err(Error::invalid("only a flowlet can emit; use send to write to a stream"));
        };
        check_key_size("key", record.key.unwrap_or_default())?;
        self.check_value_size("emitted value", record.body)?;
        let wired_output = outputs.iter().find(|(name, _)| name.as_ref().map(Name::as_str) == output);
        self.operate(|txn, state| {
            if let Some(emitted) = state.emitted {
                state.pending_metrics.change(emitted, Change::Add(1));
            }
            if let Some((_, queue)) = wired_output {
                txn.append(*queue, record);
            } else if !std::mem::replace(&mut state.warned_of_output, true) {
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

    /// The streams that a target of `send` stands for.
    fn resolve_target(&self, txn: &mut Txn, topics: &mut TopicBindings, target: &str) -> Result<Vec<StreamRecord>> {
        let Some(name) = target.strip_prefix("topic:") else {
            let name = Name::parse("stream", target.strip_prefix("stream:").unwrap_or(target))?;
            return streams::get(txn, &self.namespace().stream(name)).map(|stream| vec![stream]);
        };
        if !topics.contains_key(name) {
            let topic = topics::find_as_of(txn, self.namespace(), name, self.0.env.run.started_ms)?;
            topics.insert(name.to_owned(), vec![topic.id.name]);
        }
        // A binding that fails is dropped, since a deleted topic may be created again under its name.
        topics::resolve(txn, self.namespace(), topics, name).inspect_err(|_| drop(topics.remove(name)))
    }

    /// Applies back pressure from the outbox of a topic on an external broker. A flowlet waits for capacity between its
    /// batches, and a job before it publishes. Any other call is refused if the outbox is full.
    fn check_outbox(&self, txn: &Txn, state: &mut InstanceState, stream: &StreamRecord) -> Result<()> {
        match (stream.outbox, self.component().program.kind) {
            (None, _) | (_, ProgramKind::MapReduce) => {}
            (Some(log), ProgramKind::Flow) => state.outboxes.extend((!state.outboxes.contains(&log)).then_some(log)),
            (Some(log), _) => {
                outbox::check_capacity(&**txn.snapshot(), &stream.id, log, self.settings().outbox_bytes_max)?
            }
        }
        Ok(())
    }

    /// The outboxes that this flowlet instance has sent to.
    pub(crate) fn outboxes(&self) -> Vec<LogId> {
        self.0.state.borrow().outboxes.clone()
    }

    pub(in crate::apps) fn send_event(&self, stream: &str, body: &[u8], attributes: &Attributes) -> Result<()> {
        self.check_value_size("event", body)?;
        self.operate(|txn, state| {
            if state.streams.iter().all(|(known, ..)| known != stream) {
                let records = self.resolve_target(txn, &mut state.topics, stream)?;
                records.iter().try_for_each(|record| streams::check_ordinary(&record.id))?;
                records.iter().try_for_each(|record| self.check_outbox(txn, state, record))?;
                for record in records {
                    let (log, data) = (record.written_log(), LineageTarget::Stream(record.id.name));
                    state.streams.push((stream.to_owned(), log, state.lineage.access_id(data, Mode::Write)));
                }
            }
            for (_, log, access_id) in state.streams.iter().filter(|(known, ..)| known == stream) {
                txn.append(*log, attributes.record(body));
                state.lineage.record(*access_id);
            }
            Ok(())
        })
    }
}
