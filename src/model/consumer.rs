//! The position of a consumer group: the first offset that was never delivered, and the leases on the delivered events
//! that are not yet acknowledged. An event whose lease runs out is delivered again.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::clock::TimeMs;
use super::error::{Error, Result};
use super::event::Offset;

const UNACKNOWLEDGED_MAX: u64 = 50_000;

/// Where a reader is moved to.
#[derive(Debug, Clone, Copy)]
pub enum Seek {
    Start,
    End,
    Offset(Offset),
    /// The first event that was taken in at or after this time.
    Time(TimeMs),
}

/// Consecutive events that were delivered together and are not yet acknowledged.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Lease {
    offsets: Range<Offset>,
    /// When the lease runs out, and the events can be delivered again.
    due_ms: TimeMs,
    deliveries: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConsumerGroupState {
    /// The first offset that was never delivered.
    pub next: Offset,
    /// The leases, sorted by offset. They don't overlap, and all lie before `next`.
    #[serde(rename = "loans")]
    leases: Vec<Lease>,
}

impl ConsumerGroupState {
    pub fn at(next: Offset) -> Self {
        Self { next, leases: Vec::new() }
    }

    pub fn unacknowledged(&self) -> u64 {
        self.leases.iter().map(|lease| lease.offsets.end - lease.offsets.start).sum()
    }

    /// The number of events that the group has yet to receive or to acknowledge.
    pub fn lag(&self, live: &Range<Offset>) -> u64 {
        live.end.saturating_sub(self.next) + self.unacknowledged()
    }

    /// The oldest event that may still be delivered to the group.
    pub fn first_needed(&self) -> Offset {
        self.leases.iter().map(|lease| lease.offsets.start).fold(self.next, Offset::min)
    }

    pub fn first_due_ms(&self) -> Option<TimeMs> {
        self.leases.iter().map(|lease| lease.due_ms).min()
    }

    /// Skips the events before `start`, which the stream has dropped. Returns how many of them the group still needed.
    pub fn skip_to(&mut self, start: Offset) -> u64 {
        let (leased, unread) = (self.unacknowledged(), start.saturating_sub(self.next));
        self.next += unread;
        self.leases.iter_mut().for_each(|lease| lease.offsets.start = lease.offsets.start.max(start));
        self.leases.retain(|lease| !lease.offsets.is_empty());
        unread + leased - self.unacknowledged()
    }

    /// Offers `take` the overdue events and then new ones before `end`, each with its count of deliveries, until `take`
    /// declines one. The events that it takes are leased until `due_ms`; without `due_ms` they need no acknowledgement.
    pub fn deliver(
        &mut self,
        end: Offset,
        now_ms: TimeMs,
        due_ms: Option<TimeMs>,
        mut take: impl FnMut(Offset, u32) -> Result<bool>,
    ) -> Result<()> {
        let capacity =
            if due_ms.is_some() { UNACKNOWLEDGED_MAX.saturating_sub(self.unacknowledged()) } else { u64::MAX };
        let mut fresh =
            Lease { offsets: self.next..end.min(self.next.saturating_add(capacity)), due_ms: now_ms, deliveries: 0 };
        let mut delivered = Vec::new();
        for lease in self.leases.iter_mut().chain([&mut fresh]).filter(|lease| lease.due_ms <= now_ms) {
            let (first, deliveries) = (lease.offsets.start, lease.deliveries.saturating_add(1));
            while !lease.offsets.is_empty() && take(lease.offsets.start, deliveries)? {
                lease.offsets.start += 1;
            }
            delivered.extend(due_ms.map(|due_ms| Lease { offsets: first..lease.offsets.start, due_ms, deliveries }));
            if !lease.offsets.is_empty() {
                break;
            }
        }
        if capacity == 0 && self.next < end && delivered.iter().all(|lease| lease.offsets.is_empty()) {
            return Err(Error::conflict(format!(
                "the group has {UNACKNOWLEDGED_MAX} unacknowledged events, the limit; acknowledge some"
            )));
        }
        self.next = fresh.offsets.start;
        self.leases.extend(delivered);
        self.leases.retain(|lease| !lease.offsets.is_empty());
        self.leases.sort_by_key(|lease| lease.offsets.start);
        Ok(())
    }

    /// Ends the leases on `offsets`, which must be sorted. Returns how many of those events were leased.
    pub fn acknowledge(&mut self, offsets: &[Offset]) -> u64 {
        let leased = self.unacknowledged();
        for lease in std::mem::take(&mut self.leases) {
            let Range { mut start, end } = lease.offsets;
            let within = offsets[offsets.partition_point(|offset| *offset < start)..].iter().copied();
            for cut in within.take_while(|offset| *offset < end).chain([end]) {
                self.leases.extend((start < cut).then_some(Lease { offsets: start..cut, ..lease }));
                start = cut + 1;
            }
        }
        leased - self.unacknowledged()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_group_at_its_limit_gets_only_overdue_events_or_events_without_a_lease() {
        let mut group = ConsumerGroupState::at(0);
        let mut deliver = |now_ms: TimeMs, due_ms: Option<TimeMs>| {
            let mut count = 0;
            let take = |_, _| {
                count += 1;
                Ok(true)
            };
            group.deliver(50_001, now_ms, due_ms, take)?;
            Ok::<u64, Error>(count)
        };
        assert_eq!(deliver(0, Some(10)), Ok(50_000));
        assert!(deliver(9, Some(20)).unwrap_err().message.contains("50000 unacknowledged events"));
        assert_eq!(deliver(10, Some(20)), Ok(50_000));
        assert_eq!(deliver(11, None), Ok(1));
    }

    #[test]
    fn an_event_is_delivered_again_exactly_while_it_is_overdue() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            // The model keeps, by offset, when the event is due and how often it was delivered.
            let (mut group, mut open) =
                (ConsumerGroupState::at(0), (0..60).map(|offset| (offset, (0, 0))).collect::<BTreeMap<_, _>>());
            for now_ms in 0..80 {
                let (limit, due_ms, mut delivered) = (random.usize(1..9), now_ms + random.u64(1..6), Vec::new());
                let take = |offset, count| Ok(delivered.len() < limit && delivered.push_mut((offset, count)).1 > 0);
                group.deliver(60, now_ms, Some(due_ms), take).unwrap();
                let due = open.iter_mut().filter(|(_, (due_ms, _))| *due_ms <= now_ms).take(limit);
                let expected = due.map(|(offset, state)| {
                    *state = (due_ms, state.1 + 1);
                    (*offset, state.1)
                });
                assert_eq!(delivered, expected.collect::<Vec<_>>(), "seed {seed}");
                let acknowledged: Vec<_> = (0..70).filter(|_| random.u8(..9) == 0).collect();
                let before = open.len();
                open.retain(|offset, (_, count)| *count == 0 || !acknowledged.contains(offset));
                assert_eq!(group.acknowledge(&acknowledged), (before - open.len()) as u64, "seed {seed}");
                assert_eq!(group.lag(&(0..60)), open.len() as u64, "seed {seed}");
            }
        }
    }
}
