//! Wall-clock time, injected so that tests can move it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Milliseconds since the Unix epoch.
pub type TimeMs = u64;

#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> TimeMs + Send + Sync>);

impl Clock {
    pub fn new(now_ms: impl Fn() -> TimeMs + Send + Sync + 'static) -> Self {
        Self(Arc::new(now_ms))
    }

    pub fn system() -> Self {
        Self::new(|| chrono::Utc::now().timestamp_millis().try_into().unwrap_or(0))
    }

    pub fn now_ms(&self) -> TimeMs {
        (self.0)()
    }
}

/// How long an event may be read after it was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ttl {
    seconds: u64,
}

impl Ttl {
    /// The Reactor API's "for ever": 2^63 - 1 milliseconds.
    pub const INFINITE: Self = Self { seconds: i64::MAX as u64 / 1000 };

    pub fn from_seconds(seconds: u64) -> Self {
        Self { seconds: seconds.min(Self::INFINITE.seconds) }
    }

    pub fn seconds(self) -> u64 {
        self.seconds
    }

    /// The first moment at which something written at `written_ms` has expired.
    pub fn expiry_ms(self, written_ms: TimeMs) -> TimeMs {
        written_ms.saturating_add(self.seconds * 1000)
    }

    /// The earliest write time that is still live, or `None` when nothing can have expired.
    pub fn oldest_live_ms(self, now_ms: TimeMs) -> Option<TimeMs> {
        now_ms.checked_sub(self.seconds * 1000).map(|expired| expired + 1)
    }
}
