//! Bounds what old snapshots hold, in two steps. One that much has been written after is [pinned](super::reader), which
//! its readers don't notice. One that is not frozen is later [revoked](crate::storage::engine::revocation).

use std::sync::Arc;

use super::reader::BYTES_BEFORE_RELEASE;
use super::snapshot::EmbeddedSnapshot;
use crate::model::clock::TimeMs;
use crate::storage::engine::revocation::{SnapshotQueue, is_overdue};

/// A snapshot that is not frozen is pinned no sooner than this. No batch takes as long, so batches keep their fast
/// point reads however much is written beside them.
const PIN_AGE_MS_MIN: u64 = 1000;

#[derive(Default)]
pub struct OldSnapshots {
    /// These two queues count all bytes that are written.
    frozen_to_pin: SnapshotQueue<EmbeddedSnapshot>,
    replaced_to_pin: SnapshotQueue<EmbeddedSnapshot>,
    /// This queue counts the bytes of the write history.
    replaced_to_revoke: SnapshotQueue<EmbeddedSnapshot>,
}

/// The snapshots whose time has come. The caller deals with them without a lock on the [`OldSnapshots`].
pub struct DueSnapshots {
    pub to_pin: Vec<Arc<EmbeddedSnapshot>>,
    pub to_revoke: Vec<Arc<EmbeddedSnapshot>>,
}

impl OldSnapshots {
    pub fn add_frozen(&mut self, snapshot: &Arc<EmbeddedSnapshot>) {
        self.frozen_to_pin.push(snapshot, 0);
    }

    /// Records that a commit group of these sizes has replaced the snapshot.
    pub fn add_replaced(
        &mut self,
        snapshot: &Arc<EmbeddedSnapshot>,
        now_ms: TimeMs,
        written_bytes: u64,
        history_bytes: u64,
    ) {
        self.replaced_to_pin.push(snapshot, now_ms);
        self.replaced_to_revoke.push(snapshot, now_ms);
        self.frozen_to_pin.count_bytes(written_bytes);
        self.replaced_to_pin.count_bytes(written_bytes);
        self.replaced_to_revoke.count_bytes(history_bytes);
    }

    /// Whether a snapshot may become due without a further commit.
    pub fn may_become_due(&self) -> bool {
        !self.replaced_to_revoke.is_empty()
    }

    pub fn take_due(&mut self, now_ms: TimeMs) -> DueSnapshots {
        let is_much = |bytes| bytes > BYTES_BEFORE_RELEASE as u64;
        let mut to_pin = self.frozen_to_pin.take_due(now_ms, |_, bytes| is_much(bytes));
        to_pin
            .extend(self.replaced_to_pin.take_due(now_ms, |age_ms, bytes| age_ms >= PIN_AGE_MS_MIN && is_much(bytes)));
        DueSnapshots { to_pin, to_revoke: self.replaced_to_revoke.take_due(now_ms, is_overdue) }
    }
}
