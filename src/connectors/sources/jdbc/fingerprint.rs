//! A short record of a row's values, column by column, so that it can be compared after the table's columns have
//! changed.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::connectors::rows::Cell;

const NULL: u32 = 0;

/// The hashes of a row's columns. A row that an earlier release sent has an empty fingerprint, which matches any row.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    /// A hash of the columns by which rows were told apart at the time.
    pub layout: u32,
    /// The hashes of each column's name and value.
    pub columns: Vec<(u32, u32)>,
}

pub fn hash(text: &str) -> u32 {
    xxh3_64(text.as_bytes()) as u32
}

/// A cell's hash, which stays the same when its column becomes one of text, or gets more places after the point.
pub fn value_hash(cell: &Cell) -> u32 {
    match cell {
        Cell::Null => NULL,
        Cell::Json(json) if json.contains('.') && !json.contains(['e', 'E']) => {
            hash(json.trim_end_matches('0').trim_end_matches('.'))
        }
        Cell::Text(text) | Cell::Json(text) => hash(text),
    }
}

impl Fingerprint {
    pub fn to_bytes(&self) -> Vec<u8> {
        let hashes = self.columns.iter().flat_map(|(name, value)| [*name, *value]);
        [self.layout].into_iter().chain(hashes).flat_map(u32::to_be_bytes).collect()
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let hashes: Vec<_> = bytes.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
        hashes.split_first().map_or_else(Self::default, |(layout, rest)| Self {
            layout: *layout,
            columns: rest.as_chunks().0.iter().map(|[name, value]| (*name, *value)).collect(),
        })
    }

    /// The values of the columns that have these names.
    pub fn project(&self, names: &[u32]) -> Vec<Option<u32>> {
        let values = self.by_name();
        names.iter().map(|name| values.get(name).copied()).collect()
    }

    fn by_name(&self) -> HashMap<u32, u32> {
        self.columns.iter().copied().collect()
    }

    /// Whether this can be the `earlier` row, perhaps after columns were added, dropped or renamed.
    pub fn is_same_as(&self, earlier: &Self) -> bool {
        if self.columns == earlier.columns {
            return true;
        }
        let (now, then) = (self.by_name(), earlier.by_name());
        let own = |one: &HashMap<u32, u32>, other: &HashMap<u32, u32>| -> Vec<u32> {
            one.iter().filter(|(name, value)| !other.contains_key(name) && **value != NULL).map(|(_, v)| *v).collect()
        };
        let (added, dropped) = (own(&now, &then), own(&then, &now));
        let is_among = |some: &[u32], all: &[u32]| some.iter().all(|value| all.contains(value));
        now.iter().all(|(name, value)| then.get(name).is_none_or(|old| old == value))
            && (is_among(&added, &dropped) || is_among(&dropped, &added))
    }

    /// Whether this row has the `earlier` row's value in every column that both have, and one of those is not
    /// `ignored`.
    pub fn agrees_with(&self, earlier: &Self, ignored: &[u32]) -> bool {
        let then = earlier.by_name();
        let mut shared = self.columns.iter().filter(|(name, _)| then.contains_key(name));
        shared.clone().all(|(name, value)| then[name] == *value)
            && shared.any(|(name, value)| *value != NULL && !ignored.contains(name))
    }

    /// Whether this row differs from the `earlier` row in every column but the `ignored` ones, which an update seldom
    /// does.
    pub fn is_unlike(&self, earlier: &Self, ignored: &[u32]) -> bool {
        let then = earlier.by_name();
        let is_kept = |(name, value): &(u32, u32)| *value != NULL && then.get(name) == Some(value);
        !self.is_same_as(earlier) && !self.columns.iter().filter(|(name, _)| !ignored.contains(name)).any(is_kept)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(cells: &[(&str, &str)]) -> Fingerprint {
        let columns = cells.iter().map(|(name, json)| (hash(name), value_hash(&Cell::from_json(json).unwrap())));
        Fingerprint { layout: 7, columns: columns.collect() }
    }

    #[test]
    fn a_row_is_recognized_after_its_columns_change() {
        let earlier = Fingerprint::from_bytes(&row(&[("id", "1"), ("a", "1.5"), ("b", "2")]).to_bytes());
        for (cells, is_same, is_unlike) in [
            (&[("id", "1"), ("a", "1.50"), ("b", "\"2\""), ("added", "9")][..], true, false),
            (&[("id", "1"), ("a", "1.5")], true, false),
            (&[("id", "1"), ("a", "1.5"), ("renamed", "2")], true, false),
            (&[("id", "1"), ("renamed", "2")], true, false),
            (&[("id", "1"), ("a", "1.5"), ("b", "3")], false, false),
            (&[("id", "1"), ("a", "4"), ("b", "3")], false, true),
            (&[("id", "1"), ("other", "5")], false, true),
        ] {
            let row = row(cells);
            assert_eq!((row.is_same_as(&earlier), row.is_unlike(&earlier, &[hash("id")])), (is_same, is_unlike));
            assert!(row.is_same_as(&Fingerprint::from_bytes(&[])));
        }
    }
}
