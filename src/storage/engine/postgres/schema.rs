//! The tables. This file is part of the storage format.
//!
//! | `flowstead_…` | Holds |
//! |---|---|
//! | `marks` | the three numbers `format`, `last commit` and `horizon` |
//! | `cells` | each key's value, and the commit in which it was `born` |
//! | `past` | values that were replaced or deleted, and the commit in which each `died` |
//! | `heads` | the heads of logs' chunks, with the offsets `first..next` |
//! | `pieces` | the pieces of split chunks, each of the partition `part` |
//! | `trims` | chunks to delete once the horizon has passed a commit |
//! | `journal` | what each commit [changed](super::changes), under a random id |
//! | `readers` | each node's oldest snapshot |
//!
//! The `format` is 0 during a migration. The row of the `last commit` has its number, and is the commit lock.
//! The `horizon` is the oldest snapshot that can be read.
//!
//! An index can't hold a long key, so a key is split into its `lead` and the `rest`, and is indexed by the lead and the
//! rest's `digest`. A log's state is a row of `cells`, under [`log_key`].

use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};

use super::connection::{Connection, ConnectionFactory, SqlFailure};
use crate::model::error::{Error, Result};
use crate::storage::engine::store::{Key, LogId};

pub const FORMAT: i64 = 2;
const LEAD_BYTES: usize = 1024;
/// The first byte of the keys that hold logs' states. No other key begins with it.
pub const LOG_TAG: u8 = 0xff;

const PIECES: &str = "CREATE TABLE IF NOT EXISTS flowstead_pieces (log BIGINT, first BIGINT, part BIGINT,
    bytes BYTEA NOT NULL, PRIMARY KEY (log, first, part))";

const TABLES: [&str; 10] = [
    PIECES,
    "CREATE TABLE IF NOT EXISTS flowstead_cells (lead BYTEA, digest BYTEA, rest BYTEA NOT NULL, born BIGINT NOT NULL,
        value BYTEA NOT NULL, PRIMARY KEY (lead, digest))",
    "CREATE TABLE IF NOT EXISTS flowstead_past (lead BYTEA, digest BYTEA, died BIGINT, rest BYTEA NOT NULL, born BIGINT NOT NULL,
        value BYTEA NOT NULL, PRIMARY KEY (lead, digest, died))",
    "CREATE INDEX IF NOT EXISTS flowstead_past_died ON flowstead_past (died ASC)",
    "CREATE TABLE IF NOT EXISTS flowstead_heads (log BIGINT, first BIGINT, next BIGINT NOT NULL, bytes BYTEA NOT NULL,
        PRIMARY KEY (log, first))",
    "CREATE TABLE IF NOT EXISTS flowstead_trims (seq BIGINT, log BIGINT, start BIGINT NOT NULL, PRIMARY KEY (seq, log))",
    "CREATE TABLE IF NOT EXISTS flowstead_journal (seq BIGINT PRIMARY KEY, id BIGINT NOT NULL, changes BYTEA NOT NULL)",
    "CREATE TABLE IF NOT EXISTS flowstead_readers (id BIGINT PRIMARY KEY, seq BIGINT NOT NULL, seen TIMESTAMPTZ NOT NULL)",
    "CREATE TABLE IF NOT EXISTS flowstead_marks (name TEXT PRIMARY KEY, value BIGINT NOT NULL)",
    "INSERT INTO flowstead_journal VALUES (0, 0, '') ON CONFLICT DO NOTHING",
];

/// Statements that turn PostgreSQL's compression off, which would cost more time than it saves in writing. Other
/// databases that speak this protocol may refuse them.
const OPTIONAL_STATEMENTS: [&str; 3] = [
    UNCOMPRESSED_PIECES,
    "ALTER TABLE flowstead_heads ALTER bytes SET STORAGE EXTERNAL",
    "ALTER TABLE flowstead_journal ALTER changes SET STORAGE EXTERNAL",
];

const UNCOMPRESSED_PIECES: &str = "ALTER TABLE flowstead_pieces ALTER bytes SET STORAGE EXTERNAL";

/// How long an upgrade waits for the nodes of an earlier release to be gone. A node that was killed counts as running
/// for 5 seconds.
const UPGRADE_WAIT_MAX: Duration = Duration::from_secs(8);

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
        "INSERT INTO flowstead_marks VALUES ('last commit', 0), ('horizon', 0), ('format', {FORMAT}) ON CONFLICT DO NOTHING"
    );
    connection.run(&marks).await
}

/// Brings the tables from format 1 to format 2, unless a node still runs on them. Returns whether they have it now.
///
/// A node of format 1 checks the format only when it starts, so one that was frozen or cut off meanwhile must be fenced.
/// It would forget a log's partitions when it appends, so its commit lock, the row `head`, is renamed. It would take a
/// split chunk for damage, and sweep a head without its pieces, so its table of chunks is renamed too.
async fn upgrade(connection: &Connection) -> Result<bool, SqlFailure> {
    const RUNNING: &str = "SELECT 1 FROM flowstead_readers WHERE seen > now() - INTERVAL '5 seconds'";
    const FENCE: &str = "UPDATE flowstead_marks SET name = 'last commit' WHERE name = 'head';
        ALTER TABLE flowstead_chunks RENAME TO flowstead_heads";
    if connection.query("SELECT 1 FROM flowstead_marks WHERE name = 'head'", &[]).await?.is_empty() {
        // Another node has just upgraded them, or a migration has made them.
        return Ok(true);
    }
    if !connection.query(RUNNING, &[]).await?.is_empty() {
        return Ok(false);
    }
    // Statements that are sent as one are one transaction.
    let mark = "UPDATE flowstead_marks SET value = 2 WHERE name = 'format' AND value = 1";
    connection.run(&format!("{FENCE}; {PIECES}; {mark}")).await?;
    let _ = connection.run(UNCOMPRESSED_PIECES).await;
    Ok(true)
}

/// Creates the tables if they are missing, and upgrades those of an earlier format. Returns a connection, and the
/// store's format, which is [`FORMAT`] or 0. The tables of an unfinished migration are upgraded only for a new import,
/// since an earlier release may still be filling them.
pub async fn ensure(factory: &ConnectionFactory, is_importing: bool) -> Result<(Connection, i64)> {
    const TRIES: u32 = 10;
    let (connection, mut tries, began) = (factory.open().await?, 0, Instant::now());
    loop {
        let step = match format(&connection).await? {
            Some(FORMAT) => return Ok((connection, FORMAT)),
            Some(0) if !is_importing => return Ok((connection, 0)),
            Some(earlier @ 0..FORMAT) => match upgrade(&connection).await {
                Ok(true) if earlier == 0 => return Ok((connection, 0)),
                Ok(false) if began.elapsed() > UPGRADE_WAIT_MAX => {
                    return Err(Error::conflict(format!(
                        "nodes of an earlier Flowstead run on it; stop them all, so that it can get format {FORMAT}"
                    )));
                }
                Ok(false) => {
                    tokio::time::sleep(Duration::from_millis(250)).await;
                    continue;
                }
                outcome => outcome.map(drop),
            },
            Some(format) => {
                return Err(Error::conflict(format!(
                    "it has format {format}, newer than this Flowstead's format {FORMAT}; upgrade Flowstead"
                )));
            }
            None => create(&connection).await,
        };
        // Nodes that start together get in each other's way.
        tries += 1;
        match step {
            Err(failure) if tries >= TRIES => return Err(failure.into()),
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            Ok(()) if tries > TRIES => return Err(Error::internal("its table flowstead_marks is damaged")),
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
