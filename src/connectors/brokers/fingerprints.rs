//! Notices that a broker has gone back in time, and finds where to read on.
//!
//! A broker that crashes, or is restored, may give the offsets of records that it has lost to new ones. So each
//! partition remembers fingerprints of records that it has read: all of the last few, and ever fewer of the older ones.
//! A reader begins at the newest of them. If the broker has another record there, the partition steps back to the one
//! before.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::message::IncomingRecord;
use crate::storage::records::brokers::{Fingerprint, PartitionProgress};

/// This many of the newest offsets all keep their fingerprints.
const DENSE_OFFSETS: u64 = 16;

/// A record's fingerprint. The headers are left out, since NATS keeps them in no order.
pub fn of(record: &IncomingRecord) -> Fingerprint {
    let parts = [record.id.as_deref().unwrap_or_default().as_bytes(), record.key.as_deref().unwrap_or_default()];
    let hash =
        parts.into_iter().chain([&*record.body]).fold(record.time_ms, |seed, part| xxh3_64_with_seed(part, seed));
    Fingerprint(record.offset, hash as u32)
}

/// Adds the fingerprints of new records, and drops older ones as long as no gap grows past half of its distance from
/// the newest. So their number grows with the logarithm of the number of records.
pub fn add(fingerprints: &mut Vec<Fingerprint>, new: &[Fingerprint]) {
    let newest = new.last().map_or(0, |fingerprint| fingerprint.0);
    let mut kept: Vec<Fingerprint> = Vec::new();
    for fingerprint in fingerprints.drain(..).chain(new.iter().copied()) {
        // A client may go back by itself, when the broker tells it of a truncation.
        kept.truncate(kept.partition_point(|earlier| earlier.0 < fingerprint.0));
        let gap_max = newest.saturating_sub(fingerprint.0).saturating_sub(DENSE_OFFSETS) / 2;
        while kept.len() >= 2 && fingerprint.0 - kept[kept.len() - 2].0 <= gap_max {
            kept.pop();
        }
        kept.push(fingerprint);
    }
    *fingerprints = kept;
}

/// What a new reader must find on one partition before the records there count as new.
#[derive(Clone, Copy, Default)]
pub struct ResumeCheck {
    /// The reader begins here, and its first record is compared with this.
    expected: Option<Fingerprint>,
    /// Records before this offset have been read.
    new_from: u64,
    /// The broker no longer has the remembered records from this offset on.
    deleted_from: Option<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Same,
    /// The broker has lost its records from this offset on.
    Lost(u64),
    /// The record is gone, as after a compaction. The next reader begins at an older one.
    Unknown,
}

impl ResumeCheck {
    /// Prepares for a new reader, which begins at the newest remembered record that the broker should still hold.
    pub fn begin(&mut self, fingerprints: &[Fingerprint], held: &Range<u64>) {
        let new_from = fingerprints.last().map_or(0, |fingerprint| fingerprint.0 + 1);
        // What was learnt about deleted records holds only until the partition's position moves.
        if std::mem::replace(&mut self.new_from, new_from) != new_from {
            self.deleted_from = None;
        }
        let left =
            fingerprints.partition_point(|fingerprint| self.deleted_from.is_none_or(|deleted| fingerprint.0 < deleted));
        self.expected = to_check(&fingerprints[..left], held);
    }

    pub fn start(&self, partition: &PartitionProgress) -> u64 {
        self.expected.map(|fingerprint| fingerprint.0).or(partition.next).unwrap_or(0)
    }

    /// Compares the reader's first record with the expected one; `None` for any later record. A partition that is
    /// stepping back goes on until it finds a record that it knows.
    pub fn compare(&mut self, partition: &PartitionProgress, record: &IncomingRecord) -> Option<Verdict> {
        let expected = self.expected.take()?;
        let is_deleted = record.offset != expected.0 && !partition.is_stepping_back;
        self.deleted_from = is_deleted.then_some(expected.0).or(self.deleted_from);
        Some(match of(record) == expected {
            true => Verdict::Same,
            false if is_deleted => Verdict::Unknown,
            false => Verdict::Lost(expected.0),
        })
    }

    pub fn is_new(&self, record: &IncomingRecord) -> bool {
        record.offset >= self.new_from
    }
}

/// Forgets the records from `lost_from` on, and has the partition read on after the newest that is left. Returns
/// whether this is the first sign of a loss.
pub fn step_back(partition: &mut PartitionProgress, fingerprints: &mut Vec<Fingerprint>, lost_from: u64) -> bool {
    fingerprints.retain(|fingerprint| fingerprint.0 < lost_from);
    partition.reread_before = partition.next.unwrap_or(0).max(partition.reread_before).min(lost_from);
    partition.next = fingerprints.last().map(|fingerprint| fingerprint.0 + 1);
    !std::mem::replace(&mut partition.is_stepping_back, true)
}

/// The fingerprint that a new reader must find again, if the broker should still hold its record.
pub fn to_check(fingerprints: &[Fingerprint], held: &Range<u64>) -> Option<Fingerprint> {
    fingerprints.last().copied().filter(|fingerprint| held.contains(&fingerprint.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_are_kept_and_a_step_back_goes_at_most_half_as_far_again_as_the_loss() {
        let (mut random, mut fingerprints, mut end) = (fastrand::Rng::with_seed(1), Vec::new(), 0);
        for _ in 0..2000 {
            let batch = end..end + random.choice([1, 1, 7, 1000]).unwrap();
            end = batch.end;
            add(&mut fingerprints, &batch.map(|offset| Fingerprint(offset, 0)).collect::<Vec<_>>());
            assert!(
                fingerprints.len() < 100 && fingerprints[0].0 == 0 && fingerprints.last().unwrap().0 == end - 1,
                "{fingerprints:?}"
            );
            for [older, newer] in fingerprints.array_windows() {
                let (gap, distance) = (newer.0 - older.0, end - 1 - newer.0);
                assert!(gap == 1 || (distance > DENSE_OFFSETS && gap <= distance / 2), "{fingerprints:?}");
            }
        }
    }

    #[test]
    fn an_older_record_decides_when_the_newest_is_gone() {
        let record =
            |offset, time_ms| IncomingRecord { offset, time_ms, body: b"same".to_vec(), ..IncomingRecord::default() };
        let fingerprints = [1, 4, 5].map(|offset| of(&record(offset, 10)));
        let verdicts = |partition: &PartitionProgress, found: &[(u64, u64)]| {
            let mut check = ResumeCheck::default();
            let read = |(offset, time_ms): &(u64, u64)| {
                check.begin(&fingerprints, &(0..9));
                (check.start(partition), check.compare(partition, &record(*offset, *time_ms)).unwrap())
            };
            found.iter().map(read).collect::<Vec<_>>()
        };
        let mut partition = PartitionProgress::default();
        assert_eq!(verdicts(&partition, &[(5, 10)]), [(5, Verdict::Same)]);
        assert_eq!(verdicts(&partition, &[(5, 11)]), [(5, Verdict::Lost(5))]);
        assert_eq!(verdicts(&partition, &[(6, 10), (4, 10)]), [(5, Verdict::Unknown), (4, Verdict::Same)]);
        assert_eq!(verdicts(&partition, &[(6, 11), (4, 11)]), [(5, Verdict::Unknown), (4, Verdict::Lost(4))]);
        assert_eq!((step_back(&mut partition, &mut fingerprints.to_vec(), 5), partition.next), (true, Some(5)));
        assert_eq!(verdicts(&partition, &[(6, 10)]), [(5, Verdict::Lost(5))]);
        assert_eq!((step_back(&mut partition, &mut fingerprints.to_vec(), 1), partition.next), (false, None));
    }
}
