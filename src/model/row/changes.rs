//! Rows with weights, which the DBSP paper calls a Z-set. A positive weight inserts that many copies of a row, and a
//! negative one deletes them. An update is a delete and an insert.

use foldhash::fast::RandomState;
use indexmap::IndexMap;

/// The rows lie in one buffer, so that a row costs no allocation.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Changes {
    bytes: Vec<u8>,
    /// Where each row ends, and its weight.
    entries: Vec<(usize, i64)>,
}

impl Changes {
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.entries)
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.entries.clear();
    }

    #[inline]
    pub fn push(&mut self, row: &[u8], weight: i64) {
        self.push_with(weight, |bytes| bytes.extend_from_slice(row));
    }

    /// Adds the row whose values `push_values` appends.
    #[inline]
    pub fn push_with(&mut self, weight: i64, push_values: impl FnOnce(&mut Vec<u8>)) {
        push_values(&mut self.bytes);
        self.entries.push((self.bytes.len(), weight));
    }

    /// Like [`Self::push_with`], but a failure adds nothing.
    #[inline]
    pub fn try_push_with<E>(
        &mut self,
        weight: i64,
        push_values: impl FnOnce(&mut Vec<u8>) -> Result<(), E>,
    ) -> Result<(), E> {
        let start = self.bytes.len();
        push_values(&mut self.bytes).inspect_err(|_| self.bytes.truncate(start))?;
        self.entries.push((self.bytes.len(), weight));
        Ok(())
    }

    #[inline]
    pub fn get(&self, index: usize) -> (&[u8], i64) {
        let (start, (end, weight)) = (index.checked_sub(1).map_or(0, |last| self.entries[last].0), self.entries[index]);
        (&self.bytes[start..end], weight)
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], i64)> + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    pub fn append(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
            return;
        }
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&other.bytes);
        self.entries.extend(other.entries.iter().map(|(end, weight)| (start + end, *weight)));
    }

    /// The same changes with each row once, in the order of first appearance, and without those that cancel out.
    pub fn consolidated(&self) -> Self {
        let mut weights = IndexMap::<&[u8], i64, RandomState>::with_capacity_and_hasher(self.len(), Default::default());
        self.iter().for_each(|(row, weight)| *weights.entry(row).or_default() += weight);
        weights.into_iter().filter(|(_, weight)| *weight != 0).collect()
    }
}

impl<'a> FromIterator<(&'a [u8], i64)> for Changes {
    fn from_iter<I: IntoIterator<Item = (&'a [u8], i64)>>(rows: I) -> Self {
        let mut changes = Self::default();
        rows.into_iter().for_each(|(row, weight)| changes.push(row, weight));
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn consolidating_sums_weights_and_drops_what_cancels() {
        let of = |rows: &[(&str, i64)]| rows.iter().map(|(row, weight)| (row.as_bytes(), *weight)).collect::<Changes>();
        let mut changes = of(&[("a", 1), ("", 1), ("bc", 2)]);
        assert_eq!(changes.try_push_with(1, |row| Err(*row.push_mut(0))), Err(0));
        changes.append(of(&[("a", -1), ("bc", 1)]));
        assert_eq!(changes.consolidated(), of(&[("", 1), ("bc", 3)]));
    }
}
