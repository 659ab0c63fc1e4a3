//! The position of a consumer group: what it has never been given, and what it has been lent and not acknowledged.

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
    /// The first event that was taken in at or after it.
    Time(TimeMs),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Loan {
    offsets: Range<Offset>,
    /// When the events are given out again.
    due_ms: TimeMs,
    deliveries: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConsumerGroupState {
    pub next: Offset,
    /// In the order of their offsets.
    loans: Vec<Loan>,
}

impl ConsumerGroupState {
    pub fn at(next: Offset) -> Self {
        Self { next, loans: Vec::new() }
    }

    pub fn unacknowledged(&self) -> u64 {
        self.loans.iter().map(|loan| loan.offsets.end - loan.offsets.start).sum()
    }

    /// The events that it has yet to acknowledge or to be given.
    pub fn lag(&self, live: &Range<Offset>) -> u64 {
        live.end.saturating_sub(self.next) + self.unacknowledged()
    }

    /// The oldest event that it may yet be given.
    pub fn first_needed(&self) -> Offset {
        self.loans.iter().map(|loan| loan.offsets.start).fold(self.next, Offset::min)
    }

    pub fn first_due_ms(&self) -> Option<TimeMs> {
        self.loans.iter().map(|loan| loan.due_ms).min()
    }

    /// Passes the events that the stream no longer has, and returns how many those were.
    pub fn skip_to(&mut self, start: Offset) -> u64 {
        let (lent, unread) = (self.unacknowledged(), start.saturating_sub(self.next));
        self.next += unread;
        self.loans.iter_mut().for_each(|loan| loan.offsets.start = loan.offsets.start.max(start));
        self.loans.retain(|loan| !loan.offsets.is_empty());
        unread + lent - self.unacknowledged()
    }

    /// Offers `take` the overdue events and then new ones before `end`, each with the number of this delivery, until it
    /// declines one. Those that it takes are lent until `due_ms`, or else given for good.
    pub fn deliver(
        &mut self,
        end: Offset,
        now_ms: TimeMs,
        due_ms: Option<TimeMs>,
        mut take: impl FnMut(Offset, u32) -> Result<bool>,
    ) -> Result<()> {
        let room = if due_ms.is_some() { UNACKNOWLEDGED_MAX.saturating_sub(self.unacknowledged()) } else { u64::MAX };
        let mut new =
            Loan { offsets: self.next..end.min(self.next.saturating_add(room)), due_ms: now_ms, deliveries: 0 };
        let mut given = Vec::new();
        for loan in self.loans.iter_mut().chain([&mut new]).filter(|loan| loan.due_ms <= now_ms) {
            let (first, deliveries) = (loan.offsets.start, loan.deliveries.saturating_add(1));
            while !loan.offsets.is_empty() && take(loan.offsets.start, deliveries)? {
                loan.offsets.start += 1;
            }
            given.extend(due_ms.map(|due_ms| Loan { offsets: first..loan.offsets.start, due_ms, deliveries }));
            if !loan.offsets.is_empty() {
                break;
            }
        }
        if room == 0 && self.next < end && given.iter().all(|loan| loan.offsets.is_empty()) {
            return Err(Error::conflict(format!(
                "the group has {UNACKNOWLEDGED_MAX} unacknowledged events, the limit; acknowledge some"
            )));
        }
        self.next = new.offsets.start;
        self.loans.extend(given);
        self.loans.retain(|loan| !loan.offsets.is_empty());
        self.loans.sort_by_key(|loan| loan.offsets.start);
        Ok(())
    }

    /// Returns how many of these were on loan. `offsets` must be sorted.
    pub fn acknowledge(&mut self, offsets: &[Offset]) -> u64 {
        let lent = self.unacknowledged();
        for loan in std::mem::take(&mut self.loans) {
            let Range { mut start, end } = loan.offsets;
            let within = offsets[offsets.partition_point(|offset| *offset < start)..].iter().copied();
            for cut in within.take_while(|offset| *offset < end).chain([end]) {
                self.loans.extend((start < cut).then_some(Loan { offsets: start..cut, ..loan }));
                start = cut + 1;
            }
        }
        lent - self.unacknowledged()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_group_at_its_limit_is_given_only_what_is_overdue_or_is_given_for_good() {
        let mut group = ConsumerGroupState::at(0);
        let mut give = |now_ms: TimeMs, due_ms: Option<TimeMs>| {
            let mut count = 0;
            let take = |_, _| {
                count += 1;
                Ok(true)
            };
            group.deliver(50_001, now_ms, due_ms, take)?;
            Ok::<u64, Error>(count)
        };
        assert_eq!(give(0, Some(10)), Ok(50_000));
        assert!(give(9, Some(20)).unwrap_err().message.contains("50000 unacknowledged events"));
        assert_eq!(give(10, Some(20)), Ok(50_000));
        assert_eq!(give(11, None), Ok(1));
    }

    #[test]
    fn an_event_is_given_again_exactly_while_it_is_overdue() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            // By offset: when it is due, and how often it was given.
            let (mut group, mut open) =
                (ConsumerGroupState::at(0), (0..60).map(|offset| (offset, (0, 0))).collect::<BTreeMap<_, _>>());
            for now_ms in 0..80 {
                let (limit, due_ms, mut given) = (random.usize(1..9), now_ms + random.u64(1..6), Vec::new());
                let take = |offset, count| Ok(given.len() < limit && given.push_mut((offset, count)).1 > 0);
                group.deliver(60, now_ms, Some(due_ms), take).unwrap();
                let due = open.iter_mut().filter(|(_, (due_ms, _))| *due_ms <= now_ms).take(limit);
                let expected = due.map(|(offset, state)| {
                    *state = (due_ms, state.1 + 1);
                    (*offset, state.1)
                });
                assert_eq!(given, expected.collect::<Vec<_>>(), "seed {seed}");
                let acknowledged: Vec<_> = (0..70).filter(|_| random.u8(..9) == 0).collect();
                let before = open.len();
                open.retain(|offset, (_, count)| *count == 0 || !acknowledged.contains(offset));
                assert_eq!(group.acknowledge(&acknowledged), (before - open.len()) as u64, "seed {seed}");
                assert_eq!(group.lag(&(0..60)), open.len() as u64, "seed {seed}");
            }
        }
    }
}
