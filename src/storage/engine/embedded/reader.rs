//! Reads the keyspaces as of one snapshot.
//!
//! While a snapshot of fjall is open, every later memtable stays in memory and no compaction drops a value. So a reader
//! that is held for long is **pinned**: it keeps the files and memtables of its own version, and releases fjall's
//! snapshot. It reads the same data as before, but its point reads are slower.

use std::ops::{Bound, Range};
use std::sync::Arc;

use fjall::{AbstractTree, Keyspace, Readable, Slice, Snapshot};
use lsm_tree::Guard;

/// A reader is pinned once this much has been written after it.
pub const BYTES_BEFORE_RELEASE: usize = 32 << 20;

pub type Entries = Box<dyn DoubleEndedIterator<Item = fjall::Result<(Slice, Slice)>>>;
/// Reads a range from the files and memtables that a tree had at a snapshot.
type PinnedVersion = Box<dyn Fn((Bound<&[u8]>, Bound<&[u8]>)) -> Entries + Send + Sync>;

#[derive(Clone)]
pub enum TreeReader {
    Live {
        snapshot: Snapshot,
        /// The token by which the sweeper waits for this snapshot of fjall.
        _generation: Arc<()>,
    },
    Pinned(Arc<[(Keyspace, PinnedVersion)]>),
}

impl TreeReader {
    #[inline]
    pub fn get(&self, keyspace: &Keyspace, key: &[u8]) -> fjall::Result<Option<Slice>> {
        match self {
            Self::Live { snapshot, .. } => snapshot.get(keyspace, key),
            Self::Pinned(_) => {
                let found = self.entries(keyspace, (Bound::Included(key), Bound::Included(key))).next();
                found.map(|entry| entry.map(|(_, value)| value)).transpose()
            }
        }
    }

    /// The entries own the version that they read, and not fjall's snapshot. So a scan outlives its reader safely, and
    /// one that is stuck holds no more than a pinned reader does.
    pub fn range(&self, keyspace: &Keyspace, range: Range<&[u8]>) -> Entries {
        self.entries(keyspace, (Bound::Included(range.start), Bound::Excluded(range.end)))
    }

    fn entries(&self, keyspace: &Keyspace, range: (Bound<&[u8]>, Bound<&[u8]>)) -> Entries {
        match self {
            Self::Live { snapshot, .. } => {
                let entries = keyspace.tree.range::<&[u8], _>(range, snapshot.seqno(), None);
                Box::new(entries.map(|entry| Ok(entry.into_inner()?)))
            }
            Self::Pinned(versions) => {
                let version = versions.iter().find(|(own, _)| own == keyspace);
                version.map_or_else(|| Box::new(std::iter::empty()) as Entries, |(_, version)| version(range))
            }
        }
    }

    pub fn pin<'a>(&mut self, keyspaces: impl Iterator<Item = &'a Keyspace>) {
        let Self::Live { snapshot, .. } = self else { return };
        let seqno = snapshot.seqno();
        let pin = |keyspace: &Keyspace| {
            let version = keyspace.tree.get_version_history_lock().get_version_for_snapshot(seqno);
            let read: PinnedVersion = Box::new(move |range| {
                let entries = lsm_tree::Tree::create_internal_range::<&[u8], _>(version.clone(), &range, seqno, None);
                Box::new(entries.map(|entry| Ok(entry.map(|entry| (entry.key.user_key, entry.value))?)))
            });
            (keyspace.clone(), read)
        };
        *self = Self::Pinned(keyspaces.map(pin).collect());
    }
}
