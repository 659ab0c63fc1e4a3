//! Recent failures that a program outlives, such as a tick that threw or an input that was skipped. They leave its
//! status `RUNNING`, so the health report reads them here. They are kept in memory, on the node where they happened.

use std::cell::Cell;
use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::clock::TimeMs;
use super::names::ComponentId;

/// An incident that does not go on is forgotten this long after it last happened.
const RECENT_MS: u64 = 5 * 60_000;
/// With this many failures in a row, the code is taken to be at fault and not one input.
const STREAK_MIN: u64 = 3;
const CAUSE_CHARACTERS_MAX: usize = 300;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum IncidentKind {
    FailedTick,
    SkippedInput,
    /// Events expired or were truncated before they were read.
    MissedEvents,
    FailedCall,
    Restart,
}

/// The failures of one kind, in one run of a flowlet, a procedure or a runnable.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Incident {
    pub run: Uuid,
    pub component: ComponentId,
    pub kind: IncidentKind,
    pub count: u64,
    pub last_ms: TimeMs,
    /// Of the last one.
    pub cause: String,
    /// Whether an instance has not succeeded since it began to fail.
    pub is_ongoing: bool,
}

impl Incident {
    fn key(&self) -> Key {
        (self.run, self.component.clone(), self.kind)
    }
}

type Key = (Uuid, ComponentId, IncidentKind);

/// Sums the incidents that several nodes report of the same component.
pub fn merge(mut incidents: Vec<Incident>) -> Vec<Incident> {
    incidents.sort_by_key(|incident| std::cmp::Reverse(incident.last_ms));
    let mut merged = indexmap::IndexMap::<Key, Incident>::new();
    for incident in incidents {
        let add = |sum: &mut Incident| {
            sum.count += incident.count;
            sum.is_ongoing |= incident.is_ongoing;
        };
        merged.entry(incident.key()).and_modify(add).or_insert(incident);
    }
    merged.into_values().collect()
}

#[derive(Default)]
struct Entry {
    count: u64,
    last_ms: TimeMs,
    cause: String,
    /// How many instances keep failing.
    failing: usize,
}

impl Entry {
    fn is_current(&self, now_ms: TimeMs) -> bool {
        self.failing > 0 || now_ms < self.last_ms + RECENT_MS
    }
}

#[derive(Clone, Default)]
pub struct Incidents(Arc<Mutex<HashMap<Key, Entry>>>);

impl Incidents {
    /// For one life of one instance.
    pub fn recorder(&self, run: Uuid, component: &ComponentId, kind: IncidentKind) -> Recorder {
        Recorder { incidents: self.clone(), key: (run, component.clone(), kind), streak: Cell::new(0) }
    }

    /// Those that go on or are recent, the most urgent first. They may be of runs that have ended.
    pub fn current(&self, now_ms: TimeMs) -> Vec<Incident> {
        let mut entries = self.0.lock();
        entries.retain(|_, entry| entry.is_current(now_ms));
        let incident = |((run, component, kind), entry): (&Key, &Entry)| Incident {
            run: *run,
            component: component.clone(),
            kind: *kind,
            count: entry.count,
            last_ms: entry.last_ms,
            cause: entry.cause.clone(),
            is_ongoing: entry.failing > 0,
        };
        let mut all: Vec<_> = entries.iter().map(incident).collect();
        all.sort_by_key(|incident| std::cmp::Reverse((incident.is_ongoing, incident.last_ms)));
        all
    }
}

/// Tells of one instance's failures and successes. A success takes no lock unless it ends a streak.
pub struct Recorder {
    incidents: Incidents,
    key: Key,
    streak: Cell<u64>,
}

impl Recorder {
    fn is_failing(&self) -> bool {
        match self.key.2 {
            // A tick has no input that could be at fault, and the next one may be a day away.
            IncidentKind::FailedTick => self.streak.get() > 0,
            IncidentKind::SkippedInput | IncidentKind::FailedCall => self.streak.get() >= STREAK_MIN,
            IncidentKind::MissedEvents | IncidentKind::Restart => false,
        }
    }

    #[cold]
    pub fn failed(&self, count: u64, cause: impl Display, now_ms: TimeMs) {
        let (was_failing, cause) = (self.is_failing(), cause.to_string());
        self.streak.set(self.streak.get() + count);
        let mut entries = self.incidents.0.lock();
        // Nothing else bounds the entries of a server whose health no one asks for.
        if entries.get(&self.key).is_none_or(|entry| !entry.is_current(now_ms)) {
            entries.retain(|_, entry| entry.is_current(now_ms));
        }
        let entry = entries.entry(self.key.clone()).or_default();
        entry.count += count;
        entry.last_ms = now_ms;
        entry.cause = format!("{:.CAUSE_CHARACTERS_MAX$}", cause.lines().next().unwrap_or_default());
        entry.failing += usize::from(self.is_failing() && !was_failing);
    }

    #[inline]
    pub fn succeeded(&self) {
        if self.streak.get() > 0 {
            self.end_streak();
        }
    }

    #[cold]
    fn end_streak(&self) {
        if self.is_failing()
            && let Some(entry) = self.incidents.0.lock().get_mut(&self.key)
        {
            entry.failing -= 1;
        }
        self.streak.set(0);
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.end_streak();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::names::{Name, Namespace, ProgramKind};

    fn recorder(incidents: &Incidents, kind: IncidentKind) -> Recorder {
        let name = || Name::parse("name", "a").unwrap();
        let component = Namespace::default().app(name()).program(ProgramKind::Flow, name()).component(name());
        incidents.recorder(Uuid::nil(), &component, kind)
    }

    fn seen(incidents: &Incidents, now_ms: TimeMs) -> Vec<(u64, bool)> {
        incidents.current(now_ms).iter().map(|incident| (incident.count, incident.is_ongoing)).collect()
    }

    #[test]
    fn a_single_failure_is_forgotten_and_a_streak_lasts_until_a_success() {
        let incidents = Incidents::default();
        let skips = recorder(&incidents, IncidentKind::SkippedInput);
        skips.failed(1, "bad\n  at app.js:1", 0);
        assert_eq!(incidents.current(0)[0].cause, "bad");
        assert_eq!(seen(&incidents, RECENT_MS - 1), [(1, false)]);
        assert_eq!(seen(&incidents, RECENT_MS), []);

        skips.failed(2, "bad", RECENT_MS);
        assert_eq!(seen(&incidents, 9 * RECENT_MS), [(2, true)]);
        skips.succeeded();
        assert_eq!(seen(&incidents, 9 * RECENT_MS), []);
    }

    #[test]
    fn an_incident_goes_on_while_any_instance_keeps_failing() {
        let incidents = Incidents::default();
        let [first, second] = [(); 2].map(|()| recorder(&incidents, IncidentKind::FailedTick));
        [&first, &first, &second].into_iter().for_each(|ticks| ticks.failed(1, "bad", 0));
        first.succeeded();
        assert_eq!(seen(&incidents, 0), [(3, true)]);
        let of_other_node = incidents.current(0);
        drop(second);
        assert_eq!(seen(&incidents, 0), [(3, false)]);
        let merged = merge([incidents.current(0), of_other_node].concat());
        assert_eq!((merged.len(), merged[0].count, merged[0].is_ongoing), (1, 6, true));
    }
}
