//! The operators that keep no state and evaluate no expression.

use std::ops::Range;

use super::map::Mapped;
use super::step::MemoryBudget;
use crate::model::error::Result;
use crate::model::row::{Changes, Datum, encoded_values};
use crate::model::view_plan::{Hop, Lookup, Operator, Unnest};

const UNCHARGED_BYTES_MAX: usize = 256 << 10;

/// The datasets that a view looks rows up in.
pub trait LookupTables: Sync {
    /// For each key, the lookup's columns of the row that has it.
    fn find(&self, lookup: &Lookup, keys: &[Vec<Datum<'_>>]) -> Result<Vec<Option<Vec<u8>>>>;
}

/// Whether each row of the operator's output comes from one row of its one input.
pub fn is_row_by_row(operator: &Operator) -> bool {
    matches!(operator, Operator::Map(_) | Operator::Unnest(_) | Operator::Hop(_) | Operator::Lookup(_))
}

/// Collects an operator's output, and charges for it as it grows.
struct Output<'a> {
    mapped: Mapped,
    memory: &'a MemoryBudget,
    charged_bytes: usize,
}

impl<'a> Output<'a> {
    fn new(memory: &'a MemoryBudget) -> Self {
        Self { mapped: Mapped::default(), memory, charged_bytes: 0 }
    }

    #[inline]
    fn push(&mut self, origin: usize, weight: i64, push_values: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        self.mapped.changes.push_with(weight, push_values);
        self.mapped.origins.push(origin as u32);
        if self.mapped.changes.size_bytes() - self.charged_bytes < UNCHARGED_BYTES_MAX { Ok(()) } else { self.charge() }
    }

    fn charge(&mut self) -> Result<()> {
        let size_bytes = self.mapped.changes.size_bytes();
        self.memory.charge(size_bytes - std::mem::replace(&mut self.charged_bytes, size_bytes))
    }

    fn finish(mut self) -> Result<Mapped> {
        self.charge().map(|()| self.mapped)
    }
}

pub fn union<'a>(inputs: impl Iterator<Item = &'a Changes>, memory: &MemoryBudget) -> Result<Changes> {
    let mut united = Changes::default();
    for input in inputs {
        memory.charge(input.size_bytes())?;
        united.append(input.clone());
    }
    Ok(united)
}

pub fn unnest(unnest: &Unnest, input: &Changes, rows: Range<usize>, memory: &MemoryBudget) -> Result<Mapped> {
    let mut null = Vec::new();
    Datum::Null.push(&mut null);
    let (mut output, mut kept, mut arrays) = (Output::new(memory), Vec::new(), Vec::new());
    for index in rows {
        let (row, weight) = input.get(index);
        kept.clear();
        unnest.kept.iter().for_each(|column| Datum::at(row, *column).push(&mut kept));
        arrays.clear();
        arrays.extend(unnest.arrays.iter().map(|column| match Datum::at(row, *column) {
            Datum::List(items) => encoded_values(items),
            _ => encoded_values(if unnest.keeps_nulls { &null } else { &[] }),
        }));
        for _ in 0..arrays.iter().map(|items| items.clone().count()).max().unwrap_or(0) {
            output.push(index, weight, |row| {
                row.extend_from_slice(&kept);
                arrays.iter_mut().for_each(|items| row.extend_from_slice(items.next().unwrap_or(&null)));
            })?;
        }
    }
    output.finish()
}

pub fn hop(hop: &Hop, input: &Changes, rows: Range<usize>, memory: &MemoryBudget) -> Result<Mapped> {
    let mut output = Output::new(memory);
    for index in rows {
        let (row, weight) = input.get(index);
        let Some(time) = Datum::at(row, hop.time).as_int() else { continue };
        let margin = hop.size_us.saturating_add(hop.slide_us);
        if time.checked_add(margin).and(time.checked_sub(margin)).is_none() {
            output.mapped.failures.push((index as u32, "overflow: a window does not fit in a timestamp".to_owned()));
            continue;
        }
        let mut start = time - time.rem_euclid(hop.slide_us);
        while start + hop.size_us > time {
            output.push(index, weight, |windowed| {
                windowed.extend_from_slice(row);
                Datum::Int(start).push(windowed);
                Datum::Int(start + hop.size_us).push(windowed);
            })?;
            start -= hop.slide_us;
        }
    }
    output.finish()
}

pub fn lookup(
    lookup: &Lookup,
    tables: &dyn LookupTables,
    input: &Changes,
    rows: Range<usize>,
    memory: &MemoryBudget,
) -> Result<Mapped> {
    /// The rows that are found for this many keys are in memory before they are charged for.
    const KEYS_AT_ONCE: usize = 32;
    let (mut output, mut nulls) = (Output::new(memory), Vec::new());
    lookup.columns.iter().for_each(|_| Datum::Null.push(&mut nulls));
    for first in rows.clone().step_by(KEYS_AT_ONCE) {
        let part = first..rows.end.min(first + KEYS_AT_ONCE);
        let key_of = |index| lookup.key.iter().map(|column| Datum::at(input.get(index).0, *column)).collect();
        let keys: Vec<Vec<_>> = part.clone().map(key_of).collect();
        for ((index, key), found) in part.zip(&keys).zip(tables.find(lookup, &keys)?) {
            // A view's key may be NULL, which equals nothing.
            let found = found.as_ref().filter(|_| !key.iter().any(|value| value.is_null()));
            let Some(found) = found.or(lookup.keeps_unmatched.then_some(&nulls)) else { continue };
            let (row, weight) = input.get(index);
            output.push(index, weight, |joined| [row, found].iter().for_each(|part| joined.extend_from_slice(part)))?;
        }
    }
    output.finish()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::row::{datums, push_list};

    fn integers(mapped: &Mapped) -> Vec<Vec<Option<i64>>> {
        mapped.changes.iter().map(|(row, _)| datums(row).map(Datum::as_int).collect()).collect()
    }

    #[test]
    fn a_row_is_in_each_window_that_holds_its_time() {
        let mut input = Changes::default();
        for time in [Datum::Int(-1), Datum::Null, Datum::Int(i64::MAX), Datum::Int(10)] {
            input.push_with(1, |row| time.push(row));
        }
        let mapped = hop(&Hop { time: 0, slide_us: 5, size_us: 10 }, &input, 0..4, &MemoryBudget::new(1000)).unwrap();
        let windows = [[-1, -5, 5], [-1, -10, 0], [10, 10, 20], [10, 5, 15]];
        assert_eq!(integers(&mapped), windows.map(|row| row.map(Some)));
        assert_eq!((mapped.origins, mapped.failures[0].0), (vec![0, 0, 3, 3], 2));
    }

    #[test]
    fn a_shorter_array_is_filled_up_with_nulls() {
        let mut input = Changes::default();
        input.push_with(1, |row| {
            push_list(row, |items| [1, 2].into_iter().for_each(|item| Datum::Int(item).push(items)));
            push_list(row, |items| Datum::Int(3).push(items));
            Datum::Int(9).push(row);
        });
        let operator = Unnest { arrays: vec![0, 1], kept: vec![2], keeps_nulls: false };
        let mapped = unnest(&operator, &input, 0..1, &MemoryBudget::new(1000)).unwrap();
        assert_eq!(integers(&mapped), [[Some(9), Some(1), Some(3)], [Some(9), Some(2), None]]);
    }
}
