//! Runs an operator on each key that a step touches, with one read and at most one write of the key's head. Groups
//! share nothing, so threads divide them by their keys' hashes.
//!
//! A group's key is the ascending sort keys of its columns, [shortened](shorten) if it is long. If whole groups expire,
//! their time comes first and is not shortened. Expired state is then a range of keys, which needs no index. No later
//! change touches an expired group, so its last writes are dropped, and nothing is ever put behind the cursor from
//! which that range is deleted.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::ops::ControlFlow;

use foldhash::fast::{FixedState, RandomState};
use indexmap::IndexSet;

use super::codec::shorten;
use super::context::{Context, EXPIRY_CURSOR, GROUPS, Meter, Output};
use super::entries::Entries;
use super::group::{Change, Group};
use super::timers::{Layout, Timers};
use crate::model::error::Result;
use crate::model::row::{Changes, Datum, sort_key};
use crate::model::view_plan::Expiry;
use crate::sql::incremental::parallel::in_parallel;
use crate::sql::incremental::step::Effects;

const KEY_BYTES_MAX: usize = 200;
/// About what it takes to group a row, besides its key.
const GROUPING_BYTES: usize = 96;

/// An operator on one group at a time. Each thread has a clone, in which it may keep buffers.
pub trait GroupOperator: Clone + Sync {
    /// Gives the group's changes, and fills in its new head. A head that stays empty is deleted.
    fn update(&mut self, group: &Group<'_>, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<()>;
}

pub enum Forgetting {
    Never,
    /// Whole groups expire by the key's column at this position.
    Groups {
        position: usize,
        horizon: Option<i64>,
    },
    /// Groups forget rows by themselves, and [set timers](Group::set_timer) for that. Each input has a horizon.
    Rows([Option<i64>; 2]),
}

impl Forgetting {
    /// For an expiry whose time is one of the key's columns.
    pub fn of_groups(context: &Context<'_>, key: &[usize], expiry: Option<&Expiry>) -> Self {
        let position = expiry.and_then(|expiry| key.iter().position(|column| *column == expiry.time));
        position.map_or(Self::Never, |position| Self::Groups { position, horizon: context.horizon(expiry) })
    }
}

pub struct Keyed<'a> {
    pub context: &'a Context<'a>,
    /// The changes of one or two inputs, and the columns of their keys.
    pub inputs: &'a [(&'a Changes, &'a [usize])],
    pub forgetting: Forgetting,
    /// Whether the group of a key without columns is visited even if it has no changes.
    pub visits_empty_key: bool,
}

/// The groups that are visited whether or not they have changes.
#[derive(Default)]
struct Visits {
    keys: Changes,
    forgotten_rows_max: usize,
}

impl<'a> Keyed<'a> {
    /// Runs the step. The operator is only built if there is a group to visit.
    pub fn run<O: GroupOperator>(&self, operator: impl FnOnce() -> Result<O>) -> Result<Effects> {
        let (mut output, mut visits) = (Output::new(self.context), Visits::default());
        let mut queues = self.take_timers(&mut output, &mut visits)?;
        if self.visits_empty_key {
            visits.keys.push(&[], 1);
        }
        let rows = self.rows() + visits.keys.len();
        if rows > 0 {
            let (operator, memory) = (operator()?, Meter::new(self.context));
            let threads = self.context.step.threads.min(rows / self.context.tuning.rows_per_thread).max(1);
            memory.add(rows * GROUPING_BYTES)?;
            let keys = in_parallel(threads, |thread| self.keys_by_share(thread, threads));
            memory.add(keys.iter().flatten().map(Changes::size_bytes).sum())?;
            for share in in_parallel(threads, |share| self.run_share(operator.clone(), &keys, share, &visits)) {
                let (effects, timers) = share?;
                output.merge(effects);
                for ((_, later), timers) in queues.iter_mut().zip(&timers) {
                    timers.iter().for_each(|timer| later.push(timer));
                }
            }
            memory.release();
        }
        for (queue, later) in queues {
            output.effects.has_work_left |= queue.put(later, Layout::Batches, &mut output)?.is_due;
        }
        self.delete_expired_groups(&mut output)?;
        output.finish()
    }

    fn rows(&self) -> usize {
        self.inputs.iter().map(|(changes, _)| changes.len()).sum()
    }

    /// Notes the groups whose timers are due. It gives each input's queue, and the timers to put back into it.
    fn take_timers(&self, output: &mut Output<'_>, visits: &mut Visits) -> Result<Vec<(Timers<'a>, Entries)>> {
        let Forgetting::Rows(horizons) = self.forgetting else { return Ok(Vec::new()) };
        let (tuning, mut queues) = (self.context.tuning, Vec::new());
        let input_bytes: usize = self.inputs.iter().map(|(changes, _)| changes.size_bytes()).sum();
        for (input, horizon) in horizons.into_iter().enumerate().take(self.inputs.len()) {
            let (mut taken, mut later) = (Entries::default(), Entries::default());
            let bytes_max = tuning.deferred_bytes / 8 + 2 * input_bytes;
            let queue = Timers::take(self.context, input as u8, horizon, bytes_max, &mut taken, output)?;
            for timer in taken.iter() {
                if queue.is_due(timer) { visits.keys.push(timer.row(), 1) } else { later.push(timer) }
            }
            queues.push((queue, later));
        }
        visits.forgotten_rows_max = (tuning.deferred_rows + 2 * self.rows()).div_ceil(visits.keys.len().max(1));
        Ok(queues)
    }

    /// The keys of one thread's part of the rows, by the share that they belong to. In the place of its weight, a key
    /// has twice the index of its row, plus the index of its input.
    fn keys_by_share(&self, thread: usize, threads: usize) -> Vec<Changes> {
        let (mut shares, mut key) = (vec![Changes::default(); threads], Vec::new());
        let time = if let Forgetting::Groups { position, .. } = self.forgetting { Some(position) } else { None };
        for (input, (changes, columns)) in self.inputs.iter().enumerate() {
            for index in changes.len() * thread / threads..changes.len() * (thread + 1) / threads {
                let (row, _) = changes.get(index);
                key.clear();
                if let Some(position) = time {
                    sort_key::push(&mut key, Datum::at(row, columns[position]));
                }
                let start = key.len();
                for (_, column) in columns.iter().enumerate().filter(|(position, _)| Some(*position) != time) {
                    sort_key::push(&mut key, Datum::at(row, *column));
                }
                shorten(&mut key, start, KEY_BYTES_MAX);
                shares[share_of(&key, threads)].push(&key, (2 * index + input) as i64);
            }
        }
        shares
    }

    /// Sorts the rows of one share by group and input. Run `2 * group + input` lies between two of the bounds.
    fn grouped<'k>(
        &self,
        keys: &'k [Vec<Changes>],
        share: usize,
        visits: &'k Visits,
    ) -> (IndexSet<&'k [u8], RandomState>, Vec<Change<'a>>, Vec<usize>) {
        let own = || keys.iter().flat_map(|shares| shares[share].iter()).map(|(key, origin)| (key, origin as usize));
        let mut groups = IndexSet::<_, RandomState>::default();
        let runs: Vec<_> = own().map(|(key, origin)| 2 * groups.insert_full(key).0 + origin % 2).collect();
        groups.extend(visits.keys.iter().map(|(key, _)| key).filter(|key| share_of(key, keys.len()) == share));
        let mut bounds = vec![0; 2 * groups.len() + 2];
        runs.iter().for_each(|run| bounds[run + 2] += 1);
        (2..bounds.len()).for_each(|index| bounds[index] += bounds[index - 1]);
        let mut rows = vec![(&[][..], 0); runs.len()];
        for ((_, origin), run) in own().zip(runs) {
            rows[bounds[run + 1]] = self.inputs[origin % 2].0.get(origin / 2);
            bounds[run + 1] += 1;
        }
        (groups, rows, bounds)
    }

    fn run_share(
        &self,
        mut operator: impl GroupOperator,
        keys: &[Vec<Changes>],
        share: usize,
        visits: &Visits,
    ) -> Result<(Effects, [Entries; 2])> {
        let (context, (groups, rows, bounds)) = (self.context, self.grouped(keys, share, visits));
        let (mut output, memory, timers) = (Output::new(context), Meter::new(context), RefCell::default());
        let (mut head_key, mut head, expired_end) = (context.key(&[GROUPS]), Vec::new(), self.expired_end());
        let prefix_bytes = head_key.len();
        for (index, key) in groups.into_iter().enumerate() {
            head_key.truncate(prefix_bytes);
            head_key.extend_from_slice(key);
            let stored = context.step.snapshot.get(&head_key)?;
            let changes = [2 * index, 2 * index + 1].map(|run| &rows[bounds[run]..bounds[run + 1]]);
            let changed_rows = changes[0].len() + changes[1].len();
            let group = Group {
                context,
                key,
                changes,
                head: stored.as_deref().unwrap_or_default(),
                head_key: &head_key,
                memory: &memory,
                forgotten_rows_max: 16 + if changed_rows > 0 { 2 * changed_rows } else { visits.forgotten_rows_max },
                timers: &timers,
            };
            output.discards_writes = expired_end.as_ref().is_some_and(|end| head_key < *end);
            head.clear();
            operator.update(&group, &mut output, &mut head)?;
            output.replace(&head_key, stored.as_deref(), (!head.is_empty()).then_some(&head))?;
            memory.release();
        }
        Ok((output.finish()?, timers.into_inner()))
    }

    /// The key below which all groups have expired.
    fn expired_end(&self) -> Option<Vec<u8>> {
        let Forgetting::Groups { horizon: Some(horizon), .. } = self.forgetting else { return None };
        let mut end = self.context.key(&[GROUPS]);
        sort_key::push(&mut end, Datum::Int(horizon));
        Some(end)
    }

    /// Deletes more keys than the step has written, so that it keeps up.
    fn delete_expired_groups(&self, output: &mut Output<'_>) -> Result<()> {
        let Some(end) = self.expired_end() else { return Ok(()) };
        let (snapshot, prefix) = (self.context.step.snapshot, self.context.key(&[GROUPS]));
        let cursor_key = self.context.key(&[EXPIRY_CURSOR]);
        let cursor = snapshot.get(&cursor_key)?;
        let start = [&prefix, cursor.as_deref().unwrap_or_default()].concat();
        if start >= end {
            return Ok(());
        }
        let (mut allowed, mut last) = (self.context.tuning.deferred_rows + 2 * output.effects.writes.len(), Vec::new());
        snapshot.scan(&(start..end), &mut |key, value| {
            if allowed == 0 {
                output.effects.has_work_left = true;
                return Ok(ControlFlow::Break(()));
            }
            allowed -= 1;
            key.clone_into(&mut last);
            output.write(key, Some(value.len()), None).map(ControlFlow::Continue)
        })?;
        if last.is_empty() {
            return Ok(());
        }
        last.push(0);
        output.replace(&cursor_key, cursor.as_deref(), Some(&last[prefix.len()..]))
    }
}

#[inline]
fn share_of(key: &[u8], shares: usize) -> usize {
    if shares == 1 { 0 } else { (((FixedState::default().hash_one(key) >> 32) * shares as u64) >> 32) as usize }
}
