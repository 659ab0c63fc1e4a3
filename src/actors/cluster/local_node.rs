//! What a node of a cluster keeps in memory about itself. The Membership actor and the `Cluster` handle share it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::RwLock;
use uuid::Uuid;

use crate::storage::records::cluster::NodeHeartbeat;

pub const LEASE: Duration = Duration::from_secs(5);
/// The time limit of a forwarded request. A start, a stop or an upgrade may take minutes.
pub const TIMEOUT: Duration = Duration::from_secs(600);

pub struct LocalNode {
    pub id: Mutex<Uuid>,
    pub url: String,
    pub agent: ureq::Agent,
    /// By node, a token of which each request that waits for that node holds a clone, so that its reference count
    /// counts them.
    pub waiting: Mutex<HashMap<Uuid, Arc<()>>>,
    /// Each request that this node is answering holds a read lock. The node takes the write lock when it leaves.
    pub requests_in_flight: Arc<RwLock<()>>,
    pub renewals: Mutex<LeaseRenewals>,
    pub reporter: OnceLock<Box<dyn Fn() -> NodeHeartbeat + Send + Sync>>,
}

/// How regularly this node has renewed its lease.
pub struct LeaseRenewals {
    last_try: Instant,
    last_gap: Option<Instant>,
}

impl LeaseRenewals {
    pub fn new() -> Self {
        Self { last_try: Instant::now(), last_gap: None }
    }

    /// The last time at which a heartbeat had failed or was overdue. A heartbeat that hangs has not yet recorded that
    /// itself.
    pub fn last_gap(&self) -> Option<Instant> {
        if self.last_try.elapsed() > LEASE / 2 { Some(Instant::now()) } else { self.last_gap }
    }

    pub fn record(&mut self, has_failed: bool) {
        let now = Instant::now();
        *self = Self { last_try: now, last_gap: if has_failed { Some(now) } else { self.last_gap() } };
    }
}
