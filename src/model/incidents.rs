//! Recent failures that a program outlives, such as a tick that threw or an input that was skipped. They leave its
//! status `RUNNING`, so the health report reads them here. They are kept in memory, on the node where they happened.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::clock::TimeMs;
use super::names::ComponentId;

/// An incident that is not ongoing is forgotten this long after its last failure.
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
    /// A flowlet's instances have conflicted so much that they take turns.
    Contention,
    /// The instances of a flowlet with windows have got different keys for the same input.
    InconsistentKey,
}

/// The failures of one kind, in one run of a flowlet, a procedure or a runnable.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Incident {
    pub run: Uuid,
    pub component: ComponentId,
    pub kind: IncidentKind,
    pub count: u64,
    pub last_ms: TimeMs,
    /// The cause of the last failure.
    pub cause: String,
    /// Whether the component keeps failing, with no success in between.
    pub is_ongoing: bool,
}

impl Incident {
    fn key(&self) -> IncidentKey {
        (self.run, self.component.clone(), self.kind)
    }
}

/// A run, one of its components, and what went wrong there.
pub type IncidentKey = (Uuid, ComponentId, IncidentKind);

/// Sums the incidents that several nodes or groups report of the same component. The newest come first.
pub fn merge(mut incidents: Vec<Incident>) -> Vec<Incident> {
    incidents.sort_by_key(|incident| std::cmp::Reverse(incident.last_ms));
    let mut merged = indexmap::IndexMap::<IncidentKey, Incident>::new();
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
struct IncidentState {
    count: u64,
    last_ms: TimeMs,
    cause: String,
    /// The number of failures since the last success, shared with each recorder of this incident.
    streak: Arc<AtomicU64>,
}

impl IncidentState {
    fn has_recorders(&self) -> bool {
        Arc::strong_count(&self.streak) > 1
    }

    fn is_ongoing(&self, kind: IncidentKind) -> bool {
        let streak_min = match kind {
            // A tick has no input that could be at fault, and the next one may be a day away.
            IncidentKind::FailedTick => 1,
            IncidentKind::SkippedInput | IncidentKind::FailedCall => STREAK_MIN,
            IncidentKind::MissedEvents
            | IncidentKind::Restart
            | IncidentKind::Contention
            | IncidentKind::InconsistentKey => return false,
        };
        self.has_recorders() && self.streak.load(Relaxed) >= streak_min
    }

    fn is_current(&self, kind: IncidentKind, now_ms: TimeMs) -> bool {
        self.count > 0 && (self.is_ongoing(kind) || now_ms < self.last_ms + RECENT_MS)
    }
}

/// This node's incidents, by key and by group of recorders.
#[derive(Clone, Default)]
pub struct Incidents(Arc<Mutex<HashMap<(IncidentKey, usize), IncidentState>>>);

impl Incidents {
    /// Makes a recorder. The recorders of one `group` share a streak of failures, which a success of any of them ends.
    pub fn recorder(&self, key: IncidentKey, group: usize, now_ms: TimeMs) -> IncidentRecorder {
        let mut entries = self.0.lock();
        // Pruning only when the map would grow keeps it bounded at a constant cost for each recorder.
        if entries.len() == entries.capacity() {
            entries.retain(|((_, _, kind), _), entry| entry.has_recorders() || entry.is_current(*kind, now_ms));
        }
        let streak = entries.entry((key.clone(), group)).or_default().streak.clone();
        IncidentRecorder { incidents: self.clone(), key: (key, group), streak }
    }

    /// The incidents that are ongoing or recent, the ongoing ones first. Their runs may have ended.
    pub fn current(&self, now_ms: TimeMs) -> Vec<Incident> {
        let incident = |(((run, component, kind), _), entry): (&(IncidentKey, usize), &IncidentState)| {
            entry.is_current(*kind, now_ms).then(|| Incident {
                run: *run,
                component: component.clone(),
                kind: *kind,
                count: entry.count,
                last_ms: entry.last_ms,
                cause: entry.cause.clone(),
                is_ongoing: entry.is_ongoing(*kind),
            })
        };
        let found = self.0.lock().iter().filter_map(incident).collect();
        let mut all = merge(found);
        all.sort_by_key(|incident| !incident.is_ongoing);
        all
    }
}

/// Records one instance's failures and successes. A success takes no lock.
pub struct IncidentRecorder {
    incidents: Incidents,
    key: (IncidentKey, usize),
    streak: Arc<AtomicU64>,
}

impl IncidentRecorder {
    #[cold]
    pub fn failed(&self, count: u64, cause: impl Display, now_ms: TimeMs) {
        let cause = format!("{:.CAUSE_CHARACTERS_MAX$}", cause.to_string().lines().next().unwrap_or_default());
        if let Some(entry) = self.incidents.0.lock().get_mut(&self.key).filter(|_| count > 0) {
            let ((_, _, kind), _) = self.key;
            let earlier = if entry.is_current(kind, now_ms) { entry.count } else { 0 };
            (entry.count, entry.last_ms, entry.cause) = (earlier + count, now_ms, cause);
            self.streak.fetch_add(count, Relaxed);
        }
    }

    /// Reads before it writes, so that busy instances do not fight over the streak.
    #[inline]
    pub fn succeeded(&self) {
        if self.streak.load(Relaxed) > 0 {
            self.streak.store(0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::names::{Name, Namespace, ProgramKind};

    fn recorder(incidents: &Incidents, kind: IncidentKind, group: usize) -> IncidentRecorder {
        let name = || Name::parse("name", "a").unwrap();
        let component = Namespace::default().app(name()).program(ProgramKind::Flow, name()).component(name());
        incidents.recorder((Uuid::nil(), component, kind), group, 0)
    }

    fn seen(incidents: &Incidents, now_ms: TimeMs) -> Vec<(u64, bool)> {
        incidents.current(now_ms).iter().map(|incident| (incident.count, incident.is_ongoing)).collect()
    }

    #[test]
    fn a_single_failure_is_forgotten_and_a_streak_lasts_until_a_success() {
        let incidents = Incidents::default();
        let [skips, other_instance] = [0, 0].map(|group| recorder(&incidents, IncidentKind::SkippedInput, group));
        skips.failed(1, "bad\n  at app.js:1", 0);
        assert_eq!(incidents.current(0)[0].cause, "bad");
        assert_eq!(seen(&incidents, RECENT_MS - 1), [(1, false)]);
        assert_eq!(seen(&incidents, RECENT_MS), []);

        skips.failed(2, "bad", RECENT_MS);
        assert_eq!(seen(&incidents, 9 * RECENT_MS), [(2, true)]);
        other_instance.succeeded();
        assert_eq!(seen(&incidents, 9 * RECENT_MS), []);
    }

    #[test]
    fn an_incident_goes_on_while_any_group_keeps_failing() {
        let incidents = Incidents::default();
        let [first, second] = [0, 1].map(|group| recorder(&incidents, IncidentKind::FailedTick, group));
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
