//! Who reads what. A flowlet's unread input is a set of shares, each some buckets over a range of
//! offsets, and every unread record lies in exactly one. Rescaling deals the shares again and moves no
//! data. An instance works its shares off in order, which keeps the order within each bucket.

use serde::{Deserialize, Serialize};

use super::event::{Entry, Offset};
use super::spec::Partition;

/// One bit of a `u128` each. The count and the hash are part of the storage format.
pub const BUCKETS: usize = 128;
const ALL_BUCKETS: u128 = u128::MAX;
const ENDLESS: Offset = Offset::MAX;

/// What puts a record in its bucket.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Spread {
    Key,
    Offset,
}

pub fn key_bucket(key: Option<&[u8]>) -> u64 {
    key.map_or(0, |key| xxhash_rust::xxh3::xxh3_64(key) % BUCKETS as u64)
}

/// Those that an instance owns.
pub fn buckets_of(instance: usize, instances: usize) -> u128 {
    (instance..BUCKETS).step_by(instances).fold(0, |mask, bucket| mask | 1u128 << bucket)
}

#[inline]
pub fn has_key(buckets: u128, key: &[u8]) -> bool {
    buckets == ALL_BUCKETS || buckets >> key_bucket(Some(key)) & 1 == 1
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    spread: Spread,
    buckets: u128,
    pub from: Offset,
    pub to: Offset,
}

impl Share {
    /// Every record in `from..to`.
    pub fn between(from: Offset, to: Offset) -> Self {
        Self { spread: Spread::Offset, buckets: ALL_BUCKETS, from, to }
    }

    /// Every record from `from` on, those not yet written included.
    pub fn onward(from: Offset) -> Self {
        Self::between(from, ENDLESS)
    }

    /// The records with keys in these buckets, from `from` on.
    pub fn of_buckets(buckets: u128, from: Offset) -> Self {
        Self { spread: Spread::Key, buckets, from, to: ENDLESS }
    }

    /// What this share reports of a gap of `count` records. Their keys are gone, so it goes by its part of the buckets.
    pub fn part_of(&self, count: u64) -> u64 {
        (count * u64::from(self.buckets.count_ones())).div_ceil(BUCKETS as u64)
    }

    /// Whether a record in this share's range is in one of its buckets.
    #[inline]
    pub fn holds(&self, entry: &Entry<'_>) -> bool {
        if self.buckets == ALL_BUCKETS {
            return true;
        }
        let bucket = match self.spread {
            Spread::Key => key_bucket(entry.record.key),
            Spread::Offset => entry.offset % BUCKETS as u64,
        };
        self.buckets >> bucket & 1 == 1
    }
}

#[derive(Debug)]
pub struct Deal {
    /// Each instance's shares, in the order to read them.
    pub hands: Vec<Vec<Share>>,
    /// Under `fifo` with several instances: where the input begins that no instance has claimed.
    pub unclaimed: Option<Offset>,
}

/// Deals the unread shares of one input to `instances` instances (1 to [`BUCKETS`]).
pub fn deal(unread: &[Share], partition: Partition, instances: usize) -> Deal {
    // Past the frontier no bucket has been read, so there the partitioning is free to change.
    let frontier = unread.iter().filter(|share| share.to == ENDLESS).map(|share| share.from).max().unwrap_or(0);
    let mut shares = Vec::new();
    for spread in [Spread::Key, Spread::Offset] {
        let behind = unread.iter().filter(|share| share.spread == spread);
        shares.extend(overlay(behind.map(|share| Share { to: share.to.min(frontier), ..*share }).collect()));
    }
    shares.sort_by_key(|share| share.from);

    let claims = partition == Partition::Fifo && instances > 1;
    if !claims {
        let spread = if partition == Partition::Hash { Spread::Key } else { Spread::Offset };
        shares.push(Share { spread, ..Share::onward(frontier) });
    }
    Deal {
        hands: (0..instances).map(|instance| hand(&shares, instance, instances)).collect(),
        unclaimed: claims.then_some(frontier),
    }
}

/// Cuts shares of one spread at all their bounds and unites the pieces that cover the same offsets.
fn overlay(shares: Vec<Share>) -> Vec<Share> {
    let mut bounds: Vec<Offset> = shares.iter().flat_map(|share| [share.from, share.to]).collect();
    bounds.sort_unstable();
    bounds.dedup();
    let piece = |&[from, to]: &[Offset; 2]| {
        let covering = shares.iter().filter(|share| share.from <= from && to <= share.to);
        covering.map(|share| Share { from, to, ..*share }).reduce(|a, b| Share { buckets: a.buckets | b.buckets, ..a })
    };
    bounds.array_windows().filter_map(piece).collect()
}

fn hand(shares: &[Share], instance: usize, instances: usize) -> Vec<Share> {
    let owned = buckets_of(instance, instances);
    let mut hand: Vec<Share> = Vec::new();
    for share in shares.iter().map(|share| Share { buckets: share.buckets & owned, ..*share }) {
        match hand.last_mut() {
            _ if share.buckets == 0 => {}
            Some(last) if (last.spread, last.buckets, last.to) == (share.spread, share.buckets, share.from) => {
                last.to = share.to
            }
            _ => hand.push(share),
        }
    }
    hand
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::event::Record;

    const RECORDS: Offset = 600;

    /// Reads a log through random progress and rescaling; returns the offsets in the order they were read.
    fn read_all(seed: u64, partitions: &[Partition]) -> Vec<Offset> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut unread, mut read) = (Vec::new(), Vec::new());
        for round in (0..12).rev() {
            let partition = partitions[rng.usize(..partitions.len())];
            let Deal { mut hands, mut unclaimed } =
                deal(&unread, partition, *rng.choice(&[1, 2, 3, 7, BUCKETS]).unwrap());
            for hand in &mut hands {
                if let Some(next) = &mut unclaimed {
                    let to = if round == 0 { RECORDS } else { (*next + rng.u64(..9)).min(RECORDS) };
                    hand.push(Share::between(std::mem::replace(next, to), to));
                }
                let mut budget = if round == 0 { u64::MAX } else { rng.u64(..80) };
                for share in hand {
                    while share.from < share.to.min(RECORDS) && budget > 0 {
                        let key = [(share.from % 23) as u8];
                        let record = Record { key: Some(&key), ..Record::default() };
                        if share.holds(&Entry { offset: share.from, time_ms: 0, record }) {
                            read.push(share.from);
                        }
                        share.from += 1;
                        budget -= 1;
                    }
                }
            }
            unread = hands.into_iter().flatten().chain(unclaimed.map(Share::onward)).collect();
        }
        read
    }

    #[test]
    fn every_record_is_read_once_through_rescaling_and_changes_of_partitioning() {
        for seed in 0..60 {
            let mut read = read_all(seed, &[Partition::Fifo, Partition::RoundRobin, Partition::Hash]);
            read.sort_unstable();
            assert_eq!(read, (0..RECORDS).collect::<Vec<_>>(), "seed {seed}");
        }
    }

    #[test]
    fn rescale_keeps_order_per_key() {
        for seed in 0..60 {
            let read = read_all(seed, &[Partition::Hash]);
            for key in 0..23 {
                let of_key: Vec<_> = read.iter().copied().filter(|offset| offset % 23 == key).collect();
                assert_eq!(of_key, (key..RECORDS).step_by(23).collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }

    #[test]
    fn the_bucket_of_a_key_never_changes() {
        // XXH3-64 of the empty input is 0x2D06800538D394C2.
        assert_eq!(key_bucket(Some(b"")), 0xC2 % 128);
        assert_eq!(key_bucket(None), 0);
    }
}
