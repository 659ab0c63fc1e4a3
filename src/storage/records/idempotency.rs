//! What is remembered of a request with an idempotency key, so that a retry of it has no second effect.

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::storage::engine::chunk::Block;
use crate::storage::engine::store::LogId;

/// Takes the place of the stream's log in the record of a SQL statement. The ids of real logs begin at 1.
const STATEMENTS: LogId = LogId(0);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct IdempotencyRecord {
    pub(in crate::storage) log: LogId,
    pub(in crate::storage) key: String,
    pub(in crate::storage) time_ms: TimeMs,
    /// A hash of the events, with their keys, headers and chosen partition, or of the statement.
    pub(in crate::storage) content: Uuid,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::storage) inserted: Option<Inserted>,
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
        if let Some(partition) = blocks.first().and_then(|block| block.partition) {
            // No record begins with this byte.
            hasher.update(&[u8::MAX, partition as u8]);
        }
        Self { log, key: key.to_owned(), time_ms: now_ms, content: Uuid::from_u128(hasher.digest128()), inserted: None }
    }

    /// The record of a SQL statement. `owner` must have no line break.
    pub fn of_statement(owner: &str, key: &str, sql: &str, now_ms: TimeMs) -> Self {
        let content = Uuid::from_u128(xxh3_128(sql.as_bytes()));
        Self { log: STATEMENTS, key: format!("{owner}\n{key}"), time_ms: now_ms, content, inserted: None }
    }

    /// Whether this request has the same key as the earlier request. Fails if the key is the same but the content
    /// differs.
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
}
