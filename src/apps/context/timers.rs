//! Setting and clearing a flowlet's timers. Any instance may set any key's; the owner of the key's bucket fires it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::Notify;

use super::Context;
use crate::apps::failure;
use crate::model::error::{Error, Result};
use crate::model::event::check_key_size;
use crate::model::input_ranges::key_group_of;
use crate::model::window::TIME_MS_MAX;
use crate::storage::checkpoint::keyed_state::StateId;
use crate::storage::records::keys;

/// Tells an instance of timers that were set since it last looked.
pub struct TimerNotifier {
    earliest_ms: AtomicI64,
    pub rung: Arc<Notify>,
}

impl TimerNotifier {
    /// The earliest of them, or the greatest time.
    pub fn take(&self) -> i64 {
        self.earliest_ms.swap(i64::MAX, SeqCst)
    }
}

/// A flowlet's timers, with a bell for each instance.
#[derive(Clone)]
pub struct FlowletTimers {
    pub state: StateId,
    pub bells: Arc<[TimerNotifier]>,
    /// Whether other instances may be on other nodes, where only a bell in the store is heard.
    pub is_spread: bool,
}

/// By instance, the earliest timer that the current transaction has set.
pub type PendingWakeups = BTreeMap<usize, i64>;

impl FlowletTimers {
    pub fn new(state: StateId, instances: usize) -> Self {
        let bell = |_| TimerNotifier { earliest_ms: i64::MAX.into(), rung: Arc::default() };
        Self { state, bells: (0..instances).map(bell).collect(), is_spread: false }
    }

    /// Once the transaction has ended, in whatever way: a needless look costs little.
    pub(super) fn ring(&self, unrung: PendingWakeups) {
        for (instance, time_ms) in unrung {
            self.bells[instance].earliest_ms.fetch_min(time_ms, SeqCst);
            self.bells[instance].rung.notify_one();
        }
    }
}

impl Context {
    /// Has [`Flowlet::on_timer`](crate::Flowlet::on_timer) called for the key once the wall clock reaches this many
    /// milliseconds since the Unix epoch. It replaces the key's earlier timer.
    #[track_caller]
    pub fn set_timer(&self, key: &str, time_ms: u64) -> failure::Result {
        Ok(self.change_timer(key, Some(time_ms))?)
    }

    /// Removes the key's timer, if it has one.
    #[track_caller]
    pub fn clear_timer(&self, key: &str) -> failure::Result {
        Ok(self.change_timer(key, None)?)
    }

    pub(crate) fn change_timer(&self, key: &str, time_ms: Option<u64>) -> Result<()> {
        let alarms = self.alarms().ok_or_else(|| Error::invalid("only a flowlet has timers"))?;
        check_key_size("key", key.as_bytes())?;
        if let Some(time_ms) = time_ms.filter(|time_ms| *time_ms > TIME_MS_MAX.cast_unsigned()) {
            return Err(Error::invalid(format!("a timer's time may be up to {TIME_MS_MAX} ms, not {time_ms}")));
        }
        let time_ms = time_ms.map(u64::cast_signed);
        self.operate(|txn, state| {
            if let Some(time_ms) = time_ms {
                let owner = key_group_of(Some(key.as_bytes())) as usize % alarms.bells.len();
                state.unrung.entry(owner).and_modify(|first_ms| *first_ms = time_ms.min(*first_ms)).or_insert(time_ms);
                if alarms.is_spread && owner != self.instance() {
                    txn.add(keys::bell(alarms.state).bytes(), 1)?;
                }
            }
            alarms.state.set_timer(txn, key.as_bytes(), time_ms)
        })
    }
}
