//! A transaction's snapshot for readers that are not given the transaction, such as the scans of a SQL statement. It
//! notes what they read, so that the commit can depend on that.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{ENTRY_OVERHEAD_BYTES, Txn};
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::engine::chunk::{Chunk, Selection};
use crate::storage::engine::store::{KeyRange, LogId, LogState, Partitions, Snapshot, Visitor};
use crate::storage::records::keys::{self, CELLS_PREFIX_BYTES, prefix_range};

/// Past this many reads, the commit depends on all of each dataset that has been read.
const READS_MAX: usize = 100_000;

pub struct TrackedSnapshot {
    snapshot: Arc<dyn Snapshot>,
    /// The start and the end of each range that has been read.
    reads: Mutex<BTreeSet<(Vec<u8>, Vec<u8>)>>,
}

impl TrackedSnapshot {
    pub fn of(txn: &Txn) -> Arc<Self> {
        Arc::new(Self { snapshot: txn.snapshot.clone(), reads: Mutex::default() })
    }

    /// Makes the commit depend on all that has been read so far.
    pub fn add_reads_to(&self, txn: &mut Txn) {
        txn.ranges.extend(std::mem::take(&mut *self.reads.lock()).into_iter().map(|(start, end)| start..end));
    }

    fn note(&self, start: &[u8], end: Vec<u8>) {
        let mut reads = self.reads.lock();
        reads.insert((start.to_vec(), end));
        if reads.len() > READS_MAX {
            let widened = |(start, end): (Vec<u8>, Vec<u8>)| match start.get(..CELLS_PREFIX_BYTES) {
                Some(prefix) if keys::is_data(prefix) => (prefix.to_vec(), prefix_range(prefix.to_vec()).end.max(end)),
                _ => (start, end),
            };
            *reads = std::mem::take(&mut *reads).into_iter().map(widened).collect();
        }
    }
}

impl Txn {
    /// Frees the memory of the point reads in a range, and makes the commit depend on all of the range instead.
    pub fn widen_reads(&mut self, range: KeyRange) {
        let mut freed_bytes = 0;
        self.reads.retain(|key, value| {
            let is_covered = range.start[..] <= key[..] && key[..] < range.end[..];
            freed_bytes +=
                if is_covered { key.len() + value.as_ref().map_or(0, Bytes::len) + ENTRY_OVERHEAD_BYTES } else { 0 };
            !is_covered
        });
        self.size_bytes -= freed_bytes;
        self.savepoint.size_bytes = self.savepoint.size_bytes.min(self.size_bytes);
        self.ranges.push(range);
    }
}

impl Snapshot for TrackedSnapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.note(key, [key, &[0]].concat());
        self.snapshot.get(key)
    }

    /// A listing of the catalog is not noted. Its reader loads the record that it has looked for by its key.
    fn scan(&self, range: &KeyRange, visit: Visitor<'_>) -> Result<()> {
        let mut end = range.end.clone();
        self.snapshot.scan(range, &mut |key, value| {
            let flow = visit(key, value)?;
            if flow.is_break() {
                end = [key, &[0]].concat();
            }
            Ok(flow)
        })?;
        if keys::is_data(&range.start) {
            self.note(&range.start, end);
        }
        Ok(())
    }

    fn log(&self, log: LogId) -> Result<Option<LogState>> {
        self.snapshot.log(log)
    }

    fn partitions(&self, log: LogId) -> Result<Partitions> {
        self.snapshot.partitions(log)
    }

    fn head(&self, log: LogId, offset: Offset) -> Result<Chunk> {
        self.snapshot.head(log, offset)
    }

    fn pieces(&self, log: LogId, head: &Chunk, selection: Selection) -> Result<Vec<Bytes>> {
        self.snapshot.pieces(log, head, selection)
    }

    fn is_revoked(&self) -> bool {
        self.snapshot.is_revoked()
    }
}
