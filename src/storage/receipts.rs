//! The idempotency keys that streams remember. A receipt is written in the commit of its events, and is also listed
//! by its time, which is how it is found once it has expired.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use xxhash_rust::xxh3::Xxh3;

use super::chunk::Block;
use super::keys;
use super::store::LogId;
use super::txn::{Txn, decode};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};

const EXPIRED_PER_COMMIT: usize = 4096;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    log: LogId,
    key: String,
    time_ms: TimeMs,
    /// A hash of the events, with their keys and headers.
    content: Uuid,
}

impl Receipt {
    pub fn new(log: LogId, key: &str, blocks: &[Block], now_ms: TimeMs) -> Self {
        let mut hasher = Xxh3::new();
        blocks.iter().for_each(|block| hasher.update(&block.bytes));
        Self { log, key: key.to_owned(), time_ms: now_ms, content: Uuid::from_u128(hasher.digest128()) }
    }

    /// Returns false if the stream has these events already.
    pub fn issue(&self, txn: &mut Txn, ttl_ms: u64) -> Result<bool> {
        let path = keys::receipt(self.log, &self.key);
        match txn.load(&path)?.filter(|earlier| earlier.time_ms + ttl_ms > self.time_ms) {
            Some(earlier) if earlier.content == self.content => {
                // A database may show a commit that its standby lacks. The answer to a write vouches for all before it.
                txn.save(&path, &earlier);
                return Ok(false);
            }
            Some(_) => {
                return Err(Error::unrunnable(format!(
                    "the Idempotency-Key {} was used for other events; use a new key for each request",
                    quoted(&self.key)
                )));
            }
            None => {}
        }
        txn.save(&path, self);
        txn.save(&keys::receipts_at(self.time_ms).of_stream(self.log, &self.key), self);
        Ok(true)
    }
}

/// Deletes some receipts that were issued from `from_ms` up to `before_ms`. Returns the time of the next, if there is one.
pub fn expire_some(txn: &mut Txn, from_ms: TimeMs, before_ms: TimeMs) -> Result<Option<TimeMs>> {
    let (mut expired, mut next_ms) = (Vec::new(), None);
    txn.snapshot().scan(
        &(keys::receipts_at(from_ms).range().start..keys::all_receipts().range().end),
        &mut |key, value| {
            let receipt: Receipt = decode(key, value)?;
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
