//! How long a batch works under a backlog.
//!
//! Batches grow, since a long batch merges more writes and syncs less. They shrink after a conflict, since a long batch
//! loses more, and after a slow commit, since every other commit waits behind it. But a shorter batch lowers only the
//! costs that follow its length. Two others are fixed, and a batch does not shrink for them:
//!
//! - Decoding and encoding large accumulators that were already stored, which the batch reports.
//! - The time that even the shortest batch takes to commit, as on a slow disk or with one large value. This is measured
//!   by running such a batch.

use std::time::Duration;

const DURATION_MIN: Duration = Duration::from_millis(5);
pub const DURATION_MAX: Duration = Duration::from_millis(500);
/// How far decoding and encoding can lengthen a batch. Timers and ticks wait for its end.
const CODING_DURATION_MAX: Duration = Duration::from_secs(2);
/// A commit is slow if it takes this much longer than that of the shortest batch.
const COMMIT_MAX: Duration = Duration::from_millis(100);

/// Where the time of a batch went.
pub struct BatchTimes {
    /// Everything before the commit.
    pub busy: Duration,
    /// The part of `busy` that went into decoding and encoding large accumulators.
    pub coding: Duration,
    pub commit: Duration,
}

pub struct BatchSizer {
    pub duration: Duration,
    /// How many inputs to claim at once under `fifo`: about what one batch takes.
    pub claim: u64,
    /// The rate of the last full batch.
    inputs_per_second: f64,
    /// The estimate of how long the shortest batch takes to commit.
    commit: Duration,
}

impl Default for BatchSizer {
    fn default() -> Self {
        Self { duration: DURATION_MIN, claim: 1, inputs_per_second: 0.0, commit: Duration::ZERO }
    }
}

impl BatchSizer {
    /// Follows a batch that has not left a backlog.
    pub fn after_short_batch(&mut self, processed: u64) {
        self.claim = self.claim.max(processed * 2);
    }

    /// About how many inputs take this long, and no fewer than [`Self::claim`].
    pub fn inputs_in(&self, duration: Duration) -> u64 {
        self.claim.max((self.inputs_per_second * duration.as_secs_f64()) as u64)
    }

    pub fn after_conflict(&mut self) {
        self.duration = DURATION_MIN.max(self.duration / 4);
    }

    pub fn after_full_batch(&mut self, processed: u64, BatchTimes { busy, coding, commit }: BatchTimes) {
        let duration = self.duration;
        self.inputs_per_second = processed as f64 / busy.max(DURATION_MIN).as_secs_f64();
        // The estimate fades, so that a single slow sync does not excuse slow commits for ever.
        self.commit = if duration <= DURATION_MIN { commit } else { commit.min(self.commit.mul_f32(0.98)) };
        let is_slow = busy + commit > duration.max(busy) + self.commit.mul_f32(1.25) + COMMIT_MAX;
        let next = duration.mul_f32(if is_slow { 0.8 } else { 2.5 });
        // An estimate that is large, or that keeps a slow batch from shrinking, may be out of date. The shortest batch
        // measures it again.
        let is_in_doubt = is_slow && self.commit > next.min(COMMIT_MAX);
        let next = if is_in_doubt { DURATION_MIN } else { next.clamp(DURATION_MIN, DURATION_MAX) };
        // Decoding takes from the duration, so twice the time leaves as much for the inputs.
        (self.duration, self.claim) = (next.max((2 * coding).min(CODING_DURATION_MAX)), processed.max(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The durations of 200 batches in milliseconds, without the first 40. `costs` gives the milliseconds of coding and
    /// of the commit, from a batch's number and duration.
    fn durations_ms(costs: impl Fn(usize, f64) -> (f64, f64)) -> Vec<f64> {
        let mut sizer = BatchSizer::default();
        let run = |number| {
            let duration_ms = sizer.duration.as_secs_f64() * 1e3;
            let [coding, commit] =
                <[f64; 2]>::from(costs(number, duration_ms)).map(|ms| Duration::from_secs_f64(ms / 1e3));
            sizer.after_full_batch(1, BatchTimes { busy: sizer.duration + coding, coding, commit });
            duration_ms
        };
        (0..200).map(run).collect::<Vec<_>>().split_off(40)
    }

    fn mean(values: &[f64]) -> f64 {
        values.iter().sum::<f64>() / values.len() as f64
    }

    #[test]
    fn a_batch_works_as_long_as_its_coding_takes() {
        for (coding_ms, commit_ms) in [(150.0, 2.0), (900.0, 2.0), (400.0, 300.0)] {
            let durations = durations_ms(|number, _| (coding_ms, if number > 5 { commit_ms } else { 1.0 }));
            assert!(durations.iter().all(|ms| *ms >= 1.99 * coding_ms), "{durations:?}");
        }
        assert!(durations_ms(|_, _| (60_000.0, 2.0)).iter().all(|ms| *ms == 2000.0));
    }

    #[test]
    fn batches_stay_long_if_short_ones_commit_no_faster() {
        for (slow_from, commit_ms) in [(0, 150.0), (10, 150.0), (10, 400.0), (0, 2000.0)] {
            let durations = durations_ms(|number, _| (0.0, if number >= slow_from { commit_ms } else { 1.0 }));
            assert!(mean(&durations) > 0.6 * DURATION_MAX.as_millis() as f64, "{durations:?}");
        }
    }

    #[test]
    fn commits_stay_short_if_they_take_many_times_as_long_as_the_work() {
        for factor in [10.0, 40.0] {
            let durations = durations_ms(|_, ms| (0.0, factor * ms));
            assert!(durations.iter().all(|ms| factor * ms < 600.0), "{factor} {durations:?}");
        }
    }

    #[test]
    fn batches_shrink_if_that_makes_their_commits_faster() {
        for (first_ms, factor) in [(0.0, 0.5), (0.0, 3.0), (600.0, 0.5), (600.0, 1.2), (600.0, 3.0)] {
            let durations = durations_ms(|number, ms| (0.0, factor * ms + if number == 0 { first_ms } else { 1.0 }));
            assert!(factor * mean(&durations) < 200.0, "{first_ms} {factor} {durations:?}");
        }
    }
}
