//! The idempotency keys of appends and of SQL inserts. An [`IdempotencyRecord`] is written in the same commit as its
//! events or rows. It is also stored under its time, which is how it is found once it has expired.

use std::ops::ControlFlow;

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::storage::records::idempotency::{IdempotencyRecord, Inserted};
use crate::storage::records::keys;
use crate::storage::txn::{Txn, decode};

const EXPIRED_PER_COMMIT: usize = 4096;

/// The stored, unexpired record with the same key. Fails if that key was used for other content.
fn load_earlier(txn: &mut Txn, record: &IdempotencyRecord, ttl_ms: u64) -> Result<Option<IdempotencyRecord>> {
    let path = keys::idempotency_record(record.log, &record.key);
    let Some(earlier) = txn.load(&path)?.filter(|earlier| earlier.time_ms + ttl_ms > record.time_ms) else {
        return Ok(None);
    };
    record.repeats(&earlier)?;
    // The record is written again, because a database may show a commit that its standby lacks. The answer to a write
    // vouches for all commits before it.
    txn.save(&path, &earlier);
    Ok(Some(earlier))
}

fn save(txn: &mut Txn, record: &IdempotencyRecord) {
    txn.save(&keys::idempotency_record(record.log, &record.key), record);
    txn.save(&keys::idempotency_records_at(record.time_ms).of_stream(record.log, &record.key), record);
}

/// What an earlier submission of the statement has committed.
pub fn inserted_before(txn: &mut Txn, record: &IdempotencyRecord, ttl_ms: u64) -> Result<Option<Inserted>> {
    Ok(load_earlier(txn, record, ttl_ms)?.and_then(|earlier| earlier.inserted))
}

pub fn save_inserted(txn: &mut Txn, record: &IdempotencyRecord, inserted: Inserted, now_ms: TimeMs) {
    save(txn, &IdempotencyRecord { time_ms: now_ms, inserted: Some(inserted), ..record.clone() });
}

/// Saves the record of an append. Returns false if the stream has these events already.
pub fn save_if_new(txn: &mut Txn, record: &IdempotencyRecord, ttl_ms: u64) -> Result<bool> {
    if load_earlier(txn, record, ttl_ms)?.is_some() {
        return Ok(false);
    }
    save(txn, record);
    Ok(true)
}

/// Deletes some of the records that were saved from `from_ms` up to `before_ms`. Returns the time of the next record,
/// if there is one.
pub fn expire_some(txn: &mut Txn, from_ms: TimeMs, before_ms: TimeMs) -> Result<Option<TimeMs>> {
    let (mut expired, mut next_ms) = (Vec::new(), None);
    txn.snapshot().scan(
        &(keys::idempotency_records_at(from_ms).range().start..keys::all_idempotency_records().range().end),
        &mut |key, value| {
            let record: IdempotencyRecord = decode(key, value)?;
            if record.time_ms >= before_ms || expired.len() == EXPIRED_PER_COMMIT {
                next_ms = Some(record.time_ms);
                return Ok(ControlFlow::Break(()));
            }
            expired.push((key.to_vec(), record));
            Ok(ControlFlow::Continue(()))
        },
    )?;
    for (key, record) in expired {
        txn.delete(&key);
        let path = keys::idempotency_record(record.log, &record.key);
        if txn.load(&path)? == Some(record) {
            txn.delete(path.bytes());
        }
    }
    Ok(next_ms)
}
