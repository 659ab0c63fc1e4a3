//! Aggregates by group. A group's head is its signed number of rows, each call's [`Accumulator`], and then a tree for
//! each [`ValueSet`]. With append-only input the number of rows stays at 1, so that a duplicate changes no `DISTINCT`.
//!
//! The result before the step is computed from the stored accumulators, so it is exactly the row, or the error, that
//! was given then.

mod accumulator;
mod digest;
mod exact;
mod values;

use self::accumulator::{Accumulator, push_normalized};
pub use self::values::needs_values;
use self::values::{Tally, ValueSet, passes};
use super::state::codec::{Reader, add_weights, deleted_too_often, push_signed};
use super::state::context::{Context, Output};
use super::state::group::Group;
use super::state::keyed::{Forgetting, GroupOperator, Keyed};
use crate::model::error::{Error, Result};
use crate::model::row::{Changes, Datum, encoded_values};
use crate::model::view_plan::Aggregate;
use crate::sql::incremental::step::Effects;

pub fn apply(context: &Context<'_>, plan: &Aggregate, input: &Changes) -> Result<Effects> {
    let forgetting = Forgetting::of_groups(context, &plan.keys, plan.expiry.as_ref());
    let visits_empty_key = plan.keys.is_empty() && context.step.number == 0;
    Keyed { context, inputs: &[(input, &plan.keys)], forgetting, visits_empty_key }
        .run(|| Aggregator::new(context, plan))
}

#[derive(Clone)]
struct Aggregator<'a> {
    plan: &'a Aggregate,
    is_append_only: bool,
    accumulators: Vec<Accumulator>,
    /// The calls that take each row, and not the values of a set.
    direct_calls: Vec<usize>,
    sets: Vec<ValueSet>,
    /// How many of a row's first columns the calls read.
    width: usize,
    keys: Vec<u8>,
    /// The results before the step and after it.
    results: [Vec<u8>; 2],
}

/// Whether a group has results, or why they can't be computed.
type Outcome = Option<Result<(), &'static str>>;

impl<'a> Aggregator<'a> {
    fn new(context: &Context<'_>, plan: &'a Aggregate) -> Result<Self> {
        let (input, mut accumulators) = (context.input(0), Vec::new());
        for (index, call) in plan.calls.iter().enumerate() {
            let result = context.node.types.get(plan.keys.len() + index);
            let result = result.ok_or_else(|| Error::internal("an aggregate has no type"))?;
            let argument = call.argument.and_then(|column| input.types.get(column));
            accumulators.push(Accumulator::new(call.function, argument, result));
        }
        let is_direct = |index: &usize| !needs_values(&plan.calls[*index], input.is_append_only);
        Ok(Self {
            plan,
            is_append_only: input.is_append_only,
            accumulators,
            direct_calls: (0..plan.calls.len()).filter(is_direct).collect(),
            sets: ValueSet::of_calls(&plan.calls, input.is_append_only),
            width: plan.calls.iter().filter_map(|call| call.argument.max(call.filter)).max().map_or(0, |last| last + 1),
            keys: Vec::new(),
            results: Default::default(),
        })
    }

    /// Passes the group's changes to the direct calls, and adds them up for each set.
    fn accumulate<'r>(&mut self, group: &Group<'r>, rows: &mut i64) -> Result<Vec<Tally<'r>>> {
        let mut tallies: Vec<_> = self.sets.iter().map(|_| Tally::default()).collect();
        let mut columns = Vec::with_capacity(self.width);
        for &(row, weight) in group.changes[0].iter().filter(|(_, weight)| *weight != 0) {
            *rows = add_weights(*rows, weight)?;
            columns.clear();
            columns.extend(encoded_values(row).take(self.width));
            for &index in &self.direct_calls {
                let call = &self.plan.calls[index];
                let argument = |column: usize| columns.get(column).and_then(|it| Datum::split(it)).map(|(it, _)| it);
                let value = call.argument.map_or(Some(Datum::Bool(true)), argument).filter(|value| !value.is_null());
                if let Some(value) = value.filter(|_| passes(&columns, call.filter)) {
                    self.accumulators[index].add(value, weight)?;
                }
            }
            self.sets.iter().zip(&mut tallies).try_for_each(|(set, tally)| set.tally(&columns, weight, tally))?;
        }
        Ok(tallies)
    }

    fn compute(&mut self, slot: usize) -> Result<(), &'static str> {
        self.results[slot].clear();
        self.accumulators.iter().try_for_each(|accumulator| accumulator.push_result(&mut self.results[slot]))
    }

    fn emit(&mut self, group: &Group<'_>, [old, new]: [Outcome; 2], output: &mut Output<'_>) -> Result<()> {
        if old == new && (old != Some(Ok(())) || self.results[0] == self.results[1]) {
            return Ok(());
        }
        self.keys.clear();
        let row = group.any_row().map_or(&[][..], |(_, row)| row);
        self.plan.keys.iter().for_each(|column| push_normalized(&mut self.keys, Datum::at(row, *column)));
        for (outcome, results, weight) in [(old, &self.results[0], -1), (new, &self.results[1], 1)] {
            match outcome {
                Some(Ok(())) => output.emit(&[&self.keys, results], weight)?,
                Some(Err(cause)) => output.effects.errors.add(cause, weight),
                None => {}
            }
        }
        Ok(())
    }
}

impl GroupOperator for Aggregator<'_> {
    fn update(&mut self, group: &Group<'_>, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<()> {
        let (mut reader, is_global) = (Reader(group.head), self.plan.keys.is_empty());
        let mut rows = reader.signed();
        self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.load(&mut reader))?;
        let old = (rows > 0 || (is_global && group.context.step.number > 0)).then(|| self.compute(0));
        let tallies = self.accumulate(group, &mut rows)?;
        if rows < 0 {
            return Err(deleted_too_often());
        }
        // The sets come last in the head, but the accumulators depend on them.
        for (index, (set, tally)) in self.sets.iter_mut().zip(tallies).enumerate() {
            let mut tree = ValueSet::open(group, index, &mut reader)?;
            set.apply(&tally, &mut tree, &mut self.accumulators)?;
            tree.save(output, head)?;
        }
        let set_bytes = head.len();
        push_signed(head, if self.is_append_only { rows.min(1) } else { rows });
        self.accumulators.iter_mut().for_each(|accumulator| accumulator.save(head));
        head.rotate_left(set_bytes);
        if rows == 0 {
            head.clear();
        }
        let new = (rows > 0 || is_global).then(|| self.compute(1));
        self.emit(group, [old, new], output)
    }
}
