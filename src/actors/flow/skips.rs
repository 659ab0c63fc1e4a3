//! The inputs that one batch has dropped under `onFailure: "skip"`, for the health report. Nothing is counted for an
//! input that succeeds: the successes are worked out from the batch's own count.

use crate::apps::failure::Failure;
use crate::model::clock::Clock;
use crate::model::incidents::IncidentRecorder;

#[derive(Debug, Default)]
pub struct SkippedInputs {
    count: u64,
    /// The length of the run of consecutive skips that ends with the latest skip.
    streak: u64,
    successes_before_streak: u64,
    last_cause: String,
}

impl SkippedInputs {
    /// `processed` counts the inputs that the batch is done with, both applied and skipped.
    fn successes(&self, processed: u64) -> u64 {
        processed.saturating_sub(self.count)
    }

    /// `processed` does not include this input yet.
    pub fn add(&mut self, processed: u64, failure: &Failure) {
        let successes = self.successes(processed);
        self.streak = if successes > self.successes_before_streak { 1 } else { self.streak + 1 };
        (self.count, self.successes_before_streak, self.last_cause) = (self.count + 1, successes, failure.to_string());
    }

    /// Reports a committed batch's skips and successes to the incident recorder, in the order in which they happened.
    pub fn record(&self, processed: u64, recorder: &IncidentRecorder, clock: &Clock) {
        let successes = self.successes(processed);
        let at_end = if successes > self.successes_before_streak { 0 } else { self.streak };
        if self.count > at_end {
            recorder.failed(self.count - at_end, &self.last_cause, clock.now_ms());
        }
        if successes > 0 {
            recorder.succeeded();
        }
        if at_end > 0 {
            recorder.failed(at_end, &self.last_cause, clock.now_ms());
        }
    }
}
