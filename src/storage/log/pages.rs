//! Reads a range of a log page by page, each from a fresh snapshot, so that a slow client holds neither
//! memory nor a snapshot. What is trimmed meanwhile is left out.

use std::ops::Range;

use super::LogReader;
use super::partitions::PartitionReader;
use crate::model::error::Result;
use crate::model::event::{Entry, Offset, PartitionOffset};
use crate::storage::engine::store::LogId;
use crate::storage::txn::database::Database;

const PAGE_BYTES: usize = 256 << 10;
const ENTRY_OVERHEAD_BYTES: usize = 64;

enum PageReader {
    Whole(LogReader),
    /// One partition, and the most records that are still to be read from it.
    Partition(PartitionReader, u64),
}

pub struct LogPages {
    database: Database,
    log: LogId,
    reader: PageReader,
    offsets: Range<Offset>,
}

impl LogPages {
    pub fn new(database: Database, log: LogId, offsets: Range<Offset>) -> Self {
        Self { database, log, reader: PageReader::Whole(LogReader::new(log)), offsets }
    }

    /// Narrows the pages to the first `limit` records that the reader's partition has within their offsets.
    pub fn of_partition(self, reader: PartitionReader, limit: u64) -> Self {
        Self { reader: PageReader::Partition(reader, limit), ..self }
    }

    pub fn is_done(&self) -> bool {
        self.offsets.is_empty() || matches!(self.reader, PageReader::Partition(_, 0))
    }

    /// Calls `visit` with each entry of the next page.
    pub fn next(&mut self, mut visit: impl FnMut(Entry<'_>) -> Result<()>) -> Result<()> {
        self.next_with_partitions(|entry, _| visit(entry))
    }

    /// Like [`Self::next`], but also with the partition and own offset of each entry whose chunk is split.
    pub fn next_with_partitions(
        &mut self,
        mut visit: impl FnMut(Entry<'_>, Option<PartitionOffset>) -> Result<()>,
    ) -> Result<()> {
        let snapshot = self.database.store().snapshot();
        self.offsets.start =
            snapshot.log(self.log)?.map_or(self.offsets.end, |state| state.start.max(self.offsets.start));
        let mut bytes = 0;
        while bytes < PAGE_BYTES && !self.is_done() {
            let reader = match &mut self.reader {
                PageReader::Whole(reader) => reader,
                PageReader::Partition(partition, left) => {
                    (self.offsets.start, *left) = (partition.next(&*snapshot, self.offsets.clone())?, *left - 1);
                    &mut partition.reader
                }
            };
            let Some(offset) = self.offsets.next() else { break };
            let chunk = reader.chunk(&*snapshot, offset)?;
            let position = chunk.is_split().then(|| chunk.partition_offset(offset)).transpose()?;
            let entry = chunk.entry(offset)?;
            bytes += entry.record.size_bytes() + ENTRY_OVERHEAD_BYTES;
            visit(entry, position)?;
        }
        Ok(())
    }
}
