//! Decides what a view's next step reads, and reads it.

use std::sync::Arc;

use super::alignment::{self, Alignment};
use super::backlog::Backlog;
use super::cut::{self, Cut, CutTimes, ReadLimits, tick_end};
use super::dataset_input::DatasetInput;
use super::input::InputRows;
use super::stream_input::{StreamInput, reject_late};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::names::Namespace;
use crate::model::table_schema::StreamSchema;
use crate::model::view_plan::Source;
use crate::storage::catalog::{datasets, streams};
use crate::storage::dataset::Dataset;
use crate::storage::engine::store::Snapshot;
use crate::storage::log;
use crate::storage::records::materialized_views::{InputKind, InputProgress, ViewProgress, ViewVersion};
use crate::storage::txn::Txn;

const SMALL_STEP_BYTES_MAX: u64 = 1 << 20;

enum Reader {
    /// With the columns that it was made for.
    Stream(Box<StreamInput>, Option<Arc<StreamSchema>>),
    Dataset(Box<DatasetInput>),
}

/// The readers of a view's sources. Each is made when it is first needed.
pub struct Readers {
    namespace: Namespace,
    readers: Vec<Option<Reader>>,
}

/// What a step is to read with.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub version: &'a ViewVersion,
    pub sources: &'a [Source],
    pub limits: ReadLimits,
    pub keeps_ticks: bool,
    pub may_be_large: bool,
    pub threads: usize,
    pub now_ms: TimeMs,
}

/// Why a step reads nothing yet.
pub enum Delay {
    /// Another view, or a job's output, must move on first.
    NoCut,
    /// The step would be large, and has no permit for that.
    Large,
}

/// What a step has read.
pub struct Intake {
    pub rows: Vec<InputRows>,
    pub size_bytes: u64,
    /// Whether a smaller limit would read less.
    pub is_divisible: bool,
    pub ends_at_cut: bool,
    pub has_backlog: bool,
}

impl Readers {
    pub fn new(namespace: Namespace, sources: usize) -> Self {
        Self { namespace, readers: (0..sources).map(|_| None).collect() }
    }

    /// Reads the next step's input, and moves `progress` past it.
    pub fn read(
        &mut self,
        txn: &mut Txn,
        request: Request<'_>,
        progress: &mut ViewProgress,
    ) -> Result<Result<Intake, Delay>> {
        let Ok(Alignment { times, newest_ms }) = alignment::of(txn, &self.namespace, request.version, progress)? else {
            return Ok(Err(Delay::NoCut));
        };
        let (snapshot, mut backlogs) = (txn.snapshot().clone(), Vec::new());
        for index in 0..request.sources.len() {
            self.prepare(txn, request, index, progress)?;
            let (input, offset) = (&request.version.inputs[index], progress.inputs[index].offset);
            let backlog = Backlog::new(&*snapshot, input, offset)?.filter(|backlog| backlog.start() == offset);
            backlogs.push(backlog.ok_or_else(|| Error::internal(format!("changes of {} are missing", input.name)))?);
        }
        // Tables are scanned in turn, so that a small one is whole before most rows of a large one are joined with it.
        let unscanned = progress.inputs.iter().enumerate().filter(|(_, input)| input.scan_from.is_some());
        let scanned = unscanned.min_by_key(|(_, input)| input.read).map(|(index, _)| index);
        let cut = match scanned {
            Some(index) => Some(cut_for_scan(&backlogs, index, request.limits)?),
            None => cut::choose(&backlogs, times, request.limits, request.keeps_ticks)?,
        };
        let Some(cut) = cut else { return Ok(Err(Delay::NoCut)) };
        if !request.may_be_large && (scanned.is_some() || cut.size_bytes > SMALL_STEP_BYTES_MAX) {
            return Ok(Err(Delay::Large));
        }
        advance_time(progress, &backlogs, &cut)?;

        let records: u64 = backlogs.iter().zip(&cut.ends).map(|(backlog, end)| end - backlog.start()).sum();
        let mut intake = Intake {
            rows: Vec::new(),
            size_bytes: cut.size_bytes,
            is_divisible: records > 1,
            ends_at_cut: cut.is_consistent,
            has_backlog: scanned.is_some() || backlogs.iter().zip(&cut.ends).any(|(backlog, end)| *end < backlog.end()),
        };
        for (index, (position, end)) in progress.inputs.iter_mut().zip(&cut.ends).enumerate() {
            intake.rows.push(self.read_log(&*snapshot, request, index, position, *end)?);
        }
        if let Some(index) = scanned.filter(|index| cut.ends[*index] == backlogs[*index].end()) {
            self.scan(txn, request, index, &mut progress.inputs[index], &mut intake)?;
            // The scanned rows may come from any commit so far.
            progress.time_ms = progress.time_ms.max(request.now_ms).max(newest_ms);
        }
        Ok(Ok(intake))
    }

    fn read_log(
        &self,
        snapshot: &dyn Snapshot,
        request: Request<'_>,
        index: usize,
        position: &mut InputProgress,
        end: Offset,
    ) -> Result<InputRows> {
        let (log, offsets) = (position.log, std::mem::replace(&mut position.offset, end)..end);
        position.read += offsets.end - offsets.start;
        let mut rows = match &self.readers[index] {
            Some(Reader::Stream(stream, _)) => stream.read(snapshot, log, offsets, request.threads)?,
            Some(Reader::Dataset(dataset)) => {
                dataset.read(snapshot, (log, offsets), position.scan_from.as_deref(), request.threads)?
            }
            None => InputRows::default(),
        };
        if let Some(event_time) = request.sources[index].event_time {
            position.late += reject_late(&mut rows, event_time, &mut position.newest_event_us);
        }
        Ok(rows)
    }

    /// Adds the next page of a dataset whose changelog has been read to its end.
    fn scan(
        &self,
        txn: &Txn,
        request: Request<'_>,
        index: usize,
        position: &mut InputProgress,
        intake: &mut Intake,
    ) -> Result<()> {
        let (Some(Reader::Dataset(dataset)), Some(from)) = (&self.readers[index], &position.scan_from) else {
            return Ok(());
        };
        let rows = &mut intake.rows[index];
        let logged = rows.changes.len();
        let (next, bytes) = dataset.scan(txn, from, request.limits.target_bytes, rows)?;
        rows.mark(position.offset);
        position.scan_from = next;
        position.read += (rows.changes.len() - logged) as u64;
        intake.size_bytes += bytes;
        intake.is_divisible |= request.limits.target_bytes > 1;
        Ok(())
    }

    /// Makes an input's reader, and moves its position past what it need not or can't read.
    fn prepare(
        &mut self,
        txn: &mut Txn,
        request: Request<'_>,
        index: usize,
        progress: &mut ViewProgress,
    ) -> Result<()> {
        let (input, source) = (&request.version.inputs[index], &request.sources[index]);
        let (reader, position) = (&mut self.readers[index], &mut progress.inputs[index]);
        if input.kind == InputKind::Stream {
            let stream = streams::get(txn, &self.namespace.stream(input.name.clone()))?;
            if !matches!(reader, Some(Reader::Stream(_, schema)) if *schema == stream.schema) {
                *reader = Some(Reader::Stream(StreamInput::new(&stream, source)?.into(), stream.schema.clone()));
            }
            let first_live = streams::live_offsets(&**txn.snapshot(), &stream, request.now_ms)?.start;
            if first_live > position.offset {
                // What a view has missed before it is first shown, a query would not see either.
                position.missed += if progress.has_filled { first_live - position.offset } else { 0 };
                position.offset = first_live;
            }
            return Ok(());
        }
        let record = datasets::get(txn, &self.namespace.dataset(input.name.clone()))?;
        if !matches!(reader, Some(Reader::Dataset(known)) if known.dataset.record.spec == record.spec) {
            *reader = Some(Reader::Dataset(DatasetInput::new(Dataset::new(record)?, &source.columns)?.into()));
        }
        if let (Some(Reader::Dataset(dataset)), Some(scan_from)) = (reader, &position.scan_from)
            && dataset.is_at_first_row(scan_from)
        {
            position.offset = log::state(&**txn.snapshot(), input.log)?.end;
        }
        Ok(())
    }
}

/// While a dataset is scanned, only its own changelog is read, as far as the limits allow.
fn cut_for_scan(backlogs: &[Backlog<'_>], scanned: usize, limits: ReadLimits) -> Result<Cut> {
    let all = CutTimes { earliest_ms: TimeMs::MAX, latest_ms: TimeMs::MAX, any_from_ms: 0, tick_ends_from_ms: 0 };
    let own = cut::choose(&backlogs[scanned..=scanned], all, limits, false)?;
    let mut cut = Cut { ends: backlogs.iter().map(Backlog::start).collect(), size_bytes: 0, is_consistent: false };
    own.inspect(|own| (cut.ends[scanned], cut.size_bytes) = (own.ends[0], own.size_bytes));
    Ok(cut)
}

fn advance_time(progress: &mut ViewProgress, backlogs: &[Backlog<'_>], cut: &Cut) -> Result<()> {
    let mut first_ms = None;
    for (backlog, end) in backlogs.iter().zip(&cut.ends).filter(|(backlog, end)| backlog.start() < **end) {
        first_ms = first_ms.into_iter().chain(backlog.first_ms).min();
        progress.time_ms = progress.time_ms.max(backlog.time_at(end - 1)?.unwrap_or(0));
    }
    if first_ms.is_some_and(|first_ms| tick_end(first_ms) != tick_end(progress.time_ms)) {
        progress.aligned_from_ms = progress.time_ms;
    }
    Ok(())
}
