//! Has the instances of a flowlet take turns while they contend for the same data.
//!
//! Instances that read and write the same keys undo each other's batches, and together get less done than one would.
//! When conflicts have cost that much, the instances run one batch at a time, in the order in which they asked, and
//! after a while they try side by side again. This only helps progress: every commit is checked as before.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::actors::supervision::Wake;

/// The instances are judged after this many conflicts, unless those are spread over more than [`SAMPLE_MAX`].
const CONFLICTS_PER_SAMPLE: u32 = 4;
const SAMPLE_MAX: Duration = Duration::from_secs(5);
/// Trying side by side again loses about one long batch, which is then about 2% of the time.
const TURNS_DURATION: Duration = Duration::from_secs(30);
/// An instance that keeps the turn for this long without a commit may be stuck, and loses it.
const TURN_MAX: Duration = Duration::from_secs(2);

/// What the instances have done since a first conflict.
struct Sample {
    began: Instant,
    /// Batches that were under way together may all have lost to one write from outside, and so count as one.
    conflicts: u32,
    last_conflict: Instant,
    /// The time that went into batches that conflicted.
    lost: Duration,
    /// The time that went into the inputs of batches that committed.
    useful: Duration,
}

#[derive(Default)]
struct Schedule {
    sample: Option<Sample>,
    turns_until: Option<Instant>,
    /// The instances that want to run a batch. The first has had the turn since `turn_began`.
    queue: VecDeque<usize>,
    turn_began: Option<Instant>,
}

impl Schedule {
    fn committed(&mut self, busy: Duration) {
        self.sample.iter_mut().for_each(|sample| sample.useful += busy);
    }

    /// Returns whether the instances begin to take turns with this conflict.
    fn conflicted(&mut self, began: Instant, now: Instant) -> bool {
        if self.turns_until.is_some_and(|until| now < until) {
            return false;
        }
        self.sample.take_if(|sample| now - sample.began > SAMPLE_MAX);
        let sample = self.sample.get_or_insert(Sample {
            began,
            conflicts: 0,
            last_conflict: began,
            lost: Duration::ZERO,
            useful: Duration::ZERO,
        });
        if began >= sample.last_conflict {
            (sample.conflicts, sample.last_conflict) = (sample.conflicts + 1, now);
        }
        sample.lost += now - began;
        let Some(sample) = self.sample.take_if(|sample| sample.conflicts == CONFLICTS_PER_SAMPLE) else { return false };
        let elapsed = now - sample.began;
        // One instance alone is useful nearly all of the time.
        let is_contending = sample.lost > elapsed / 5 && sample.useful < elapsed.mul_f32(1.1);
        self.turns_until = is_contending.then(|| now + TURNS_DURATION);
        is_contending
    }

    /// Whether an instance may run a batch now. If not, it keeps its place in the queue.
    fn may_run(&mut self, instance: usize, now: Instant) -> bool {
        if self.turns_until.is_none_or(|until| now >= until) {
            (self.turn_began, self.turns_until) = (None, None);
            self.queue.clear();
            return true;
        }
        if self.turn_began.take_if(|began| now - *began >= TURN_MAX).is_some() {
            self.queue.pop_front();
        }
        if !self.queue.contains(&instance) {
            self.queue.push_back(instance);
        }
        self.turn_began.get_or_insert(now);
        self.queue.front() == Some(&instance)
    }

    /// Takes an instance out of the queue, and returns whether it was in it.
    fn leave(&mut self, instance: usize) -> bool {
        let Some(place) = self.queue.iter().position(|waiting| *waiting == instance) else { return false };
        self.queue.remove(place);
        self.turn_began.take_if(|_| place == 0);
        true
    }
}

/// The schedule that the instances of one flowlet on this node share.
#[derive(Default)]
pub struct Contention {
    schedule: Mutex<Schedule>,
    turn_passed: watch::Sender<()>,
}

/// One instance's part in the schedule. Dropping it gives up the instance's turn.
pub struct Turns {
    contention: Arc<Contention>,
    instance: usize,
}

impl Turns {
    pub fn new(contention: Arc<Contention>, instance: usize) -> Self {
        Self { contention, instance }
    }

    /// What to wait for, unless the instance may run a batch now. After that batch, or a few, it must call
    /// [`Self::pass`].
    pub fn wait(&self) -> Option<Wake> {
        let schedule = &mut *self.contention.schedule.lock();
        let holder = schedule.queue.front().copied();
        let may_run = schedule.may_run(self.instance, Instant::now());
        // The turns may have ended, or their holder may have been passed over.
        if holder.is_some() && holder != schedule.queue.front().copied() {
            self.contention.turn_passed.send_replace(());
        }
        (!may_run)
            .then(|| Wake::first_of([Wake::on_change(&self.contention.turn_passed.subscribe()), Wake::after(TURN_MAX)]))
    }

    pub fn pass(&self) {
        if self.contention.schedule.lock().leave(self.instance) {
            self.contention.turn_passed.send_replace(());
        }
    }

    /// Whether the instances are taking turns.
    pub fn are_on(&self) -> bool {
        self.contention.schedule.lock().turns_until.is_some()
    }

    pub fn committed(&self, busy: Duration) {
        let schedule = &mut *self.contention.schedule.lock();
        schedule.committed(busy);
        // An instance that commits is not stuck.
        if schedule.queue.front() == Some(&self.instance) {
            schedule.turn_began = Some(Instant::now());
        }
    }

    /// Counts a batch that began then and has conflicted. Returns whether the instances now begin to take turns.
    pub fn conflicted(&self, began: Instant) -> bool {
        self.contention.schedule.lock().conflicted(began, Instant::now())
    }
}

impl Drop for Turns {
    fn drop(&mut self) {
        self.pass();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BATCH: Duration = Duration::from_millis(10);

    /// Runs rounds of `round` each, in which one batch conflicts and `useful` work commits. Returns when turns began.
    fn contend(schedule: &mut Schedule, round: Duration, useful: Duration) -> Option<Instant> {
        let start = Instant::now();
        (1..100).map(|number| start + number * round).find(|now| {
            schedule.committed(useful);
            schedule.conflicted(*now - BATCH, *now)
        })
    }

    #[test]
    fn instances_take_turns_only_if_conflicts_leave_them_no_faster_than_one() {
        assert!(contend(&mut Schedule::default(), BATCH, BATCH).is_some());
        assert!(contend(&mut Schedule::default(), BATCH, 3 * BATCH).is_none(), "the others still gain");
        assert!(contend(&mut Schedule::default(), 20 * BATCH, BATCH).is_none(), "they are mostly idle");
    }

    #[test]
    fn one_write_that_fails_the_batches_of_all_instances_begins_no_turns() {
        let (mut schedule, began) = (Schedule::default(), Instant::now());
        assert!((0..16).all(|_| !schedule.conflicted(began, began + BATCH)));
    }

    #[test]
    fn turns_go_round_in_order_pass_a_stuck_instance_and_end() {
        let mut schedule = Schedule::default();
        let now = contend(&mut schedule, BATCH, BATCH).unwrap();
        assert_eq!([2, 0, 1, 2].map(|instance| schedule.may_run(instance, now)), [true, false, false, true]);
        assert!(schedule.leave(2));
        assert_eq!([2, 1, 0].map(|instance| schedule.may_run(instance, now)), [false, false, true]);
        assert_eq!([2, 1].map(|instance| schedule.may_run(instance, now + TURN_MAX)), [false, true]);
        assert!(!schedule.leave(0), "it has lost its turn");
        assert_eq!([0, 1, 2].map(|instance| schedule.may_run(instance, now + TURNS_DURATION)), [true; 3]);
    }
}
