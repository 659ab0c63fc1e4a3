//! What one query sees: a namespace in one snapshot, and the names of its tables.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::definition::Relation;
use super::table::{Table, TableOrigin};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, listed};
use crate::model::names::{Name, Namespace};
use crate::model::registry::FEED_STREAM;
use crate::model::view::StreamView;
use crate::storage::catalog::{datasets, streams};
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
    /// `None` for a plain view.
    pub origin: Option<TableOrigin>,
    pub view: Option<Name>,
}

struct TableEntry {
    /// The table's name with its own letter case and punctuation.
    exact: String,
    aliases: Vec<String>,
    meaning: Meaning,
}

enum Meaning {
    Dataset(Name),
    /// The events of a stream as they are stored, or as one of its views parses them.
    Events(Name, Option<Box<StreamView>>),
    TypedStream(Name),
    PlainView(Name),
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

fn is_reserved(name: &str) -> bool {
    ["stream_", "topic_"].iter().chain(&DATASET_PREFIXES[1..]).any(|prefix| name.starts_with(prefix))
}

/// Fails for a name that a later stream, topic or dataset could come to have in SQL.
pub fn check_unreserved(name: &Name) -> Result<()> {
    if is_reserved(&plain(name.as_str())) {
        return Err(Error::invalid(format!(
            "{name} begins like the table of a stream, a topic or a dataset; use another name"
        )));
    }
    Ok(())
}

impl TableEntry {
    fn spellings(&self) -> Vec<String> {
        match &self.meaning {
            Meaning::Dataset(name) => DATASET_PREFIXES.map(|prefix| format!("{prefix}{name}")).into(),
            _ => [self.exact.clone()].into_iter().chain(self.aliases.clone()).collect(),
        }
    }
}

fn entries(txn: &mut Txn, namespace: &Namespace) -> Result<Vec<TableEntry>> {
    let (topics, mut entries) = (txn.load_all(&keys::topics(namespace))?, Vec::new());
    let named = |exact: String, meaning| TableEntry { exact, aliases: Vec::new(), meaning };
    for StreamRecord { id, schema, .. } in txn.load_all(&keys::streams(namespace))? {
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
            let meaning = Meaning::Events(id.name.clone(), view.map(Box::new));
            entries.push(TableEntry { exact: aliases.remove(0), aliases, meaning });
        }
        entries.extend(schema.map(|_| named(id.name.to_string(), Meaning::TypedStream(id.name))));
    }
    for name in txn.load_all(&keys::datasets(namespace))?.into_iter().map(|dataset| dataset.name.name) {
        let prefix = DATASET_PREFIXES[usize::from(is_reserved(name.as_str()))];
        entries.push(named(format!("{prefix}{name}"), Meaning::Dataset(name)));
    }
    let views = txn.load_all(&keys::plain_views(namespace))?.into_iter();
    entries.extend(views.map(|view| named(view.name.to_string(), Meaning::PlainView(view.name))));
    Ok(entries)
}

/// The one entry that a name means, if any does.
fn meant<'a>(entries: &'a [TableEntry], name: &str) -> Result<Option<&'a TableEntry>> {
    let wanted = plain(name);
    let alike = entries.iter().filter(|entry| entry.spellings().iter().any(|spelling| plain(spelling) == wanted));
    match narrowed(alike.collect(), name).as_slice() {
        [] => Ok(None),
        [only] => Ok(Some(only)),
        several => Err(Error::invalid(format!(
            "the table {name} is ambiguous; write one of {}",
            listed(several.iter().map(|entry| format!("\"{}\"", entry.exact)))
        ))),
    }
}

/// What a name means in a query.
pub fn relation(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<Option<Relation>> {
    let entries = entries(txn, namespace)?;
    let Some(entry) = meant(&entries, name)? else { return Ok(None) };
    Ok(match &entry.meaning {
        Meaning::Dataset(name) => Some(Relation::Table(Table::of_dataset(&Dataset::new(datasets::get(
            txn,
            &namespace.dataset(name.clone()),
        )?)?)?)),
        Meaning::Events(stream, view) => {
            Some(Relation::Table(Table::of_stream(entry.exact.clone(), stream, view.as_deref())?))
        }
        Meaning::TypedStream(name) => {
            let schema = streams::get(txn, &namespace.stream(name.clone()))?.schema;
            schema.map(|schema| Relation::Table(Table::of_typed_stream(name, schema)))
        }
        Meaning::PlainView(name) => txn.load(&keys::plain_view(namespace, name))?.map(Relation::View),
    })
}

/// The stream that a name means after the word `STREAM`, whether it has columns or not.
pub fn stream(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<Option<StreamRecord>> {
    let streams = txn.load_all(&keys::streams(namespace))?;
    let entry = |StreamRecord { id, .. }: &StreamRecord| TableEntry {
        exact: id.name.to_string(),
        aliases: Vec::new(),
        meaning: Meaning::TypedStream(id.name.clone()),
    };
    let entries: Vec<_> = streams.iter().map(entry).collect();
    Ok(meant(&entries, name)?
        .and_then(|entry| streams.into_iter().find(|stream| stream.id.name.as_str() == entry.exact)))
}

impl Catalog {
    pub fn txn(&self) -> Txn {
        Txn::new(self.snapshot.clone(), false)
    }

    pub fn dataset(&self, name: &Name) -> Result<Dataset> {
        Dataset::new(datasets::get(&mut self.txn(), &self.namespace.dataset(name.clone()))?)
    }

    /// An unambiguous name for each table, sorted. It is the name without quotes wherever that means no other table.
    pub fn table_names(&self) -> Result<Vec<TableName>> {
        let (entries, mut spelt) = (entries(&mut self.txn(), &self.namespace)?, HashMap::<_, Vec<_>>::new());
        for entry in &entries {
            let spellings: HashSet<_> = entry.spellings().iter().map(|spelling| plain(spelling)).collect();
            spellings.into_iter().for_each(|spelling| spelt.entry(spelling).or_default().push(entry));
        }
        let is_unambiguous = |name: &String, entry: &TableEntry| {
            let found = narrowed(spelt.get(&plain(name)).cloned().unwrap_or_default(), name);
            matches!(*found, [only] if std::ptr::eq(only, entry))
        };
        let is_feed =
            |entry: &&TableEntry| matches!(&entry.meaning, Meaning::Events(name, None) if name.as_str() == FEED_STREAM);
        let mut shown: Vec<_> = entries.iter().filter(|entry| !is_feed(entry)).collect();
        shown.sort_by_cached_key(|entry| (plain(&entry.exact), entry.exact.clone()));
        let table_name = |entry: &TableEntry| {
            let mut choices = [plain(&entry.exact), entry.exact.clone()].into_iter().chain(entry.aliases.clone());
            let (origin, view) = match &entry.meaning {
                Meaning::Dataset(name) => (Some(TableOrigin::Dataset(name.clone())), None),
                Meaning::Events(name, view) => {
                    (Some(TableOrigin::Stream(name.clone())), view.as_ref().map(|view| view.name.clone()))
                }
                Meaning::TypedStream(name) => (Some(TableOrigin::Stream(name.clone())), None),
                Meaning::PlainView(_) => (None, None),
            };
            let name = choices.find(|name| is_unambiguous(name, entry)).unwrap_or_else(|| entry.exact.clone());
            TableName { name, origin, view }
        };
        Ok(shown.into_iter().map(table_name).collect())
    }
}
