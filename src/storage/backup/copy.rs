//! Walks all that a copy of a store holds, for a backup, a migration or a check, and computes the copy's digest.

use std::borrow::Cow;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use crate::model::error::Result;
use crate::storage::engine::chunk::StoredChunk;
use crate::storage::engine::dump::{self, DumpItem, ItemVisitor};
use crate::storage::engine::store::Snapshot;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// The counts and the checksum of a sequence of items. Two checksums are equal only after the same items.
#[derive(Default)]
pub struct Digest {
    pub keys: u64,
    pub logs: u64,
    pub records: u64,
    pub bytes: u64,
    checksum: Xxh3,
}

impl Digest {
    pub fn add(&mut self, item: &DumpItem<'_>) {
        match item {
            DumpItem::Value(..) => self.keys += 1,
            DumpItem::Log(_, log) => (self.logs, self.records) = (self.logs + 1, self.records + log.state.len()),
            DumpItem::Chunk(..) => {}
        }
        let (kind, key, value) = item_parts(item);
        self.bytes += item.size_bytes() as u64;
        for part in [&head(kind, &key, &value), &*key, &*value] {
            self.checksum.update(part);
        }
    }

    pub fn checksum(&self) -> u128 {
        self.checksum.digest128()
    }
}

/// The kind, key and value that an item has in a backup file.
pub(super) fn item_parts<'a>(item: &DumpItem<'a>) -> (u8, Cow<'a, [u8]>, Cow<'a, [u8]>) {
    match *item {
        DumpItem::Value(key, value) => (b'v', key.into(), value.into()),
        DumpItem::Log(log, ref stored) => (b'l', log.0.to_be_bytes().to_vec().into(), stored.encode().into()),
        DumpItem::Chunk(log, ref chunk) => {
            let key = [log.0, chunk.header.first].map(u64::to_be_bytes).concat().into();
            let StoredChunk { head, pieces, .. } = chunk.to_stored();
            if !chunk.is_split() {
                return (b'c', key, head.into());
            }
            let mut value = [&(head.len() as u32).to_be_bytes(), &*head].concat();
            pieces.iter().for_each(|(_, piece)| value.extend_from_slice(piece));
            (b's', key, value.into())
        }
    }
}

/// The bytes before an item's key in a backup file: its kind, and the lengths of its key and value.
pub(super) fn head(kind: u8, key: &[u8], value: &[u8]) -> [u8; 9] {
    let mut head = [kind; 9];
    head[1..5].copy_from_slice(&(key.len() as u32).to_be_bytes());
    head[5..].copy_from_slice(&(value.len() as u32).to_be_bytes());
    head
}

/// Visits every item of the snapshot but the records of the cluster's nodes, so that a copy's nodes never speak to
/// those of the original.
pub fn walk(snapshot: &Arc<dyn Snapshot>, visit: ItemVisitor<'_>) -> Result<()> {
    dump::walk_values(&**snapshot, &mut |item| match item {
        DumpItem::Value(key, _) if keys::is_of_nodes(key) => Ok(()),
        _ => visit(item),
    })?;
    let last_id = Txn::new(snapshot.clone(), false).load(&keys::last_id())?.unwrap_or(0);
    dump::walk_logs(&**snapshot, last_id, visit)
}
