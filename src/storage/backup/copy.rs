//! All that a store holds, item by item, for a backup, a migration or a check.

use std::borrow::Cow;
use std::ops::ControlFlow;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use crate::model::error::Result;
use crate::storage::engine::chunk::Chunk;
use crate::storage::engine::staged_log::StoredLog;
use crate::storage::engine::store::{LogId, LogState, Snapshot};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// The values come first, in the order of their keys. Then comes each log, followed by its chunks.
pub enum Item<'a> {
    Value(&'a [u8], &'a [u8]),
    Log(LogId, LogState),
    Chunk(LogId, Chunk),
}

impl Item<'_> {
    /// Its kind, key and value in a backup.
    pub fn parts(&self) -> (u8, Cow<'_, [u8]>, Cow<'_, [u8]>) {
        match *self {
            Self::Value(key, value) => (b'v', key.into(), value.into()),
            Self::Log(log, state) => {
                (b'l', log.0.to_be_bytes().to_vec().into(), StoredLog { state, dropped: false }.encode().into())
            }
            Self::Chunk(log, ref chunk) => {
                (b'c', [log.0, chunk.stamp.first].map(u64::to_be_bytes).concat().into(), chunk.encode().into())
            }
        }
    }

    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Value(key, value) => key.len() + value.len(),
            Self::Log(..) => size_of::<StoredLog>(),
            Self::Chunk(_, chunk) => chunk.size_bytes(),
        }
    }
}

pub type Visit<'a> = &'a mut dyn FnMut(&Item<'_>) -> Result<()>;

/// Shows every item in turn.
pub type ItemSource<'a> = &'a dyn Fn(Visit<'_>) -> Result<()>;

/// Two of these are equal only after the same items.
#[derive(Default)]
pub struct Digest {
    pub keys: u64,
    pub logs: u64,
    pub records: u64,
    pub bytes: u64,
    checksum: Xxh3,
}

impl Digest {
    pub fn add(&mut self, item: &Item<'_>) {
        match item {
            Item::Value(..) => self.keys += 1,
            Item::Log(_, state) => (self.logs, self.records) = (self.logs + 1, self.records + state.len()),
            Item::Chunk(..) => {}
        }
        let (kind, key, value) = item.parts();
        self.bytes += item.size_bytes() as u64;
        for part in [&head(kind, &key, &value), &*key, &*value] {
            self.checksum.update(part);
        }
    }

    pub fn checksum(&self) -> u128 {
        self.checksum.digest128()
    }
}

pub fn head(kind: u8, key: &[u8], value: &[u8]) -> [u8; 9] {
    let mut head = [kind; 9];
    head[1..5].copy_from_slice(&(key.len() as u32).to_be_bytes());
    head[5..].copy_from_slice(&(value.len() as u32).to_be_bytes());
    head
}

/// It leaves out who the nodes are, so that a copy's nodes never speak to those of the original.
pub fn walk(snapshot: &Arc<dyn Snapshot>, visit: Visit<'_>) -> Result<()> {
    snapshot.scan(&(vec![0]..vec![0xff]), &mut |key, value| {
        if keys::is_of_nodes(key) { Ok(()) } else { visit(&Item::Value(key, value)) }.map(ControlFlow::Continue)
    })?;
    for log in (1..=Txn::new(snapshot.clone(), false).load(&keys::last_id())?.unwrap_or(0)).map(LogId) {
        let Some(state) = snapshot.log(log)? else { continue };
        visit(&Item::Log(log, state))?;
        let mut offset = state.start;
        while offset < state.end {
            let chunk = snapshot.chunk(log, offset)?;
            offset = chunk.offsets().end;
            visit(&Item::Chunk(log, chunk))?;
        }
    }
    Ok(())
}
