//! Chooses how far one step reads in each input.
//!
//! A **cut** at a time takes every record whose commit time is no later. All records of a commit have one time, so a
//! cut never has a part of one. The cut at `TimeMs::MAX` is all that a snapshot shows.

use super::backlog::Backlog;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::Offset;

/// Time is divided into **ticks** of this length. See [`super::alignment`].
const TICK_MS: u64 = 100;
/// A view that keeps to ticks takes several at once if it is further behind than this, and the first has little input.
const TICKED_BACKLOG_MS_MAX: u64 = 100 * TICK_MS;
const SPARSE_TICK_BYTES_MAX: u64 = 256 << 10;

/// The last millisecond of the tick that a time is in.
pub fn tick_end(time_ms: TimeMs) -> TimeMs {
    (time_ms - time_ms % TICK_MS).saturating_add(TICK_MS - 1)
}

/// The times at which a cut leaves a view consistent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CutTimes {
    pub earliest_ms: TimeMs,
    pub latest_ms: TimeMs,
    /// Within those bounds, every time from this one on,
    pub any_from_ms: TimeMs,
    /// and the end of every tick from this time on.
    pub tick_ends_from_ms: TimeMs,
}

impl CutTimes {
    fn last_up_to(self, time_ms: TimeMs) -> Option<TimeMs> {
        let time_ms = time_ms.min(self.latest_ms);
        if time_ms >= self.any_from_ms {
            return (time_ms >= self.earliest_ms).then_some(time_ms);
        }
        let end = if tick_end(time_ms) == time_ms { time_ms } else { tick_end(time_ms).checked_sub(TICK_MS)? };
        (end >= self.earliest_ms.max(self.tick_ends_from_ms)).then_some(end)
    }

    fn first_from(self, time_ms: TimeMs) -> Option<TimeMs> {
        let time_ms = time_ms.max(self.earliest_ms);
        let first = time_ms.max(self.any_from_ms).min(tick_end(time_ms.max(self.tick_ends_from_ms)));
        (first <= self.latest_ms).then_some(first)
    }
}

/// How much a step should read of each input, and how much it may read of all to end at a cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReadLimits {
    pub target_bytes: u64,
    pub bytes_max: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Cut {
    /// The offset before which to stop in each input.
    pub ends: Vec<Offset>,
    pub size_bytes: u64,
    /// False if the next real cut is too far for one step, and this is only on the way to it.
    pub is_consistent: bool,
}

impl Cut {
    fn of(backlogs: &[Backlog<'_>], ends: Vec<Offset>, is_consistent: bool) -> Result<Self> {
        let sizes = backlogs.iter().zip(&ends).map(|(backlog, end)| backlog.bytes_before(*end));
        Ok(Self { size_bytes: sizes.sum::<Result<u64>>()?, ends, is_consistent })
    }

    fn at(backlogs: &[Backlog<'_>], time_ms: TimeMs, is_consistent: bool) -> Result<Self> {
        let ends = backlogs.iter().map(|backlog| backlog.first_after(time_ms));
        Self::of(backlogs, ends.collect::<Result<_>>()?, is_consistent)
    }

    /// A part of this cut of about so many bytes, and of at least one record.
    fn shortened(&self, backlogs: &[Backlog<'_>], bytes: u64) -> Result<Self> {
        let share = |records: u64| (u128::from(records) * u128::from(bytes) / u128::from(self.size_bytes)) as u64;
        let starts = || backlogs.iter().map(Backlog::start);
        let mut ends: Vec<_> = starts().zip(&self.ends).map(|(start, end)| start + share(end - start)).collect();
        if starts().eq(ends.iter().copied())
            && let Some(first) = starts().zip(&self.ends).position(|(start, end)| start < *end)
        {
            ends[first] += 1;
        }
        Self::of(backlogs, ends, false)
    }
}

/// The cut that is nearest to the target, or `None` if there is none to head for yet. It may be empty.
pub fn choose(backlogs: &[Backlog<'_>], times: CutTimes, limits: ReadLimits, keeps_ticks: bool) -> Result<Option<Cut>> {
    let first_ms = backlogs.iter().filter_map(|backlog| backlog.first_ms).min();
    let mut wanted_ms = TimeMs::MAX;
    for backlog in backlogs {
        wanted_ms = wanted_ms.min(backlog.time_after_bytes(limits.target_bytes)?.unwrap_or(TimeMs::MAX));
    }
    if let Some(end_ms) = first_ms.filter(|_| keeps_ticks).map(tick_end) {
        let is_far_behind = backlogs.iter().any(|backlog| backlog.last_ms() > end_ms + TICKED_BACKLOG_MS_MAX);
        if !is_far_behind || Cut::at(backlogs, end_ms, false)?.size_bytes > SPARSE_TICK_BYTES_MAX {
            wanted_ms = wanted_ms.min(end_ms);
        }
    }
    let within = times.last_up_to(wanted_ms);
    let advances = |time_ms: &TimeMs| first_ms.is_none_or(|first_ms| first_ms <= *time_ms);
    let Some(time_ms) = within.filter(advances).or(times.first_from(wanted_ms)).or(within) else { return Ok(None) };
    let whole = Cut::at(backlogs, time_ms, true)?;
    if whole.size_bytes <= limits.bytes_max {
        return Ok(Some(whole));
    }
    if let Some(earlier_ms) = times.last_up_to(time_ms.min(wanted_ms).saturating_sub(1)).filter(advances) {
        let earlier = Cut::at(backlogs, earlier_ms, true)?;
        if earlier.size_bytes <= limits.bytes_max {
            return Ok(Some(earlier));
        }
    }
    let mut part = Cut::at(backlogs, wanted_ms.min(time_ms), false)?;
    if part.size_bytes > limits.bytes_max {
        part = part.shortened(backlogs, limits.target_bytes.min(limits.bytes_max))?;
    }
    Ok(Some(if part.ends == whole.ends { whole } else { part }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_valid_times_are_those_that_a_search_finds() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let [earliest_ms, latest_ms, any_from_ms, tick_ends_from_ms, near] = [(); 5].map(|()| random.u64(..500));
            let times = CutTimes { earliest_ms, latest_ms, any_from_ms, tick_ends_from_ms };
            let mut valid = (earliest_ms..=latest_ms)
                .filter(|time| *time >= any_from_ms || (time % TICK_MS == TICK_MS - 1 && *time >= tick_ends_from_ms));
            assert_eq!(times.last_up_to(near), valid.clone().rfind(|time| *time <= near), "seed {seed}");
            assert_eq!(times.first_from(near), valid.find(|time| *time >= near), "seed {seed}");
        }
    }
}
