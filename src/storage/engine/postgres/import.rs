//! Fills an empty PostgreSQL store with the keys and logs of another store, unchanged. No node can open it until the
//! import has finished.

use std::sync::Arc;

use bytes::Bytes;
use tokio::runtime::Runtime;

use super::address::PostgresAddress;
use super::committer::{APPEND, APPEND_PIECES, ChunkRows, PUT};
use super::connection::{Connection, ConnectionFactory};
use super::runtime::{wait_for, with_runtime};
use super::schema::{self, FORMAT, KeyColumns};
use crate::model::error::{Error, Result};
use crate::storage::engine::chunk::Chunk;
use crate::storage::engine::commit_queue::closed;
use crate::storage::engine::staged_log::StoredLog;
use crate::storage::engine::store::{Key, LogId};

const PAGE_BYTES: usize = 4 << 20;
const ROW_BYTES: usize = 256;

pub struct Import {
    runtime: Option<Runtime>,
    connection: Arc<Connection>,
    values: Vec<(Key, Bytes)>,
    chunks: ChunkRows,
    size_bytes: usize,
}

impl Import {
    /// Discards what an earlier import has left unfinished.
    pub fn begin(address: &PostgresAddress) -> Result<Self> {
        const CLAIM: &str = "UPDATE flowstead_marks SET value = 0 WHERE name = 'format'
            AND (SELECT value FROM flowstead_marks WHERE name = 'last commit') = 0
            AND (value = 0 OR NOT EXISTS (SELECT 1 FROM flowstead_cells)) RETURNING value";
        let factory = ConnectionFactory::new(address);
        let claim = async move {
            let (connection, _) = schema::ensure(&factory, true).await?;
            if connection.query(CLAIM, &[]).await?.is_empty() {
                return Err(Error::conflict(
                    "it has data already; migrate into an empty database, before any node starts on it",
                ));
            }
            connection.run("TRUNCATE flowstead_cells, flowstead_heads, flowstead_pieces").await?;
            Ok(Arc::new(connection))
        };
        let (runtime, connection) = with_runtime(|runtime| wait_for(runtime, claim))?;
        Ok(Self { runtime: Some(runtime), connection, values: Vec::new(), chunks: ChunkRows::default(), size_bytes: 0 })
    }

    fn wait_for(&self, work: impl Future<Output = Result<()>> + Send + 'static) -> Result<()> {
        wait_for(self.runtime.as_ref().ok_or_else(closed)?.handle(), work)
    }

    fn count(&mut self, bytes: usize) -> Result<()> {
        self.size_bytes += ROW_BYTES + bytes;
        if self.size_bytes < PAGE_BYTES { Ok(()) } else { self.flush() }
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.values.push((key.into(), Bytes::copy_from_slice(value)));
        self.count(key.len() + value.len())
    }

    pub fn put_log(&mut self, log: LogId, stored: &StoredLog) -> Result<()> {
        self.put(&schema::log_key(log), &stored.encode())
    }

    pub fn put_chunk(&mut self, log: LogId, chunk: &Chunk) -> Result<()> {
        self.chunks.push(log, chunk.to_stored());
        self.count(chunk.size_bytes())
    }

    pub fn flush(&mut self) -> Result<()> {
        let (connection, pairs, chunks) =
            (self.connection.clone(), std::mem::take(&mut self.values), std::mem::take(&mut self.chunks));
        self.size_bytes = 0;
        self.wait_for(async move {
            let keys = KeyColumns::of(pairs.iter().map(|(key, _)| key).collect::<Vec<_>>());
            let values: Vec<&[u8]> = pairs.iter().map(|(_, value)| &**value).collect();
            connection.send(PUT, &[&keys.leads, &keys.digests, &keys.rests, &values, &0i64]).await?;
            for (sql, columns) in [(APPEND, &chunks.heads), (APPEND_PIECES, &chunks.pieces)] {
                let [logs, firsts, thirds] = &columns.numbers;
                connection.send(sql, &[logs, firsts, thirds, &columns.bytes]).await?;
            }
            Ok(())
        })
    }

    /// Lets nodes open the store.
    pub fn finish(self) -> Result<()> {
        let connection = self.connection.clone();
        self.wait_for(async move {
            Ok(connection
                .query("UPDATE flowstead_marks SET value = $1 WHERE name = 'format'", &[&FORMAT])
                .await
                .map(drop)?)
        })
    }
}

impl Drop for Import {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
