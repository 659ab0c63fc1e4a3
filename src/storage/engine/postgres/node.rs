//! What the tasks and snapshots of one node have in common, and how the node reads new commits from the journal table.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio_postgres::Row;

use super::changes;
use super::connection::{Connection, Pool, SqlFailure};
use super::health::Health;
use super::journal::{Journal, SnapshotVersion};
use crate::model::error::Error;

/// The `LIMIT` of [`ROWS_SINCE`].
const PAGE_ROWS: usize = 32;

/// A page of the journal from commit `$1` on. The first row must be the one that the node has read last.
pub const ROWS_SINCE: &str = "SELECT seq, id, CASE WHEN seq = $1 THEN ''::bytea ELSE changes END
    FROM flowstead_journal WHERE seq >= $1 ORDER BY seq LIMIT 32";

pub struct NodeState {
    pub pool: Pool,
    pub journal: Journal,
    pub health: Health,
    pub runtime: Handle,
}

impl NodeState {
    /// Applies the rows that [`ROWS_SINCE`] returned for the version `since`. Returns whether there may be more.
    pub async fn apply_journal_rows(
        &self,
        connection: &Connection,
        since: &Arc<SnapshotVersion>,
        rows: &[Row],
    ) -> Result<bool, SqlFailure> {
        if rows.first().is_none_or(|first| (first.get(0), first.get(1)) != (since.seq, since.id)) {
            // The node is new, or was away for longer than the journal is kept, or the database has lost commits.
            let last = connection.query("SELECT seq, id FROM flowstead_journal ORDER BY seq DESC LIMIT 1", &[]).await?;
            let last = last.first().ok_or_else(|| Error::internal("the store's journal is empty"))?;
            // The journal ends before the node's commit, or has another under its number.
            let has_lost_commits = last.get::<_, i64>(0) < since.seq
                || rows.first().is_some_and(|first| first.get::<_, i64>(0) == since.seq);
            if has_lost_commits {
                tracing::error!(
                    "the database has lost commits that this node had seen, as after a restore or a failover to an \
                     asynchronous standby; the node goes on from what is left"
                );
            }
            self.journal.reset_to(since, last.get(0), last.get(1));
            return Ok(true);
        }
        for row in &rows[1..] {
            self.journal.apply(row.get(0), row.get(1), changes::decode(row.get(2))?);
        }
        Ok(rows.len() == PAGE_ROWS)
    }

    /// Reads the journal to its end. Returns whether there was any new commit.
    pub async fn catch_up(&self, connection: &Connection) -> Result<bool, SqlFailure> {
        let mut has_found = false;
        loop {
            let since = self.journal.version();
            let rows = connection.query(ROWS_SINCE, &[&since.seq]).await?;
            has_found |= rows.len() > 1;
            if !self.apply_journal_rows(connection, &since, &rows).await? {
                return Ok(has_found);
            }
        }
    }
}
