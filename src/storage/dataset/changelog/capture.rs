//! Keeps each row that a transaction writes as it was before, and appends the changes when the transaction commits.

use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::format::RowFormat;
use super::stored_rows::StoredRow;
use super::typed_rows::TypedChanges;
use crate::model::error::{Error, Result};
use crate::model::event::Record;
use crate::storage::dataset::cells::{self, Section, split_key};
use crate::storage::dataset::staged_writes;
use crate::storage::engine::chunk::BlockWriter;
use crate::storage::engine::store::{Key, LogId};
use crate::storage::records::datasets::{DatasetRecord, StagedWrites};
use crate::storage::records::keys::prefix_range;
use crate::storage::txn::{CommitHook, Txn};

/// The limit on the earlier contents of the rows that one transaction writes in one dataset.
const CAPTURED_BYTES_MAX: usize = 256 << 20;

/// What a writer needs to know of a dataset's changelog.
pub struct Changelog {
    log: LogId,
    format: RowFormat,
    staged_writes: Option<StagedWrites>,
}

struct Capture {
    changelog: Arc<Changelog>,
    /// The rows by their prefixes, in the order in which they were first written.
    before: IndexMap<Key, StoredRow, RandomState>,
    size_bytes: usize,
}

impl Changelog {
    pub fn of(record: &DatasetRecord) -> Result<Option<Arc<Self>>> {
        let Some(log) = record.changelog else { return Ok(None) };
        Ok(Some(Arc::new(Self { log, format: RowFormat::of(&record.spec)?, staged_writes: record.staged_writes })))
    }

    fn capture_in<'a>(self: &Arc<Self>, txn: &'a mut Txn) -> Option<&'a mut Capture> {
        txn.commit_hook(self.log.0, || Capture { changelog: self.clone(), before: IndexMap::default(), size_bytes: 0 })
    }

    /// Must precede each write of a key of the dataset. The row is read now and not at the commit, so that its size
    /// counts towards the limits of the call that writes it, and of that call's batch.
    #[inline(never)]
    pub fn before_write(self: &Arc<Self>, txn: &mut Txn, key: &[u8]) -> Result<()> {
        if !cells::is_in(key, Section::Cells) {
            return Ok(());
        }
        let prefix = self.format.row_prefix(key);
        if self.capture_in(txn).is_none_or(|capture| capture.before.contains_key(prefix)) {
            return Ok(());
        }
        let row = StoredRow::read(txn, &self.format, prefix)?;
        // A transaction counts what it gets by itself, but not what it scans.
        if !self.format.has_one_cell() {
            txn.charge(row.size_bytes);
        }
        let Some(capture) = self.capture_in(txn) else { return Ok(()) };
        if capture.size_bytes > CAPTURED_BYTES_MAX {
            return Err(Error::too_large(format!(
                "one transaction may replace {CAPTURED_BYTES_MAX} bytes of a dataset whose changes are read; \
                 write fewer rows at once"
            )));
        }
        capture.size_bytes += row.size_bytes;
        capture.before.insert(prefix.into(), row);
        Ok(())
    }

    /// The row as the transaction leaves it. The rest of its staged writes are folded, so that the log never shows a
    /// row with only some of them.
    fn row_after(&self, txn: &mut Txn, prefix: &[u8], before: &StoredRow) -> Result<StoredRow> {
        if let Some(staged) = self.staged_writes.filter(|_| !self.format.has_one_cell() && !before.is_oversized) {
            let (mut row, mut cells) = (StoredRow::default(), prefix_range(prefix.to_vec()));
            staged_writes::scan(txn, staged, cells.clone(), &mut |key, value| Ok(row.add(&self.format, key, value)))?;
            while !cells.is_empty() && !row.is_oversized {
                cells = staged_writes::fold_some(txn, staged, &cells)?;
            }
            return Ok(row);
        }
        StoredRow::read(txn, &self.format, prefix)
    }
}

impl CommitHook for Capture {
    fn run(self: Box<Self>, txn: &mut Txn) -> Result<()> {
        let (Self { changelog, before, .. }, mut writer) = (*self, BlockWriter::default());
        let mut typed = TypedChanges::default();
        for (prefix, before) in before {
            let (key, after) = (split_key(&prefix).0, changelog.row_after(txn, &prefix, &before)?);
            let push = |body: &[u8]| writer.push(Record { key: Some(&key), headers: &[], body });
            before.visit_change(&after, (&changelog.format, &key), &mut typed, push)?;
        }
        if writer.count() > 0 {
            txn.append_numbered(changelog.log, writer.into_blocks());
        }
        Ok(())
    }
}
