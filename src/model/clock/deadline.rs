//! Deadlines on the kernel's coarse monotonic clock, which is cheap enough to read for every input.

use std::cell::Cell;
use std::time::Duration;

thread_local! {
    /// The total wait that does not count towards this thread's deadlines.
    static POSTPONED_BY: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// An instant on a clock that moves only every few milliseconds. A deadline is valid only on the thread that made it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(Duration);

impl Deadline {
    /// The kernel's slowest tick.
    const RESOLUTION: Duration = Duration::from_millis(10);

    #[inline]
    fn now() -> Duration {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the call only writes the struct that it is given.
        unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &raw mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32).saturating_sub(POSTPONED_BY.get())
    }

    /// Gives this thread's deadlines back the time that it has waited for a store which did not answer.
    pub fn postpone_all(wait: Duration) {
        POSTPONED_BY.set(POSTPONED_BY.get() + wait);
    }

    /// A deadline about `wait` from now, which may pass one tick early.
    pub fn about(wait: Duration) -> Self {
        Self(Self::now() + wait)
    }

    /// A deadline that passes no sooner than `wait` from now.
    pub fn after(wait: Duration) -> Self {
        Self::about(wait + Self::RESOLUTION)
    }

    #[inline]
    pub fn has_passed(self) -> bool {
        Self::now() >= self.0
    }

    pub fn left(self) -> Duration {
        self.0.saturating_sub(Self::now())
    }
}
