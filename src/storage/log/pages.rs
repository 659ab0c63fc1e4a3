//! Reads a range of a log page by page, each from a fresh snapshot, so that a slow client holds neither
//! memory nor a snapshot. What is trimmed meanwhile is left out.

use std::ops::Range;

use super::LogReader;
use crate::model::error::Result;
use crate::model::event::{Entry, Offset};
use crate::storage::engine::store::LogId;
use crate::storage::txn::database::Database;

const PAGE_BYTES: usize = 256 << 10;
const ENTRY_OVERHEAD_BYTES: usize = 64;

pub struct LogPages {
    database: Database,
    log: LogId,
    reader: LogReader,
    offsets: Range<Offset>,
}

impl LogPages {
    pub fn new(database: Database, log: LogId, offsets: Range<Offset>) -> Self {
        Self { database, log, reader: LogReader::new(log), offsets }
    }

    pub fn is_done(&self) -> bool {
        self.offsets.is_empty()
    }

    /// Calls `visit` with each entry of the next page.
    pub fn next(&mut self, mut visit: impl FnMut(Entry<'_>) -> Result<()>) -> Result<()> {
        let snapshot = self.database.store().snapshot();
        self.offsets.start =
            snapshot.log(self.log)?.map_or(self.offsets.end, |state| state.start.max(self.offsets.start));
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && let Some(offset) = self.offsets.next()
        {
            let entry = self.reader.entry(&*snapshot, offset)?;
            bytes += entry.record.size_bytes() + ENTRY_OVERHEAD_BYTES;
            visit(entry)?;
        }
        Ok(())
    }
}
