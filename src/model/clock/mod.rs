//! Wall-clock time, injected so that tests can move it.

mod deadline;
pub mod manual;
mod time;

pub use self::deadline::Deadline;
use self::manual::{ClockFollower, ManualClock};
pub use self::time::{TimeMs, Ttl, parse_seconds};

/// The system's clock, or a manual clock in a test.
#[derive(Clone)]
pub struct Clock(Option<ManualClock>);

impl Clock {
    pub fn system() -> Self {
        Self(None)
    }

    pub fn of_manual_clock(manual_clock: &ManualClock) -> Self {
        Self(Some(manual_clock.clone()))
    }

    pub fn now_ms(&self) -> TimeMs {
        self.0
            .as_ref()
            .map_or_else(|| chrono::Utc::now().timestamp_millis().try_into().unwrap_or(0), ManualClock::now_ms)
    }

    pub fn manual_clock(&self) -> Option<&ManualClock> {
        self.0.as_ref()
    }

    pub fn follower(&self) -> Option<ClockFollower> {
        self.manual_clock().map(ManualClock::follower)
    }
}
