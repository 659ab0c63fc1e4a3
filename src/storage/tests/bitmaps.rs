//! Positions by computed key, with instances that are only simulated.

use super::{LOG, Rig};
use crate::model::event::{Entry, Offset, Record};
use crate::model::key_groups::key_group_of;
use crate::model::spec::Partition;
use crate::storage::checkpoint::bitmaps::{Bitmaps, ConsumedOffsets, Tally};
use crate::storage::checkpoint::key_check::{self, KeyFault};
use crate::storage::checkpoint::positions::{self, OwnedCheckpoint, Positions};
use crate::storage::records::checkpoints::FlowletId;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const RECORDS: Offset = 9000;

struct Flowlet<'a>(&'a Rig, FlowletId);

impl Flowlet<'_> {
    /// Without a partitioning, the flowlet computes its keys.
    async fn assign(&self, partition: Option<Partition>, instances: usize) {
        let assign = |txn: &mut Txn| match (Positions::load(txn, self.1)?, partition) {
            (positions, Some(partition)) => positions.assign(txn, &[LOG], partition, instances),
            (positions, None) => positions.assign_by_computed_key(txn, &[LOG], instances),
        };
        self.0.database.transact(assign).await.unwrap();
    }

    /// Goes through up to `steps` records as an instance does, and returns those that it consumed.
    async fn read(&self, instance: usize, steps: u64, key: impl Fn(Offset) -> u64) -> Vec<Offset> {
        let bitmaps = Bitmaps { flowlet: self.1, input: LOG };
        let batch = |txn: &mut Txn| {
            let (mut owned, mut steps) = (OwnedCheckpoint::take(txn, self.1, instance)?, steps);
            let (mut read, mut consumed) = (Vec::new(), ConsumedOffsets::default());
            let earlier_end = bitmaps.span(txn)?.map_or(0, |span| span.earlier_end);
            owned.claim(txn, LOG, 0..RECORDS, |available| available.min(steps))?;
            for range in owned.checkpoint.inputs.get_mut(&LOG).unwrap() {
                let mut earlier = bitmaps.consumed_around(txn, range.from)?;
                while range.from < range.to.min(RECORDS) && steps > 0 {
                    let (offset, sent_key) = (range.from, [range.from as u8]);
                    if !earlier.block().contains(&offset) {
                        earlier = bitmaps.consumed_around(txn, offset)?;
                    }
                    let record = Record { key: Some(&sent_key), ..Record::default() };
                    if offset >= earlier_end || !earlier.contains(offset) {
                        if !range.is_by_computed_key() {
                            read.extend(range.holds(&Entry { offset, time_ms: 0, record }).then_some(offset));
                        } else if range.has_key_group(key_group_of(Some(&key(offset).to_be_bytes())) as u8) {
                            consumed.insert(*read.push_mut(offset));
                        }
                    }
                    (range.from, steps) = (offset + 1, steps - 1);
                }
            }
            owned.checkpoint.inputs.get_mut(&LOG).unwrap().retain(|range| range.from < range.to);
            consumed.save(txn, bitmaps, instance, &mut owned.checkpoint)?;
            owned.save(txn);
            Ok(read)
        };
        self.0.database.transact(batch).await.unwrap()
    }

    async fn check(&self) -> Vec<KeyFault> {
        self.0.database.transact(|txn| key_check::run(txn, self.1)).await.unwrap().faults
    }

    fn stored_records(&self) -> usize {
        let (mut txn, mut count) = (self.0.database.read(), 0);
        let counted = txn.scan(keys::all_bitmaps(self.1).range(), &mut |_, _| {
            count += 1;
            Ok(std::ops::ControlFlow::Continue(()))
        });
        counted.map(|()| count).unwrap()
    }

    /// Reads all records through random progress and assignments, and returns them in the order of their commits.
    async fn read_all(&self, seed: u64, partitions: &[Option<Partition>], moduli: &[u64]) -> Vec<Offset> {
        let (mut rng, mut read) = (fastrand::Rng::with_seed(seed), Vec::new());
        for round in (0..8).rev() {
            let (instances, modulus) = (rng.usize(1..5), *rng.choice(moduli).unwrap());
            self.assign(*rng.choice(partitions).unwrap(), instances).await;
            for instance in 0..instances {
                let steps = if round == 0 { u64::MAX } else { rng.u64(..3000) };
                read.extend(self.read(instance, steps, |offset| offset % modulus).await);
            }
            if rng.bool() || round == 0 {
                assert_eq!(self.check().await, [], "seed {seed}");
            }
        }
        assert!(self.stored_records() <= 5, "seed {seed}: only the span and the last block may be left");
        read
    }
}

#[tokio::test]
async fn every_record_is_read_once_through_changes_of_the_key_function_and_the_partitioning() {
    let rig = Rig::new();
    let partitions = [None, None, None, Some(Partition::Fifo), Some(Partition::RoundRobin), Some(Partition::Hash)];
    for seed in 0..20 {
        let mut read = Flowlet(&rig, FlowletId(seed)).read_all(seed, &partitions, &[1, 7, 23, 1000]).await;
        read.sort_unstable();
        assert!(read.into_iter().eq(0..RECORDS), "seed {seed}");
    }
}

#[tokio::test]
async fn rescale_keeps_order_per_computed_key() {
    let rig = Rig::new();
    for seed in 0..8 {
        let mut read = Flowlet(&rig, FlowletId(seed)).read_all(seed, &[None], &[23]).await;
        read.sort_by_key(|offset| offset % 23);
        assert!(read.into_iter().eq((0..23).flat_map(|key| (key..RECORDS).step_by(23))), "seed {seed}");
    }
}

#[tokio::test]
async fn instances_that_disagree_are_found_and_what_they_missed_is_read_later() {
    let rig = Rig::new();
    let flowlet = Flowlet(&rig, FlowletId(1));
    let key_of = |instance| (0u64..).find(|key| key_group_of(Some(&key.to_be_bytes())) % 2 == instance).unwrap();
    let keys = [key_of(0), key_of(1)];
    flowlet.assign(None, 2).await;
    flowlet.read(0, RECORDS, |offset| keys[offset as usize % 2]).await;
    flowlet.read(1, RECORDS, |offset| keys[(offset as usize + usize::from(matches!(offset, 4100 | 8001))) % 2]).await;
    let once = |offset| Tally { count: 1, first: Some(offset) };
    for _ in 0..2 {
        assert_eq!(flowlet.check().await, [KeyFault { input: LOG, missed: once(8001), repeated: once(4100) }]);
    }
    rig.database.transact(|txn| key_check::forget_repeats(txn, flowlet.1)).await.unwrap();
    flowlet.assign(None, 1).await;
    assert_eq!(flowlet.read(0, RECORDS, |_| 0).await, [8001]);
    assert_eq!((flowlet.check().await, flowlet.stored_records()), (vec![], 0));
}

#[tokio::test]
async fn the_bitmaps_of_a_window_instance_that_was_behind_before_there_were_any_are_deleted() {
    let rig = Rig::new();
    let flowlet = Flowlet(&rig, FlowletId(1));
    let bitmaps = Bitmaps { flowlet: flowlet.1, input: LOG };
    let assign = |txn: &mut Txn| Positions::load(txn, flowlet.1)?.assign_key_groups(txn, &[LOG], 2);
    let read_all = |txn: &mut Txn, instance: usize| {
        let (mut owned, mut consumed) = (OwnedCheckpoint::take(txn, flowlet.1, instance)?, ConsumedOffsets::default());
        (instance as Offset..RECORDS).step_by(2).for_each(|offset| consumed.insert(offset));
        consumed.save(txn, bitmaps, instance, &mut owned.checkpoint)?;
        owned.checkpoint.key_group_progress[0].inputs.get_mut(&LOG.0).unwrap().offset = RECORDS;
        owned.save(txn);
        Ok(())
    };
    let had_bitmaps = async || rig.database.transact(|txn| key_check::run(txn, flowlet.1)).await.unwrap().had_bitmaps;
    rig.database.transact(assign).await.unwrap();
    rig.database.transact(|txn| read_all(txn, 0)).await.unwrap();
    // This leaves uneven instances as the formats 1 and 2 have them.
    rig.database.transact(|txn| txn.delete_range(keys::all_bitmaps(flowlet.1).range())).await.unwrap();
    assert!(!had_bitmaps().await);
    rig.database.transact(assign).await.unwrap();
    assert!(had_bitmaps().await);
    rig.database.transact(|txn| read_all(txn, 1)).await.unwrap();
    assert_eq!((flowlet.check().await, flowlet.stored_records()), (vec![], 2), "the span and the last block");
}

#[tokio::test]
async fn bitmaps_go_with_a_position_that_is_taken_over_moved_or_forgotten() {
    let rig = Rig::new();
    let (earlier, later) = (Flowlet(&rig, FlowletId(1)), Flowlet(&rig, FlowletId(2)));
    earlier.assign(None, 2).await;
    let mut read = earlier.read(0, 5000, |offset| offset).await;
    let take_over = |txn: &mut Txn| {
        let other = Positions::load(txn, earlier.1)?;
        Positions::load(txn, later.1)?.catch_up_with(txn, &other, LOG)
    };
    rig.database.transact(take_over).await.unwrap();
    later.assign(Some(Partition::Fifo), 1).await;
    read.extend(later.read(0, RECORDS, |_| 0).await);
    read.sort_unstable();
    assert!(read.into_iter().eq(0..RECORDS));

    rig.database.transact(|txn| Positions::load(txn, earlier.1)?.seek(txn, LOG, 10)).await.unwrap();
    earlier.assign(None, 1).await;
    assert!(earlier.read(0, RECORDS, |_| 0).await.into_iter().eq(10..RECORDS));
    rig.database.transact(|txn| positions::forget(txn, later.1)).await.unwrap();
    assert_eq!((earlier.stored_records(), later.stored_records()), (0, 0));
}
