//! The durable read positions of flowlets.
//!
//! Each instance has a hand: its epoch and its shares of every input. Every commit of the instance is
//! fenced by the exact bytes of that record and replaces it, so an input is consumed once, and an
//! instance that has been replaced can commit nothing.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::input_ranges::{Share, buckets_of, deal};
use crate::model::spec::Partition;
use crate::model::window::{self, EventMs, Lane, Mark, NEVER};
use crate::storage::engine::store::LogId;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct FlowletId(pub u64);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Hand {
    epoch: u64,
    pub inputs: BTreeMap<LogId, Vec<Share>>,
    /// What an instance with windows has in place of `inputs`.
    pub lanes: Vec<Lane>,
    /// Whether the flowlet has ever had several instances, so that its queues may be out of its inputs' order.
    pub was_shared: bool,
}

/// A hand in the possession of a running instance.
#[derive(Clone)]
pub struct HeldHand {
    pub hand: Hand,
    flowlet: FlowletId,
    instance: usize,
    stored: Bytes,
}

impl HeldHand {
    /// Takes the hand over from whoever held it.
    pub fn take(txn: &mut Txn, flowlet: FlowletId, instance: usize) -> Result<Self> {
        let path = keys::hand(flowlet, instance);
        let mut hand = txn.load(&path)?.ok_or_else(|| Error::unavailable("the instance has been scaled away"))?;
        hand.epoch += 1;
        Ok(Self { stored: txn.save(&path, &hand), hand, flowlet, instance })
    }

    /// Makes the transaction one of this instance's.
    pub fn fence(&self, txn: &mut Txn) {
        txn.fence(keys::hand(self.flowlet, self.instance).key(), self.stored.clone());
        txn.set_producer(self.flowlet.0 << 8 | self.instance as u64);
    }

    /// Writes the hand. Hold on to this value only if the transaction commits.
    pub fn save(&mut self, txn: &mut Txn) {
        self.stored = txn.save(&keys::hand(self.flowlet, self.instance), &self.hand);
    }

    /// Under `fifo`, adds up to `count(available)` unclaimed records of an input to the hand.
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
        self.hand.inputs.entry(input).or_default().push(Share::between(from, to));
        Ok(())
    }
}

/// A flowlet's positions over all of its instances.
pub struct Positions {
    flowlet: FlowletId,
    hands: Vec<Hand>,
}

impl Positions {
    pub fn load(txn: &mut Txn, flowlet: FlowletId) -> Result<Self> {
        // Hands are numbered from 0 without gaps. Point reads skip the old versions that a scan would cross.
        let mut hands = Vec::new();
        while let Some(hand) = txn.load(&keys::hand(flowlet, hands.len()))? {
            hands.push(hand);
        }
        Ok(Self { flowlet, hands })
    }

    pub fn lanes(&self) -> impl Iterator<Item = &Lane> {
        self.hands.iter().flat_map(|hand| &hand.lanes)
    }

    /// That of the slowest instance, once it has one.
    pub fn watermark_ms(&self) -> Option<EventMs> {
        self.lanes().map(|lane| lane.watermark_ms).min().filter(|time_ms| *time_ms > NEVER)
    }

    fn inputs(&self) -> BTreeSet<LogId> {
        let of_lanes = self.lanes().flat_map(|lane| lane.marks.keys().copied().map(LogId));
        self.hands.iter().flat_map(|hand| hand.inputs.keys().copied()).chain(of_lanes).collect()
    }

    fn unread(&self, txn: &mut Txn, input: LogId) -> Result<Vec<Share>> {
        let held = self.hands.iter().filter_map(|hand| hand.inputs.get(&input)).flatten().copied();
        let in_lanes =
            self.lanes().filter_map(|lane| Some(Share::of_buckets(lane.buckets, lane.marks.get(&input.0)?.offset)));
        let unread: Vec<_> =
            held.chain(in_lanes).chain(txn.load(&keys::unclaimed(self.flowlet, input))?.map(Share::onward)).collect();
        Ok(if unread.is_empty() { txn.load(&keys::parked(self.flowlet, input))?.unwrap_or_default() } else { unread })
    }

    /// Whether the flowlet has a position in an input. Without one it begins at the input's start.
    pub fn has(&self, txn: &mut Txn, input: LogId) -> Result<bool> {
        Ok(!self.unread(txn, input)?.is_empty())
    }

    /// The offset below which the flowlet has consumed all of an input.
    pub fn consumed(&self, txn: &mut Txn, input: LogId) -> Result<Offset> {
        Ok(self.unread(txn, input)?.iter().map(|share| share.from).min().unwrap_or(0))
    }

    /// The offset from which the flowlet has consumed nothing of an input.
    pub fn frontier(&self, txn: &mut Txn, input: LogId) -> Result<Offset> {
        Ok(self.unread(txn, input)?.iter().map(|share| share.from).max().unwrap_or(0))
    }

    /// Whether all instances have come equally far in every input.
    pub fn are_even(&self, txn: &mut Txn) -> Result<bool> {
        self.inputs()
            .into_iter()
            .try_fold(true, |is_even, input| Ok(is_even && self.consumed(txn, input)? == self.frontier(txn, input)?))
    }

    /// Replaces the hands with `instances` new ones, fencing every earlier holder. An input that the
    /// flowlet has never read is dealt from its start.
    pub fn deal(self, txn: &mut Txn, inputs: &[LogId], partition: Partition, instances: usize) -> Result<()> {
        let deals = inputs.iter().map(|input| Ok(deal(&self.unread(txn, *input)?, partition, instances)));
        let deals = deals.collect::<Result<Vec<_>>>()?;
        let mut hands = self.collect(txn, inputs, instances)?;
        for (input, deal) in inputs.iter().zip(deals) {
            for (hand, shares) in hands.iter_mut().zip(deal.hands) {
                hand.inputs.insert(*input, shares);
            }
            if let Some(unclaimed) = deal.unclaimed {
                txn.save(&keys::unclaimed(self.flowlet, *input), &unclaimed);
            }
        }
        Self { hands, ..self }.save(txn);
        Ok(())
    }

    /// [`Self::deal`] for a flowlet with windows.
    pub fn deal_lanes(self, txn: &mut Txn, inputs: &[LogId], instances: usize) -> Result<()> {
        let mut lanes: Vec<_> = self.lanes().cloned().collect();
        lanes.extend(lanes.is_empty().then(Lane::default));
        for input in inputs {
            let new = Mark::at(self.consumed(txn, *input)?);
            for lane in &mut lanes {
                lane.marks.entry(input.0).or_insert(new);
            }
        }
        lanes.iter_mut().for_each(|lane| lane.marks.retain(|log, _| inputs.contains(&LogId(*log))));
        let mut hands = self.collect(txn, inputs, instances)?;
        for (instance, hand) in hands.iter_mut().enumerate() {
            let part = |lane: &Lane| Lane { buckets: lane.buckets & buckets_of(instance, instances), ..lane.clone() };
            hand.lanes = lanes.iter().map(part).filter(|lane| lane.buckets != 0).collect();
            window::join(&mut hand.lanes);
        }
        Self { hands, ..self }.save(txn);
        Ok(())
    }

    /// Deletes the hands, and returns empty ones of a later epoch.
    fn collect(&self, txn: &mut Txn, inputs: &[LogId], instances: usize) -> Result<Vec<Hand>> {
        // An input that this version does not read keeps its position, for one that reads it again.
        for dropped in self.inputs().into_iter().filter(|log| !inputs.contains(log)) {
            let unread = self.unread(txn, dropped)?;
            txn.save(&keys::parked(self.flowlet, dropped), &unread);
        }
        collect_hands(txn, self.flowlet)?;
        let epoch = self.hands.iter().map(|hand| hand.epoch).max().unwrap_or(0) + 1;
        let was_shared = instances > 1 || self.hands.iter().any(|hand| hand.was_shared);
        Ok(vec![Hand { epoch, was_shared, ..Hand::default() }; instances])
    }

    fn save(&self, txn: &mut Txn) {
        for (instance, hand) in self.hands.iter().enumerate() {
            txn.save(&keys::hand(self.flowlet, instance), hand);
        }
    }

    /// Takes over another flowlet's position in an input, if that is further. The flow must be stopped.
    pub fn catch_up_with(self, txn: &mut Txn, other: &Self, input: LogId) -> Result<()> {
        if other.has(txn, input)?
            && (!self.has(txn, input)? || other.consumed(txn, input)? > self.consumed(txn, input)?)
        {
            let unread = other.unread(txn, input)?;
            self.set_unread(txn, input, unread);
        }
        Ok(())
    }

    /// The flow must be stopped.
    pub fn seek(self, txn: &mut Txn, input: LogId, offset: Offset) {
        self.set_unread(txn, input, vec![Share::onward(offset)]);
    }

    fn set_unread(mut self, txn: &mut Txn, input: LogId, unread: Vec<Share>) {
        let offset = unread.iter().map(|share| share.from).min().unwrap_or(0);
        for hand in &mut self.hands {
            hand.inputs.remove(&input);
            hand.lanes.iter_mut().filter_map(|lane| lane.marks.get_mut(&input.0)).for_each(|mark| mark.offset = offset);
        }
        txn.delete(keys::unclaimed(self.flowlet, input).bytes());
        txn.save(&keys::parked(self.flowlet, input), &unread);
        self.save(txn);
    }

    /// The flow must be stopped.
    pub fn forget_time(mut self, txn: &mut Txn) {
        self.hands.iter_mut().flat_map(|hand| &mut hand.lanes).for_each(Lane::forget_time);
        self.save(txn);
    }
}

pub fn forget(txn: &mut Txn, flowlet: FlowletId) -> Result<()> {
    collect_hands(txn, flowlet)?;
    txn.delete_range(keys::all_parked(flowlet).range())
}

fn collect_hands(txn: &mut Txn, flowlet: FlowletId) -> Result<()> {
    txn.delete_range(keys::hands(flowlet).range())?;
    txn.delete_range(keys::all_unclaimed(flowlet).range())
}
