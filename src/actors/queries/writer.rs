//! Makes an `INSERT` into a dataset that is no SQL table atomic. A small one is one transaction; a large one is staged,
//! and published by one commit.

use std::sync::Arc;

use super::pool::QueryPool;
use crate::actors::off_thread;
use crate::model::error::Result;
use crate::model::lineage::{Run, RunActivity};
use crate::sql::insert::Insert;
use crate::storage::job::staging::{Stager, Staging, StagingAttempts};
use crate::storage::lineage;
use crate::storage::log::idempotency;
use crate::storage::records::idempotency::{IdempotencyRecord, Inserted};

const UNSTAGED_BYTES_MAX: usize = 128 << 10;

pub struct InsertWriter {
    pool: Arc<QueryPool>,
    /// The run for lineage, whose id is the query's handle. It is recorded only if the insert commits.
    run: Run,
    activity: RunActivity,
    insert: Arc<Insert>,
    unstaged: Vec<u8>,
    staging: Option<Staging>,
}

impl InsertWriter {
    pub fn new(pool: Arc<QueryPool>, run: Run, activity: RunActivity, insert: Insert) -> Self {
        Self { pool, run, activity, insert: Arc::new(insert), unstaged: Vec::new(), staging: None }
    }

    pub async fn add(&mut self, rows: Vec<u8>) -> Result<()> {
        self.unstaged.extend(rows);
        let QueryPool { database, clock, .. } = &*self.pool;
        let staging = match &self.staging {
            Some(staging) => staging,
            None if self.unstaged.len() <= UNSTAGED_BYTES_MAX => return Ok(()),
            None => {
                let open = async || {
                    Staging::open(
                        database,
                        Stager::Query(self.run.id.id, self.insert.dataset.clone()),
                        0,
                        clock.now_ms(),
                    )
                };
                self.staging.insert(database.once_folded(open).await?)
            }
        };
        let (rows, mut attempts) = (Arc::new(std::mem::take(&mut self.unstaged)), StagingAttempts::default());
        loop {
            let (mut txn, insert, rows, now_ms) =
                (staging.begin(&attempts), self.insert.clone(), rows.clone(), staging.now_ms);
            let txn = off_thread(move || insert.write(&mut txn, &rows, now_ms).map(|()| txn)).await?;
            if staging.commit(txn, &mut attempts).await?.is_some() {
                return Ok(());
            }
        }
    }

    /// Returns the number of rows: `rows`, or that of an earlier submission with the same idempotency key, in which
    /// case nothing is written. Returns `None`, having done nothing, while the dataset has other staged writes to fold.
    pub async fn commit(&self, rows: u64, idempotency_record: Option<&IdempotencyRecord>) -> Result<Option<u64>> {
        let QueryPool { database, clock, settings, .. } = &*self.pool;
        let commit = database.transact(|txn| {
            if let Some(idempotency_record) = idempotency_record
                && let Some(earlier) =
                    idempotency::inserted_before(txn, idempotency_record, settings.idempotency_ttl_ms)?
            {
                return Ok(Some(earlier.rows));
            }
            let now_ms = clock.now_ms();
            let is_written = match &self.staging {
                Some(staging) => staging.publish(txn, now_ms)?,
                None => self.insert.write(txn, &self.unstaged, now_ms).map(|()| true)?,
            };
            if is_written && settings.lineage {
                lineage::record_completed(txn, &self.run, &self.activity, now_ms)?;
            }
            if let Some(idempotency_record) = idempotency_record.filter(|_| is_written) {
                idempotency::save_inserted(txn, idempotency_record, Inserted { handle: self.run.id.id, rows }, now_ms);
            }
            Ok(is_written.then_some(rows))
        });
        commit.await
    }
}
