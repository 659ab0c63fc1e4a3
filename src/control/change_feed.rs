//! Follows a dataset's changes for a client. A feed gives every change after its start once and in order, or it fails:
//! it never goes on past a gap.
//!
//! A feed keeps nothing in the store but the lease that all clients of the dataset share, and it renews that only when
//! its client asks for more. So a client that is slow or gone holds the log no longer than the lease lasts.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::actors::root::Root;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::{Error, Result, quoted};
use crate::model::event::Offset;
use crate::model::names::DatasetName;
use crate::storage::catalog::changelogs::{self, ClientRetention};
use crate::storage::catalog::{datasets, materialized_views};
use crate::storage::dataset::Dataset;
use crate::storage::dataset::cells::{self, Section};
use crate::storage::dataset::changelog::{INSERTS_PAGE_BYTES, RowFormat, visit_as_inserts};
use crate::storage::engine::store::{KeyRange, LogId, LogState, Snapshot};
use crate::storage::log::{self, LogReader};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

const PAGE_BYTES: usize = 256 << 10;
const WAIT_MAX: Duration = Duration::from_secs(15);

/// A place in a changelog, from which a client can resume.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FeedPosition {
    generation: u32,
    /// The offset of the next change.
    offset: Offset,
    /// When the change before that was written. A store that was restored from a backup uses offsets again, and this
    /// tells the two uses apart.
    time_ms: TimeMs,
}

impl FeedPosition {
    pub fn parse(text: &str) -> Result<Self> {
        let parse = || {
            let (generation, rest) = text.split_once('-')?;
            let (offset, time_ms) = rest.split_once('-')?;
            let generation = generation.parse().ok()?;
            Some(Self { generation, offset: offset.parse().ok()?, time_ms: time_ms.parse().ok()? })
        };
        parse().ok_or_else(|| Error::invalid(format!("{} is not the id of a change", quoted(text))))
    }
}

impl fmt::Display for FeedPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.generation, self.offset, self.time_ms)
    }
}

#[derive(Clone, Copy)]
pub enum FeedStart {
    Now,
    /// The present rows come first, as inserts.
    Snapshot,
    Resume(FeedPosition),
}

pub enum FeedItem<'a> {
    Row(&'a [u8]),
    /// The last row has been given, and the changes follow from here.
    EndOfRows(FeedPosition),
    /// A change, and the position after it.
    Change(&'a [u8], FeedPosition),
}

/// The rows that are still to be given. The store revokes their snapshot if the client takes too long.
struct RowsLeft {
    snapshot: Arc<dyn Snapshot>,
    format: RowFormat,
    cells: KeyRange,
}

pub struct ChangeFeed {
    database: Database,
    clock: Clock,
    retention: ClientRetention,
    stopping: watch::Receiver<bool>,
    dataset: DatasetName,
    log: LogId,
    reader: LogReader,
    rows: Option<RowsLeft>,
    pub position: FeedPosition,
}

fn gap(dataset: &DatasetName, cause: &str) -> Error {
    Error::conflict(format!("the changes of {dataset} can't go on from there: {cause}; begin again with a snapshot"))
}

/// The log that has a position, and its state. Fails unless that log still has all changes from there on.
fn locate(txn: &mut Txn, dataset: &DatasetName, position: FeedPosition) -> Result<(LogId, LogState)> {
    let changelog = txn.load(&keys::changelog(dataset))?.filter(|it| it.generation == position.generation);
    let ended = "the dataset was truncated, redefined or deleted, or nothing has followed it for too long";
    let log = changelog.ok_or_else(|| gap(dataset, ended))?.log;
    let state = log::state(&**txn.snapshot(), log)?;
    if position.offset < state.start {
        return Err(gap(dataset, "they are no longer kept (changelog_retention_ms, changelog_bytes_max)"));
    }
    Ok((log, state))
}

fn check_resumable(txn: &mut Txn, dataset: &DatasetName, position: FeedPosition) -> Result<()> {
    datasets::get(txn, dataset)?;
    let (log, state) = locate(txn, dataset, position)?;
    let is_known = match position.offset {
        offset if offset >= state.end => offset == state.end && position.time_ms == state.time_ms,
        offset if offset == state.start => position.time_ms <= txn.snapshot().head(log, offset)?.header.time_ms,
        offset => position.time_ms == txn.snapshot().head(log, offset - 1)?.header.time_ms,
    };
    if is_known { Ok(()) } else { Err(gap(dataset, "the store does not have that change, as after a restore")) }
}

impl ChangeFeed {
    pub async fn open(root: &Root, dataset: DatasetName, start: FeedStart) -> Result<Self> {
        let (database, clock) = (root.database.clone(), root.clock.clone());
        let retention = ClientRetention::of(&root.settings);
        let lease = database.transact(|txn| {
            if let FeedStart::Resume(position) = start {
                check_resumable(txn, &dataset, position)?;
            }
            let opened = Dataset::new(datasets::get(txn, &dataset)?)?;
            materialized_views::check_readable(txn, &opened)?;
            changelogs::lease(txn, &dataset, retention, clock.now_ms())
        });
        lease.await?;
        // The rows and the log's end come from one snapshot, so the changes follow the rows exactly.
        let mut txn = database.read();
        let record = datasets::get(&mut txn, &dataset)?;
        let changelog = txn.load(&keys::changelog(&dataset))?;
        let changelog =
            changelog.ok_or_else(|| Error::unavailable(format!("{dataset} was just changed; try again")))?;
        let (log, snapshot) = (changelog.log, txn.snapshot().clone());
        let LogState { end, time_ms, .. } = log::state(&*snapshot, log)?;
        let end = FeedPosition { generation: changelog.generation, offset: end, time_ms };
        let (position, rows) = match start {
            FeedStart::Now => (end, None),
            FeedStart::Resume(position) => (position, None),
            FeedStart::Snapshot => {
                let (format, cells) = (RowFormat::of(&record.spec)?, cells::section(record.id, Section::Cells));
                (end, Some(RowsLeft { snapshot, format, cells }))
            }
        };
        let (reader, stopping) = (LogReader::new(log), root.stopping.subscribe());
        Ok(Self { database, clock, retention, stopping, dataset, log, reader, rows, position })
    }

    /// Renews the lease, and waits a while for something to read. Returns false once the server is stopping.
    pub async fn wait(&mut self) -> Result<bool> {
        let mut appended = self.database.store().watch(self.log);
        let renew = self.database.transact(|txn| {
            let (_, state) = locate(txn, &self.dataset, self.position)?;
            changelogs::lease(txn, &self.dataset, self.retention, self.clock.now_ms()).map(|()| state.end)
        });
        if renew.await? == self.position.offset && self.rows.is_none() {
            tokio::select! {
                _ = appended.changed() => {}
                _ = self.stopping.wait_for(|is_stopping| *is_stopping) => {}
                () = tokio::time::sleep(WAIT_MAX.min(Duration::from_millis(self.retention.time_ms / 4))) => {}
            }
        }
        Ok(!*self.stopping.borrow())
    }

    /// Visits a page of the rows or of the changes, which may be empty.
    pub fn read_page(&mut self, mut visit: impl FnMut(FeedItem<'_>)) -> Result<()> {
        if let Some(RowsLeft { snapshot, format, cells }) = &mut self.rows {
            let mut txn = Txn::new(snapshot.clone(), false);
            visit_as_inserts(&mut txn, format, cells, INSERTS_PAGE_BYTES, |body| visit(FeedItem::Row(body)))
                .map_err(|error| error.at("the rows could not all be sent"))?;
            if cells.is_empty() {
                self.rows = None;
                visit(FeedItem::EndOfRows(self.position));
            }
            return Ok(());
        }
        let (mut txn, mut bytes) = (self.database.read(), 0);
        let (_, state) = locate(&mut txn, &self.dataset, self.position)?;
        while self.position.offset < state.end && bytes < PAGE_BYTES {
            let entry = self.reader.entry(&**txn.snapshot(), self.position.offset)?;
            self.position = FeedPosition { offset: entry.offset + 1, time_ms: entry.time_ms, ..self.position };
            bytes += entry.record.body.len();
            visit(FeedItem::Change(entry.record.body, self.position));
        }
        Ok(())
    }
}
