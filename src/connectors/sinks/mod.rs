//! What all sinks share: reading their partitions in order, deciding when rows are due, and keeping positions.
//!
//! Rows wait in the topic and not in memory. Task `t` of `n` has the partitions that equal `t` modulo `n`, and no task
//! reads past the point where a topic gained partitions until all have reached it, which keeps the order of each key.

pub mod dataset;
mod delivered;
pub mod files;
pub mod jdbc;
mod members;
mod waiting;
pub mod webhook;

use std::collections::{BTreeSet, HashMap};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub use self::delivered::Delivered;
use self::members::Members;
use self::waiting::Waiting;
use super::class::Class;
use super::config;
use super::dead_letters::{self, Label};
use super::rows::Row;
use super::task::Task;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::{Entry, Offset};
use crate::model::names::Name;
use crate::storage::catalog::connectors::{ConnectorRecord, Counter};
use crate::storage::catalog::streams::{self, StreamRecord};
use crate::storage::catalog::topics::{self, TopicRecord};
use crate::storage::engine::store::{LogId, LogOp, Snapshot};
use crate::storage::log::{self, LogReader};
use crate::storage::records::keys::{self, Path};
use crate::storage::txn::Txn;

/// Stands for a topic's id in the lane of replayed dead letters.
const REPLAYED: &str = "replayed";
const PAUSE_FOR_OTHER_TASKS: Duration = Duration::from_millis(100);
const PAUSE_MAX: Duration = Duration::from_secs(3600);
/// How often a position that the other side keeps is compared with ours.
const COMPARE_PAUSE: Duration = Duration::from_secs(30);
const ENTRIES_BETWEEN_CHECKS: u64 = 4096;

/// Rows are due at any of these.
#[derive(Clone, Copy)]
pub struct Limits {
    pub rows: u64,
    pub bytes: u64,
    pub linger: Duration,
}

pub trait Sink {
    /// Delivers the batch, or a first part of it, and has [`Batch::finish`] commit that.
    fn deliver(&mut self, batch: &mut Batch<'_>) -> Result<()>;

    /// The position that the other side keeps, for a sink that calls [`Batch::compare`].
    fn delivered(&mut self, _lane: &Lane) -> Result<Option<Delivered>> {
        Ok(None)
    }

    /// Gives a file its name, if an earlier life committed the file's rows and may not have done that.
    fn recover(&mut self, _temporary: &str, _path: &str) -> Result<()> {
        Ok(())
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Position {
    /// All before this is delivered, or certain to be.
    next: Offset,
    /// The rows from there on that are dead letters already, and so are not tried again.
    lettered: BTreeSet<Offset>,
    /// The end of a batch that may have been delivered, and so must be the same batch again.
    promised: Option<Offset>,
    /// The time of that batch's last event, unless an earlier release has promised it.
    #[serde(default)]
    promised_ms: Option<TimeMs>,
    /// The position that the other side had after the last batch, if it keeps one.
    #[serde(default)]
    delivered: Option<Delivered>,
    /// A file that is written, and the name that it is to get.
    publishing: Option<(String, String)>,
}

/// One partition of a topic, or the dead letters that are replayed.
pub struct Lane {
    topic: Option<Arc<TopicRecord>>,
    pub partition: u32,
    log: LogId,
    live: Range<Offset>,
}

impl Lane {
    pub fn name(&self) -> &str {
        self.topic.as_ref().map_or(REPLAYED, |topic| topic.id.name.as_str())
    }

    fn label(&self) -> String {
        self.topic.as_ref().map_or_else(|| "the replayed dead letters".to_owned(), ToString::to_string)
    }

    /// Tells it from the lanes of all connectors, in at most 77 characters.
    pub fn id(&self, connector: &ConnectorRecord) -> String {
        format!("{}/{}/{}", connector.id, self.name(), self.partition)
    }

    fn is_of(&self, task: &Task) -> bool {
        self.partition as usize % task.run.tasks == task.index
    }

    fn key(&self, connector: &ConnectorRecord) -> Path<Position> {
        keys::connector_state(connector.id, &["position", self.name(), &self.partition.to_string()])
    }

    /// A partition that has no position yet begins where it was added.
    fn position(&self, txn: &mut Txn, connector: &ConnectorRecord) -> Result<Position> {
        let added = self
            .topic
            .iter()
            .flat_map(|topic| &topic.eras)
            .find(|(_, count)| self.partition < *count)
            .map(|(from, _)| *from);
        Ok(txn.load(&self.key(connector))?.unwrap_or_else(|| Position {
            next: added.or(self.topic.as_ref().map(|_| self.live.end)).unwrap_or(0),
            ..Position::default()
        }))
    }

    /// Forgets the file that was to get its name.
    pub fn note_published(&self, task: &Task) -> Result<()> {
        task.commit(|txn| {
            let position = Position { publishing: None, ..self.position(txn, &task.connector)? };
            txn.save(&self.key(&task.connector), &position);
            Ok(())
        })
    }

    fn holds(&self, entry: &Entry<'_>) -> bool {
        self.topic.as_ref().is_none_or(|topic| topic.partition_of(entry) == self.partition)
    }
}

/// The lanes of each topic that the connector's run reads, and last those of its replays.
fn lanes(txn: &mut Txn, connector: &ConnectorRecord, now_ms: TimeMs) -> Result<Vec<Vec<Lane>>> {
    let mut lanes = Vec::new();
    for id in connector.run.iter().flat_map(|run| &run.topics) {
        let topic = Arc::new(topics::get(txn, &connector.namespace, id.as_str())?);
        let stream = streams::get(txn, &topic.id)?;
        let live = stream.live(&**txn.snapshot(), now_ms)?;
        lanes.push(
            (0..topic.partitions())
                .map(|partition| Lane { topic: Some(topic.clone()), partition, log: stream.log, live: live.clone() })
                .collect(),
        );
    }
    let replays = log::state(&**txn.snapshot(), connector.replays)?;
    lanes.push(vec![Lane { topic: None, partition: 0, log: connector.replays, live: replays.start..replays.end }]);
    Ok(lanes)
}

/// How many events lie after the position of each topic's slowest partition.
pub fn lag(txn: &mut Txn, connector: &ConnectorRecord, now_ms: TimeMs) -> Result<u64> {
    let mut lag = 0;
    for lanes in lanes(txn, connector, now_ms)? {
        let behind = lanes
            .iter()
            .map(|lane| Ok(lane.live.end - lane.position(txn, connector)?.next.clamp(lane.live.start, lane.live.end)));
        lag += behind.collect::<Result<Vec<_>>>()?.into_iter().max().unwrap_or(0);
    }
    Ok(lag)
}

/// The first offset of a topic that the connector has yet to pass, if it is a sink of that topic.
pub fn first_needed(txn: &mut Txn, connector: &ConnectorRecord, stream: &StreamRecord) -> Result<Option<Offset>> {
    let class = config::class_name(&connector.settings).and_then(|name| Class::find(name).ok());
    let names_it =
        |name: &String| topics::find(txn, &connector.namespace, name).is_ok_and(|topic| topic.id == stream.id);
    let reads_it = match &connector.run {
        Some(run) => run.topics.contains(&stream.id.name),
        None => config::topics(&connector.settings).unwrap_or_default().iter().any(names_it),
    };
    if !reads_it || class.is_none_or(|class| class.is_source) {
        return Ok(None);
    }
    let topic = Arc::new(topics::get(txn, &connector.namespace, stream.id.name.as_str())?);
    let state = log::state(&**txn.snapshot(), stream.log)?;
    let lane =
        |partition| Lane { topic: Some(topic.clone()), partition, log: stream.log, live: state.start..state.end };
    let positions = (0..topic.partitions()).map(|partition| Ok(lane(partition).position(txn, connector)?.next));
    Ok(positions.collect::<Result<Vec<_>>>()?.into_iter().min())
}

/// The rows of a lane within a range of offsets.
pub struct Batch<'a> {
    pub task: &'a Task,
    pub lane: &'a Lane,
    pub range: Range<Offset>,
    snapshot: &'a dyn Snapshot,
    position: Position,
    members: &'a mut Members,
    /// The other side's position once it has the batch.
    delivered: Option<Delivered>,
    /// By their offsets.
    rejected: Vec<(Offset, String)>,
}

impl Batch<'_> {
    /// Shows `visit` each row, with the connector's columns applied. One that it fails, or that is no row, is rejected.
    /// If it breaks, the batch ends before that row.
    pub fn read(&mut self, mut visit: impl FnMut(Offset, Row) -> Result<ControlFlow<()>>) -> Result<()> {
        let (mut reader, mut has_rows) = (LogReader::new(self.lane.log), false);
        self.rejected.clear();
        for offset in self.range.clone() {
            if offset.is_multiple_of(ENTRIES_BETWEEN_CHECKS) {
                self.task.go_on()?;
            }
            let entry = reader.entry(self.snapshot, offset)?;
            if !self.is_wanted(&entry) {
                continue;
            }
            let row = Row::parse(entry.record.body);
            // Before the row can reach the other side.
            if let Ok(row) = &row
                && let Some(topic) = self.untraced_topic(&entry)?
            {
                self.task.trace(&[topic], &super::lineage::names(row))?;
            }
            match row.and_then(|row| self.members.apply(self.task, row)).and_then(|row| visit(offset, row)) {
                Ok(ControlFlow::Continue(())) => has_rows = true,
                Ok(ControlFlow::Break(())) => {
                    self.range.end = offset;
                    break;
                }
                Err(error) if error.is_of_environment() => return Err(error),
                Err(error) => self.reject(offset, error),
            }
        }
        if has_rows {
            self.members.report_unseen(self.task);
        }
        Ok(())
    }

    /// The topic that a row comes from, if lineage does not have it yet. A replayed row names its own.
    fn untraced_topic(&self, entry: &Entry<'_>) -> Result<Option<Name>> {
        Ok(match &self.lane.topic {
            Some(topic) => self.task.is_untraced(&topic.id.name).then(|| topic.id.name.clone()),
            None => Label::of(entry)?
                .source
                .strip_prefix("topic:")
                .and_then(|id| Name::parse("topic", id).ok())
                .filter(|topic| self.task.is_untraced(topic)),
        })
    }

    fn last_time_ms(&self) -> Result<TimeMs> {
        Ok(self.snapshot.chunk(self.lane.log, self.range.end - 1)?.header.time_ms)
    }

    /// Names some rows of a batch that is promised, the same each time. A restored store gives old offsets to new
    /// events, so the name has a time too.
    pub fn name_of(&self, first: Offset, last: Offset) -> String {
        let time = self.position.promised_ms.map(|time_ms| format!("-{time_ms}")).unwrap_or_default();
        format!("{}-{}-{first}-{last}{time}", self.task.connector.id, self.lane.name())
    }

    fn is_wanted(&self, entry: &Entry<'_>) -> bool {
        self.lane.holds(entry) && !self.position.lettered.contains(&entry.offset)
    }

    pub fn rows(&mut self) -> Result<Vec<(Offset, Row)>> {
        let mut rows = Vec::new();
        self.read(|offset, row| {
            rows.push((offset, row));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(rows)
    }

    pub fn reject(&mut self, offset: Offset, error: impl std::fmt::Display) {
        self.rejected.push((offset, format!("{:.1000}", error.to_string())));
    }

    fn write_letters(&self, txn: &mut Txn, rejected: &[(Offset, String)]) -> Result<()> {
        let mut reader = LogReader::new(self.lane.log);
        for (offset, error) in rejected {
            let entry = reader.entry(self.snapshot, *offset)?;
            let first = if self.lane.topic.is_some() {
                Label { source: format!("topic:{}", self.lane.name()), offset: Some(*offset), error: String::new() }
            } else {
                Label::of(&entry)?
            };
            dead_letters::add(txn, &self.task.connector, &Label { error: error.clone(), ..first }, entry.record.body);
            self.task.count(txn, Counter::Rejected, 1)?;
        }
        Ok(())
    }

    fn report(&self, rejected: &[(Offset, String)]) {
        let Some((offset, error)) = rejected.last() else { return };
        self.task.note_error(match &self.lane.topic {
            Some(topic) => format!("row {offset} of {topic} is now a dead letter: {error}"),
            None => format!("a replayed row is a dead letter again: {error}"),
        });
    }

    /// For a sink that commits elsewhere: before it does, this keeps the batch's end and its dead letters, so that
    /// a later life finds the same batch and loses no letter.
    pub fn promise(&mut self) -> Result<()> {
        self.rejected.sort();
        let mut position = Position { promised: Some(self.range.end), ..self.position.clone() };
        if self.position.promised != position.promised {
            position.promised_ms = Some(self.last_time_ms()?);
        }
        position.lettered.extend(self.rejected.iter().map(|(offset, _)| offset));
        self.task.commit(|txn| {
            self.write_letters(txn, &self.rejected).map(|()| txn.save(&self.lane.key(&self.task.connector), &position))
        })?;
        self.report(&self.rejected);
        (self.position, self.rejected) = (position, Vec::new());
        Ok(())
    }

    /// Moves the position past the batch, in one commit with the counts, the dead letters and what `write` does.
    /// That may reject further rows.
    pub fn finish(
        &mut self,
        publishing: Option<(String, String)>,
        mut write: impl FnMut(&mut Txn) -> Result<Vec<(Offset, String)>>,
    ) -> Result<()> {
        let lettered = self.position.lettered.range(self.range.end..).copied().collect();
        let position =
            Position { next: self.range.end, lettered, delivered: self.delivered, publishing, ..Position::default() };
        let rejected = self.task.commit(|txn| {
            let mut rejected = [self.rejected.clone(), write(txn)?].concat();
            rejected.sort();
            let (mut reader, mut rows, mut bytes) = (LogReader::new(self.lane.log), 0, 0);
            for offset in self
                .range
                .clone()
                .filter(|offset| rejected.binary_search_by_key(offset, |(offset, _)| *offset).is_err())
            {
                let entry = reader.entry(self.snapshot, offset)?;
                if self.is_wanted(&entry) {
                    (rows, bytes) = (rows + 1, bytes + entry.record.body.len() as u64);
                }
            }
            self.task.count(txn, Counter::Rows, rows).and(self.task.count(txn, Counter::Bytes, bytes))?;
            self.write_letters(txn, &rejected)?;
            if self.lane.topic.is_none() {
                txn.change_log(self.lane.log, LogOp::Trim { before: position.next });
            }
            txn.save(&self.lane.key(&self.task.connector), &position);
            Ok(rejected)
        })?;
        self.report(&rejected);
        Ok(())
    }
}

pub fn run(task: &Task, limits: Limits, sink: &mut dyn Sink) -> Result<()> {
    let (store, mut waiting) = (task.database.store(), HashMap::new());
    let logs = lanes(&mut task.database.read(), &task.connector, task.clock.now_ms())?
        .iter()
        .map(|lanes| store.watch(lanes[0].log))
        .collect();
    let mut changes = [logs, vec![task.database.watch(&keys::topics(task.namespace()))]].concat();
    let (mut members, mut next_comparison) = (Members::new(task), Instant::now());
    loop {
        if next_comparison <= Instant::now() {
            delivered::follow_other_side(task, sink)?;
            next_comparison = Instant::now() + COMPARE_PAUSE;
        }
        changes.iter_mut().for_each(tokio::sync::watch::Receiver::mark_unchanged);
        let pause = round(task, limits, sink, &mut members, &mut waiting)?;
        task.wait(pause.min(next_comparison.saturating_duration_since(Instant::now())), &mut changes)?;
    }
}

/// Delivers at most one batch of each lane. Returns how soon there is more to do, unless events arrive.
fn round(
    task: &Task,
    limits: Limits,
    sink: &mut dyn Sink,
    members: &mut Members,
    waiting: &mut HashMap<Vec<u8>, Waiting>,
) -> Result<Duration> {
    let (mut txn, mut pause, mut passed) =
        (Txn::new(task.database.store().frozen_snapshot(), false), PAUSE_MAX, Vec::new());
    for lanes in lanes(&mut txn, &task.connector, task.clock.now_ms())? {
        if let Some(topic) = lanes[0].topic.as_ref().filter(|topic| topic.growing_to.is_some()) {
            return task.commit(|txn| topics::settle(txn, &topic.id)).map(|()| Duration::ZERO);
        }
        let positions =
            lanes.iter().map(|lane| lane.position(&mut txn, &task.connector)).collect::<Result<Vec<_>>>()?;
        let (live, slowest) =
            (lanes[0].live.clone(), positions.iter().map(|position| position.next).min().unwrap_or(0));
        let barrier = lanes[0]
            .topic
            .iter()
            .flat_map(|topic| &topic.eras)
            .map(|(from, _)| *from)
            .find(|from| *from > slowest.max(live.start));
        for (lane, position) in lanes.iter().zip(positions).filter(|(lane, _)| lane.is_of(task)) {
            let (key, start) = (lane.key(&task.connector), position.next.max(live.start));
            if let Some((temporary, path)) = &position.publishing {
                return sink.recover(temporary, path).and_then(|()| lane.note_published(task)).map(|()| Duration::ZERO);
            }
            let rows = waiting.entry(key.bytes().to_vec()).or_insert_with(|| Waiting::from(start));
            if rows.range.start != start {
                *rows = Waiting::from(start);
            }
            if position.next < live.start {
                skip_expired(task, lane, position, start)?;
                pause = Duration::ZERO;
                continue;
            }
            let end = position.promised.filter(|end| *end > start).or(barrier).unwrap_or(live.end);
            let is_full = rows.gather(task, &**txn.snapshot(), lane, end, limits)?;
            let left = rows.since.map(|since| limits.linger.saturating_sub(since.elapsed()));
            if left.is_some_and(|left| is_full || left.is_zero() || barrier.is_some()) {
                sink.deliver(&mut Batch {
                    task,
                    lane,
                    range: rows.range.clone(),
                    snapshot: &**txn.snapshot(),
                    position,
                    members,
                    delivered: None,
                    rejected: Vec::new(),
                })?;
                (*rows, pause) = (Waiting::from(start), Duration::ZERO);
            } else if left.is_none() && !rows.range.is_empty() {
                passed.push((key, Position { next: rows.range.end, promised: None, ..position }));
            } else {
                pause = pause.min(left.or(barrier.map(|_| PAUSE_FOR_OTHER_TASKS)).unwrap_or(PAUSE_MAX));
            }
        }
    }
    if passed.is_empty() {
        return Ok(pause);
    }
    task.commit(|txn| {
        passed.iter().for_each(|(key, position)| drop(txn.save(key, position)));
        Ok(())
    })
    .map(|()| Duration::ZERO)
}

/// Expired events have lost their keys, so each partition counts its even part of them.
fn skip_expired(task: &Task, lane: &Lane, position: Position, start: Offset) -> Result<()> {
    let (gap, partitions) =
        (start - position.next, u64::from(lane.topic.as_ref().map_or(1, |topic| topic.partitions())));
    let missed = (gap + partitions - 1 - u64::from(lane.partition)) / partitions;
    let position = Position { next: start, ..position };
    task.commit(|txn| {
        task.count(txn, Counter::Missed, missed).map(|()| txn.save(&lane.key(&task.connector), &position))
    })?;
    task.note_error(format_args!("{gap} events of {} expired or were truncated unread", lane.label()));
    Ok(())
}
