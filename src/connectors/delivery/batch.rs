//! The rows that a sink is to deliver next, and the commits that record their delivery. The position, the counters and
//! the dead letters of a batch always commit together.

use std::ops::{ControlFlow, Range};

use super::column_mapper::ColumnMapper;
use super::partition::{Partition, SinkPosition};
use super::pending::ENTRIES_BETWEEN_CHECKS;
use super::remote_position::RemotePosition;
use crate::connectors::dead_letters::{self, DeadLetterLabel};
use crate::connectors::lineage;
use crate::connectors::rows::Row;
use crate::connectors::task::Task;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset};
use crate::model::names::Name;
use crate::storage::catalog::connectors::ConnectorCounter;
use crate::storage::engine::store::{LogOp, Snapshot};
use crate::storage::log::LogReader;
use crate::storage::txn::Txn;

/// The rows of a partition within a range of offsets.
pub struct SinkBatch<'a> {
    pub task: &'a Task,
    pub partition: &'a Partition,
    pub range: Range<Offset>,
    snapshot: &'a dyn Snapshot,
    position: SinkPosition,
    mapper: &'a mut ColumnMapper,
    /// The other side's position once it has the batch.
    remote: Option<RemotePosition>,
    /// The offset and the error of each row that is to become a dead letter.
    rejected: Vec<(Offset, String)>,
}

impl<'a> SinkBatch<'a> {
    pub(super) fn new(
        task: &'a Task,
        partition: &'a Partition,
        range: Range<Offset>,
        snapshot: &'a dyn Snapshot,
        position: SinkPosition,
        mapper: &'a mut ColumnMapper,
    ) -> Self {
        Self { task, partition, range, snapshot, position, mapper, remote: None, rejected: Vec::new() }
    }

    /// Calls `visit` with each row, after the connector's columns are applied. An event that is not a row, or that
    /// `visit` fails on, is rejected. If `visit` returns `Break`, the batch ends before that row.
    pub fn read(&mut self, mut visit: impl FnMut(Offset, Row) -> Result<ControlFlow<()>>) -> Result<()> {
        let (mut reader, mut has_rows) = (self.partition.reader(), false);
        self.rejected.clear();
        for offset in self.range.clone() {
            if offset.is_multiple_of(ENTRIES_BETWEEN_CHECKS) {
                self.task.check_running()?;
            }
            let Some(entry) = self.wanted_entry(&mut reader, offset)? else { continue };
            let row = Row::parse(entry.record.body);
            // Lineage is recorded before the row can reach the other side.
            if let Ok(row) = &row
                && let Some(topic) = self.topic_without_lineage(&entry)?
            {
                self.task.record_lineage(&[topic], &lineage::column_names(row))?;
            }
            match row.and_then(|row| self.mapper.apply(self.task, row)).and_then(|row| visit(offset, row)) {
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
            self.mapper.report_unseen(self.task);
        }
        Ok(())
    }

    /// The topic that a row comes from, if lineage does not have it yet. A replayed row names its own.
    fn topic_without_lineage(&self, entry: &Entry<'_>) -> Result<Option<Name>> {
        Ok(match &self.partition.topic {
            Some(topic) => self.task.lacks_lineage(&topic.id.name).then(|| topic.id.name.clone()),
            None => DeadLetterLabel::of(entry)?
                .source
                .strip_prefix("topic:")
                .and_then(|id| Name::parse("topic", id).ok())
                .filter(|topic| self.task.lacks_lineage(topic)),
        })
    }

    fn last_time_ms(&self) -> Result<TimeMs> {
        Ok(self.snapshot.head(self.partition.log, self.range.end - 1)?.header.time_ms)
    }

    /// A key for some rows of a prepared batch, which is the same at each attempt. A restored store gives old offsets
    /// to new events, so the key has a time too.
    pub fn idempotency_key(&self, first: Offset, last: Offset) -> String {
        let time = self.position.prepared_ms.map(|time_ms| format!("-{time_ms}")).unwrap_or_default();
        format!("{}-{}-{first}-{last}{time}", self.task.connector.id, self.partition.name())
    }

    fn wanted_entry<'r>(&self, reader: &'r mut LogReader, offset: Offset) -> Result<Option<Entry<'r>>> {
        let entry = self.partition.entry(reader, self.snapshot, offset)?;
        Ok(entry.filter(|_| !self.position.dead_lettered.contains(&offset)))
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

    fn write_dead_letters(&self, txn: &mut Txn, rejected: &[(Offset, String)]) -> Result<()> {
        let mut reader = self.partition.reader();
        for (offset, error) in rejected {
            let entry = reader.entry(self.snapshot, *offset)?;
            let first = if self.partition.topic.is_some() {
                DeadLetterLabel {
                    source: format!("topic:{}", self.partition.name()),
                    offset: Some(*offset),
                    error: String::new(),
                }
            } else {
                DeadLetterLabel::of(&entry)?
            };
            dead_letters::add(
                txn,
                &self.task.connector,
                &DeadLetterLabel { error: error.clone(), ..first },
                entry.record.body,
            );
            self.task.count(txn, ConnectorCounter::Rejected, 1)?;
        }
        Ok(())
    }

    fn report_rejected(&self, rejected: &[(Offset, String)]) {
        let Some((offset, error)) = rejected.last() else { return };
        self.task.report_error(match &self.partition.topic {
            Some(topic) => format!("row {offset} of {topic} is now a dead letter: {error}"),
            None => format!("a replayed row is a dead letter again: {error}"),
        });
    }

    /// Compares the other side's position with the local one. Returns the first offset that the other side lacks, and
    /// the position that it is to have after this batch.
    pub fn reconcile(&mut self, found: Option<RemotePosition>) -> Result<(Offset, RemotePosition)> {
        let SinkPosition { next, prepared_end, remote: known, .. } = self.position;
        if found.is_none() && known.is_some() {
            self.partition.report_missing_position(self.task, next);
        } else if found < known {
            // The task's next incarnation rewinds to the remote position.
            return Err(Error::unavailable("the other side has lost rows that it had taken"));
        }
        // The other side commits first, so it may be ahead by the prepared batch.
        let is_ahead =
            found != known && found.is_some_and(|found| found.next > next && Some(found.next) != prepared_end);
        if is_ahead {
            self.task.report_error(format_args!(
                "the other side has later rows of {} than were sent from here, as after a restore; new rows follow them",
                self.partition.label()
            ));
        }
        // If the remote position has no time to tell old rows from new ones, a repeat is better than a loss.
        let first = match found.filter(|found| found.next > next && (found.time_ms.is_some() || !is_ahead)) {
            Some(found) => found.end_in(self.snapshot, self.partition.log)?,
            None => next,
        };
        let after = RemotePosition { time_ms: Some(self.last_time_ms()?), next: self.range.end };
        Ok((first, *self.remote.insert(found.map_or(after, |found| found.max(after)))))
    }

    /// Stores the batch's end and its dead letters. A sink calls this before it commits on the other side, so that a
    /// later incarnation finds the same batch and loses no dead letter.
    pub fn prepare(&mut self) -> Result<()> {
        self.rejected.sort();
        let mut position = SinkPosition { prepared_end: Some(self.range.end), ..self.position.clone() };
        if self.position.prepared_end != position.prepared_end {
            position.prepared_ms = Some(self.last_time_ms()?);
        }
        position.dead_lettered.extend(self.rejected.iter().map(|(offset, _)| offset));
        self.task.commit(|txn| {
            self.write_dead_letters(txn, &self.rejected)
                .map(|()| txn.save(&self.partition.key(&self.task.connector), &position))
        })?;
        self.report_rejected(&self.rejected);
        (self.position, self.rejected) = (position, Vec::new());
        Ok(())
    }

    /// Moves the position past the batch, in one commit with the counts, the dead letters and what `write` does.
    /// `write` returns any further rows that it rejects. `publishing` is a file's temporary and final path.
    pub fn commit(
        &mut self,
        publishing: Option<(String, String)>,
        mut write: impl FnMut(&mut Txn) -> Result<Vec<(Offset, String)>>,
    ) -> Result<()> {
        let dead_lettered = self.position.dead_lettered.range(self.range.end..).copied().collect();
        let position = SinkPosition {
            next: self.range.end,
            dead_lettered,
            remote: self.remote,
            publishing,
            ..SinkPosition::default()
        };
        let rejected = self.task.commit(|txn| {
            let mut rejected = [self.rejected.clone(), write(txn)?].concat();
            rejected.sort();
            let (mut reader, mut rows, mut bytes) = (self.partition.reader(), 0, 0);
            for offset in self
                .range
                .clone()
                .filter(|offset| rejected.binary_search_by_key(offset, |(offset, _)| *offset).is_err())
            {
                if let Some(entry) = self.wanted_entry(&mut reader, offset)? {
                    (rows, bytes) = (rows + 1, bytes + entry.record.body.len() as u64);
                }
            }
            self.task.count(txn, ConnectorCounter::Rows, rows).and(self.task.count(
                txn,
                ConnectorCounter::Bytes,
                bytes,
            ))?;
            self.write_dead_letters(txn, &rejected)?;
            if self.partition.topic.is_none() {
                txn.change_log(self.partition.log, LogOp::Trim { before: position.next });
            }
            txn.save(&self.partition.key(&self.task.connector), &position);
            Ok(rejected)
        })?;
        self.report_rejected(&rejected);
        Ok(())
    }
}
