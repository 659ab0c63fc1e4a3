//! Counted rows with bytes in front that order them, in one buffer.

use super::codec::add_weights;
use crate::model::error::Result;
use crate::model::row::{Datum, sort_key};
use crate::model::view_plan::SortColumn;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry<'a> {
    /// The ordering bytes and then the row, so ties are ordered by their rows' bytes.
    pub key: &'a [u8],
    pub row_start: usize,
    pub count: i64,
}

impl<'a> Entry<'a> {
    /// An entry that has no row.
    pub fn of_key(key: &'a [u8], count: i64) -> Self {
        Self { key, row_start: key.len(), count }
    }

    #[inline]
    pub fn order(&self) -> &'a [u8] {
        &self.key[..self.row_start]
    }

    #[inline]
    pub fn row(&self) -> &'a [u8] {
        &self.key[self.row_start..]
    }
}

/// An entry's place in a buffer.
#[derive(Debug, Clone, Copy, Default)]
pub struct Span {
    pub start: usize,
    pub end: usize,
    pub row_start: usize,
    pub count: i64,
}

impl Span {
    #[inline]
    pub fn append(buffer: &mut Vec<u8>, entry: Entry<'_>) -> Self {
        buffer.extend_from_slice(entry.key);
        Self {
            start: buffer.len() - entry.key.len(),
            end: buffer.len(),
            row_start: entry.row_start,
            count: entry.count,
        }
    }

    #[inline]
    pub fn key<'a>(&self, buffer: &'a [u8]) -> &'a [u8] {
        &buffer[self.start..self.end]
    }

    #[inline]
    pub fn entry<'a>(&self, buffer: &'a [u8]) -> Entry<'a> {
        Entry { key: self.key(buffer), row_start: self.row_start, count: self.count }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Entries {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.spans)
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    pub fn truncate(&mut self, length: usize) {
        self.spans.truncate(length);
    }

    #[inline]
    pub fn push(&mut self, entry: Entry<'_>) {
        self.spans.push(Span::append(&mut self.bytes, entry));
    }

    #[inline]
    pub fn push_row(&mut self, order: &[u8], row: &[u8], count: i64) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(order);
        self.bytes.extend_from_slice(row);
        self.spans.push(Span { start, end: self.bytes.len(), row_start: order.len(), count });
    }

    #[inline]
    pub fn get(&self, index: usize) -> Entry<'_> {
        self.spans[index].entry(&self.bytes)
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry<'_>> {
        self.spans.iter().map(|span| span.entry(&self.bytes))
    }

    /// Sorts the entries, adds up those with one key, and drops those that cancel out.
    pub fn consolidate(&mut self) -> Result<()> {
        let Self { bytes, spans } = self;
        spans.sort_unstable_by(|a, b| a.key(bytes).cmp(b.key(bytes)));
        let mut kept = 0;
        for index in 0..spans.len() {
            if kept > 0 && spans[kept - 1].key(bytes) == spans[index].key(bytes) {
                spans[kept - 1].count = add_weights(spans[kept - 1].count, spans[index].count)?;
            } else {
                spans[kept] = spans[index];
                kept += 1;
            }
        }
        spans.truncate(kept);
        spans.retain(|span| span.count != 0);
        Ok(())
    }

    fn count_before(&self, key: &[u8]) -> usize {
        self.spans.partition_point(|span| span.key(&self.bytes) < key)
    }

    /// Of sorted entries, the last one whose key is less than this one.
    pub fn last_before(&self, key: &[u8]) -> Option<Entry<'_>> {
        Some(self.get(self.count_before(key).checked_sub(1)?))
    }

    /// Of sorted entries, those from one key to before another.
    pub fn between(&self, start: &[u8], end: &[u8]) -> impl Iterator<Item = Entry<'_>> + use<'_> {
        (self.count_before(start)..self.count_before(end)).map(|index| self.get(index))
    }

    /// Whether one of some sorted entries has this key.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.spans.binary_search_by(|span| span.key(&self.bytes).cmp(key)).is_ok()
    }
}

/// Sets the ordering bytes of a row to the sort keys of some columns and a zero. With a one in that place, they are a
/// bound behind all ties of the row.
#[inline]
pub fn set_order(order: &mut Vec<u8>, row: &[u8], columns: &[SortColumn]) {
    order.clear();
    columns.iter().for_each(|sort| sort_key::push_directed(order, Datum::at(row, sort.column), sort.direction));
    order.push(0);
}
