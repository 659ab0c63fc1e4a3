//! What a flowlet keeps for its keys: its timers, or its open windows. Each of the two has a [`StateId`], under which
//! are two sections.
//!
//! | Section | Key | A timer's value | A window's value |
//! |---|---|---|---|
//! | `t` | a time, a key | nothing; it is due at the time | its start and its accumulator's JSON; it ends at the time |
//! | `k` | a key | when it is due | the start and end of each of the key's sessions |
//!
//! Times are big-endian, with the sign bit flipped. No key names an instance, so rescaling moves nothing.

use std::ops::ControlFlow;

use bytes::Bytes;

use crate::model::error::{Error, Result};
use crate::storage::engine::store::{KeyRange, Snapshot};
use crate::storage::records::checkpoints::StateId;
use crate::storage::records::datasets::Garbage;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const BY_TIME: u8 = b't';
const BY_KEY: u8 = b'k';

pub fn time_bytes(time_ms: i64) -> [u8; 8] {
    (time_ms ^ i64::MIN).to_be_bytes()
}

/// The time at the beginning of some bytes, and the rest.
pub fn split_time(bytes: &[u8]) -> Result<(i64, &[u8])> {
    let (time, rest) = bytes.split_first_chunk().ok_or_else(|| Error::internal("a timer or a window is damaged"))?;
    Ok((i64::from_be_bytes(*time) ^ i64::MIN, rest))
}

/// The time and the key in a key of the section by time.
pub fn split_key(stored: &[u8]) -> Result<(i64, &[u8])> {
    split_time(stored.get(keys::CELLS_PREFIX_BYTES + 1..).unwrap_or_default())
}

pub fn new_id(txn: &mut Txn) -> Result<StateId> {
    txn.next_id().map(StateId)
}

/// Leaves all of the state's keys to the dataset cleaner.
pub fn discard(txn: &mut Txn, state: StateId) {
    let garbage = Garbage::State(state);
    txn.save(&keys::garbage(garbage), &garbage);
}

pub fn by_time(state: StateId, time_ms: i64, key: &[u8]) -> Vec<u8> {
    [keys::state(state).as_slice(), &[BY_TIME], &time_bytes(time_ms), key].concat()
}

pub fn by_key(state: StateId, key: &[u8]) -> Vec<u8> {
    [keys::state(state).as_slice(), &[BY_KEY], key].concat()
}

fn all_by_time(state: StateId) -> KeyRange {
    by_time(state, i64::MIN, b"")..by_time(state, i64::MAX, b"")
}

/// Counts the timers or windows, up to `limit`, and returns the count with the time of the first.
pub fn count_and_first(snapshot: &dyn Snapshot, state: StateId, limit: u64) -> Result<(u64, Option<i64>)> {
    let (mut count, mut first_ms) = (0, None);
    snapshot.scan(&all_by_time(state), &mut |key, _| {
        first_ms.get_or_insert(split_key(key)?.0);
        count += 1;
        Ok(if count < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    Ok((count, first_ms))
}

pub fn timer(txn: &mut Txn, state: StateId, key: &[u8]) -> Result<Option<i64>> {
    txn.get(&by_key(state, key))?.map(|time| split_time(&time).map(|(time_ms, _)| time_ms)).transpose()
}

/// Replaces the key's timer, or clears it.
pub fn set_timer(txn: &mut Txn, state: StateId, key: &[u8], time_ms: Option<i64>) -> Result<()> {
    let old_ms = timer(txn, state, key)?;
    if old_ms == time_ms {
        return Ok(());
    }
    old_ms.inspect(|old_ms| txn.delete(&by_time(state, *old_ms, key)));
    match time_ms {
        Some(time_ms) => {
            txn.put(&by_time(state, time_ms, key), Bytes::new());
            txn.put(&by_key(state, key), Bytes::copy_from_slice(&time_bytes(time_ms)));
        }
        None => txn.delete(&by_key(state, key)),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::model::clock::Clock;
    use crate::storage::engine::embedded::EmbeddedStore;
    use crate::storage::txn::database::Database;

    #[tokio::test]
    async fn counting_stops_at_its_limit() {
        let directory = tempfile::tempdir().unwrap();
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let database = Database::new(store, metrics::Histogram::noop());
        let set = database.transact(|txn| {
            let state = new_id(txn)?;
            (7..11_i64).try_for_each(|time_ms| set_timer(txn, state, &time_bytes(time_ms), Some(time_ms)))?;
            Ok(state)
        });
        let state = set.await.unwrap();
        let snapshot = database.store().snapshot();
        let found = [3, 4, 5].map(|limit| count_and_first(&*snapshot, state, limit).unwrap());
        assert_eq!(found, [(3, Some(7)), (4, Some(7)), (4, Some(7))]);
    }
}
