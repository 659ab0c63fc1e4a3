//! The durable read positions of flowlets.
//!
//! Each instance has a checkpoint: an epoch, and the ranges of every input that it has yet to read. Every commit of the
//! instance is fenced by the exact bytes of that record and replaces it, so an input is consumed once, and an instance
//! that has been replaced can commit nothing. The [parent module](super) shows how a rescale uses this.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::bitmaps::Bitmaps;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::input_ranges::{InputRange, RangeAssignment, assign, assign_by_computed_key};
use crate::model::key_groups::owned_key_groups;
use crate::model::spec::Partition;
use crate::model::window::{self, EventMs, InputProgress, KeyGroupProgress, NEVER};
use crate::storage::engine::store::LogId;
use crate::storage::records::checkpoints::{BitmapSpan, Checkpoint, FlowletId};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// The checkpoint of a running instance, with the stored bytes that fence the instance's commits.
#[derive(Clone)]
pub struct OwnedCheckpoint {
    pub checkpoint: Checkpoint,
    flowlet: FlowletId,
    instance: usize,
    stored: Bytes,
}

impl OwnedCheckpoint {
    /// Takes the checkpoint over. The new epoch fences its previous owner.
    pub fn take(txn: &mut Txn, flowlet: FlowletId, instance: usize) -> Result<Self> {
        let path = keys::checkpoint(flowlet, instance);
        let mut checkpoint = txn.load(&path)?.ok_or_else(|| Error::unavailable("the instance has been scaled away"))?;
        checkpoint.epoch += 1;
        Ok(Self { stored: txn.save(&path, &checkpoint), checkpoint, flowlet, instance })
    }

    /// Lets the transaction commit only while this instance owns the checkpoint, and names the instance as the producer
    /// of its appends.
    pub fn fence(&self, txn: &mut Txn) {
        txn.fence(keys::checkpoint(self.flowlet, self.instance).key(), self.stored.clone());
        txn.set_producer(self.flowlet.0 << 8 | self.instance as u64);
    }

    /// Writes the checkpoint. The caller must keep `self` only if the transaction commits.
    pub fn save(&mut self, txn: &mut Txn) {
        self.stored = txn.save(&keys::checkpoint(self.flowlet, self.instance), &self.checkpoint);
    }

    /// Under `fifo`, adds up to `count(available)` unclaimed records of an input to the checkpoint.
    pub fn claim(
        &mut self,
        txn: &mut Txn,
        input: LogId,
        live: std::ops::Range<Offset>,
        count: impl Fn(u64) -> u64,
    ) -> Result<()> {
        let path = keys::unclaimed(self.flowlet, input);
        let Some(from) = txn.load(&path)?.filter(|from| *from < live.end) else { return Ok(()) };
        // What retention has removed is claimed in one piece, so that one instance reports the gap.
        let first_live = from.max(live.start);
        let to = first_live + count(live.end - first_live);
        txn.save(&path, &to);
        self.checkpoint.inputs.entry(input).or_default().push(InputRange::between(from, to));
        Ok(())
    }
}

/// A flowlet's positions over all of its instances.
pub struct Positions {
    flowlet: FlowletId,
    checkpoints: Vec<Checkpoint>,
}

impl Positions {
    pub fn load(txn: &mut Txn, flowlet: FlowletId) -> Result<Self> {
        // Checkpoints are numbered from 0 without gaps. Point reads skip the old versions that a scan would cross.
        let mut checkpoints = Vec::new();
        while let Some(checkpoint) = txn.load(&keys::checkpoint(flowlet, checkpoints.len()))? {
            checkpoints.push(checkpoint);
        }
        Ok(Self { flowlet, checkpoints })
    }

    pub fn key_group_progress(&self) -> impl Iterator<Item = &KeyGroupProgress> {
        self.checkpoints.iter().flat_map(|checkpoint| &checkpoint.key_group_progress)
    }

    /// The watermark of the slowest instance, once that instance has a watermark.
    pub fn watermark_ms(&self) -> Option<EventMs> {
        self.key_group_progress().map(|progress| progress.watermark_ms).min().filter(|time_ms| *time_ms > NEVER)
    }

    pub(super) fn inputs(&self) -> BTreeSet<LogId> {
        let of_windows = self.key_group_progress().flat_map(|progress| progress.inputs.keys().copied().map(LogId));
        self.checkpoints.iter().flat_map(|checkpoint| checkpoint.inputs.keys().copied()).chain(of_windows).collect()
    }

    fn bitmaps(&self, input: LogId) -> Bitmaps {
        Bitmaps { flowlet: self.flowlet, input }
    }

    /// The offset from which a record that every instance has passed must be in a bitmap, if the instances write any.
    pub(super) fn complete_from(&self, span: &BitmapSpan, input: LogId) -> Option<Offset> {
        let unchecked = self.checkpoints.iter().filter_map(|checkpoint| checkpoint.unchecked_before.get(&input));
        Some(unchecked.copied().fold(span.complete_from?.max(span.checked), Offset::max))
    }

    /// Ranges that hold exactly the unread records, once those in the bitmaps are taken out. None of them depends on a
    /// key function.
    fn unread(&self, txn: &mut Txn, input: LogId) -> Result<Vec<InputRange>> {
        let (computed, mut unread): (Vec<_>, _) =
            self.ranges(txn, input)?.into_iter().partition(InputRange::is_by_computed_key);
        if let Some(passed) = computed.iter().map(|range| range.from).min() {
            let from = self.bitmaps(input).span(txn)?.and_then(|span| self.complete_from(&span, input));
            let from = from.ok_or_else(|| Error::internal("a range by computed key has no bitmaps"))?;
            unread.push(InputRange::onward(self.bitmaps(input).missing(txn, from..passed)?.first.unwrap_or(passed)));
        }
        Ok(unread)
    }

    /// The ranges that the instances have yet to go through.
    fn ranges(&self, txn: &mut Txn, input: LogId) -> Result<Vec<InputRange>> {
        let held = self.checkpoints.iter().filter_map(|checkpoint| checkpoint.inputs.get(&input)).flatten().copied();
        let of_windows = self.key_group_progress().filter_map(|progress| {
            Some(InputRange::of_key_groups(progress.key_groups, progress.inputs.get(&input.0)?.offset))
        });
        let unread: Vec<_> = held
            .chain(of_windows)
            .chain(txn.load(&keys::unclaimed(self.flowlet, input))?.map(InputRange::onward))
            .collect();
        Ok(if unread.is_empty() { txn.load(&keys::parked(self.flowlet, input))?.unwrap_or_default() } else { unread })
    }

    /// Whether the flowlet has a position in an input. Without one it begins at the input's start.
    pub fn has(&self, txn: &mut Txn, input: LogId) -> Result<bool> {
        Ok(!self.unread(txn, input)?.is_empty())
    }

    /// The offset below which the flowlet has consumed all of an input.
    pub fn consumed(&self, txn: &mut Txn, input: LogId) -> Result<Offset> {
        Ok(self.unread(txn, input)?.iter().map(|range| range.from).min().unwrap_or(0))
    }

    /// The offset that every instance has reached in an input.
    pub(super) fn passed(&self, txn: &mut Txn, input: LogId) -> Result<Offset> {
        Ok(self.ranges(txn, input)?.iter().map(|range| range.from).min().unwrap_or(0))
    }

    /// The offset from which the flowlet has consumed nothing of an input.
    pub fn frontier(&self, txn: &mut Txn, input: LogId) -> Result<Offset> {
        let earlier_end = self.bitmaps(input).span(txn)?.map_or(0, |span| span.earlier_end);
        Ok(self.ranges(txn, input)?.iter().map(|range| range.from).fold(earlier_end, Offset::max))
    }

    /// Whether all instances have come equally far in every input.
    pub fn are_even(&self, txn: &mut Txn) -> Result<bool> {
        self.inputs()
            .into_iter()
            .try_fold(true, |is_even, input| Ok(is_even && self.consumed(txn, input)? == self.frontier(txn, input)?))
    }

    /// Starts or rescales the flowlet: replaces its checkpoints with `instances` new ones, which fences every earlier
    /// owner. An input that the flowlet has never read is assigned from its start.
    pub fn assign(self, txn: &mut Txn, inputs: &[LogId], partition: Partition, instances: usize) -> Result<()> {
        self.assign_with(txn, inputs, instances, |unread| assign(unread, partition, instances))
    }

    /// [`Self::assign`] for a flowlet that computes its keys. A single instance has no need of them.
    pub fn assign_by_computed_key(self, txn: &mut Txn, inputs: &[LogId], instances: usize) -> Result<()> {
        match instances {
            1 => self.assign(txn, inputs, Partition::Hash, 1),
            _ => self.assign_with(txn, inputs, instances, |unread| assign_by_computed_key(unread, instances)),
        }
    }

    /// Has the new instances write bitmaps, which are complete from `from` on.
    fn begin_bitmaps(&self, txn: &mut Txn, input: LogId, from: Offset) -> Result<()> {
        let (bitmaps, complete_from) = (self.bitmaps(input), Some(from));
        // An instance with windows that is behind writes bitmaps before `from` too, and the check must delete those.
        let span = bitmaps.span(txn)?.unwrap_or(BitmapSpan { checked: 0, complete_from, earlier_end: 0 });
        bitmaps.set_span(txn, &BitmapSpan { complete_from, ..span });
        Ok(())
    }

    /// The span of an input's bitmaps once the present instances have stopped writing them.
    fn ended_span(&self, txn: &mut Txn, input: LogId) -> Result<Option<BitmapSpan>> {
        let Some(span) = self.bitmaps(input).span(txn)? else { return Ok(None) };
        let earlier_end = if span.complete_from.is_some() { self.frontier(txn, input)? } else { span.earlier_end };
        Ok(Some(BitmapSpan { complete_from: None, earlier_end, ..span }))
    }

    fn assign_with(
        self,
        txn: &mut Txn,
        inputs: &[LogId],
        instances: usize,
        divide: impl Fn(&[InputRange]) -> RangeAssignment,
    ) -> Result<()> {
        let assignments = inputs.iter().map(|input| Ok(divide(&self.unread(txn, *input)?)));
        let assignments = assignments.collect::<Result<Vec<_>>>()?;
        let mut checkpoints = self.reset_checkpoints(txn, inputs, instances)?;
        for (input, assignment) in inputs.iter().zip(assignments) {
            if let Some(range) = assignment.per_instance[0].last().filter(|range| range.is_by_computed_key()) {
                self.begin_bitmaps(txn, *input, range.from)?;
            }
            for (checkpoint, ranges) in checkpoints.iter_mut().zip(assignment.per_instance) {
                checkpoint.inputs.insert(*input, ranges);
            }
            if let Some(unclaimed) = assignment.unclaimed {
                txn.save(&keys::unclaimed(self.flowlet, *input), &unclaimed);
            }
        }
        Self { checkpoints, ..self }.save(txn);
        Ok(())
    }

    /// [`Self::assign`] for a flowlet with windows.
    pub fn assign_key_groups(self, txn: &mut Txn, inputs: &[LogId], instances: usize) -> Result<()> {
        let mut all_progress: Vec<_> = self.key_group_progress().cloned().collect();
        all_progress.extend(all_progress.is_empty().then(KeyGroupProgress::default));
        for input in inputs {
            let new = InputProgress::at(self.consumed(txn, *input)?);
            for progress in &mut all_progress {
                progress.inputs.entry(input.0).or_insert(new);
            }
        }
        all_progress.iter_mut().for_each(|progress| progress.inputs.retain(|log, _| inputs.contains(&LogId(*log))));
        // Key groups that have come unequally far are divided by `window.key` even within one instance.
        let mut bitmaps_from = Vec::new();
        for input in inputs.iter().copied().filter(|_| instances > 1 || all_progress.len() > 1) {
            let span = self.bitmaps(input).span(txn)?;
            let kept = span.and_then(|span| self.complete_from(&span, input));
            bitmaps_from.push((input, kept.map_or_else(|| self.frontier(txn, input), Ok)?));
        }
        let mut checkpoints = self.reset_checkpoints(txn, inputs, instances)?;
        bitmaps_from.into_iter().try_for_each(|(input, from)| self.begin_bitmaps(txn, input, from))?;
        for (instance, checkpoint) in checkpoints.iter_mut().enumerate() {
            let part = |progress: &KeyGroupProgress| KeyGroupProgress {
                key_groups: progress.key_groups & owned_key_groups(instance, instances),
                ..progress.clone()
            };
            checkpoint.key_group_progress =
                all_progress.iter().map(part).filter(|progress| progress.key_groups != 0).collect();
            window::merge_caught_up(&mut checkpoint.key_group_progress);
        }
        Self { checkpoints, ..self }.save(txn);
        Ok(())
    }

    /// Deletes the checkpoints, and returns empty ones of a later epoch.
    fn reset_checkpoints(&self, txn: &mut Txn, inputs: &[LogId], instances: usize) -> Result<Vec<Checkpoint>> {
        // An input that this version does not read keeps its position, for a later version that reads it again.
        for dropped in self.inputs().into_iter().filter(|log| !inputs.contains(log)) {
            let unread = self.unread(txn, dropped)?;
            txn.save(&keys::parked(self.flowlet, dropped), &unread);
        }
        for input in self.inputs() {
            self.ended_span(txn, input)?.inspect(|span| self.bitmaps(input).set_span(txn, span));
        }
        delete_checkpoints(txn, self.flowlet)?;
        let epoch = self.checkpoints.iter().map(|checkpoint| checkpoint.epoch).max().unwrap_or(0) + 1;
        let was_shared = instances > 1 || self.checkpoints.iter().any(|checkpoint| checkpoint.was_shared);
        Ok(vec![Checkpoint { epoch, was_shared, ..Checkpoint::default() }; instances])
    }

    fn save(&self, txn: &mut Txn) {
        for (instance, checkpoint) in self.checkpoints.iter().enumerate() {
            txn.save(&keys::checkpoint(self.flowlet, instance), checkpoint);
        }
    }

    /// Takes over another flowlet's position in an input, if that is further. The flow must be stopped.
    pub fn catch_up_with(self, txn: &mut Txn, other: &Self, input: LogId) -> Result<()> {
        if other.has(txn, input)?
            && (!self.has(txn, input)? || other.consumed(txn, input)? > self.consumed(txn, input)?)
        {
            self.take_over(txn, other, input)?;
        }
        Ok(())
    }

    /// Leaves the flowlet exactly the records of an input that another has not read. Both must be stopped.
    pub fn take_over(self, txn: &mut Txn, other: &Self, input: LogId) -> Result<()> {
        let (unread, bitmaps) = (other.unread(txn, input)?, self.bitmaps(input));
        self.set_unread(txn, input, unread)?;
        other.ended_span(txn, input)?.inspect(|span| bitmaps.set_span(txn, span));
        other.bitmaps(input).merge_into(txn, bitmaps, |_| true)
    }

    /// Moves the flowlet to an offset of an input. The flow must be stopped.
    pub fn seek(self, txn: &mut Txn, input: LogId, offset: Offset) -> Result<()> {
        self.set_unread(txn, input, vec![InputRange::onward(offset)])
    }

    fn set_unread(mut self, txn: &mut Txn, input: LogId, unread: Vec<InputRange>) -> Result<()> {
        let offset = unread.iter().map(|range| range.from).min().unwrap_or(0);
        for checkpoint in &mut self.checkpoints {
            checkpoint.inputs.remove(&input);
            checkpoint.unchecked_before.remove(&input);
            checkpoint
                .key_group_progress
                .iter_mut()
                .filter_map(|progress| progress.inputs.get_mut(&input.0))
                .for_each(|input| input.offset = offset);
        }
        txn.delete(keys::unclaimed(self.flowlet, input).bytes());
        txn.save(&keys::parked(self.flowlet, input), &unread);
        self.save(txn);
        self.bitmaps(input).delete(txn)
    }

    /// Resets the watermarks of a flowlet with windows. The flow must be stopped.
    pub fn forget_time(mut self, txn: &mut Txn) {
        self.checkpoints
            .iter_mut()
            .flat_map(|checkpoint| &mut checkpoint.key_group_progress)
            .for_each(KeyGroupProgress::forget_time);
        self.save(txn);
    }
}

pub fn forget(txn: &mut Txn, flowlet: FlowletId) -> Result<()> {
    delete_checkpoints(txn, flowlet)?;
    txn.delete_range(keys::all_bitmaps(flowlet).range())?;
    txn.delete_range(keys::all_parked(flowlet).range())
}

fn delete_checkpoints(txn: &mut Txn, flowlet: FlowletId) -> Result<()> {
    txn.delete_range(keys::checkpoints(flowlet).range())?;
    txn.delete_range(keys::all_unclaimed(flowlet).range())
}
