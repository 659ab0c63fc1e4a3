//! The top rows of each partition.
//!
//! A partition's head holds a [`Tree`] of its rows in order. For `dense_rank`, a second one follows that has each
//! distinct order once. A row's rank follows from its position in the last of these. With append-only input, rows behind
//! `rank_max` can never come back, and are dropped. If that leaves one row, the head is just 1 and that row.
//!
//! A row's position before the step is its position after it, less the changes in front of it. That shift is the same
//! for all rows between two changes, so it tells which positions have entered, left or changed their rank. Only those
//! rows are read.

use std::ops::Range;

use super::state::codec::Reader;
use super::state::context::{Context, Output};
use super::state::entries::{Entries, Entry, set_order};
use super::state::group::Group;
use super::state::keyed::{Forgetting, GroupOperator, Keyed};
use super::state::tree::{Positions, Tree};
use crate::model::error::Result;
use crate::model::row::{Changes, Datum};
use crate::model::sql_type::SqlType;
use crate::model::view_plan::{Ranking, TopN};
use crate::sql::incremental::step::Effects;

pub fn apply(context: &Context<'_>, plan: &TopN, input: &Changes) -> Result<Effects> {
    let forgetting = Forgetting::of_groups(context, &plan.partition, plan.expiry.as_ref());
    let keyed = Keyed { context, inputs: &[(input, &plan.partition)], forgetting, visits_empty_key: false };
    let is_append_only = context.input(0).is_append_only;
    let ranks = Ranks { plan, is_decimal: matches!(context.node.types.last(), Some(SqlType::Numeric { .. })) };
    if is_append_only && (plan.ranking, plan.offset, plan.rank_max) == (Ranking::RowNumber, 0, 1) {
        return keyed.run(|| Ok(FirstRow { ranks, best: Vec::new(), other: Vec::new() }));
    }
    keyed.run(|| {
        let [changes, shifts, shifted] = Default::default();
        Ok(TopRows { ranks, is_append_only, changes, shifts, shifted, buffer: Vec::new() })
    })
}

/// The rules of a ranking. A **peer key** is the part of an entry's key that all rows of its rank share.
#[derive(Clone, Copy)]
struct Ranks<'a> {
    plan: &'a TopN,
    is_decimal: bool,
}

impl Ranks<'_> {
    fn numbers_rows(self) -> bool {
        self.plan.ranking == Ranking::RowNumber
    }

    fn peer_key(self, entry: Entry<'_>) -> &[u8] {
        if self.numbers_rows() { entry.key } else { entry.order() }
    }

    /// Sets a bound to just behind all entries with a peer key.
    fn set_behind(self, bound: &mut Vec<u8>, peer_key: &[u8]) {
        peer_key.clone_into(bound);
        match bound.last_mut() {
            Some(last) if !self.numbers_rows() => *last = 1,
            _ => bound.push(0),
        }
    }

    /// The positions that are kept. A rank is a position plus one.
    fn kept(self) -> Range<i128> {
        self.plan.offset.into()..self.plan.rank_max.into()
    }

    /// Gives a row that has a position, if that is kept.
    fn emit(
        self,
        row: &[u8],
        position: i128,
        weight: i64,
        buffer: &mut Vec<u8>,
        output: &mut Output<'_>,
    ) -> Result<()> {
        if !self.kept().contains(&position) {
            return Ok(());
        }
        buffer.clear();
        if self.plan.appends_rank {
            if self.is_decimal { Datum::Decimal(position + 1) } else { Datum::Int(position as i64 + 1) }.push(buffer);
        }
        output.emit(&[row, buffer], weight)
    }

    /// Gives the difference between a row's position and copies before the step and after it.
    fn emit_move(
        self,
        row: &[u8],
        places: [(i64, i64); 2],
        buffer: &mut Vec<u8>,
        output: &mut Output<'_>,
    ) -> Result<()> {
        let (kept, [old, new]) = (self.kept(), places.map(|(position, copies)| (i128::from(position), copies)));
        if !self.numbers_rows() {
            let [before, after] =
                [old, new].map(|(position, copies)| if kept.contains(&position) { copies } else { 0 });
            if old.0 == new.0 || !self.plan.appends_rank {
                return self.emit(row, if after > 0 { new.0 } else { old.0 }, after - before, buffer, output);
            }
            self.emit(row, old.0, -before, buffer, output)?;
            return self.emit(row, new.0, after, buffer, output);
        }
        let [before, after] = [old, new].map(|(position, copies)| {
            let start = position.max(kept.start);
            start..(position + i128::from(copies)).min(kept.end).max(start)
        });
        if !self.plan.appends_rank {
            return output.emit(&[row], ((after.end - after.start) - (before.end - before.start)) as i64);
        }
        for (own, other, weight) in [(&before, &after, -1), (&after, &before, 1)] {
            for position in (own.start..own.end.min(other.start)).chain(own.start.max(other.end)..own.end) {
                self.emit(row, position, weight, buffer, output)?;
            }
        }
        Ok(())
    }
}

/// Deduplicates append-only input.
#[derive(Clone)]
struct FirstRow<'a> {
    ranks: Ranks<'a>,
    best: Vec<u8>,
    other: Vec<u8>,
}

impl GroupOperator for FirstRow<'_> {
    fn update(&mut self, group: &Group<'_>, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<()> {
        let stored = group.head.get(1..);
        let mut rows = stored.into_iter().chain(group.changes[0].iter().filter(|it| it.1 > 0).map(|(row, _)| *row));
        let Some(mut first) = rows.next() else { return Ok(()) };
        set_order(&mut self.best, first, &self.ranks.plan.order);
        for row in rows {
            set_order(&mut self.other, row, &self.ranks.plan.order);
            if (&self.other, row) < (&self.best, first) {
                std::mem::swap(&mut self.best, &mut self.other);
                first = row;
            }
        }
        if stored != Some(first) {
            stored.into_iter().try_for_each(|stored| self.ranks.emit(stored, 0, -1, &mut self.other, output))?;
            self.ranks.emit(first, 0, 1, &mut self.other, output)?;
        }
        head.push(1);
        head.extend_from_slice(first);
        Ok(())
    }
}

struct Partition<'a> {
    rows: Tree<'a>,
    orders: Option<Tree<'a>>,
}

impl<'a> Partition<'a> {
    /// The tree whose positions are the ranks.
    fn ranked(&mut self) -> &mut Tree<'a> {
        self.orders.as_mut().unwrap_or(&mut self.rows)
    }

    fn position(&mut self, key: &[u8]) -> Result<i64> {
        Ok(self.ranked().locate(key)?.0)
    }

    /// Keeps the distinct orders current after rows with this one have changed.
    fn update_order(&mut self, order: &[u8]) -> Result<()> {
        let Some(orders) = &mut self.orders else { return Ok(()) };
        let count = i64::from(self.rows.first_from(order)?.is_some_and(|entry| entry.order() == order));
        orders.set(Entry::of_key(order, count)).map(drop)
    }
}

#[derive(Clone)]
struct TopRows<'a> {
    ranks: Ranks<'a>,
    is_append_only: bool,
    changes: Entries,
    /// Peer keys, each with how far the positions behind it have moved.
    shifts: Entries,
    /// The rows whose shifts may show in the output.
    shifted: Entries,
    buffer: Vec<u8>,
}

impl GroupOperator for TopRows<'_> {
    fn update(&mut self, group: &Group<'_>, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<()> {
        let mut reader = Reader(group.head);
        let mut open = |collection| Tree::open(group, collection, Positions::Counted, &mut reader);
        let is_dense = self.ranks.plan.ranking == Ranking::DenseRank;
        let mut partition = Partition { rows: open(0)?, orders: is_dense.then(|| open(1)).transpose()? };
        self.sort_changes(group, &mut partition)?;
        self.apply_changes(&mut partition)?;
        self.find_shifted(&mut partition)?;
        self.emit(&mut partition, output)?;
        if self.is_append_only {
            self.drop_last_rows(&mut partition)?;
        }
        let is_empty = partition.rows.is_empty();
        partition.rows.save(output, head)?;
        partition.orders.map(|orders| orders.save(output, head)).transpose()?;
        if is_empty {
            head.clear();
        }
        Ok(())
    }
}

impl TopRows<'_> {
    /// Consolidates the changes. Of append-only input it leaves out those that plainly don't enter.
    fn sort_changes(&mut self, group: &Group<'_>, partition: &mut Partition<'_>) -> Result<()> {
        let (ranks, end) = (self.ranks, self.ranks.kept().end);
        let is_full = self.is_append_only && i128::from(partition.ranked().total()) >= end;
        let last = if is_full { partition.rows.last_before(None)? } else { None };
        self.changes.clear();
        for &(row, weight) in group.changes[0] {
            set_order(&mut self.buffer, row, &ranks.plan.order);
            let stays_out = |last: Entry<'_>| match ranks.numbers_rows() {
                true => (&self.buffer[..], row) >= (last.order(), last.row()),
                false => &self.buffer[..] > last.order(),
            };
            if !last.is_some_and(stays_out) {
                self.changes.push_row(&self.buffer, row, weight);
            }
        }
        self.changes.consolidate()?;
        if self.is_append_only {
            let (mut position, mut previous) = (0, None);
            let first_out = self.changes.iter().position(|entry| {
                let is_next_rank = previous.replace(ranks.peer_key(entry)) != Some(ranks.peer_key(entry));
                let is_out = is_next_rank && position >= end;
                position += if partition.orders.is_some() { i128::from(is_next_rank) } else { entry.count.into() };
                is_out
            });
            self.changes.truncate(first_out.unwrap_or(usize::MAX));
        }
        Ok(())
    }

    fn apply_changes(&mut self, partition: &mut Partition<'_>) -> Result<()> {
        self.shifts.clear();
        let (total, mut changes) = (partition.ranked().total(), self.changes.iter().peekable());
        while let Some(entry) = changes.next() {
            partition.rows.add(entry)?;
            let peer_key = self.ranks.peer_key(entry);
            if changes.peek().is_none_or(|next| self.ranks.peer_key(*next) != peer_key) {
                partition.update_order(entry.order())?;
                self.shifts.push(Entry::of_key(peer_key, partition.ranked().total() - total));
            }
        }
        Ok(())
    }

    fn find_shifted(&mut self, partition: &mut Partition<'_>) -> Result<()> {
        self.shifted.clear();
        let (ranks, kept) = (self.ranks, self.ranks.kept());
        // If ranks are not shown, only a move across one of the two edges is a change.
        let edges = [kept.start..if ranks.plan.appends_rank { kept.end } else { kept.start }, kept.end..kept.end];
        let mut end = i128::from(partition.ranked().total());
        let mut ranges = Vec::new();
        for shift in (0..self.shifts.len()).rev().map(|index| self.shifts.get(index)) {
            ranks.set_behind(&mut self.buffer, shift.key);
            let (start, shift) = (i128::from(partition.position(&self.buffer)?), i128::from(shift.count));
            for edge in edges.iter().rev().filter(|_| shift != 0) {
                let range = start.max(edge.start + shift.min(0))..end.min(edge.end + shift.max(0));
                if !range.is_empty() {
                    end = range.start;
                    ranges.push(range.start as i64..range.end as i64);
                }
            }
            end = start;
        }
        let mut start = Vec::new();
        for range in ranges.into_iter().rev() {
            // The rows of a rank belong to the range that has their first position.
            match range.start {
                0 => start.clear(),
                first if ranks.numbers_rows() => partition.rows.at(first)?.0.key.clone_into(&mut start),
                first => ranks.set_behind(&mut start, ranks.peer_key(partition.ranked().at(first - 1)?.0)),
            }
            ranks.set_behind(&mut self.buffer, ranks.peer_key(partition.ranked().at(range.end - 1)?.0));
            partition.rows.collect(&start, Some(&self.buffer), &mut self.shifted)?;
        }
        Ok(())
    }

    fn emit(&mut self, partition: &mut Partition<'_>, output: &mut Output<'_>) -> Result<()> {
        // The copies of one row may lie in two of the ranges.
        let mut previous = None;
        let shifted = self.shifted.iter().filter(|entry| previous.replace(entry.key) != Some(entry.key));
        let shifted = shifted.filter(|entry| !self.changes.contains(entry.key)).map(|it| Entry { count: 0, ..it });
        for change in self.changes.iter().chain(shifted) {
            let (peer_key, (own_position, copies)) = (self.ranks.peer_key(change), partition.rows.locate(change.key)?);
            let position = if self.ranks.numbers_rows() { own_position } else { partition.position(peer_key)? };
            let shift = self.shifts.last_before(peer_key).map_or(0, |shift| shift.count);
            let places = [(position - shift, copies - change.count), (position, copies)];
            self.ranks.emit_move(change.row(), places, &mut self.buffer, output)?;
        }
        Ok(())
    }

    fn drop_last_rows(&mut self, partition: &mut Partition<'_>) -> Result<()> {
        let end = self.ranks.kept().end;
        while i128::from(partition.ranked().total()) > end {
            let Some(last) = partition.rows.last_before(None)? else { break };
            let (row_start, count) = (last.row_start, last.count);
            last.key.clone_into(&mut self.buffer);
            let last = Entry { key: &self.buffer, row_start, count };
            let room = (end - i128::from(partition.position(self.ranks.peer_key(last))?)).max(0);
            if room > 0 && !self.ranks.numbers_rows() {
                break;
            }
            partition.rows.set(Entry { count: room as i64, ..last })?;
            partition.update_order(last.order())?;
        }
        Ok(())
    }
}
