//! Counts each namespace's requests to the registry over a sliding window, in memory.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::model::clock::TimeMs;
use crate::model::names::Namespace;

/// The window slides in this many steps.
const STEPS: u64 = 24;
/// A request may name any tenant, so past this many the less used half is forgotten.
const TENANTS_MAX: usize = 20_000;

/// For each slot in the ring: a step's number, and its requests.
type Ring = [(u64, u64); STEPS as usize];

pub struct Rates {
    pub requests_max: u64,
    pub window_ms: u64,
    rings: Mutex<HashMap<Namespace, Ring>>,
}

pub struct Usage {
    pub used: u64,
    pub is_refused: bool,
}

impl Rates {
    pub fn new(requests_max: u64, window_ms: u64) -> Self {
        Self { requests_max, window_ms, rings: Mutex::default() }
    }

    pub fn forget(&self, namespace: &Namespace) {
        self.rings.lock().remove(namespace);
    }

    /// Counts a request, unless it is refused.
    pub fn count(&self, namespace: &Namespace, may_refuse: bool, now_ms: TimeMs) -> Usage {
        let (step, mut rings) = (now_ms / (self.window_ms / STEPS), self.rings.lock());
        let use_of = |ring: &Ring| -> u64 {
            ring.iter().filter(|(counted, _)| counted + STEPS > step).map(|(_, count)| count).sum()
        };
        if rings.len() >= TENANTS_MAX && !rings.contains_key(namespace) {
            let median = *rings.values().map(use_of).collect::<Vec<_>>().select_nth_unstable(TENANTS_MAX / 2).1;
            rings.retain(|_, ring| use_of(ring) > median);
        }
        let ring = rings.entry(namespace.clone()).or_default();
        let used = use_of(ring);
        if may_refuse && used >= self.requests_max {
            return Usage { used, is_refused: true };
        }
        let slot = &mut ring[(step % STEPS) as usize];
        *slot = (step, if slot.0 == step { slot.1 + 1 } else { 1 });
        Usage { used: used + 1, is_refused: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_leave_the_count_as_the_window_passes_them() {
        let (rates, start_ms) = (Rates::new(2, 2400), 1_000_000);
        let count = |after_ms: u64| rates.count(&Namespace::default(), true, start_ms + after_ms);
        let usages = [0, 1000, 2399, 2400, 2401, 9000].map(count).map(|usage| (usage.used, usage.is_refused));
        assert_eq!(usages, [(1, false), (2, false), (2, true), (2, false), (2, true), (1, false)]);
    }

    #[test]
    fn a_tenant_too_many_displaces_the_least_used() {
        let rates = Rates::new(9, 2400);
        let count = |tenant: usize| rates.count(&Namespace::parse(&format!("t{tenant}")).unwrap(), true, 0).used;
        assert_eq!((0..TENANTS_MAX).map(count).max(), Some(1));
        assert_eq!([0, TENANTS_MAX, 0, 1].map(count), [2, 1, 3, 1]);
        assert_eq!(rates.rings.lock().len(), 3);
    }
}
