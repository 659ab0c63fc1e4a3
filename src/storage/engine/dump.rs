//! A store's contents as a sequence of items, which is the same for every back end. Backups and migrations are made
//! of these items, and each back end can import them.

use std::ops::ControlFlow;

use super::chunk::Chunk;
use super::staged_log::StoredLog;
use super::store::{LogId, Snapshot};
use crate::model::error::Result;

/// A part of a dump. The values come first, in the order of their keys. Then comes each log, followed by its chunks.
pub enum DumpItem<'a> {
    Value(&'a [u8], &'a [u8]),
    Log(LogId, StoredLog),
    /// A chunk with all of its pieces loaded.
    Chunk(LogId, Chunk),
}

impl DumpItem<'_> {
    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Value(key, value) => key.len() + value.len(),
            Self::Log(_, stored) => stored.encode().len(),
            Self::Chunk(_, chunk) => chunk.size_bytes(),
        }
    }
}

pub type ItemVisitor<'a> = &'a mut dyn FnMut(&DumpItem<'_>) -> Result<()>;

/// A function that calls a visitor with every item of a store or a backup, in order.
pub type ItemSource<'a> = &'a dyn Fn(ItemVisitor<'_>) -> Result<()>;

pub fn walk_values(snapshot: &dyn Snapshot, visit: ItemVisitor<'_>) -> Result<()> {
    snapshot
        .scan(&(vec![0]..vec![0xff]), &mut |key, value| visit(&DumpItem::Value(key, value)).map(ControlFlow::Continue))
}

/// Visits each log whose id is at most `last_id`, and its chunks. A snapshot can't list its logs.
pub fn walk_logs(snapshot: &dyn Snapshot, last_id: u64, visit: ItemVisitor<'_>) -> Result<()> {
    for log in (1..=last_id).map(LogId) {
        let Some(state) = snapshot.log(log)? else { continue };
        visit(&DumpItem::Log(log, StoredLog { state, dropped: false, partitions: snapshot.partitions(log)? }))?;
        let mut offset = state.start;
        while offset < state.end {
            let chunk = snapshot.chunk(log, offset)?;
            offset = chunk.offsets().end;
            visit(&DumpItem::Chunk(log, chunk))?;
        }
    }
    Ok(())
}
