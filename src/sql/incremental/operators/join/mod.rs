//! Joins on equal keys. A key's head holds its left [`Side`] and then its right.
//!
//! A pair has as many copies as the product of its rows' copies, so the step gives the difference of that product for
//! each pair with a changed row. A row that stands alone, as in an outer, semi or anti join, is shown or not by whether
//! the other side has any row. The rows of a side that have not changed are read only if they are in the output.
//!
//! If both sides expire by the same column of the key, whole keys are dropped once both have expired. Otherwise each
//! side forgets its own rows. An inner join may still pair an expired row until then, but by the meaning of an expiry
//! the conditions behind the join reject such a pair.

mod side;

use self::side::{Changed, Side, SidePlan};
use super::state::codec::{Reader, multiply_weights};
use super::state::context::{Context, Output};
use super::state::entries::Entries;
use super::state::group::Group;
use super::state::keyed::{Forgetting, GroupOperator, Keyed};
use crate::model::error::Result;
use crate::model::row::{Changes, Datum};
use crate::model::view_plan::{Join, JoinKind};
use crate::sql::incremental::step::Effects;

pub fn apply(context: &Context<'_>, join: &Join, inputs: [&Changes; 2]) -> Result<Effects> {
    let (left, right): (Vec<_>, Vec<_>) = join.keys.iter().map(|key| (key.left, key.right)).unzip();
    let horizons = join.expiries.each_ref().map(|expiry| context.horizon(expiry.as_ref()));
    let times = join.expiries.each_ref().map(|expiry| expiry.as_ref().map(|expiry| expiry.time));
    let forgetting = match join.keys.iter().position(|key| [Some(key.left), Some(key.right)] == times) {
        Some(position) => Forgetting::Groups { position, horizon: horizons[0].min(horizons[1]) },
        None if times == [None, None] => Forgetting::Never,
        None => Forgetting::Rows(horizons),
    };
    let has_pairs = !matches!(join.kind, JoinKind::Semi | JoinKind::Anti);
    let sides = [0, 1].map(|input| SidePlan {
        input,
        is_append_only: context.input(input).is_append_only,
        keeps_rows: has_pairs || input == 0,
        time: times[input].filter(|_| matches!(forgetting, Forgetting::Rows(_))),
        horizon: horizons[input],
    });
    let nulls = |input| {
        let mut row = Vec::new();
        context.input(input).types.iter().filter(|_| has_pairs).for_each(|_| Datum::Null.push(&mut row));
        row
    };
    Keyed { context, inputs: &[(inputs[0], &left), (inputs[1], &right)], forgetting, visits_empty_key: false }
        .run(|| Ok(Joiner { join, sides, has_pairs, nulls: [0, 1].map(nulls), buffers: Default::default() }))
}

#[derive(Clone)]
struct Joiner<'a> {
    join: &'a Join,
    sides: [SidePlan; 2],
    has_pairs: bool,
    /// What stands for each side in a row without a match.
    nulls: [Vec<u8>; 2],
    buffers: [(Entries, Changes); 2],
}

impl Joiner<'_> {
    /// The copies in the output of one copy of a side's row on its own: 0 or 1.
    fn copies_alone(&self, input: usize, has_match: bool) -> i64 {
        i64::from(match (self.join.kind, input) {
            (JoinKind::Left | JoinKind::Anti, 0) | (JoinKind::Right, 1) | (JoinKind::Full, _) => !has_match,
            (JoinKind::Semi, 0) => has_match,
            _ => false,
        })
    }

    fn emit_alone(&self, input: usize, row: &[u8], weight: i64, output: &mut Output<'_>) -> Result<()> {
        output.emit(&if input == 0 { [row, &self.nulls[1]] } else { [&self.nulls[0], row] }, weight)
    }

    fn can_match(&self, group: &Group<'_>) -> bool {
        group.any_row().is_none_or(|(input, row)| {
            self.join
                .keys
                .iter()
                .all(|key| key.matches_nulls || !Datum::at(row, [key.left, key.right][input]).is_null())
        })
    }

    fn join_group(
        &self,
        group: &Group<'_>,
        [left, right]: &mut [(Entries, Changes); 2],
        output: &mut Output<'_>,
        head: &mut Vec<u8>,
    ) -> Result<()> {
        let mut reader = Reader(group.head);
        let mut sides =
            [Side::open(group, self.sides[0], &mut reader)?, Side::open(group, self.sides[1], &mut reader)?];
        let had_rows = sides.each_ref().map(Side::has_rows);
        let changed = [sides[0].change(&mut left.0)?, sides[1].change(&mut right.0)?];
        let has_rows = sides.each_ref().map(Side::has_rows);
        for (input, unchanged) in [&mut left.1, &mut right.1].into_iter().enumerate() {
            let other = 1 - input;
            let (before, after) =
                (self.copies_alone(input, had_rows[other]), self.copies_alone(input, has_rows[other]));
            unchanged.clear();
            if before != after || (self.has_pairs && !changed[other].is_empty()) {
                sides[input].read_unchanged(unchanged)?;
            }
            for own in &changed[input] {
                self.emit_alone(input, own.row, own.new * after - own.old * before, output)?;
            }
            if before != after {
                unchanged.iter().try_for_each(|(row, n)| self.emit_alone(input, row, n * (after - before), output))?;
            }
        }
        if self.has_pairs {
            emit_pairs(changed, [&left.1, &right.1], output)?;
        }
        let mut stores_rows = false;
        for side in sides {
            stores_rows |= side.save(output, head)?;
        }
        if !stores_rows {
            head.clear();
        }
        Ok(())
    }
}

impl GroupOperator for Joiner<'_> {
    fn update(&mut self, group: &Group<'_>, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<()> {
        if !self.can_match(group) {
            for (input, changes) in group.changes.into_iter().enumerate() {
                let copies = self.copies_alone(input, false);
                changes.iter().try_for_each(|(row, weight)| self.emit_alone(input, row, weight * copies, output))?;
            }
            return Ok(());
        }
        let mut buffers = std::mem::take(&mut self.buffers);
        self.join_group(group, &mut buffers, output, head)?;
        self.buffers = buffers;
        Ok(())
    }
}

fn emit_pairs(changed: [Vec<Changed<'_>>; 2], unchanged: [&Changes; 2], output: &mut Output<'_>) -> Result<()> {
    let [lefts, mut rights] = changed;
    for right in &rights {
        for (left, copies) in unchanged[0].iter() {
            output.emit(&[left, right.row], multiply_weights(copies, right.new - right.old)?)?;
        }
    }
    // A row that is new never meets one that is gone, and there may be too many such pairs even to pass over.
    rights.sort_unstable_by_key(|right| (right.new > 0, right.old == 0));
    let (gone, earlier) = (rights.partition_point(|it| it.new == 0), rights.partition_point(|it| it.old > 0));
    for left in &lefts {
        for (right, copies) in unchanged[1].iter() {
            output.emit(&[left.row, right], multiply_weights(left.new - left.old, copies)?)?;
        }
        for right in &rights[if left.old == 0 { gone } else { 0 }..if left.new == 0 { earlier } else { rights.len() }] {
            let weight = multiply_weights(left.new, right.new)? - multiply_weights(left.old, right.old)?;
            output.emit(&[left.row, right.row], weight)?;
        }
    }
    Ok(())
}
