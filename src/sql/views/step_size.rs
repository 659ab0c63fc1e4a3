//! Sizes a view's steps. Large ones are cheap, since they write each key once, but they must stay short and fit in
//! memory.

use std::time::Duration;

use super::cut::ReadLimits;

const FIRST_TARGET_BYTES: u64 = 1 << 20;
const STEP_TIME_MAX: Duration = Duration::from_millis(400);
/// A step may be slow for reasons that a smaller one would have too, so only a failure shrinks steps below this.
const SHRUNK_BYTES_MIN: u64 = 64 << 10;
const SHRINK_FACTOR: u64 = 8;

pub struct StepSize {
    target_bytes: u64,
    memory_bytes_max: u64,
    /// The least input that has been too much since the view was last at a cut.
    too_many_bytes: Option<u64>,
    pub is_widened: bool,
    /// How far `now()` may go past the time at which rows are due.
    pub overshoot_us: i64,
}

impl StepSize {
    pub fn new(memory_bytes_max: usize) -> Self {
        let memory_bytes_max = memory_bytes_max as u64;
        let target_bytes = FIRST_TARGET_BYTES.min(memory_bytes_max / 8);
        Self { target_bytes, memory_bytes_max, too_many_bytes: None, is_widened: false, overshoot_us: i64::MAX }
    }

    /// While the rows are hidden, nothing is gained by a long step to a cut.
    pub fn limits(&self, is_consistent: bool) -> ReadLimits {
        let ceiling = self.too_many_bytes.map_or(self.memory_bytes_max / 2, |bytes| bytes.saturating_sub(1));
        let bytes_max = if is_consistent { ceiling } else { ceiling.min(4 * self.target_bytes) };
        ReadLimits { target_bytes: self.target_bytes.min(bytes_max), bytes_max }
    }

    /// Makes the next step take all the input that it can. Returns false if the last one has done so.
    pub fn widen(&mut self) -> bool {
        if self.is_widened || self.too_many_bytes.is_some() {
            return false;
        }
        (self.target_bytes, self.is_widened) = (self.memory_bytes_max / 8, true);
        true
    }

    pub fn after_too_much(&mut self, input_bytes: u64, overshoot_us: i64) {
        self.target_bytes = (input_bytes.min(self.target_bytes) / SHRINK_FACTOR).max(1);
        self.is_widened = false;
        self.too_many_bytes = Some(input_bytes);
        self.overshoot_us = overshoot_us / SHRINK_FACTOR as i64;
    }

    /// Aims at the size with which the step would have taken a quarter of the memory or all of the time.
    pub fn after_step(&mut self, input_bytes: u64, memory_bytes: usize, time: Duration, is_consistent: bool) {
        let by_memory = self.memory_bytes_max as f64 / 4.0 / memory_bytes.max(1) as f64;
        let scale = by_memory.min(STEP_TIME_MAX.div_duration_f64(time)).min(4.0);
        // A small step says little about a large one, unless it was too large itself.
        if scale < 1.0 || input_bytes >= self.target_bytes / 2 {
            let floor = self.target_bytes.min(SHRUNK_BYTES_MIN);
            self.target_bytes = ((input_bytes as f64 * scale) as u64).max(floor).clamp(1, self.memory_bytes_max / 8);
        }
        self.is_widened = false;
        self.overshoot_us = self.overshoot_us.saturating_mul(2).max(1000);
        self.too_many_bytes =
            self.too_many_bytes.filter(|_| !is_consistent).map(|bytes| bytes.saturating_mul(2).max(2));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_grow_to_their_bound_and_never_repeat_a_size_that_was_too_much() {
        let mut size = StepSize::new(256 << 20);
        for _ in 0..5 {
            size.after_step(size.limits(true).target_bytes, 1 << 20, Duration::from_millis(10), true);
        }
        assert_eq!(size.limits(true), ReadLimits { target_bytes: 32 << 20, bytes_max: 128 << 20 });
        size.after_step(100, 100, Duration::from_micros(50), true);
        assert_eq!(size.limits(true).target_bytes, 32 << 20);
        size.after_too_much(8000, 0);
        assert_eq!(size.limits(true), ReadLimits { target_bytes: 1000, bytes_max: 7999 });
        size.after_step(1000, 128 << 20, Duration::from_millis(10), true);
        assert_eq!(size.limits(true), ReadLimits { target_bytes: 1000, bytes_max: 128 << 20 });
        // A step has at least one row, however small its target is.
        (0..4).for_each(|_| size.after_too_much(1 << 20, 0));
        assert_eq!(size.limits(false).target_bytes, 1);
    }
}
