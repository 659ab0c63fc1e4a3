//! A query's rows, each a JSON array on a line. All but the smallest results are in a file without a name.

use std::io::{self, BufRead, BufReader, Seek, SeekFrom, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tempfile::SpooledTempFile;

use super::pool::QueryPool;
use crate::model::error::{Error, Result};
use crate::sql::worker_protocol::ResultColumn;

const IN_MEMORY_BYTES_MAX: usize = 32 << 10;
/// A batch ends at the first row after this much.
const BATCH_BYTES: usize = 4 << 20;

pub struct Results {
    pub columns: Vec<ResultColumn>,
    file: Mutex<SpooledTempFile>,
    size_bytes: AtomicU64,
    /// The total size of all queries' results, and its limit.
    shared_bytes: (Arc<AtomicU64>, u64),
}

fn disk_failed(error: io::Error) -> Error {
    Error::unavailable(format!("the file for the query's results failed: {error}"))
}

impl Results {
    pub(super) fn new(pool: &QueryPool, columns: Vec<ResultColumn>) -> Self {
        let settings = &pool.settings;
        let file = Mutex::new(tempfile::spooled_tempfile_in(IN_MEMORY_BYTES_MAX, &settings.data_dir));
        Self {
            columns,
            file,
            size_bytes: 0.into(),
            shared_bytes: (pool.result_bytes.clone(), settings.query_results_bytes_max),
        }
    }

    pub(super) fn append(&self, rows: &[u8]) -> Result<()> {
        let ((shared, limit), size) = (&self.shared_bytes, rows.len() as u64);
        self.size_bytes.fetch_add(size, Relaxed);
        if shared.fetch_add(size, Relaxed) + size > *limit {
            return Err(Error::too_large(format!(
                "the results of the open queries are over {limit} bytes (query_results_bytes_max)"
            )));
        }
        self.file.lock().write_all(rows).map_err(disk_failed)
    }

    /// Up to `count` rows from a position in bytes on; none at the end. It may block.
    pub fn read(&self, position: u64, count: usize) -> Result<Vec<u8>> {
        let (mut file, mut rows) = (self.file.lock(), Vec::new());
        file.seek(SeekFrom::Start(position)).map_err(disk_failed)?;
        let mut reader = BufReader::new(&mut *file);
        for _ in 0..count {
            if rows.len() >= BATCH_BYTES || reader.read_until(b'\n', &mut rows).map_err(disk_failed)? == 0 {
                break;
            }
        }
        Ok(rows)
    }
}

impl Drop for Results {
    fn drop(&mut self) {
        self.shared_bytes.0.fetch_sub(*self.size_bytes.get_mut(), Relaxed);
    }
}
