//! Reads a stream's events as rows, and leaves out those that don't fit or are late.

use std::ops::Range;

use super::input::InputRows;
use super::untyped_rows::UntypedRows;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::row::json::RowDecoder;
use crate::model::row::{Changes, Datum};
use crate::model::view_plan::{EventTime, Relation, Source};
use crate::sql::incremental::parallel;
use crate::sql::table::Table;
use crate::sql::worker_protocol::push_field;
use crate::storage::engine::store::{LogId, Snapshot};
use crate::storage::log::LogReader;
use crate::storage::records::streams::StreamRecord;

pub enum StreamInput {
    Typed(RowDecoder),
    Untyped(UntypedRows),
}

impl StreamInput {
    pub fn new(stream: &StreamRecord, source: &Source) -> Result<Self> {
        if let Relation::Stream(name, view) = &source.relation {
            let table = Table::of_stream(name.to_string(), name, view.as_deref())?;
            return UntypedRows::new(table, &source.columns).map(Self::Untyped);
        }
        let columns = stream.schema.as_ref().map_or(&[][..], |schema| &schema.columns);
        let index_of = |name: &String| {
            let index = columns.iter().position(|column| column.name == *name);
            index.ok_or_else(|| Error::unrunnable(format!("{} has no column {name}", stream.id)))
        };
        let picked: Vec<_> =
            source.columns.iter().map(|column| index_of(&column.stored_name)).collect::<Result<_>>()?;
        Ok(Self::Typed(RowDecoder::new(columns, &picked)))
    }

    pub fn read(
        &self,
        snapshot: &dyn Snapshot,
        log: LogId,
        offsets: Range<Offset>,
        threads: usize,
    ) -> Result<InputRows> {
        let read_part = |part: Range<usize>| {
            let (offsets, mut reader) =
                (offsets.start + part.start as u64..offsets.start + part.end as u64, LogReader::new(log));
            let (mut rows, mut page) = (InputRows::default(), Vec::new());
            rows.offsets.reserve(part.len());
            for offset in offsets.clone() {
                let entry = reader.entry(snapshot, offset)?;
                match self {
                    Self::Typed(decoder) => {
                        match rows.changes.try_push_with(1, |row| decoder.decode(entry.record.body, row)) {
                            Ok(()) => rows.offsets.push(offset),
                            Err(error) => rows.rejected.push((offset, error.to_string())),
                        }
                    }
                    Self::Untyped(_) => {
                        let fields = [&entry.time_ms.to_be_bytes(), entry.record.headers, entry.record.body];
                        fields.into_iter().for_each(|field| push_field(&mut page, field));
                    }
                }
            }
            if let Self::Untyped(untyped) = self {
                (rows.changes, rows.offsets) = (untyped.decode(&page)?, offsets.collect());
            }
            Ok(rows)
        };
        parallel::in_parts((offsets.end - offsets.start) as usize, threads, read_part).map(InputRows::concat)
    }
}

/// Moves the late rows to the rejected events, and returns their number. `newest_us` is the newest event time so far.
pub fn reject_late(rows: &mut InputRows, event_time: EventTime, newest_us: &mut Option<i64>) -> u64 {
    let mut late = Vec::new();
    for (index, (row, _)) in rows.changes.iter().enumerate() {
        let Some(time_us) = Datum::at(row, event_time.column).as_int() else { continue };
        let newest_us = newest_us.insert(newest_us.map_or(time_us, |newest_us| newest_us.max(time_us)));
        if time_us < newest_us.saturating_sub(event_time.lateness_us) {
            let seconds = |micros: u64| micros as f64 / 1e6;
            let (behind, lateness) = (seconds(newest_us.abs_diff(time_us)), seconds(event_time.lateness_us as u64));
            let cause = format!(
                "the event is late: it is {behind} s older than an earlier one, and the lateness is {lateness} s"
            );
            rows.rejected.push((rows.offsets[index], cause));
            late.push(index);
        }
    }
    if !late.is_empty() {
        let kept = (0..rows.changes.len()).filter(|index| late.binary_search(index).is_err());
        let changes: Changes = kept.clone().map(|index| rows.changes.get(index)).collect();
        (rows.offsets, rows.changes) = (kept.map(|index| rows.offsets[index]).collect(), changes);
    }
    late.len() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_late_by_the_events_before_it_and_not_by_those_after() {
        let (mut rows, mut newest_us) = (InputRows::default(), Some(100));
        for (offset, time) in (0..).zip([Datum::Int(90), Datum::Int(89), Datum::Null, Datum::Int(500), Datum::Int(100)])
        {
            rows.changes.push_with(1, |row| time.push(row));
            rows.mark(offset);
        }
        assert_eq!(reject_late(&mut rows, EventTime { column: 0, lateness_us: 10 }, &mut newest_us), 2);
        assert_eq!((rows.offsets, rows.changes.len(), newest_us), (vec![0, 2, 3], 3, Some(500)));
        assert_eq!(rows.rejected.iter().map(|(offset, _)| *offset).collect::<Vec<_>>(), [1, 4]);
    }
}
