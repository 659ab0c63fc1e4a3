//! The distinct values of an argument, for the calls with `DISTINCT`, and for a minimum or a maximum whose value may be
//! deleted. Such a call is only told when a value appears or disappears.
//!
//! All calls on one argument share a [`Tree`]. A key is the sort key of a filter's index and that of a value. If the set
//! serves a minimum or a maximum, the value is the entry's row. Otherwise a long sort key is [shortened](shorten). With
//! append-only input each count stays at 1, so a value that has been seen costs no write.

use foldhash::fast::RandomState;
use indexmap::IndexSet;

use super::accumulator::{Accumulator, push_normalized};
use crate::model::error::Result;
use crate::model::row::{Datum, sort_key};
use crate::model::view_plan::{AggregateCall, AggregateFunction};
use crate::sql::incremental::operators::state::codec::{Reader, add_weights, shorten};
use crate::sql::incremental::operators::state::entries::Entry;
use crate::sql::incremental::operators::state::group::Group;
use crate::sql::incremental::operators::state::tree::{Positions, Tree};

const VALUE_BYTES_MAX: usize = 64;

pub fn needs_values(call: &AggregateCall, is_append_only: bool) -> bool {
    match call.function {
        _ if call.argument.is_none() => false,
        AggregateFunction::Min | AggregateFunction::Max => !is_append_only,
        AggregateFunction::BoolAnd | AggregateFunction::BoolOr => false,
        _ => call.is_distinct,
    }
}

/// Whether a row with these encoded values passes a call's filter.
#[inline]
pub fn passes(columns: &[&[u8]], filter: Option<usize>) -> bool {
    filter.is_none_or(|filter| {
        matches!(columns.get(filter).and_then(|it| Datum::split(it)), Some((Datum::Bool(true), _)))
    })
}

/// A step's changes of one set: each value, and its weight under each filter.
#[derive(Default)]
pub struct Tally<'a> {
    values: IndexSet<&'a [u8], RandomState>,
    weights: Vec<i64>,
}

#[derive(Clone, Default)]
pub struct ValueSet {
    argument: usize,
    /// Each filter, and the calls that have it.
    filters: Vec<(Option<usize>, Vec<usize>)>,
    keeps_values: bool,
    is_append_only: bool,
    key: Vec<u8>,
}

impl ValueSet {
    /// The sets and their filters are in the order of their first calls.
    pub fn of_calls(calls: &[AggregateCall], is_append_only: bool) -> Vec<Self> {
        let mut sets: Vec<Self> = Vec::new();
        for (index, call) in calls.iter().enumerate() {
            let Some(argument) = call.argument.filter(|_| needs_values(call, is_append_only)) else { continue };
            let position = sets.iter().position(|set| set.argument == argument).unwrap_or_else(|| {
                sets.push(Self { argument, is_append_only, ..Self::default() });
                sets.len() - 1
            });
            let set = &mut sets[position];
            set.keeps_values |= matches!(call.function, AggregateFunction::Min | AggregateFunction::Max);
            match set.filters.iter_mut().find(|(filter, _)| *filter == call.filter) {
                Some((_, calls)) => calls.push(index),
                None => set.filters.push((call.filter, vec![index])),
            }
        }
        sets
    }

    pub fn open<'a>(group: &'a Group<'a>, index: usize, head: &mut Reader<'_>) -> Result<Tree<'a>> {
        Tree::open(group, index, Positions::Unknown, head)
    }

    #[inline]
    pub fn tally<'a>(&self, columns: &[&'a [u8]], weight: i64, tally: &mut Tally<'a>) -> Result<()> {
        let Some(value) = columns.get(self.argument) else { return Ok(()) };
        let start = tally.values.insert_full(value).0 * self.filters.len();
        tally.weights.resize(tally.values.len() * self.filters.len(), 0);
        for ((filter, _), total) in self.filters.iter().zip(&mut tally.weights[start..]) {
            if passes(columns, *filter) {
                *total = add_weights(*total, weight)?;
            }
        }
        Ok(())
    }

    pub fn apply(&mut self, tally: &Tally<'_>, tree: &mut Tree<'_>, accumulators: &mut [Accumulator]) -> Result<()> {
        for (value, weights) in tally.values.iter().zip(tally.weights.chunks(self.filters.len())) {
            let value = Datum::at(value, 0);
            for (filter, &weight) in weights.iter().enumerate().filter(|(_, it)| **it != 0 && !value.is_null()) {
                let change = self.count(tree, filter, value, weight)?;
                if change != 0 {
                    self.filters[filter].1.iter().try_for_each(|call| accumulators[*call].add(value, change))?;
                }
            }
        }
        for (filter, (_, calls)) in self.filters.iter().enumerate() {
            for call in calls {
                let Some(is_max) = accumulators[*call].take_lost_extreme() else { continue };
                let (start, end) = (filter_key(filter), filter_key(filter + 1));
                let next = if is_max { tree.last_before(Some(&end))? } else { tree.first_from(&start)? };
                if let Some(next) = next.filter(|next| next.key.starts_with(&start)) {
                    accumulators[*call].add(Datum::at(next.row(), 0), 1)?;
                }
            }
        }
        Ok(())
    }

    /// Changes a value's count. It gives 1 if the value has appeared, -1 if it has disappeared, and otherwise 0.
    fn count(&mut self, tree: &mut Tree<'_>, filter: usize, value: Datum<'_>, weight: i64) -> Result<i64> {
        self.key.clear();
        sort_key::push(&mut self.key, Datum::Int(filter as i64));
        let start = self.key.len();
        sort_key::push(&mut self.key, value);
        shorten(&mut self.key, start, if self.keeps_values { usize::MAX } else { VALUE_BYTES_MAX });
        let row_start = self.key.len();
        if self.keeps_values {
            push_normalized(&mut self.key, value);
        }
        let entry = Entry { key: &self.key, row_start, count: weight };
        let old =
            if self.is_append_only { tree.set(Entry { count: weight.min(1), ..entry }) } else { tree.add(entry) }?;
        Ok(i64::from(weight > -old) - i64::from(old > 0))
    }
}

fn filter_key(filter: usize) -> Vec<u8> {
    let mut key = Vec::new();
    sort_key::push(&mut key, Datum::Int(filter as i64));
    key
}
