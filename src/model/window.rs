//! Windows on event time: their shapes, and how far an instance has come through its inputs and through time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::event::Offset;

/// Milliseconds on the events' own clock, which may be negative.
pub type EventMs = i64;

/// A time before that of any event.
pub const NEVER: EventMs = EventMs::MIN;
/// The range of a JavaScript `Date`, on each side of 1970.
pub const TIME_MS_MAX: i64 = 8_640_000_000_000_000;
/// The output that gets the inputs whose windows have closed.
pub const LATE: &str = "late";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum WindowShape {
    /// A window starts at each multiple of `slide_ms`.
    Fixed { size_ms: i64, slide_ms: i64 },
    /// A window ends `gap_ms` after its last event.
    Session { gap_ms: i64 },
}

impl WindowShape {
    /// The end of the last window that an event at this time can open.
    #[inline]
    pub fn last_end(self, time_ms: EventMs) -> EventMs {
        match self {
            Self::Fixed { size_ms, slide_ms } => time_ms - time_ms.rem_euclid(slide_ms) + size_ms,
            Self::Session { gap_ms } => time_ms + gap_ms,
        }
    }

    /// A watermark that follows the wall clock moves in steps. Returns the last step at or before `time_ms`, and the
    /// next step.
    pub fn steps_around(self, time_ms: EventMs) -> (EventMs, EventMs) {
        let (origin_ms, step_ms) = match self {
            Self::Fixed { size_ms, slide_ms } => (size_ms, slide_ms),
            Self::Session { gap_ms } => (0, (gap_ms / 10).clamp(10, 10_000)),
        };
        let before_ms = time_ms - (time_ms - origin_ms).rem_euclid(step_ms);
        (before_ms, before_ms + step_ms)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct WindowSpec {
    pub shape: WindowShape,
    pub lateness_ms: i64,
    pub idle_ms: Option<u64>,
}

/// How far some key groups have come in one input.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct InputProgress {
    /// The next offset to read.
    pub offset: Offset,
    /// The greatest event time before the offset.
    pub seen_ms: EventMs,
    /// The greatest event time that may move the watermark, because its event has overtaken no event that is still to
    /// come.
    pub trusted_ms: EventMs,
}

impl InputProgress {
    pub fn at(offset: Offset) -> Self {
        Self { offset, seen_ms: NEVER, trusted_ms: NEVER }
    }
}

/// The progress of some key groups that have all come equally far. An instance has one of these, or several after a
/// rescale, until those that are behind have caught up.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyGroupProgress {
    #[serde(rename = "buckets")]
    pub key_groups: u128,
    /// The progress in each input, by the id of the input's log.
    #[serde(rename = "marks")]
    pub inputs: BTreeMap<u64, InputProgress>,
    /// A window that ends at or before this takes no more events.
    pub watermark_ms: EventMs,
    /// Every window that ends at or before this has been closed.
    pub closed_ms: EventMs,
    /// No window in the store ends after this.
    pub stored_ms: EventMs,
}

impl Default for KeyGroupProgress {
    fn default() -> Self {
        Self { key_groups: u128::MAX, inputs: BTreeMap::new(), watermark_ms: NEVER, closed_ms: NEVER, stored_ms: NEVER }
    }
}

impl KeyGroupProgress {
    pub fn has_open_windows(&self) -> bool {
        self.stored_ms > self.closed_ms
    }

    /// Resets the watermark and all other times, and keeps the offsets.
    pub fn forget_time(&mut self) {
        let inputs = self.inputs.iter().map(|(log, input)| (*log, InputProgress::at(input.offset))).collect();
        *self = Self { key_groups: self.key_groups, inputs, ..Self::default() };
    }

    fn offsets(&self) -> Vec<Offset> {
        self.inputs.values().map(|input| input.offset).collect()
    }
}

/// Merges the entries that have reached the same offsets, and puts the entry that is furthest behind first. All entries
/// must have the same inputs.
pub fn merge_caught_up(progress: &mut Vec<KeyGroupProgress>) {
    progress.sort_by_cached_key(|entry| (entry.offsets().iter().sum::<Offset>(), entry.offsets()));
    progress.dedup_by(|other, kept| {
        let has_caught_up = other.offsets() == kept.offsets();
        if has_caught_up {
            kept.key_groups |= other.key_groups;
            kept.watermark_ms = kept.watermark_ms.max(other.watermark_ms);
            kept.closed_ms = kept.closed_ms.min(other.closed_ms);
            kept.stored_ms = kept.stored_ms.max(other.stored_ms);
        }
        has_caught_up
    });
}
