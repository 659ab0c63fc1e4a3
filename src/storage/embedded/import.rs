//! Fills a new data directory with the keys and logs of another store, as they are. No server opens it until that is finished.

use std::path::Path;
use std::sync::Arc;

use fjall::{OwnedWriteBatch, PersistMode};

use super::directory::{Directory, Purpose};
use super::in_directory;
use super::tracks::COMMON;
use super::trees::{Trees, chunk_key, engine_error, log_key};
use crate::model::error::Result;
use crate::storage::copy::Item;
use crate::storage::staged_log::StoredLog;

const CACHE_BYTES: usize = 16 << 20;
const BATCH_BYTES: usize = 4 << 20;
const ENTRY_BYTES: usize = 64;

pub struct Import {
    batch: OwnedWriteBatch,
    size_bytes: usize,
    trees: Arc<Trees>,
    directory: Directory,
}

impl Import {
    /// Discards what an earlier import has left unfinished.
    pub fn begin(path: &Path) -> Result<Self> {
        let directory = Directory::open(path, Purpose::Restore).map_err(|error| in_directory(error, path))?;
        let trees = Trees::open(&directory, CACHE_BYTES)?;
        Ok(Self { batch: trees.database.batch(), size_bytes: 0, trees, directory })
    }

    pub fn put(&mut self, item: &Item<'_>) -> Result<()> {
        let Trees { state, logs, chunks, .. } = &*self.trees;
        match *item {
            Item::Value(key, value) => self.batch.insert(state, key, value),
            Item::Log(log, state) => {
                self.batch.insert(logs, log_key(log), StoredLog { state, dropped: false }.encode())
            }
            Item::Chunk(log, ref chunk) => {
                self.batch.insert(&chunks[COMMON], chunk_key(log, chunk.stamp.first), chunk.encode())
            }
        }
        self.size_bytes += ENTRY_BYTES + item.size_bytes();
        if self.size_bytes < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> Result<()> {
        self.size_bytes = 0;
        self.trees.commit(std::mem::replace(&mut self.batch, self.trees.database.batch()))
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush()?;
        self.trees.database.persist(PersistMode::SyncAll).map_err(engine_error)?;
        self.trees.rotate_memtables()?;
        drop((self.batch, self.trees));
        self.directory.finish()
    }
}
