//! The part of an input's log that a view has not read, measured in commit times and in bytes.

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::engine::chunk::ChunkHeader;
use crate::storage::engine::store::{LogId, LogState, Snapshot};
use crate::storage::log;
use crate::storage::records::materialized_views::{InputKind, ViewInput};

pub struct Backlog<'a> {
    snapshot: &'a dyn Snapshot,
    log: LogId,
    kind: InputKind,
    /// The log's state, but that its start is the first unread record.
    unread: LogState,
    /// The time of the first unread record.
    pub first_ms: Option<TimeMs>,
}

impl<'a> Backlog<'a> {
    /// `None` if the log is gone.
    pub fn new(snapshot: &'a dyn Snapshot, input: &ViewInput, offset: Offset) -> Result<Option<Self>> {
        let Some(state) = snapshot.log(input.log)? else { return Ok(None) };
        let unread = LogState { start: offset.clamp(state.start, state.end), ..state };
        let mut backlog = Self { snapshot, log: input.log, kind: input.kind, unread, first_ms: None };
        (backlog.unread.start_bytes, backlog.first_ms) = backlog.place_of(unread.start)?;
        Ok(Some(backlog))
    }

    pub fn start(&self) -> Offset {
        self.unread.start
    }

    pub fn end(&self) -> Offset {
        self.unread.end
    }

    /// When the log was last written.
    pub fn last_ms(&self) -> TimeMs {
        self.unread.time_ms
    }

    /// A view's changes have the time of the input that led to them, and not that of their own commit.
    fn time_of(&self, header: &ChunkHeader) -> TimeMs {
        if self.kind == InputKind::View { header.origin_ms } else { header.time_ms }
    }

    /// About how many bytes the log has had before an offset, and the time of the record there.
    fn place_of(&self, offset: Offset) -> Result<(u64, Option<TimeMs>)> {
        if offset == self.unread.end {
            return Ok((self.unread.end_bytes, None));
        }
        let chunk = self.snapshot.head(self.log, offset)?;
        let (offsets, header) = (chunk.offsets(), chunk.header);
        let within = chunk.size_bytes() as u64 * (offset - offsets.start) / (offsets.end - offsets.start);
        Ok((header.bytes_before + within, Some(self.time_of(&header))))
    }

    pub fn time_at(&self, offset: Offset) -> Result<Option<TimeMs>> {
        self.place_of(offset).map(|(_, time_ms)| time_ms)
    }

    /// About the size of the unread records before an offset, and at least their number.
    pub fn bytes_before(&self, offset: Offset) -> Result<u64> {
        if offset == self.unread.start {
            return Ok(0);
        }
        Ok(self.place_of(offset)?.0.saturating_sub(self.unread.start_bytes).max(offset - self.unread.start))
    }

    /// The first offset with a later time than this, or the log's end.
    pub fn first_after(&self, time_ms: TimeMs) -> Result<Offset> {
        match self.first_ms {
            _ if time_ms == TimeMs::MAX => Ok(self.unread.end),
            Some(first_ms) if first_ms <= time_ms => {
                log::first_where(self.snapshot, self.log, &self.unread, |header| self.time_of(header) > time_ms)
            }
            _ => Ok(self.unread.start),
        }
    }

    /// The time of the record that lies so many bytes ahead, or `None` if there are fewer.
    pub fn time_after_bytes(&self, bytes: u64) -> Result<Option<TimeMs>> {
        let wanted = self.unread.start_bytes.saturating_add(bytes);
        if self.unread.end_bytes <= wanted || self.first_ms.is_none() {
            return Ok(None);
        }
        let beyond = log::first_where(self.snapshot, self.log, &self.unread, |header| header.bytes_before > wanted)?;
        self.time_at(beyond.saturating_sub(1).max(self.unread.start))
    }
}
