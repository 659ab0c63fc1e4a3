//! The handle through which an actor asks who the members are, and which work belongs to this node.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, watch};
use uuid::Uuid;

use super::local_node::{LeaseRenewals, LocalNode, TIMEOUT};
use super::shard_key::ShardKey;
use crate::actors::supervision::Wake;
use crate::connectors::web;
use crate::model::error::{Error, Result};
use crate::model::names::AppId;
use crate::model::settings::Settings;
use crate::storage::catalog::nodes;
use crate::storage::records::cluster::{NodeHeartbeat, NodeRecord};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

#[derive(Clone)]
pub struct Cluster {
    pub(super) database: Database,
    pub(super) local_node: Option<Arc<LocalNode>>,
}

impl Cluster {
    pub(in crate::actors) fn new(database: Database, settings: &Settings) -> Self {
        let local_node = settings.store.as_ref().map(|_| LocalNode {
            id: Mutex::new(Uuid::new_v4()),
            url: settings.advertise.clone().unwrap_or_default(),
            agent: web::agent(TIMEOUT),
            waiting: Mutex::default(),
            requests_in_flight: Arc::default(),
            renewals: Mutex::new(LeaseRenewals::new()),
            reporter: OnceLock::new(),
        });
        Self { database, local_node: local_node.map(Arc::new) }
    }

    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.local_node.is_some()
    }

    pub fn node_id(&self) -> Option<Uuid> {
        self.local_node.as_ref().map(|local_node| *local_node.id.lock())
    }

    pub fn nodes(&self) -> Result<Vec<NodeRecord>> {
        nodes::list(&mut self.database.read())
    }

    /// A guard to hold while a request is answered. `None` once this node is leaving.
    pub fn admit(&self) -> Option<OwnedRwLockReadGuard<()>> {
        self.local_node.as_ref()?.requests_in_flight.clone().try_read_owned().ok()
    }

    /// Admits no more requests, and resolves once the others are answered. Without a cluster it never does.
    pub async fn stop_admitting(&self) {
        match &self.local_node {
            Some(local_node) => std::mem::forget(local_node.requests_in_flight.clone().write_owned().await),
            None => std::future::pending().await,
        }
    }

    /// Signals when a node has come or gone.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.database.watch(&keys::nodes())
    }

    /// Whether this node owns the work. If the transaction commits, that was still so at the commit.
    pub fn owns_in(&self, txn: &mut Txn, shard_key: &ShardKey) -> Result<bool> {
        Ok(!self.is_enabled() || shard_key.node(txn)?.map(|node| node.id) == self.node_id())
    }

    pub fn owns(&self, shard_key: &ShardKey) -> Result<bool> {
        Ok(!self.is_enabled() || self.owns_in(&mut self.database.read(), shard_key)?)
    }

    /// For an actor whose work one node does for the whole cluster: what to wait for if another node owns that work.
    pub(in crate::actors) fn stand_by(&self, name: impl AsRef<[u8]>) -> Result<Option<Wake>> {
        let changed = Wake::on_change(&self.changes());
        Ok((!self.owns(&ShardKey::named(name))?).then_some(changed))
    }

    /// The node id to record in the application's runs. Fails unless this node is the application's home.
    pub fn claim(&self, txn: &mut Txn, app: &AppId) -> Result<Option<Uuid>> {
        let node_id = self.node_id();
        if node_id.is_some() && nodes::home(txn, app)?.map(|node| node.id) != node_id {
            return Err(Error::unavailable(format!("{app} is moving to another node; try again")));
        }
        Ok(node_id)
    }

    /// Makes a query's handle from an id. The handle begins like this node's id, so that other nodes can route to it.
    pub fn query_handle(&self, id: Uuid) -> Uuid {
        let mut handle = id.into_bytes();
        self.node_id().inspect(|node_id| handle[..4].copy_from_slice(&node_id.as_bytes()[..4]));
        Uuid::from_bytes(handle)
    }

    /// Whether this node has lately been unable to serve. If so, a client's silence does not show that the client is
    /// gone.
    pub async fn was_cut_off_within(&self, time: Duration) -> bool {
        let Some(local_node) = &self.local_node else { return false };
        // An outage that has only just begun shows in this call at the latest.
        let _ = self.catch_up().await;
        let gaps = [self.database.store().last_outage(), local_node.renewals.lock().last_gap()];
        gaps.into_iter().flatten().any(|gap| gap.elapsed() < time)
    }

    /// Sets the function that makes the contents of this node's heartbeat.
    pub fn report_with(&self, reporter: impl Fn() -> NodeHeartbeat + Send + Sync + 'static) {
        self.local_node.as_ref().inspect(|local_node| drop(local_node.reporter.set(Box::new(reporter))));
    }

    /// The heartbeats of the other nodes, which are up to a second old.
    pub fn heartbeats(&self) -> Result<Vec<(NodeRecord, NodeHeartbeat)>> {
        let (mut txn, mut heartbeats) = (self.database.read(), Vec::new());
        for node in nodes::list(&mut txn)?.into_iter().filter(|node| Some(node.id) != self.node_id()) {
            heartbeats.extend(txn.load(&keys::heartbeat(node.id))?.map(|heartbeat| (node, heartbeat)));
        }
        Ok(heartbeats)
    }
}
