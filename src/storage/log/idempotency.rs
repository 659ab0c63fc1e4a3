//! The idempotency keys of appends and of SQL inserts. A receipt is written in the commit of its events or rows, and is
//! also listed by its time, which is how it is found once it has expired.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::storage::engine::chunk::Block;
use crate::storage::engine::store::LogId;
use crate::storage::records::keys;
use crate::storage::txn::{Txn, decode};

const EXPIRED_PER_COMMIT: usize = 4096;
/// Stands for the stream in the receipt of a statement. The ids of logs begin at 1.
const STATEMENTS: LogId = LogId(0);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct IdempotencyRecord {
    log: LogId,
    key: String,
    time_ms: TimeMs,
    /// A hash of the events, with their keys and headers, or of the statement.
    content: Uuid,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    inserted: Option<Inserted>,
}

/// The outcome of an `INSERT` that has committed.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Inserted {
    pub handle: Uuid,
    pub rows: u64,
}

impl IdempotencyRecord {
    pub fn new(log: LogId, key: &str, blocks: &[Block], now_ms: TimeMs) -> Self {
        let mut hasher = Xxh3::new();
        blocks.iter().for_each(|block| hasher.update(&block.bytes));
        Self { log, key: key.to_owned(), time_ms: now_ms, content: Uuid::from_u128(hasher.digest128()), inserted: None }
    }

    /// `owner` has no line break.
    pub fn of_statement(owner: &str, key: &str, sql: &str, now_ms: TimeMs) -> Self {
        let content = Uuid::from_u128(xxh3_128(sql.as_bytes()));
        Self { log: STATEMENTS, key: format!("{owner}\n{key}"), time_ms: now_ms, content, inserted: None }
    }

    /// Whether it has the key of the earlier one. Fails if it has, but for something else.
    pub fn repeats(&self, earlier: &Self) -> Result<bool> {
        let has_key = (self.log, &self.key) == (earlier.log, &earlier.key);
        if !has_key || self.content == earlier.content {
            return Ok(has_key);
        }
        let (key, other) = match self.key.split_once('\n').filter(|_| self.log == STATEMENTS) {
            Some((_, key)) => (key, "another statement"),
            None => (self.key.as_str(), "other events"),
        };
        Err(Error::unrunnable(format!(
            "the Idempotency-Key {} was used for {other}; use a new key for each request",
            quoted(key)
        )))
    }

    /// The stored one that it repeats.
    fn earlier(&self, txn: &mut Txn, ttl_ms: u64) -> Result<Option<Self>> {
        let path = keys::receipt(self.log, &self.key);
        let Some(earlier) = txn.load(&path)?.filter(|earlier| earlier.time_ms + ttl_ms > self.time_ms) else {
            return Ok(None);
        };
        self.repeats(&earlier)?;
        // A database may show a commit that its standby lacks. The answer to a write vouches for all before it.
        txn.save(&path, &earlier);
        Ok(Some(earlier))
    }

    fn save(&self, txn: &mut Txn) {
        txn.save(&keys::receipt(self.log, &self.key), self);
        txn.save(&keys::idempotency_records_at(self.time_ms).of_stream(self.log, &self.key), self);
    }

    /// What an earlier submission of the statement has committed.
    pub fn inserted_before(&self, txn: &mut Txn, ttl_ms: u64) -> Result<Option<Inserted>> {
        Ok(self.earlier(txn, ttl_ms)?.and_then(|earlier| earlier.inserted))
    }

    pub fn note_inserted(&self, txn: &mut Txn, inserted: Inserted, now_ms: TimeMs) {
        Self { time_ms: now_ms, inserted: Some(inserted), ..self.clone() }.save(txn);
    }

    /// Returns false if the stream has these events already.
    pub fn issue(&self, txn: &mut Txn, ttl_ms: u64) -> Result<bool> {
        if self.earlier(txn, ttl_ms)?.is_some() {
            return Ok(false);
        }
        self.save(txn);
        Ok(true)
    }
}

/// Deletes some receipts that were issued from `from_ms` up to `before_ms`. Returns the time of the next, if there is one.
pub fn expire_some(txn: &mut Txn, from_ms: TimeMs, before_ms: TimeMs) -> Result<Option<TimeMs>> {
    let (mut expired, mut next_ms) = (Vec::new(), None);
    txn.snapshot().scan(
        &(keys::idempotency_records_at(from_ms).range().start..keys::all_idempotency_records().range().end),
        &mut |key, value| {
            let receipt: IdempotencyRecord = decode(key, value)?;
            if receipt.time_ms >= before_ms || expired.len() == EXPIRED_PER_COMMIT {
                next_ms = Some(receipt.time_ms);
                return Ok(ControlFlow::Break(()));
            }
            expired.push((key.to_vec(), receipt));
            Ok(ControlFlow::Continue(()))
        },
    )?;
    for (key, receipt) in expired {
        txn.delete(&key);
        let path = keys::receipt(receipt.log, &receipt.key);
        if txn.load(&path)? == Some(receipt) {
            txn.delete(path.bytes());
        }
    }
    Ok(next_ms)
}
