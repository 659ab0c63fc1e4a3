//! Fills a new data directory with the keys and logs of another store, unchanged. No server opens the directory until
//! the import has finished.
//!
//! The items come in order, so they go straight into the trees' files, without a journal or a merge.

use std::path::Path;

use super::directory::{Directory, OpenMode, in_directory};
use super::layout::{COMMON, log_key, stored_entries};
use super::trees::{Trees, engine_error};
use crate::model::error::Result;
use crate::storage::engine::dump::{DumpItem, ItemSource};

const CACHE_BYTES: usize = 16 << 20;

/// Discards what an earlier import has left unfinished. An import that fails deletes what it has written.
pub fn run(source: ItemSource<'_>, path: &Path) -> Result<()> {
    let import = Directory::open(path, OpenMode::Restore).and_then(|directory| {
        fill(source, &directory).inspect_err(|_| drop(std::fs::remove_dir_all(directory.store_path())))?;
        directory.finish()
    });
    import.map_err(|error| in_directory(error, path))
}

fn fill(source: ItemSource<'_>, directory: &Directory) -> Result<()> {
    let trees = Trees::open(directory, CACHE_BYTES)?;
    let [state, logs, chunks] =
        [&trees.state, &trees.logs, &trees.chunks[COMMON]].map(|tree| tree.start_ingestion().map_err(engine_error));
    let (mut state, mut logs, mut chunks) = (state?, logs?, chunks?);
    source(&mut |item| {
        let written = match *item {
            DumpItem::Value(key, value) => state.write(key, value),
            DumpItem::Log(log, ref stored) => logs.write(log_key(log), stored.encode()),
            DumpItem::Chunk(log, ref chunk) => {
                stored_entries(log, chunk.to_stored()).try_for_each(|(key, value)| chunks.write(key, value))
            }
        };
        written.map_err(engine_error)
    })?;
    [state, logs, chunks].into_iter().try_for_each(|files| files.finish().map_err(engine_error))?;
    trees.await_empty_level_zero()
}
