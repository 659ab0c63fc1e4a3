//! Partitioned logs, and the offsets with which a commit answers.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::scans::Counting;
use super::*;
use crate::model::event::{Offset, PartitionOffset};
use crate::model::key_groups::{key_group_of, owned_key_groups};
use crate::storage::engine::chunk::Selection;
use crate::storage::engine::store::Snapshot;
use crate::storage::log::partitions::{PartitionReader, offsets_at};

/// What a test expects of a record.
#[derive(Clone)]
struct Expected {
    key: Option<Vec<u8>>,
    headers: Vec<u8>,
    body: Vec<u8>,
    position: PartitionOffset,
}

impl Expected {
    fn record(&self) -> Record<'_> {
        Record { key: self.key.as_deref(), headers: &self.headers, body: &self.body }
    }
}

/// The log as a list of records, and the end of each partition.
struct Model {
    records: Vec<Expected>,
    ends: Vec<Offset>,
}

impl Model {
    /// An append of random records, with the offsets that it must get in the log and in each partition.
    fn append(&mut self, random: &mut fastrand::Rng) -> (LogOp, Range<Offset>, Vec<Range<Offset>>) {
        let (first, before, count) = (self.records.len() as u64, self.ends.clone(), self.ends.len() as u64);
        let (mut writer, chosen) = (BlockWriter::default(), (random.u8(..4) == 0).then(|| random.u64(..count)));
        let body_bytes_max = random.choice([1, 30, 30, 9000]).unwrap();
        for offset in first..first + random.choice([1, 3, 60]).unwrap() {
            let alike = self.records.last().filter(|_| offset > first && random.bool()).cloned();
            let own = (random.bool().then(|| vec![random.u8(..40)]), vec![random.u8(..2); random.usize(..2) * 80]);
            let (key, headers) = alike.clone().map_or(own, |last| (last.key, last.headers));
            let partition = chosen.or(key.as_deref().map(|key| key_group_of(Some(key)))).unwrap_or(offset) % count;
            let position = PartitionOffset { partition: partition as u32, offset: self.ends[partition as usize] };
            self.ends[partition as usize] += 1;
            let body = vec![offset as u8; random.usize(..body_bytes_max)];
            let record = self.records.push_mut(Expected { key, headers, body, position }).record();
            if alike.is_some() { writer.push_alike(record) } else { writer.push(record) }
        }
        chosen.inspect(|partition| writer.choose_partition(*partition as u32));
        let by_partition = before.into_iter().zip(&self.ends).map(|(from, to)| from..*to).collect();
        let op = LogOp::Append { producer: Default::default(), blocks: writer.into_blocks() };
        (op, first..self.records.len() as u64, by_partition)
    }

    fn check(&self, snapshot: &dyn Snapshot, random: &mut fastrand::Rng) {
        let state = log::state(snapshot, LOG).unwrap();
        let (live, at) = (state.start..state.end, |offset: Offset| &self.records[offset as usize]);
        assert_eq!(live.end, self.records.len() as u64);
        let (mut whole, mut part, key_groups) =
            (LogReader::new(LOG), LogReader::new(LOG), random.u128(..) & random.u128(..));
        part.select(Selection::KeyGroups(key_groups));
        for offset in live.clone().chain(random.choose_multiple(live.clone(), 9)) {
            let (chunk, expected) = (whole.chunk(snapshot, offset).unwrap(), at(offset));
            assert_eq!(chunk.partition_offset(offset).unwrap(), expected.position, "{offset}");
            assert!(chunk.entry(offset).unwrap().record == expected.record(), "{offset}");
            if key_groups >> key_group_of(expected.key.as_deref()) & 1 == 1 {
                assert!(part.entry(snapshot, offset).unwrap().record == expected.record(), "{offset}");
            }
        }
        let (from, to) = (random.u64(live.start..=live.end), live.end);
        let starts = offsets_at(snapshot, LOG, from).unwrap();
        assert_eq!(offsets_at(snapshot, LOG, to).unwrap(), self.ends);
        for partition in random.choose_multiple(0..self.ends.len() as u32, 4) {
            let (own, end) =
                (|offset: &Offset| at(*offset).position.partition == partition, self.ends[partition as usize]);
            assert_eq!(
                starts[partition as usize],
                (from..to).find(own).map_or(end, |offset| at(offset).position.offset)
            );
            let (wanted, mut reader, mut found) =
                (random.u64(..end + 2), PartitionReader::new(LOG, partition), Vec::new());
            let mut offset = reader.seek(snapshot, live.clone(), wanted).unwrap();
            while offset < to {
                assert!(reader.reader.entry(snapshot, offset).unwrap().record == at(offset).record(), "{offset}");
                offset = reader.next(snapshot, *found.push_mut(offset) + 1..to).unwrap();
            }
            let expected = live.clone().filter(own).filter(|offset| at(*offset).position.offset >= wanted);
            assert_eq!(found, expected.collect::<Vec<_>>(), "partition {partition} from {wanted}");
        }
    }
}

#[tokio::test]
async fn partitions_have_dense_offsets_through_growth_trims_and_restarts() {
    for seed in 0..3 {
        println!("seed {seed}");
        let (mut rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(seed));
        let mut model = Model { records: Vec::new(), ends: vec![0] };
        rig.commit(on_log(LOG, LogOp::Create)).await.unwrap();
        for round in 0..12 {
            // The commits are sent together, so that most share a group.
            let mut answers = Vec::new();
            for _ in 0..6 {
                let mut logs = Vec::new();
                if random.u8(..12) == 0 {
                    let count = (model.ends.len() + random.choice([0, 1, 1, 3, 70]).unwrap()).min(128);
                    model.ends.resize(count, 0);
                    logs.push((LOG, LogOp::Partition { count: count as u32 }));
                }
                let (op, offsets, by_partition) = model.append(&mut random);
                logs.push((LOG, op));
                answers.push((
                    rig.database.store().commit(Commit { logs, ..Commit::default() }),
                    offsets,
                    by_partition,
                ));
            }
            for (answer, offsets, by_partition) in answers {
                let [assigned] = &answer.await.unwrap().appends[..] else { panic!("one append has one answer") };
                assert_eq!((assigned.log, &assigned.offsets), (LOG, &offsets));
                for (partition, offsets) in (0..).zip(by_partition) {
                    assert_eq!(assigned.in_partition(partition), Some(offsets).filter(|offsets| !offsets.is_empty()));
                }
            }
            if round % 4 == 3 {
                let before = random.u64(..model.records.len() as u64 * 5 / 4);
                rig.commit(on_log(LOG, LogOp::Trim { before })).await.unwrap();
                rig = rig.reopen();
            }
            model.check(&*rig.database.store().snapshot(), &mut random);
        }
        assert!(model.ends.len() > 1);
    }
}

#[tokio::test]
async fn a_log_whose_partitions_come_and_go_reads_whole() {
    let rig = Rig::new();
    let (mut logs, mut expected) = (vec![(LOG, LogOp::Create)], Vec::new());
    for count in [3, 2, 3, 1, 1, 4] {
        logs.extend([(LOG, LogOp::Partition { count }), (LOG, append(&["a", "b", "c", "d"]))]);
        expected.extend(["a", "b", "c", "d"]);
    }
    rig.commit(Commit { logs, ..Commit::default() }).await.unwrap();
    assert_eq!(rig.bodies(LOG), expected);
}

#[tokio::test]
async fn a_reader_loads_only_the_pieces_of_its_key_groups() {
    let (rig, mut writer) = (Rig::new(), BlockWriter::default());
    for number in 0..4000_u32 {
        writer.push(Record { key: Some(&number.to_be_bytes()), headers: &[], body: &[0; 200] });
    }
    let op = LogOp::Append { producer: Default::default(), blocks: writer.into_blocks() };
    let logs = vec![(LOG, LogOp::Create), (LOG, LogOp::Partition { count: 8 }), (LOG, op)];
    rig.commit(Commit { logs, ..Commit::default() }).await.unwrap();
    let bytes_read = |selection| {
        let (snapshot, mut reader) = (Counting::new(rig.database.store().snapshot()), LogReader::new(LOG));
        reader.select(selection);
        (0..4000).for_each(|offset| _ = reader.chunk(&snapshot, offset).unwrap());
        snapshot.piece_bytes.load(Relaxed)
    };
    let parts = [0, 1, 2, 3].map(|instance| bytes_read(Selection::KeyGroups(owned_key_groups(instance, 4))));
    assert_eq!(parts.iter().sum::<usize>(), bytes_read(Selection::All));
    assert!(parts.iter().all(|bytes| (150_000..250_000).contains(bytes)), "{parts:?}");
}

#[tokio::test]
async fn reading_a_quiet_partition_does_not_cross_the_chunks_of_a_busy_one() {
    let rig = Rig::new();
    let mut logs = vec![(LOG, LogOp::Create), (LOG, LogOp::Partition { count: 2 })];
    for number in 0..2001 {
        let mut writer = BlockWriter::default();
        writer.push(Record { body: b"x", ..Record::default() });
        writer.choose_partition((number % 1000 == 0).into());
        // Appends of different producers share no chunk.
        let producer = crate::storage::engine::store::Producer { id: number, origin_ms: None };
        logs.push((LOG, LogOp::Append { producer, blocks: writer.into_blocks() }));
    }
    rig.commit(Commit { logs, ..Commit::default() }).await.unwrap();
    let (snapshot, mut reader) = (Counting::new(rig.database.store().snapshot()), PartitionReader::new(LOG, 1));
    assert_eq!(reader.seek(&snapshot, 0..2001, 1).unwrap(), 1000);
    assert_eq!(reader.next(&snapshot, 1001..2001).unwrap(), 2000);
    assert!(snapshot.heads.load(Relaxed) < 50, "{:?} heads", snapshot.heads);
    assert_eq!(snapshot.piece_bytes.load(Relaxed), 8, "two pieces of one record");
}
