//! `lag` and `lead`. A partition's head holds a [`Tree`] of its rows in order.
//!
//! A row's values can only change if a change lies within the reach of one of its calls. So the step takes back the
//! changed rows and those within reach of them, applies the changes, and gives the same rows again. What is the same
//! both times cancels out.

use super::state::codec::Reader;
use super::state::context::{Context, Output};
use super::state::entries::{Entries, Entry, set_order};
use super::state::group::Group;
use super::state::keyed::{Forgetting, GroupOperator, Keyed};
use super::state::tree::{Positions, Tree};
use crate::model::error::Result;
use crate::model::row::{Changes, Datum};
use crate::model::view_plan::Neighbors;
use crate::sql::incremental::step::Effects;

pub fn apply(context: &Context<'_>, plan: &Neighbors, input: &Changes) -> Result<Effects> {
    let forgetting = Forgetting::of_groups(context, &plan.partition, plan.expiry.as_ref());
    Keyed { context, inputs: &[(input, &plan.partition)], forgetting, visits_empty_key: false }.run(|| {
        let [changes, nearby, results] = Default::default();
        Ok(NeighborFinder { plan, changes, nearby, results, buffer: Vec::new() })
    })
}

#[derive(Clone)]
struct NeighborFinder<'a> {
    plan: &'a Neighbors,
    changes: Entries,
    /// The rows that have not changed, but are within reach of a change.
    nearby: Entries,
    results: Entries,
    buffer: Vec<u8>,
}

impl GroupOperator for NeighborFinder<'_> {
    fn update(&mut self, group: &Group<'_>, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<()> {
        let mut rows = Tree::open(group, 0, Positions::Counted, &mut Reader(group.head))?;
        self.changes.clear();
        for &(row, weight) in group.changes[0] {
            set_order(&mut self.buffer, row, &self.plan.order);
            self.changes.push_row(&self.buffer, row, weight);
        }
        self.changes.consolidate()?;
        self.find_nearby(&mut rows)?;
        self.results.clear();
        self.push_results(group, &mut rows, -1)?;
        self.changes.iter().try_for_each(|change| rows.add(change).map(drop))?;
        self.push_results(group, &mut rows, 1)?;
        self.results.consolidate()?;
        self.results.iter().try_for_each(|result| output.emit(&[result.key], result.count))?;
        let is_empty = rows.is_empty();
        rows.save(output, head)?;
        if is_empty {
            head.clear();
        }
        Ok(())
    }
}

impl NeighborFinder<'_> {
    fn find_nearby(&mut self, rows: &mut Tree<'_>) -> Result<()> {
        let distances = self.plan.calls.iter().map(|call| call.distance);
        let (lag, lead) = distances.fold((0, 0), |(lag, lead), it| (it.saturating_neg().max(lag), it.max(lead)));
        self.nearby.clear();
        let mut next = 0;
        for change in self.changes.iter() {
            let (position, copies) = rows.locate(change.key)?;
            next = next.max(position - lead);
            while next < (position + copies).saturating_add(lag).min(rows.total()) {
                let (entry, earlier) = rows.at(next)?;
                next += entry.count - earlier;
                if !self.changes.contains(entry.key) {
                    self.nearby.push(entry);
                }
            }
        }
        Ok(())
    }

    /// Adds the results of the changed and the nearby rows, as the tree has them now.
    fn push_results(&mut self, group: &Group<'_>, rows: &mut Tree<'_>, sign: i64) -> Result<()> {
        for entry in self.changes.iter().chain(self.nearby.iter()) {
            let (mut position, mut copies) = rows.locate(entry.key)?;
            // Copies that have the same neighbors are given together.
            while copies > 0 {
                let mut alike = copies;
                entry.row().clone_into(&mut self.buffer);
                for call in &self.plan.calls {
                    let target = position.saturating_add(call.distance);
                    if (0..rows.total()).contains(&target) {
                        let (neighbor, earlier) = rows.at(target)?;
                        Datum::at(neighbor.row(), call.column).push(&mut self.buffer);
                        alike = alike.min(neighbor.count - earlier);
                    } else {
                        self.buffer.extend_from_slice(&call.default);
                        alike = if target < 0 { alike.min(target.saturating_neg()) } else { alike };
                    }
                }
                group.memory.add(self.buffer.len() + size_of::<Entry<'_>>())?;
                self.results.push_row(&[], &self.buffer, sign * alike);
                (position, copies) = (position + alike, copies - alike);
            }
        }
        Ok(())
    }
}
