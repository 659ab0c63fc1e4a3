//! The newest durable snapshot, which the committer replaces after each sync, and the watchers that it then wakes.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::old_snapshots::OldSnapshots;
use super::snapshot::EmbeddedSnapshot;
use crate::storage::engine::watchers::Watchers;

pub struct Published {
    /// Only the committer takes fjall snapshots, and only between its batches: a flush that ends while a batch is being
    /// applied advances fjall's visible sequence number past the half-applied batch.
    pub snapshot: RwLock<Arc<EmbeddedSnapshot>>,
    pub old_snapshots: Mutex<OldSnapshots>,
    pub watchers: Watchers,
}
