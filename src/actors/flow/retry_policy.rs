//! The pauses between the tries of a failing input, and the rules for when the failing inputs of a batch share them.
//! `shared_retries.rs` has the mechanism, and the reasons why sharing is right.

use std::time::Duration;

use crate::model::spec::{FlowletSpec, OnFailure};

/// A batch is open while it pauses, so its instance can't stop and commits nothing for this long. It allows 5 retries.
const SHARED_PAUSES_MAX: Duration = Duration::from_millis(400);
/// More failures in a row look like an outage. The pauses of each input are then what keeps a backlog from being given
/// up on all at once.
const SHARED_IN_A_ROW_MAX: u64 = 100;
/// The most inputs that are given up on one at a time before sharing is tried again.
const BACKOFF_INPUTS_MAX: u64 = 64;

/// The pause before an input is tried again: 1 ms, and four times longer each time, up to a second.
pub fn retry_pause(failures: u64) -> Duration {
    Duration::from_millis(4u64.pow(failures.clamp(1, 6) as u32 - 1).min(1000))
}

/// Whether a flowlet's settings allow shared pauses. A tick that is sure to come between an input's tries may be what
/// lets the input succeed, and none runs within a batch.
pub fn allows_sharing(spec: &FlowletSpec) -> bool {
    let pauses: Duration = (1..=spec.retries).map(retry_pause).sum();
    spec.on_failure != OnFailure::Stop
        && pauses <= SHARED_PAUSES_MAX
        && spec.tick_ms.is_none_or(|tick_ms| Duration::from_millis(tick_ms) > pauses)
}

/// Decides whether a failing input shares its pauses. It does while the instance is giving up on some inputs among
/// others that succeed, since the next failure is then unlikely to be transient.
///
/// A batch works on a copy, which replaces the instance's if the batch commits. A `position` is the number of inputs
/// that the batch is done with.
#[derive(Debug, Clone, Copy, Default)]
pub struct SharingPolicy {
    /// Whether the last batch gave up on some inputs among successes.
    was_mixed: bool,
    /// How many more inputs must be given up on one at a time, and how many that was after the last discarded batch.
    backoff_left: u64,
    backoff: u64,
    batch: BatchFailures,
}

#[derive(Debug, Clone, Copy, Default)]
struct BatchFailures {
    given_up: u64,
    /// How many inputs had succeeded before the last that was given up on, and how many were given up on since then.
    successes: u64,
    in_a_row: u64,
}

impl SharingPolicy {
    pub fn shares(&self, position: u64) -> bool {
        let BatchFailures { given_up, successes, in_a_row } = self.batch;
        self.backoff_left == 0
            && (self.was_mixed || given_up > 0 && position > given_up)
            && (in_a_row < SHARED_IN_A_ROW_MAX || position > given_up + successes)
    }

    /// Counts an input that has used up its retries, or that the batch goes past as if it had.
    pub fn give_up(&mut self, position: u64) {
        let batch = &mut self.batch;
        let successes = position.saturating_sub(batch.given_up);
        batch.in_a_row = if successes > batch.successes { 1 } else { batch.in_a_row + 1 };
        (batch.given_up, batch.successes) = (batch.given_up + 1, successes);
        self.backoff_left = self.backoff_left.saturating_sub(1);
    }

    pub fn after_commit(&mut self, has_shared: bool) {
        let batch = std::mem::take(&mut self.batch);
        self.was_mixed = batch.successes > 0 && batch.in_a_row < SHARED_IN_A_ROW_MAX;
        if has_shared {
            self.backoff /= 2;
        }
    }

    /// A batch that shared its pauses was discarded. The backoff grows, so that little work is lost if that goes on.
    pub fn after_discard(&mut self) {
        self.backoff = (2 * self.backoff).clamp(1, BACKOFF_INPUTS_MAX);
        (self.was_mixed, self.backoff_left) = (false, self.backoff);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives up on the inputs at these positions of one batch, and returns how many of them share their pauses.
    fn shared_in_batch(policy: &mut SharingPolicy, positions: impl IntoIterator<Item = u64>) -> usize {
        let mut shared = 0;
        for position in positions {
            shared += usize::from(policy.shares(position));
            policy.give_up(position);
        }
        policy.after_commit(shared > 0);
        shared
    }

    #[test]
    fn sharing_begins_with_an_input_that_is_given_up_on_and_ends_with_a_healthy_batch() {
        let policy = &mut SharingPolicy::default();
        assert_eq!(shared_in_batch(policy, [0, 10, 20]), 2);
        assert_eq!(shared_in_batch(policy, [0, 1, 20]), 3);
        assert_eq!(shared_in_batch(policy, []), 0);
        assert_eq!(shared_in_batch(policy, [5]), 0);
    }

    #[test]
    fn sharing_ends_when_everything_fails() {
        let policy = &mut SharingPolicy::default();
        assert_eq!(shared_in_batch(policy, 0..500), 0);
        assert_eq!(shared_in_batch(policy, [0].into_iter().chain(10..500)), 100);
        assert_eq!(shared_in_batch(policy, 0..500), 0);
    }

    #[test]
    fn each_discarded_batch_doubles_the_backoff_up_to_its_bound() {
        let policy = &mut SharingPolicy::default();
        for expected in [1, 2, 4, 8, 16, 32, 64, 64] {
            policy.after_discard();
            let mut copy = *policy;
            assert_eq!(100 - shared_in_batch(&mut copy, (0..100).map(|n| n * 10)), expected);
        }
    }

    #[test]
    fn long_pauses_frequent_ticks_and_stopping_rule_sharing_out() {
        let allows = |retries, tick_ms, on_failure| {
            allows_sharing(&FlowletSpec { retries, tick_ms, on_failure, ..FlowletSpec::default() })
        };
        assert!(allows(5, None, OnFailure::DeadLetter) && allows(3, Some(22), OnFailure::Skip));
        assert!(!allows(6, None, OnFailure::DeadLetter));
        assert!(!allows(3, Some(21), OnFailure::DeadLetter));
        assert!(!allows(3, None, OnFailure::Stop));
    }
}
