//! Tracks the inputs on which an instance fails or stalls.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::model::event::Offset;
use crate::storage::engine::store::LogId;
use crate::storage::records::checkpoints::StateId;

/// The input that a call is handling: its log, which is 0 between calls, and its offset.
#[derive(Default)]
pub struct CurrentInput(pub AtomicU64, pub AtomicU64);

/// Outlives an instance, so that the next one knows which input cost it its thread.
#[derive(Default)]
pub struct FailureIsolation {
    current: Mutex<Arc<CurrentInput>>,
    stalled: Mutex<Vec<Stall>>,
}

/// Tells one input from every other: its log and its offset. A timer or a window has a hash for its offset.
pub type InputId = (LogId, Offset);

/// The place of a timer or a window, whose state's id no log has.
pub fn input_id_in_state(state: StateId, stored_key: &[u8]) -> InputId {
    (LogId(state.0), xxhash_rust::xxh3::xxh3_64(stored_key))
}

type Stall = (InputId, String);

/// What one life of an instance knows of failing inputs.
pub struct FailureTracker {
    pub current: Arc<CurrentInput>,
    /// Inputs that are not tried again, since each try costs a thread.
    pub stalled: Vec<Stall>,
    /// By log: the input that is being retried, and how often it has failed.
    pub failure_counts: HashMap<LogId, (Offset, u64)>,
}

impl FailureIsolation {
    /// For a new life of the instance, which must not share the cell with a thread that was left behind.
    pub fn begin_incarnation(&self) -> FailureTracker {
        let current = Arc::<CurrentInput>::default();
        self.current.lock().clone_from(&current);
        FailureTracker { current, stalled: self.stalled.lock().clone(), failure_counts: HashMap::new() }
    }

    pub fn blame_current(&self, reason: &str) {
        let current = self.current.lock();
        self.stalled.lock().push(((LogId(current.0.load(Relaxed)), current.1.load(Relaxed)), reason.to_owned()));
    }
}
