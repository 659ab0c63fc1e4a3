//! Sets and clears a flowlet's timers. Any instance may set the timer of any key, and the instance that owns the key's
//! key group fires it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::Notify;

use crate::model::error::Result;
use crate::model::key_groups::key_group_of;
use crate::storage::checkpoint::keyed_state;
use crate::storage::records::checkpoints::StateId;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// Tells an instance of timers that were set since it last looked.
pub struct TimerNotifier {
    earliest_ms: AtomicI64,
    pub notify: Arc<Notify>,
}

impl TimerNotifier {
    /// The time of the earliest timer that was set since the last call, or `i64::MAX` if none was.
    pub fn take(&self) -> i64 {
        self.earliest_ms.swap(i64::MAX, SeqCst)
    }
}

/// A flowlet's timers, with a notifier for each instance.
#[derive(Clone)]
pub struct FlowletTimers {
    pub state: StateId,
    pub notifiers: Arc<[TimerNotifier]>,
    /// Whether instances may run on other nodes. A notifier does not reach those, so they watch a counter in the store.
    pub is_distributed: bool,
}

/// For each instance that is to be woken, the earliest of its timers that the current transaction has set.
pub type PendingWakeups = BTreeMap<usize, i64>;

impl FlowletTimers {
    pub fn new(state: StateId, instances: usize) -> Self {
        let notifier = |_| TimerNotifier { earliest_ms: i64::MAX.into(), notify: Arc::default() };
        Self { state, notifiers: (0..instances).map(notifier).collect(), is_distributed: false }
    }

    /// Sets or clears a key's timer on behalf of `instance`, and adds the key's owner to the instances to wake.
    #[inline]
    pub(super) fn change(
        &self,
        txn: &mut Txn,
        wakeups: &mut PendingWakeups,
        instance: usize,
        key: &str,
        time_ms: Option<i64>,
    ) -> Result<()> {
        if let Some(time_ms) = time_ms {
            let owner = key_group_of(Some(key.as_bytes())) as usize % self.notifiers.len();
            wakeups.entry(owner).and_modify(|first_ms| *first_ms = time_ms.min(*first_ms)).or_insert(time_ms);
            if self.is_distributed && owner != instance {
                txn.add(keys::remote_timer_count(self.state).bytes(), 1)?;
            }
        }
        keyed_state::set_timer(txn, self.state, key.as_bytes(), time_ms)
    }

    /// Has every instance look for its timers from this time on.
    pub fn wake_all(&self, time_ms: i64) {
        self.wake_owners((0..self.notifiers.len()).map(|instance| (instance, time_ms)).collect());
    }

    /// Wakes the owners of new timers. This follows every transaction, committed or not, since a needless wake-up costs
    /// little.
    pub(super) fn wake_owners(&self, wakeups: PendingWakeups) {
        for (instance, time_ms) in wakeups {
            self.notifiers[instance].earliest_ms.fetch_min(time_ms, SeqCst);
            self.notifiers[instance].notify.notify_one();
        }
    }
}
