//! The task that deletes what no snapshot can read any more. Each node registers its oldest snapshot in the table of
//! readers. The node with the lowest id also moves the horizon up to the oldest snapshot of all, and deletes the
//! values, chunks and journal rows that lie before it.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, ConnectionSlot, SqlFailure};
use super::node::NodeState;
use crate::model::error::Result;

const PAUSE: Duration = Duration::from_secs(1);

/// A node that is silent for 30 seconds loses its snapshots.
const DELETE_SILENT_READERS: &str = "DELETE FROM flowstead_readers WHERE seen < now() - INTERVAL '30 seconds'";
const ADVANCE_HORIZON: &str = "UPDATE flowstead_marks SET value = GREATEST(value, (SELECT min(seq) FROM flowstead_readers))
    WHERE name = 'horizon' AND $1 = (SELECT min(id) FROM flowstead_readers WHERE seen > now() - INTERVAL '5 seconds') RETURNING value";
/// Each statement deletes a page of old rows, and returns whether the page was full.
const DELETE_PAGES: [&str; 2] = [
    "WITH gone AS (DELETE FROM flowstead_past p
        USING (SELECT lead, digest, died FROM flowstead_past WHERE died <= $1 ORDER BY died LIMIT 10000) AS old
        WHERE p.lead = old.lead AND p.digest = old.digest AND p.died = old.died RETURNING 1) SELECT count(*) >= 10000 FROM gone",
    "WITH gone AS (DELETE FROM flowstead_journal WHERE seq IN (SELECT seq FROM flowstead_journal WHERE seq < $1 ORDER BY seq LIMIT 1000)
        RETURNING 1) SELECT count(*) >= 1000 FROM gone",
];
const DUE_TRIMS: &str = "SELECT log, max(start) FROM flowstead_trims WHERE seq <= $1 GROUP BY log";
const DELETE_CHUNKS: &str = "WITH gone AS (DELETE FROM flowstead_heads WHERE log = $1 AND first IN
    (SELECT first FROM flowstead_heads WHERE log = $1 AND first < $2 AND next <= $2 ORDER BY first LIMIT 256) RETURNING first),
    pieces AS (DELETE FROM flowstead_pieces WHERE log = $1 AND first = ANY (ARRAY(SELECT first FROM gone)))
    SELECT count(*) >= 256 FROM gone";

pub async fn register_reader(node: &NodeState, connection: &Connection, reader_id: i64) -> Result<(), SqlFailure> {
    const REGISTER: &str = "INSERT INTO flowstead_readers (id, seq, seen) VALUES ($1, $2, now())
        ON CONFLICT (id) DO UPDATE SET seq = excluded.seq, seen = excluded.seen";
    connection.query(REGISTER, &[&reader_id, &node.journal.oldest_seq()]).await.map(drop)
}

pub async fn unregister_reader(connection: &Connection, reader_id: i64) -> Result<()> {
    Ok(connection.query("DELETE FROM flowstead_readers WHERE id = $1", &[&reader_id]).await.map(drop)?)
}

/// Returns whether there is more to delete.
async fn sweep(connection: &Connection, reader_id: i64) -> Result<bool, SqlFailure> {
    let Some(horizon) = connection.query(ADVANCE_HORIZON, &[&reader_id]).await?.first().map(|row| row.get::<_, i64>(0))
    else {
        return Ok(false);
    };
    connection.query(DELETE_SILENT_READERS, &[]).await?;
    let is_full = |rows: Vec<tokio_postgres::Row>| rows.first().is_some_and(|row| row.get(0));
    let mut has_more = false;
    for trim in connection.query(DUE_TRIMS, &[&horizon]).await? {
        has_more |= is_full(connection.query(DELETE_CHUNKS, &[&trim.get::<_, i64>(0), &trim.get::<_, i64>(1)]).await?);
    }
    if !has_more {
        connection.query("DELETE FROM flowstead_trims WHERE seq <= $1", &[&horizon]).await?;
    }
    for page in DELETE_PAGES {
        has_more |= is_full(connection.query(page, &[&horizon]).await?);
    }
    Ok(has_more)
}

pub async fn run(node: Arc<NodeState>, reader_id: i64) {
    let slot = ConnectionSlot::default();
    loop {
        let round = async {
            let connection = slot.get(&node.pool.factory).await?;
            register_reader(&node, &connection, reader_id).await?;
            sweep(&connection, reader_id).await
        };
        match round.await {
            Ok(true) => continue,
            Err(SqlFailure::Refused(error)) => tracing::warn!("old values are not being deleted: {error}"),
            Ok(false) | Err(_) => {}
        }
        tokio::time::sleep(PAUSE).await;
    }
}
