//! The tables. This file is part of the storage format.
//!
//! | `flowstead_…` | Holds |
//! |---|---|
//! | `marks` | the three numbers `format`, `head` and `horizon` |
//! | `cells` | each key's value, and the commit in which it was `born` |
//! | `past` | values that were replaced or deleted, and the commit in which each `died` |
//! | `chunks` | the chunks of logs, with the offsets `first..next` |
//! | `trims` | chunks to delete once the horizon has passed a commit |
//! | `journal` | what each commit [changed](super::changes), under a random id |
//! | `readers` | each node's oldest snapshot |
//!
//! The `format` is 0 during a migration. The `head` is the number of the last commit, and its row is the commit lock.
//! The `horizon` is the oldest snapshot that can be read.
//!
//! An index can't hold a long key, so a key is split into its `lead` and the `rest`, and is indexed by the lead and the
//! rest's `digest`. A log's state is a row of `cells`, under [`log_key`].

use aws_lc_rs::digest::{SHA256, digest};

use super::connection::{Connection, ConnectionFactory, SqlFailure};
use crate::model::error::{Error, Result};
use crate::storage::engine::store::{Key, LogId};

pub const FORMAT: i64 = 1;
const LEAD_BYTES: usize = 1024;
/// The first byte of the keys that hold logs' states. No other key begins with it.
pub const LOG_TAG: u8 = 0xff;

const TABLES: [&str; 9] = [
    "CREATE TABLE IF NOT EXISTS flowstead_cells (lead BYTEA, digest BYTEA, rest BYTEA NOT NULL, born BIGINT NOT NULL,
        value BYTEA NOT NULL, PRIMARY KEY (lead, digest))",
    "CREATE TABLE IF NOT EXISTS flowstead_past (lead BYTEA, digest BYTEA, died BIGINT, rest BYTEA NOT NULL, born BIGINT NOT NULL,
        value BYTEA NOT NULL, PRIMARY KEY (lead, digest, died))",
    "CREATE INDEX IF NOT EXISTS flowstead_past_died ON flowstead_past (died ASC)",
    "CREATE TABLE IF NOT EXISTS flowstead_chunks (log BIGINT, first BIGINT, next BIGINT NOT NULL, bytes BYTEA NOT NULL,
        PRIMARY KEY (log, first))",
    "CREATE TABLE IF NOT EXISTS flowstead_trims (seq BIGINT, log BIGINT, start BIGINT NOT NULL, PRIMARY KEY (seq, log))",
    "CREATE TABLE IF NOT EXISTS flowstead_journal (seq BIGINT PRIMARY KEY, id BIGINT NOT NULL, changes BYTEA NOT NULL)",
    "CREATE TABLE IF NOT EXISTS flowstead_readers (id BIGINT PRIMARY KEY, seq BIGINT NOT NULL, seen TIMESTAMPTZ NOT NULL)",
    "CREATE TABLE IF NOT EXISTS flowstead_marks (name TEXT PRIMARY KEY, value BIGINT NOT NULL)",
    "INSERT INTO flowstead_journal VALUES (0, 0, '') ON CONFLICT DO NOTHING",
];

/// Statements that turn PostgreSQL's compression off, which would cost more time than it saves in writing. Other
/// databases that speak this protocol may refuse them.
const OPTIONAL_STATEMENTS: [&str; 2] = [
    "ALTER TABLE flowstead_chunks ALTER bytes SET STORAGE EXTERNAL",
    "ALTER TABLE flowstead_journal ALTER changes SET STORAGE EXTERNAL",
];

/// `None` if there are no tables yet.
async fn format(connection: &Connection) -> Result<Option<i64>, SqlFailure> {
    match connection.client.query_opt("SELECT value FROM flowstead_marks WHERE name = 'format'", &[]).await {
        Err(error) if error.code() == Some(&tokio_postgres::error::SqlState::UNDEFINED_TABLE) => Ok(None),
        row => Ok(row?.map(|row| row.get(0))),
    }
}

async fn create(connection: &Connection) -> Result<(), SqlFailure> {
    for statement in TABLES {
        connection.run(statement).await?;
    }
    for statement in OPTIONAL_STATEMENTS {
        let _ = connection.run(statement).await;
    }
    let marks = format!(
        "INSERT INTO flowstead_marks VALUES ('head', 0), ('horizon', 0), ('format', {FORMAT}) ON CONFLICT DO NOTHING"
    );
    connection.run(&marks).await
}

/// Creates the tables if they are missing. Returns a connection, and the store's format.
pub async fn ensure(factory: &ConnectionFactory) -> Result<(Connection, i64)> {
    const TRIES: u32 = 10;
    let (connection, mut tries) = (factory.open().await?, 0);
    loop {
        match format(&connection).await? {
            Some(format @ 0..=FORMAT) => return Ok((connection, format)),
            Some(format) => {
                return Err(Error::conflict(format!(
                    "it has format {format}, newer than this Flowstead's format {FORMAT}; upgrade Flowstead"
                )));
            }
            None => tries += 1,
        }
        // Nodes that start together get in each other's way.
        match create(&connection).await {
            Err(failure) if tries == TRIES => return Err(failure.into()),
            Err(_) => tokio::time::sleep(std::time::Duration::from_millis(50)).await,
            Ok(()) => {}
        }
    }
}

/// An id for a row of the journal or of the readers.
pub fn random_id() -> i64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    (high ^ low).cast_signed()
}

pub fn log_key(log: LogId) -> Key {
    [&[LOG_TAG], log.0.to_be_bytes().as_slice()].concat().as_slice().into()
}

pub fn lead(key: &[u8]) -> &[u8] {
    &key[..key.len().min(LEAD_BYTES)]
}

/// Keys as arrays for `unnest`.
#[derive(Default)]
pub struct KeyColumns<'a> {
    pub leads: Vec<&'a [u8]>,
    pub digests: Vec<Vec<u8>>,
    pub rests: Vec<&'a [u8]>,
}

impl<'a> KeyColumns<'a> {
    pub fn of(keys: impl IntoIterator<Item = &'a Key>) -> Self {
        let mut columns = Self::default();
        for (lead, rest) in keys.into_iter().map(|key| key.split_at(key.len().min(LEAD_BYTES))) {
            columns.digests.push(if rest.is_empty() { Vec::new() } else { digest(&SHA256, rest).as_ref().to_vec() });
            columns.leads.push(lead);
            columns.rests.push(rest);
        }
        columns
    }
}
