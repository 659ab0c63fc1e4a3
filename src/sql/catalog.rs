//! What one query sees: a namespace in one snapshot, and the names of its tables.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::table::{Table, TableOrigin};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, listed};
use crate::model::names::{Name, Namespace};
use crate::model::view::StreamView;
use crate::storage::catalog::datasets;
use crate::storage::dataset::Dataset;
use crate::storage::engine::store::Snapshot;
use crate::storage::records::keys;
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::Txn;

const DATASET_PREFIXES: [&str; 3] = ["", "continuity_user_", "continuuity_user_"];

#[derive(Clone)]
pub struct Catalog {
    pub snapshot: Arc<dyn Snapshot>,
    pub namespace: Namespace,
    /// The time at which TTLs are applied, which stays the same for the whole query.
    pub now_ms: TimeMs,
    pub row_bytes_max: usize,
}

pub struct TableName {
    pub name: String,
    pub origin: TableOrigin,
    pub view: Option<Name>,
}

struct TableEntry {
    /// The table's name with its own letter case and punctuation.
    exact: String,
    aliases: Vec<String>,
    origin: TableOrigin,
    view: Option<StreamView>,
}

/// A name as it can be written without quotes.
fn plain(name: &str) -> String {
    name.to_ascii_lowercase().replace(['.', '-', ' '], "_")
}

/// Narrows the tables that `name` could mean to those whose exact name it is, if there are any.
fn narrowed<'a>(mut alike: Vec<&'a TableEntry>, name: &str) -> Vec<&'a TableEntry> {
    if alike.iter().any(|entry| entry.exact == name) {
        alike.retain(|entry| entry.exact == name);
    }
    alike
}

impl TableEntry {
    fn spellings(&self) -> Vec<String> {
        match &self.origin {
            TableOrigin::Dataset(name) => DATASET_PREFIXES.map(|prefix| format!("{prefix}{name}")).into(),
            TableOrigin::Stream(_) => [self.exact.clone()].into_iter().chain(self.aliases.clone()).collect(),
        }
    }
}

impl Catalog {
    pub fn txn(&self) -> Txn {
        Txn::new(self.snapshot.clone(), false)
    }

    pub fn dataset(&self, name: &Name) -> Result<Dataset> {
        Dataset::new(datasets::get(&mut self.txn(), &self.namespace.dataset(name.clone()))?)
    }

    fn entries(&self) -> Result<Vec<TableEntry>> {
        let (mut txn, mut entries) = (self.txn(), Vec::new());
        let topics = txn.load_all(&keys::topics(&self.namespace))?;
        for StreamRecord { id, .. } in txn.load_all(&keys::streams(&self.namespace))? {
            let mut names = vec![format!("stream_{}", id.name)];
            if let Some(topic) = topics.iter().find(|topic| topic.id == id) {
                names.extend([id.name.as_str(), &topic.name].map(|name| format!("topic_{name}")));
                // A name that several topics share is not the exact name of any of them.
                let is_shared = topics.iter().any(|other| other.name == topic.name && other.id != id);
                names.swap(0, if is_shared { 1 } else { 2 });
            }
            for view in [None].into_iter().chain(txn.load_all(&keys::views(&id))?.into_iter().map(Some)) {
                let mut aliases: Vec<_> = names
                    .iter()
                    .map(|name| view.iter().fold(name.clone(), |name, view| format!("{name}.{}", view.name)))
                    .collect();
                entries.push(TableEntry {
                    exact: aliases.remove(0),
                    aliases,
                    origin: TableOrigin::Stream(id.name.clone()),
                    view,
                });
            }
        }
        for name in txn.load_all(&keys::datasets(&self.namespace))?.into_iter().map(|dataset| dataset.name.name) {
            let is_reserved = ["stream_", "topic_"]
                .iter()
                .chain(&DATASET_PREFIXES[1..])
                .any(|prefix| name.as_str().starts_with(prefix));
            entries.push(TableEntry {
                exact: format!("{}{name}", DATASET_PREFIXES[usize::from(is_reserved)]),
                aliases: Vec::new(),
                origin: TableOrigin::Dataset(name),
                view: None,
            });
        }
        Ok(entries)
    }

    /// An unambiguous name for each table, sorted. It is the name without quotes wherever that means no other table.
    pub fn table_names(&self) -> Result<Vec<TableName>> {
        let (entries, mut spelt) = (self.entries()?, HashMap::<_, Vec<_>>::new());
        for entry in &entries {
            let spellings: HashSet<_> = entry.spellings().iter().map(|spelling| plain(spelling)).collect();
            spellings.into_iter().for_each(|spelling| spelt.entry(spelling).or_default().push(entry));
        }
        let is_unambiguous = |name: &String, entry: &TableEntry| {
            let found = narrowed(spelt.get(&plain(name)).cloned().unwrap_or_default(), name);
            matches!(*found, [only] if std::ptr::eq(only, entry))
        };
        let is_feed = |entry: &&TableEntry| {
            entry.view.is_none()
                && entry.origin == TableOrigin::Stream(Name::literal(crate::model::registry::FEED_STREAM))
        };
        let mut shown: Vec<_> = entries.iter().filter(|entry| !is_feed(entry)).collect();
        shown.sort_by_cached_key(|entry| (plain(&entry.exact), entry.exact.clone()));
        let table_name = |entry: &TableEntry| {
            let mut choices = [plain(&entry.exact), entry.exact.clone()].into_iter().chain(entry.aliases.clone());
            TableName {
                name: choices.find(|name| is_unambiguous(name, entry)).unwrap_or_else(|| entry.exact.clone()),
                origin: entry.origin.clone(),
                view: entry.view.as_ref().map(|view| view.name.clone()),
            }
        };
        Ok(shown.into_iter().map(table_name).collect())
    }

    pub fn table(&self, name: &str) -> Result<Option<Table>> {
        let (entries, wanted) = (self.entries()?, plain(name));
        let alike =
            entries.iter().filter(|entry| entry.spellings().iter().any(|spelling| plain(spelling) == wanted)).collect();
        let found = narrowed(alike, name);
        match found.as_slice() {
            [] => Ok(None),
            [TableEntry { origin: TableOrigin::Dataset(name), .. }] => {
                Table::of_dataset(&self.dataset(name)?).map(Some)
            }
            [TableEntry { origin: TableOrigin::Stream(stream), exact, view, .. }] => {
                Table::of_stream(exact.clone(), stream, view.as_ref()).map(Some)
            }
            _ => Err(Error::invalid(format!(
                "the table {name} is ambiguous; write one of {}",
                listed(found.iter().map(|entry| format!("\"{}\"", entry.exact)))
            ))),
        }
    }
}
