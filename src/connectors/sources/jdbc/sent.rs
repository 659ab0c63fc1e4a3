//! The rows within the overlap that have been sent. Each is stored under its position and a hash of its identity, with
//! its fingerprint as the value.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use super::fingerprint::Fingerprint;
use super::table::{SelectedRow, SourceTable};
use crate::connectors::task::Task;
use crate::model::error::Result;
use crate::storage::dataset::cells::{column_time, time_column};
use crate::storage::engine::store::Snapshot;
use crate::storage::records::keys::prefix_range;

/// Keeps the search among rows that are alike from taking quadratic time.
const ALIKE_COMPARED_MAX: usize = 100;

#[derive(Clone)]
pub struct SentRows {
    prefix: Vec<u8>,
    /// No stored row has a higher position.
    pub highest: Option<i64>,
}

impl SentRows {
    pub fn load(task: &Task, scope: &str) -> Result<Self> {
        let (path, mut highest) = (task.state_key::<()>(&["seen", scope]), None);
        task.database.store().snapshot().scan(&path.range(), &mut |key, _| {
            highest = Some(column_time(&key[path.bytes().len()..]));
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(Self { prefix: path.bytes().to_vec(), highest })
    }

    /// The common prefix of the keys of the rows at a position.
    pub fn key(&self, position: i64) -> Vec<u8> {
        [self.prefix.as_slice(), &time_column(position)].concat()
    }

    /// The keys of the first `limit` rows from the key `from` to the position `before`.
    pub fn keys(&self, task: &Task, from: &[u8], before: i64, limit: usize) -> Result<Vec<Vec<u8>>> {
        let (range, mut keys) = (from.to_vec().max(self.key(i64::MIN))..self.key(before), Vec::new());
        if !range.is_empty() {
            task.database.store().snapshot().scan(&range, &mut |key, _| {
                keys.push(key.to_vec());
                Ok(if keys.len() == limit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
        }
        Ok(keys)
    }

    pub fn lookup<'a>(&self, task: &Task, table: &'a SourceTable) -> SentRowLookup<'a> {
        let snapshot = task.database.store().frozen_snapshot();
        let (duplicates, outdated, matched) = Default::default();
        SentRowLookup { sent: self.clone(), snapshot, table, position: None, duplicates, outdated, matched }
    }
}

/// Sent rows with their keys, grouped by the names of the columns in which they can be compared, and then by their
/// values in those columns.
type Outdated = HashMap<Vec<u32>, HashMap<Vec<Option<u32>>, Vec<(Vec<u8>, Fingerprint)>>>;

/// Matches the rows of one query, which must be sorted by position, with the rows that had been sent before the query.
pub struct SentRowLookup<'a> {
    sent: SentRows,
    snapshot: Arc<dyn Snapshot>,
    table: &'a SourceTable,
    position: Option<i64>,
    /// Without a primary key, rows at one position that are alike are told apart by counting them.
    duplicates: HashMap<u128, u32>,
    /// The rows at this position that were sent when the table had other identifying columns. They are loaded on first
    /// use, and removed as they are matched.
    outdated: Option<Outdated>,
    /// The keys of the outdated rows that have been matched. Each stands for one row only.
    matched: HashSet<Vec<u8>>,
}

pub struct RowMatch {
    pub key: Vec<u8>,
    /// The fingerprint of the row as it is now.
    pub fingerprint: Fingerprint,
    /// The stored fingerprint, if the row has been sent.
    pub earlier: Option<Fingerprint>,
    /// Whether `earlier` is stored under `key`.
    pub is_under_key: bool,
    /// Whether an earlier row of this query was mistaken for this one, and so has not been sent.
    pub was_mistaken: bool,
}

impl SentRowLookup<'_> {
    pub fn find(&mut self, position: i64, row: &SelectedRow) -> Result<RowMatch> {
        if self.position.replace(position) != Some(position) {
            (self.duplicates, self.outdated, self.matched) = Default::default();
        }
        let (identity, fingerprint) = (self.table.identify(row), self.table.fingerprint(row));
        let ordinal = self.duplicates.entry(identity).and_modify(|count| *count += 1).or_default();
        let key = [self.sent.key(position).as_slice(), &identity.to_be_bytes(), &ordinal.to_be_bytes()].concat();
        if self.sent.highest.is_none_or(|highest| position > highest) {
            return Ok(RowMatch { key, fingerprint, earlier: None, is_under_key: false, was_mistaken: false });
        }
        let stored = self.snapshot.get(&key)?.map(|bytes| Fingerprint::from_bytes(&bytes));
        let is_under_key = stored.is_some();
        // A row keeps its key when a column is renamed.
        let is_outdated = stored.as_ref().is_some_and(|stored| stored.layout != self.table.layout);
        let was_mistaken = is_outdated && !self.matched.insert(key.clone());
        let earlier = if is_under_key { stored } else { self.take_outdated(position, &fingerprint)? };
        Ok(RowMatch { key, fingerprint, earlier, is_under_key, was_mistaken })
    }

    fn take_outdated(&mut self, position: i64, row: &Fingerprint) -> Result<Option<Fingerprint>> {
        let identity = self.table.identity_names();
        if self.outdated.is_none() {
            let mut outdated = Outdated::new();
            let all: Vec<_> = row.columns.iter().map(|(name, _)| *name).collect();
            self.snapshot.scan(&prefix_range(self.sent.key(position)), &mut |key, bytes| {
                let earlier = Fingerprint::from_bytes(bytes);
                if earlier.layout != self.table.layout && !earlier.columns.is_empty() {
                    let among = |names: &[u32]| -> Vec<_> {
                        earlier.columns.iter().map(|(name, _)| *name).filter(|name| names.contains(name)).collect()
                    };
                    // A key that has just been added says nothing of the rows before it.
                    let names = Some(among(&identity)).filter(|names| !names.is_empty()).unwrap_or_else(|| among(&all));
                    let values = earlier.project(&names);
                    outdated.entry(names).or_default().entry(values).or_default().push((key.to_vec(), earlier));
                }
                Ok(ControlFlow::Continue(()))
            })?;
            self.outdated = Some(outdated);
        }
        Ok(self.outdated.iter_mut().flatten().find_map(|(names, rows)| {
            let alike = rows.get_mut(&row.project(names))?;
            // Unless these columns identify a row, two rows may still differ in a column that has been renamed.
            let is_identified = identity.iter().all(|name| names.contains(name));
            let is_same = |(_, earlier): &(_, Fingerprint)| is_identified || row.is_same_as(earlier);
            loop {
                let (key, earlier) = alike.swap_remove(alike.iter().take(ALIKE_COMPARED_MAX).position(is_same)?);
                if self.matched.insert(key) {
                    return Some(earlier);
                }
            }
        }))
    }
}
