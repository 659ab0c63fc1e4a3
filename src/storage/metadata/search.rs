//! Searches the metadata. Each term costs one range scan of the index. Only the records of the wanted page are read,
//! unless a term is about schemas or a match must be exact.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use bytes::Bytes;

use crate::model::error::{Error, Result};
use crate::model::metadata::entity::EntityKind;
use crate::model::metadata::terms::{BY_CREATION, BY_NAME, prefix, prefix_of_whole, schema_weight, within_schema};
use crate::model::metadata::{Annotations, Metadata};
use crate::model::names::Namespace;
use crate::storage::engine::store::Snapshot;
use crate::storage::records::keys;
use crate::storage::records::metadata::IndexEntry;
use crate::storage::txn::decode;

pub enum SearchOrder {
    /// The entities that have any of these terms, by their weight. A `*` at its end makes a term a prefix.
    Matching(Vec<String>),
    /// All entities that have a system scope, sorted by name or by time of creation.
    Sorted { is_by_name: bool, descends: bool, cursor: Option<String>, cursors: usize },
}

/// What an entity must have in one of its scopes, letter for letter.
pub enum ExactMatch {
    Tag(String),
    Property { key: String, value: String },
}

impl ExactMatch {
    fn is_in(&self, scope: &Annotations) -> bool {
        match self {
            Self::Tag(tag) => scope.tags.contains(tag),
            Self::Property { key, value } => scope.properties.get(key) == Some(value),
        }
    }

    fn prefix(&self) -> Option<String> {
        match self {
            Self::Tag(tag) => prefix_of_whole("tags", tag),
            Self::Property { key, value } => prefix_of_whole(key, value),
        }
    }
}

pub struct Search {
    pub exact: Vec<ExactMatch>,
    pub namespaces: Vec<Namespace>,
    pub order: SearchOrder,
    /// The kinds of entity to find. An empty list means all kinds.
    pub kinds: Vec<EntityKind>,
    pub shows_hidden: bool,
    pub shows_custom: bool,
    pub offset: usize,
    pub limit: usize,
}

pub struct SearchResults {
    pub total: usize,
    /// Where the next pages begin.
    pub cursors: Vec<String>,
    pub page: Vec<Metadata>,
}

/// A term, and the key of a record.
type Match = (String, Vec<u8>);

/// A cursor is a sort key. A suffix `~N` skips the first N entries that share that key.
fn parse_cursor(cursor: &str) -> (&str, usize) {
    cursor.rsplit_once('~').and_then(|(key, skipped)| Some((key, skipped.parse().ok()?))).unwrap_or((cursor, 0))
}

fn cursor_at(entries: &[Match], position: usize) -> String {
    let key = &entries[position].0;
    match entries[..position].iter().rev().take_while(|(other, _)| other == key).count() {
        0 if !key.contains('~') => key.clone(),
        skipped => format!("{key}~{skipped}"),
    }
}

fn record_at(snapshot: &dyn Snapshot, key: &[u8]) -> Result<Bytes> {
    snapshot.get(key)?.ok_or_else(|| Error::internal("the search index names a record that is missing"))
}

impl Search {
    /// Calls `visit` with the term, the record's key and the value of each wanted entry that begins with `prefix`.
    fn scan(
        &self,
        snapshot: &dyn Snapshot,
        prefix: &str,
        mut visit: impl FnMut(&[u8], &[u8], IndexEntry),
    ) -> Result<()> {
        self.namespaces.iter().try_for_each(|namespace| {
            let index = keys::index(namespace);
            snapshot.scan(&keys::prefix_range([index.bytes(), prefix.as_bytes()].concat()), &mut |key, value| {
                let (entry @ IndexEntry(_, kind, is_hidden), rest) = (decode(key, value)?, &key[index.bytes().len()..]);
                let is_shown = (self.shows_hidden || !is_hidden) && (self.shows_custom || kind != EntityKind::Custom);
                if let Some(end) = memchr::memchr(0, rest)
                    .filter(|_| is_shown && (self.kinds.is_empty() || self.kinds.contains(&kind)))
                {
                    visit(&rest[..end], &rest[end + 1..], entry);
                }
                Ok(ControlFlow::Continue(()))
            })
        })
    }

    /// The keys of the records whose schemas match, with their weights. The index does not say which of an entity's
    /// terms come from its schema, so it only yields candidates, whose records are then read.
    fn weigh_schemas(&self, snapshot: &dyn Snapshot, term: &str) -> Result<Vec<(Vec<u8>, u32)>> {
        let (mut candidates, mut found) = (BTreeSet::new(), Vec::new());
        self.scan(snapshot, &prefix(term), |_, key, IndexEntry(_, kind, _)| {
            if matches!(kind, EntityKind::Dataset | EntityKind::Stream | EntityKind::View) {
                candidates.insert(key.to_vec());
            }
        })?;
        for key in candidates {
            let weight = schema_weight(&decode(&key, &record_at(snapshot, &key)?)?, term);
            found.extend((weight > 0).then_some((key, weight)));
        }
        Ok(found)
    }

    fn weigh(&self, snapshot: &dyn Snapshot, terms: &[String]) -> Result<Vec<Match>> {
        let mut weights = BTreeMap::<_, u64>::new();
        for term in terms {
            self.scan(snapshot, &prefix(term), |_, key, IndexEntry(weight, ..)| {
                *weights.entry(key.to_vec()).or_default() += u64::from(weight)
            })?;
            if let Some(term) = within_schema(term) {
                for (key, weight) in self.weigh_schemas(snapshot, term)? {
                    *weights.entry(key).or_default() += u64::from(weight);
                }
            }
        }
        let mut weights = Vec::from_iter(weights);
        weights.sort_by_key(|(_, weight)| Reverse(*weight));
        Ok(weights.into_iter().map(|(key, _)| (String::new(), key)).collect())
    }

    /// Keeps the entries that have every exact tag and property. The index also holds parts of texts and ignores letter
    /// case, so it only yields candidates, whose records are then read.
    fn keep_exact(&self, snapshot: &dyn Snapshot, mut entries: Vec<Match>) -> Result<Vec<Match>> {
        if self.exact.is_empty() {
            return Ok(entries);
        }
        for prefix in self.exact.iter().filter_map(ExactMatch::prefix) {
            let mut candidates = BTreeSet::new();
            self.scan(snapshot, &prefix, |_, key, _| candidates.extend([key.to_vec()]))?;
            entries.retain(|(_, key)| candidates.contains(key));
        }
        let mut kept = Vec::new();
        for (term, key) in entries {
            let Metadata { user, system, .. } = decode(&key, &record_at(snapshot, &key)?)?;
            kept.extend(
                self.exact.iter().all(|exact| exact.is_in(&user) || exact.is_in(&system)).then_some((term, key)),
            );
        }
        Ok(kept)
    }

    /// Fails if the page's records have more than `bytes_max`.
    pub fn run(&self, snapshot: &dyn Snapshot, bytes_max: usize) -> Result<SearchResults> {
        let (mut entries, mut start, mut cursors) = (Vec::new(), 0, Vec::new());
        match &self.order {
            SearchOrder::Matching(terms) => entries = self.keep_exact(snapshot, self.weigh(snapshot, terms)?)?,
            SearchOrder::Sorted { is_by_name, descends, cursor, cursors: count } => {
                let sort_prefix = if *is_by_name { BY_NAME } else { BY_CREATION };
                self.scan(snapshot, sort_prefix, |term, key, _| {
                    entries.push((String::from_utf8_lossy(&term[sort_prefix.len()..]).into_owned(), key.to_vec()));
                })?;
                entries = self.keep_exact(snapshot, entries)?;
                entries.sort_by(|a, b| if *descends { b.cmp(a) } else { a.cmp(b) });
                if let Some((key, skipped)) = cursor.as_deref().map(str::to_lowercase).as_deref().map(parse_cursor) {
                    start =
                        entries.partition_point(|(other, _)| if *descends { **other > *key } else { **other < *key });
                    start += entries[start..].iter().take(skipped).take_while(|(other, _)| other == key).count();
                }
                let first = start.saturating_add(self.offset);
                entries.truncate(first.saturating_add(self.limit.saturating_mul(count.saturating_add(1))));
                let pages = (first..entries.len()).step_by(self.limit.max(1)).skip(1);
                cursors = pages.map(|position| cursor_at(&entries, position)).collect();
            }
        }
        let (mut page, mut size_bytes) = (Vec::new(), 0);
        for (_, key) in entries[start..].iter().skip(self.offset).take(self.limit) {
            let value = record_at(snapshot, key)?;
            size_bytes += value.len();
            if size_bytes > bytes_max {
                return Err(Error::too_large(format!(
                    "the results have over {bytes_max} bytes (call_bytes_max); give a limit"
                )));
            }
            page.push(decode(key, &value)?);
        }
        Ok(SearchResults { total: entries.len() - start, cursors, page })
    }
}
