//! The files that a source could not read. Each has an entry, which is written in the commit that rejects the file and
//! stays until a user dismisses it or a file of the same name is read. The entries are part of their connector's state,
//! and are deleted with it.

use std::ops::ControlFlow;

use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::storage::records::connectors::{RejectedFile, RejectedFileTotals};
use crate::storage::records::keys;
use crate::storage::txn::{Txn, decode};

/// The limit on the entries of one connector.
const ENTRIES_MAX: u64 = 10_000;
const ERROR_CHARS_MAX: usize = 2000;

pub fn totals(txn: &mut Txn, connector: Uuid) -> Result<RejectedFileTotals> {
    Ok(txn.load(&keys::rejected_totals(connector))?.unwrap_or_default())
}

/// Up to `count` entries whose ids are `newest` or lower, newest first.
pub fn list(txn: &mut Txn, connector: Uuid, newest: u64, count: usize) -> Result<Vec<RejectedFile>> {
    let range = keys::rejected_file(connector, newest).range().start..keys::rejected_files(connector).range().end;
    let mut files = Vec::new();
    txn.scan(range, &mut |key, value| {
        files.push(decode(key, value)?);
        Ok(if files.len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    Ok(files)
}

fn delete(txn: &mut Txn, connector: Uuid, file: &RejectedFile) {
    txn.delete(keys::rejected_file(connector, file.id).bytes());
    txn.delete(keys::rejection_of_name(connector, &file.name, file.id).bytes());
}

/// Returns the new entry's id.
pub fn add(txn: &mut Txn, connector: Uuid, name: &str, error: &str, now_ms: TimeMs) -> Result<u64> {
    let mut totals = totals(txn, connector)?;
    let id = totals.last_id + 1;
    // The oldest entry of a full list has an id of at most `id - ENTRIES_MAX`, so newer entries need not be read.
    if totals.listed >= ENTRIES_MAX
        && let Some(oldest) = list(txn, connector, id - ENTRIES_MAX, usize::MAX)?.last()
    {
        delete(txn, connector, oldest);
        (totals.listed, totals.dropped) = (totals.listed - 1, totals.dropped + 1);
    }
    let error = format!("{error:.ERROR_CHARS_MAX$}");
    let file = RejectedFile { id, name: name.to_owned(), error, time_ms: now_ms, moved_to: None };
    txn.save(&keys::rejected_file(connector, id), &file);
    txn.save(&keys::rejection_of_name(connector, name, id), &id);
    txn.save(
        &keys::rejected_totals(connector),
        &RejectedFileTotals { last_id: id, listed: totals.listed + 1, ..totals },
    );
    Ok(id)
}

/// Records the file's path in the error folder, unless its entry has been dismissed meanwhile.
pub fn record_move(txn: &mut Txn, connector: Uuid, id: u64, path: &str) -> Result<()> {
    let key = keys::rejected_file(connector, id);
    if let Some(file) = txn.load(&key)? {
        txn.save(&key, &RejectedFile { moved_to: Some(path.to_owned()), ..file });
    }
    Ok(())
}

fn remove(txn: &mut Txn, connector: Uuid, files: &[RejectedFile]) -> Result<u64> {
    if !files.is_empty() {
        files.iter().for_each(|file| delete(txn, connector, file));
        let totals = totals(txn, connector)?;
        let listed = totals.listed - files.len() as u64;
        let dropped = if listed == 0 { 0 } else { totals.dropped };
        txn.save(&keys::rejected_totals(connector), &RejectedFileTotals { listed, dropped, ..totals });
    }
    Ok(files.len() as u64)
}

/// Returns 1, or 0 if there is no such entry.
pub fn dismiss(txn: &mut Txn, connector: Uuid, id: u64) -> Result<u64> {
    let file = txn.load(&keys::rejected_file(connector, id))?;
    remove(txn, connector, file.as_slice())
}

/// Dismisses all entries whose ids are `newest` or lower, and returns how many.
pub fn dismiss_through(txn: &mut Txn, connector: Uuid, newest: u64) -> Result<u64> {
    let files = list(txn, connector, newest, usize::MAX)?;
    remove(txn, connector, &files)
}

fn named(txn: &mut Txn, connector: Uuid, name: &str) -> Result<Vec<RejectedFile>> {
    let ids = txn.load_all(&keys::rejections_of_name(connector, name))?;
    ids.into_iter().filter_map(|id| txn.load(&keys::rejected_file(connector, id)).transpose()).collect()
}

/// Removes the entries of a file that has now been read. The file may have come back from the error folder with the
/// suffix that it was given there.
pub fn dismiss_read(txn: &mut Txn, connector: Uuid, name: &str) -> Result<()> {
    let mut files = named(txn, connector, name)?;
    if let Some((original, _)) = name.rsplit_once('.').filter(|(_, ending)| ending.parse::<Uuid>().is_ok()) {
        let was_moved_to_name = |file: &RejectedFile| file.moved_to.as_ref().is_some_and(|path| path.ends_with(name));
        files.extend(named(txn, connector, original)?.into_iter().filter(was_moved_to_name));
    }
    remove(txn, connector, &files).map(drop)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::model::clock::Clock;
    use crate::storage::engine::embedded::EmbeddedStore;
    use crate::storage::engine::store::Store;

    #[test]
    fn a_full_list_drops_its_oldest_entry_and_counts_that() {
        let directory = tempfile::tempdir().unwrap();
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let (txn, connector) = (&mut Txn::new(store.snapshot(), true), Uuid::new_v4());
        let reject = |txn: &mut Txn, number: u64| add(txn, connector, &format!("{number}.csv"), "bad", 0).unwrap();
        let counts = |txn: &mut Txn| totals(txn, connector).map(|totals| (totals.listed, totals.dropped)).unwrap();
        (1..=10_000).for_each(|number| assert_eq!(reject(txn, number), number));
        assert_eq!(dismiss(txn, connector, 500), Ok(1));
        reject(txn, 10_001);
        assert_eq!(counts(txn), (10_000, 0));

        reject(txn, 10_002);
        assert_eq!(counts(txn), (10_000, 1));
        assert_eq!(list(txn, connector, 2, 10).unwrap().iter().map(|file| file.id).collect::<Vec<_>>(), [2]);
        assert_eq!(dismiss_through(txn, connector, u64::MAX), Ok(10_000));
        assert_eq!(counts(txn), (0, 0));
    }
}
