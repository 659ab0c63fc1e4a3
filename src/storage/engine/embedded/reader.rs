//! Reads the keyspaces as of one snapshot.
//!
//! While a snapshot of fjall is open, every later memtable stays in memory. So a frozen reader, which may be held for
//! long, pins the files and memtables of its own version, and releases fjall's snapshot once much has been written.
//! Until then its point reads use that snapshot, which is faster.

use std::collections::VecDeque;
use std::ops::{Bound, Range};
use std::sync::{Arc, Weak};

use fjall::{AbstractTree, Keyspace, Readable, Slice, Snapshot};
use parking_lot::RwLock;

/// A frozen reader releases fjall's snapshot once this much has been written after it.
pub const BYTES_BEFORE_RELEASE: usize = 32 << 20;

pub type Entries = Box<dyn DoubleEndedIterator<Item = fjall::Result<(Slice, Slice)>>>;
/// Reads a range from the files and memtables that a tree had at a snapshot.
type PinnedVersion = Box<dyn Fn((Bound<&[u8]>, Bound<&[u8]>)) -> Entries + Send + Sync>;

pub struct FrozenReader {
    snapshot: RwLock<Option<Snapshot>>,
    versions: Vec<(Keyspace, PinnedVersion)>,
}

#[derive(Clone)]
pub enum TreeReader {
    Live(Snapshot),
    Frozen(Arc<FrozenReader>),
}

impl FrozenReader {
    fn range(&self, keyspace: &Keyspace, range: (Bound<&[u8]>, Bound<&[u8]>)) -> Entries {
        let version = self.versions.iter().find(|(own, _)| own == keyspace);
        version.map_or_else(|| Box::new(std::iter::empty()) as Entries, |(_, version)| version(range))
    }
}

impl TreeReader {
    #[inline]
    pub fn get(&self, keyspace: &Keyspace, key: &[u8]) -> fjall::Result<Option<Slice>> {
        match self {
            Self::Live(snapshot) => snapshot.get(keyspace, key),
            Self::Frozen(frozen) => match &*frozen.snapshot.read() {
                Some(snapshot) => snapshot.get(keyspace, key),
                None => {
                    let found = frozen.range(keyspace, (Bound::Included(key), Bound::Included(key))).next();
                    found.map(|entry| entry.map(|(_, value)| value)).transpose()
                }
            },
        }
    }

    pub fn range(&self, keyspace: &Keyspace, range: Range<&[u8]>) -> Entries {
        match self {
            Self::Live(snapshot) => Box::new(snapshot.range(keyspace, range).map(fjall::Guard::into_inner)),
            Self::Frozen(frozen) => frozen.range(keyspace, (Bound::Included(range.start), Bound::Excluded(range.end))),
        }
    }
}

/// The frozen readers that still have fjall's snapshots, each with the bytes that had been written before it.
#[derive(Default)]
pub struct FrozenReaders {
    readers: VecDeque<(usize, Weak<FrozenReader>)>,
    written_bytes: usize,
}

impl FrozenReaders {
    pub fn freeze<'a>(&mut self, reader: &TreeReader, keyspaces: impl Iterator<Item = &'a Keyspace>) -> TreeReader {
        let TreeReader::Live(snapshot) = reader else { return reader.clone() };
        let pin = |keyspace: &Keyspace| {
            let (seqno, version) =
                (snapshot.seqno(), keyspace.tree.get_version_history_lock().get_version_for_snapshot(snapshot.seqno()));
            let read: PinnedVersion = Box::new(move |range| {
                let entries = lsm_tree::Tree::create_internal_range::<&[u8], _>(version.clone(), &range, seqno, None);
                Box::new(entries.map(|entry| Ok(entry.map(|entry| (entry.key.user_key, entry.value))?)))
            });
            (keyspace.clone(), read)
        };
        let frozen = Arc::new(FrozenReader {
            snapshot: RwLock::new(Some(snapshot.clone())),
            versions: keyspaces.map(pin).collect(),
        });
        if self.readers.len() == self.readers.capacity() {
            self.readers.retain(|(_, reader)| reader.strong_count() > 0);
        }
        self.readers.push_back((self.written_bytes, Arc::downgrade(&frozen)));
        TreeReader::Frozen(frozen)
    }

    pub fn count_written(&mut self, bytes: usize) {
        self.written_bytes = self.written_bytes.wrapping_add(bytes);
        while let Some((_, reader)) =
            self.readers.pop_front_if(|(before, _)| self.written_bytes.wrapping_sub(*before) > BYTES_BEFORE_RELEASE)
        {
            reader.upgrade().inspect(|reader| *reader.snapshot.write() = None);
        }
    }
}
