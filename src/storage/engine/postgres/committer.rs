//! Group commit, in two round trips: one takes the lock and reads the journal, and one writes and commits.
//!
//! When the connection is lost during the second, the group may or may not have been committed. The next attempt takes
//! the lock, which waits for that transaction's end, and looks for the group's id in the journal before it repeats
//! anything. A group that it finds there is acknowledged only once the synchronous standbys have it too.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::mpsc;

use super::changes::{self, Change};
use super::commit_group::CommitGroup;
use super::connection::{Connection, ConnectionSlot, Parameters, SqlFailure};
use super::node::{NodeState, ROWS_SINCE};
use super::schema::{KeyColumns, random_id};
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::storage::engine::chunk::{Block, Chunk, StoredChunk};
use crate::storage::engine::commit_queue::{CommitRequest, GROUP_BYTES_MAX, GROUP_COMMITS_MAX};
use crate::storage::engine::store::{Commit, Committed, LogId, LogOp, Rejection, Write};

/// What each written key adds to a group's size, since the database spends more on a row than on its bytes.
const ROW_BYTES: usize = 256;
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a group is tried again, or its outcome is looked for.
const RETRY_TIME_MAX: Duration = Duration::from_secs(10);

const LOCK: &str = "UPDATE flowstead_marks SET value = value + 1 WHERE name = 'last commit' RETURNING value";
/// Ends the session of a frozen node that holds the lock. The database does so by itself only between statements.
const EVICT_FROZEN: &str = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE backend_xid = (SELECT xmax FROM flowstead_marks WHERE name = 'last commit')
    AND wait_event_type = 'Client' AND state_change < now() - INTERVAL '3 seconds'";
const KEEP_PAST_VALUES: &str = "INSERT INTO flowstead_past (lead, digest, died, rest, born, value)
    SELECT c.lead, c.digest, $3, c.rest, c.born, c.value
    FROM unnest($1::bytea[], $2::bytea[]) AS k (lead, digest) JOIN flowstead_cells c ON c.lead = k.lead AND c.digest = k.digest";
const DELETE: &str = "DELETE FROM flowstead_cells c USING unnest($1::bytea[], $2::bytea[]) AS k (lead, digest)
    WHERE c.lead = k.lead AND c.digest = k.digest";
pub const PUT: &str = "INSERT INTO flowstead_cells (lead, digest, rest, value, born)
    SELECT *, $5::bigint FROM unnest($1::bytea[], $2::bytea[], $3::bytea[], $4::bytea[])
    ON CONFLICT (lead, digest) DO UPDATE SET value = excluded.value, born = excluded.born";
pub const APPEND: &str = "INSERT INTO flowstead_heads (log, first, next, bytes)
    SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bytea[])";
pub const APPEND_PIECES: &str = "INSERT INTO flowstead_pieces (log, first, part, bytes)
    SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[], $4::bytea[])";
const TRIM: &str =
    "INSERT INTO flowstead_trims (log, start, seq) SELECT *, $3::bigint FROM unnest($1::bigint[], $2::bigint[])";
const JOURNAL: &str = "INSERT INTO flowstead_journal (seq, id, changes) VALUES ($1, $2, $3)";

type Answer = Result<Committed, Rejection>;

/// A group that was sent to the database, kept so that a retry can find out whether it was committed. If it was,
/// the answers hold, with the offsets in them.
struct SentGroup {
    seq: i64,
    id: i64,
    answers: Vec<Answer>,
}

fn weight_bytes(commit: &Commit) -> usize {
    let value_bytes = |write: &Write| if let Write::Put(value) = write { value.len() } else { 0 };
    let writes = commit.writes.iter().map(|(key, write)| ROW_BYTES + key.len() + value_bytes(write));
    let appends = commit.logs.iter().map(|(_, op)| match op {
        LogOp::Append { blocks, .. } => blocks.iter().map(Block::split_bytes_max).sum(),
        _ => 0,
    });
    writes.chain(appends).sum()
}

pub async fn run(node: Arc<NodeState>, clock: Clock, mut requests: mpsc::UnboundedReceiver<CommitRequest>) {
    let (committer, mut is_open) = (Committer { node, clock, slot: ConnectionSlot::for_journal() }, true);
    while is_open && let Some(CommitRequest::Commit(first, reply)) = requests.recv().await {
        let (mut bytes, mut commits, mut replies) = (weight_bytes(&first), vec![first], vec![reply]);
        while is_open && bytes < GROUP_BYTES_MAX && commits.len() < GROUP_COMMITS_MAX {
            match requests.try_recv() {
                Ok(CommitRequest::Commit(commit, reply)) => {
                    bytes += weight_bytes(commits.push_mut(commit));
                    replies.push(reply);
                }
                Ok(CommitRequest::Close) => is_open = false,
                Err(_) => break,
            }
        }
        let answers = committer.node.health.track_commit(committer.commit(&commits)).await;
        let answers = answers.unwrap_or_else(|error| vec![Err(error.into()); commits.len()]);
        drop(commits);
        replies.into_iter().zip(answers).for_each(|(reply, answer)| drop(reply.send(answer)));
    }
}

struct Committer {
    node: Arc<NodeState>,
    clock: Clock,
    slot: ConnectionSlot,
}

impl Committer {
    /// Commits a group, with retries, and returns the answer to each of its commits.
    async fn commit(&self, commits: &[Commit]) -> Result<Vec<Answer>> {
        self.node.health.check_reads()?;
        let (mut sent, mut first_failure, mut is_unsure) = (None, None, false);
        loop {
            let failure = match self.attempt(commits, &mut sent).await {
                Ok(answers) => return Ok(answers),
                Err(failure) => failure,
            };
            let (is_first, since) = (first_failure.is_none(), *first_failure.get_or_insert_with(Instant::now));
            is_unsure = sent.is_some() && (is_unsure || matches!(failure, SqlFailure::Lost(_)));
            match failure {
                SqlFailure::Transient(_) if since.elapsed() < RETRY_TIME_MAX => self.evict_frozen().await,
                SqlFailure::Lost(_) if is_first => {}
                SqlFailure::Lost(_) if is_unsure && since.elapsed() < RETRY_TIME_MAX => {
                    tokio::time::sleep(Duration::from_millis(100)).await
                }
                failure if is_unsure => {
                    return Err(Error::outage(format!("{}; the write may have been applied", Error::from(failure))));
                }
                failure => return Err(failure.into()),
            }
        }
    }

    /// Failure is ignored, since other databases that speak PostgreSQL's protocol may refuse the statement.
    async fn evict_frozen(&self) {
        if let Ok(connection) = self.node.pool.get().await {
            let _ = connection.query(EVICT_FROZEN, &[]).await;
        }
    }

    async fn attempt(&self, commits: &[Commit], sent: &mut Option<SentGroup>) -> Result<Vec<Answer>, SqlFailure> {
        let connection = self.slot.get(&self.node.pool.factory).await?;
        let transaction = async {
            let outcome = self.transact(&connection, commits, sent).await;
            if !matches!(outcome, Ok((_, true))) {
                // If this fails, the connection is closed, which has the same effect.
                let _ = connection.run("ROLLBACK").await;
            }
            outcome.map(|(answers, _)| answers)
        };
        connection.within(ATTEMPT_TIMEOUT, transaction).await
    }

    /// Begins a transaction, takes the lock, and brings the node up to the newest commit. Returns the next commit's
    /// number.
    async fn lock(&self, connection: &Connection) -> Result<i64, SqlFailure> {
        try_join_all(
            [LOCK, ROWS_SINCE, KEEP_PAST_VALUES, DELETE, PUT, APPEND, APPEND_PIECES, TRIM, JOURNAL]
                .map(|sql| connection.prepared(sql)),
        )
        .await?;
        let since = self.node.journal.version();
        let (parameters, none): (Parameters<'_>, Parameters<'_>) = (&[&since.seq], &[]);
        let ((), head, rows) = futures_util::future::try_join3(
            connection.run("BEGIN"),
            connection.send(LOCK, none),
            connection.send(ROWS_SINCE, parameters),
        )
        .await?;
        if self.node.apply_journal_rows(connection, &since, &rows).await? {
            self.node.catch_up(connection).await?;
        }
        let seq = head.first().map(|head| head.get(0)).filter(|seq| *seq == self.node.journal.version().seq + 1);
        seq.ok_or_else(|| SqlFailure::Transient(Error::outage("the store has taken its lock from this node")))
    }

    /// Checks and writes the group under the lock. Returns the answers, and whether the SQL transaction has ended.
    async fn transact(
        &self,
        connection: &Connection,
        commits: &[Commit],
        sent: &mut Option<SentGroup>,
    ) -> Result<(Vec<Answer>, bool), SqlFailure> {
        let seq = self.lock(connection).await?;
        if let Some(earlier) = sent.as_ref().filter(|earlier| earlier.seq < seq) {
            let found = connection.query("SELECT id FROM flowstead_journal WHERE seq = $1", &[&earlier.seq]).await?;
            let found = found
                .first()
                .ok_or_else(|| Error::outage("the store was away so long that the write's outcome is unknown"))?;
            if found.get::<_, i64>(0) == earlier.id {
                connection.run("ROLLBACK").await?;
                connection.await_standbys().await?;
                return Ok((earlier.answers.clone(), true));
            }
        }
        *sent = None;
        let mut group = CommitGroup::prepare(&self.node, connection, &self.node.journal.version(), commits).await?;
        let now_ms = self.clock.now_ms();
        let answers: Vec<_> = commits.iter().map(|commit| group.stage(commit, now_ms)).collect();
        group.finish();
        if group.values.is_empty() {
            return Ok((answers, false));
        }
        let id = sent.insert(SentGroup { seq, id: random_id(), answers: answers.clone() }).id;
        let ChunkRows { heads, pieces } = write_and_commit(connection, &group, seq, id).await?;
        for (log, first, _, bytes) in heads.into_rows() {
            self.node.journal.cache_chunk(log, Chunk::decode(first, bytes)?);
        }
        for (log, first, partition, bytes) in pieces.into_rows() {
            self.node.journal.cache_piece((log, first, partition as u8), bytes);
        }
        self.node.journal.apply(
            seq,
            id,
            group.values.into_iter().map(|(key, value)| (key, Change::To(value))).collect(),
        );
        Ok((answers, true))
    }
}

/// Rows of three numbers and some bytes, as arrays for `unnest`.
#[derive(Default)]
pub struct ChunkColumns {
    pub numbers: [Vec<i64>; 3],
    pub bytes: Vec<Vec<u8>>,
}

impl ChunkColumns {
    fn push(&mut self, numbers: [u64; 3], bytes: Vec<u8>) {
        self.numbers.iter_mut().zip(numbers).for_each(|(column, number)| column.push(number.cast_signed()));
        self.bytes.push(bytes);
    }

    fn into_rows(self) -> impl Iterator<Item = (LogId, u64, u64, Bytes)> {
        self.bytes.into_iter().enumerate().map(move |(row, bytes)| {
            let [log, first, third] = self.numbers.each_ref().map(|column| column[row].cast_unsigned());
            (LogId(log), first, third, bytes.into())
        })
    }
}

/// Chunks as the parameters of [`APPEND`] and [`APPEND_PIECES`].
#[derive(Default)]
pub struct ChunkRows {
    pub heads: ChunkColumns,
    pub pieces: ChunkColumns,
}

impl ChunkRows {
    pub fn push(&mut self, log: LogId, StoredChunk { offsets, head, pieces }: StoredChunk) {
        self.heads.push([log.0, offsets.start, offsets.end], head);
        for (partition, bytes) in pieces {
            self.pieces.push([log.0, offsets.start, partition.into()], bytes);
        }
    }
}

/// Sends the group's statements and the `COMMIT` in one round trip, and returns the new chunks.
async fn write_and_commit(
    connection: &Connection,
    group: &CommitGroup,
    seq: i64,
    id: i64,
) -> Result<ChunkRows, SqlFailure> {
    let keys =
        |is_put| KeyColumns::of(group.values.iter().filter(|(_, value)| value.is_some() == is_put).map(|(key, _)| key));
    let (put, deleted) = (keys(true), keys(false));
    let values: Vec<&[u8]> = group.values.values().filter_map(Option::as_deref).collect();
    let (mut chunks, mut trims) = (ChunkRows::default(), (Vec::new(), Vec::new()));
    for (log, staged) in &group.logs {
        staged.stored_chunks().for_each(|chunk| chunks.push(*log, chunk));
        trims.extend(staged.trimmed.then_some((log.0.cast_signed(), staged.stored.state.start.cast_signed())));
    }
    let (changes, [logs, firsts, nexts]) = (changes::encode(&group.values), &chunks.heads.numbers);
    let [piece_logs, piece_firsts, partitions] = &chunks.pieces.numbers;
    let statements: [(_, Parameters<'_>, usize); 8] = [
        (KEEP_PAST_VALUES, &[&put.leads, &put.digests, &seq], values.len()),
        (KEEP_PAST_VALUES, &[&deleted.leads, &deleted.digests, &seq], deleted.leads.len()),
        (PUT, &[&put.leads, &put.digests, &put.rests, &values, &seq], values.len()),
        (DELETE, &[&deleted.leads, &deleted.digests], deleted.leads.len()),
        (APPEND, &[logs, firsts, nexts, &chunks.heads.bytes], logs.len()),
        (APPEND_PIECES, &[piece_logs, piece_firsts, partitions, &chunks.pieces.bytes], piece_logs.len()),
        (TRIM, &[&trims.0, &trims.1, &seq], trims.0.len()),
        (JOURNAL, &[&seq, &id, &changes], 1),
    ];
    let mut writes = Vec::new();
    for (sql, parameters, rows) in statements {
        writes.extend((rows > 0).then(|| connection.send(sql, parameters)));
    }
    // After a statement that fails, the database takes the COMMIT for a ROLLBACK.
    futures_util::future::try_join(try_join_all(writes), connection.run("COMMIT")).await?;
    Ok(chunks)
}
