//! A node's caches of values and chunks. The newest cached version of a key is valid up to the last commit that the
//! node has read.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use foldhash::HashMap;

use crate::model::event::Offset;
use crate::storage::engine::chunk::Chunk;
use crate::storage::engine::store::{Key, LogId};

/// Enough for a snapshot that is a few commits old to find a key that changes with each.
const VERSIONS_MAX: usize = 4;
/// Roughly what a version costs beyond its bytes.
const OVERHEAD_BYTES: usize = 128;

/// A key's values, oldest first, each with the number of the commit from which it is valid.
type Versions = Vec<(i64, Option<Bytes>)>;

/// A cache with two generations. A key that is used becomes young. Once the young keys fill half of the cache, the old
/// ones are dropped, and the young become the old.
pub struct ValueCache {
    young: HashMap<Key, Versions>,
    old: HashMap<Key, Versions>,
    young_bytes: usize,
    bytes_max: usize,
}

fn size_bytes(key: &[u8], versions: &Versions) -> usize {
    key.len() + versions.iter().map(|(_, value)| OVERHEAD_BYTES + value.as_ref().map_or(0, Bytes::len)).sum::<usize>()
}

impl ValueCache {
    pub fn new(bytes_max: usize) -> Self {
        Self { young: HashMap::default(), old: HashMap::default(), young_bytes: 0, bytes_max }
    }

    pub fn get(&mut self, key: &[u8], seq: i64) -> Option<Option<Bytes>> {
        let find =
            |versions: &Versions| versions.iter().rfind(|(from, _)| *from <= seq).map(|(_, value)| value.clone());
        if let Some(versions) = self.young.get(key) {
            return find(versions);
        }
        let (key, versions) = self.old.remove_entry(key)?;
        let found = find(&versions);
        self.insert(key, versions);
        found
    }

    fn insert(&mut self, key: Key, versions: Versions) {
        if self.young_bytes > self.bytes_max / 2 {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        self.young_bytes += size_bytes(&key, &versions);
        self.young.insert(key, versions);
    }

    pub fn remove(&mut self, key: &[u8]) -> Versions {
        let young = self.young.remove(key).inspect(|versions| self.young_bytes -= size_bytes(key, versions));
        young.or_else(|| self.old.remove(key)).unwrap_or_default()
    }

    /// The value must be valid from commit `seq` up to the last commit that the node has read.
    pub fn put(&mut self, key: Key, seq: i64, value: Option<Bytes>) {
        let mut versions = self.remove(&key);
        versions.retain(|(from, _)| *from < seq);
        versions.drain(..versions.len().saturating_sub(VERSIONS_MAX - 1));
        versions.reserve_exact(1);
        versions.push((seq, value));
        self.insert(key, versions);
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.bytes_max);
    }
}

/// The log, the first offset of the chunk, and the partition.
pub type PieceId = (LogId, Offset, u8);

enum Cached {
    Head(LogId, Offset),
    Piece(PieceId),
}

/// The heads and pieces of the chunks that were written or read last. A chunk never changes.
#[derive(Default)]
pub struct ChunkCache {
    heads: BTreeMap<(LogId, Offset), Chunk>,
    pieces: HashMap<PieceId, Bytes>,
    /// What is cached and its size, oldest first.
    order: VecDeque<(Cached, usize)>,
    size_bytes: usize,
}

impl ChunkCache {
    pub fn get(&self, log: LogId, offset: Offset) -> Option<Chunk> {
        let (_, chunk) = self.heads.range((log, 0)..=(log, offset)).next_back()?;
        chunk.offsets().contains(&offset).then(|| chunk.clone())
    }

    pub fn piece(&self, id: PieceId) -> Option<Bytes> {
        self.pieces.get(&id).cloned()
    }

    pub fn put(&mut self, log: LogId, head: Chunk, bytes_max: usize) {
        let (first, size_bytes) = (head.header.first, head.head_bytes());
        if self.heads.insert((log, first), head).is_none() {
            self.count(Cached::Head(log, first), size_bytes, bytes_max);
        }
    }

    pub fn put_piece(&mut self, id: PieceId, piece: Bytes, bytes_max: usize) {
        let size_bytes = piece.len();
        if self.pieces.insert(id, piece).is_none() {
            self.count(Cached::Piece(id), size_bytes, bytes_max);
        }
    }

    fn count(&mut self, new: Cached, size_bytes: usize, bytes_max: usize) {
        self.size_bytes += self.order.push_back_mut((new, size_bytes + 2 * OVERHEAD_BYTES)).1;
        while let Some((oldest, size_bytes)) = self.order.pop_front_if(|_| self.size_bytes > bytes_max) {
            self.size_bytes -= size_bytes;
            match oldest {
                Cached::Head(log, first) => drop(self.heads.remove(&(log, first))),
                Cached::Piece(id) => drop(self.pieces.remove(&id)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_are_not_used_give_way() {
        let mut values = ValueCache::new(100 * (4 + OVERHEAD_BYTES));
        for number in 0..1000_u32 {
            values.put(number.to_be_bytes()[..].into(), 1, None);
            assert_eq!(values.get(&0_u32.to_be_bytes(), 1), Some(None));
            // Each half ends with the key that fills it.
            assert!(values.young.len() + values.old.len() <= 102);
        }
        assert_eq!([1_u32, 999].map(|number| values.get(&number.to_be_bytes(), 1)), [None, Some(None)]);
    }
}
