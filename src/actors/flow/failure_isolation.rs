//! Tracks the inputs on which an instance fails or stalls, so that one bad input can't hold up the others for ever.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::model::event::Offset;
use crate::storage::engine::store::LogId;
use crate::storage::records::checkpoints::StateId;

/// The input that a call is handling, as the two parts of an [`InputId`]. The log is 0 between calls.
#[derive(Default)]
pub struct CurrentInput {
    pub log: AtomicU64,
    pub offset: AtomicU64,
}

/// The inputs that have stalled an instance's thread. This outlives a restart, so that the next incarnation does not
/// run them again.
#[derive(Default)]
pub struct FailureIsolation {
    current: Mutex<Arc<CurrentInput>>,
    stalled: Mutex<Vec<Stall>>,
}

/// Tells one input from every other: its log and its offset. A timer or a window has a hash for its offset.
pub type InputId = (LogId, Offset);

/// The id of a timer or a window. It can't equal a record's, since no log has the id of a keyed state.
pub fn input_id_in_state(state: StateId, stored_key: &[u8]) -> InputId {
    (LogId(state.0), xxhash_rust::xxh3::xxh3_64(stored_key))
}

/// An input, and the reason why the supervisor gave up its thread.
type Stall = (InputId, String);

/// What one incarnation of an instance knows of failing inputs.
pub struct FailureTracker {
    pub current: Arc<CurrentInput>,
    /// Inputs that are not tried again, since each try costs a thread.
    pub stalled: Vec<Stall>,
    /// By log: the input that is being retried, and how often it has failed.
    pub failure_counts: HashMap<LogId, (Offset, u64)>,
}

impl FailureIsolation {
    /// A new incarnation gets a new `CurrentInput`, since a stalled thread that was left behind may still write the old
    /// one.
    pub fn begin_incarnation(&self) -> FailureTracker {
        let current = Arc::<CurrentInput>::default();
        self.current.lock().clone_from(&current);
        FailureTracker { current, stalled: self.stalled.lock().clone(), failure_counts: HashMap::new() }
    }

    /// Marks the input that the instance is handling as the cause of a stall.
    pub fn blame_current(&self, reason: &str) {
        let current = self.current.lock();
        self.stalled.lock().push(((LogId(current.log.load(Relaxed)), current.offset.load(Relaxed)), reason.to_owned()));
    }
}
