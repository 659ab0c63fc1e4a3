//! The Registry actor, which supervises a Service actor for each service whose deadline is kept on this node.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::watch;
use uuid::Uuid;

use super::service::{Service, ServiceArgs, deadline_shard_key};
use crate::actors::cluster::Cluster;
use crate::actors::supervision::{Actor, Child, Exit, Health, Placement, Supervision, Wake, stop_all};
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::names::Namespace;
use crate::model::registry::ServiceId;
use crate::model::settings::Settings;
use crate::storage::records::keys;
use crate::storage::records::registry::ServiceRecord;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// The Service actors, each with the id of its lease. Only the Registry actor writes this. The handle reads it, so that
/// a heartbeat waits behind no registration.
pub type Children = Arc<RwLock<HashMap<(Namespace, ServiceId), (Uuid, Arc<Child<Service>>)>>>;

/// Services that are registered on other nodes within this time are found in one search.
const STRAYS_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct RegistryArgs {
    pub database: Database,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
    pub stopping: watch::Receiver<bool>,
    pub supervision: Supervision,
}

pub struct RegistryActor {
    pub args: RegistryArgs,
    children: Children,
    /// How many children were left when those that had ended were last removed.
    counted: usize,
}

impl Actor for RegistryActor {
    const ROLE: &str = "registry";
    type Args = (RegistryArgs, Children);

    async fn start((args, children): Self::Args) -> Result<Self, Exit> {
        children.write().clear();
        let mut actor = Self { args, children, counted: 0 };
        actor.reconcile()?;
        Ok(actor)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let RegistryArgs { database, cluster, .. } = &self.args;
        if !cluster.is_enabled() {
            return Ok(Wake::never());
        }
        let (nodes, mut strays) = (Wake::on_change(&cluster.changes()), database.watch(&keys::stray_services()));
        self.reconcile()?;
        let strays = Wake::on(async move {
            let _ = strays.changed().await;
            tokio::time::sleep(STRAYS_PAUSE).await;
        });
        Ok(Wake::first_of([nodes, strays]))
    }

    async fn stop(&mut self) {
        let children: Vec<_> = self.children.read().values().map(|(_, child)| child.clone()).collect();
        stop_all(children.iter().map(|child| &child.handle)).await;
    }
}

impl RegistryActor {
    fn reconcile(&mut self) -> Result<()> {
        let mut txn = self.args.database.read();
        txn.load_all(&keys::all_services())?.iter().try_for_each(|service| self.reconcile_service(&mut txn, service))
    }

    /// Ensures that the service has an actor here exactly if this node owns its deadline.
    pub fn reconcile_service(
        &mut self,
        txn: &mut Txn,
        ServiceRecord { namespace, spec, lease, .. }: &ServiceRecord,
    ) -> Result<()> {
        let (Some(lease), key) = (lease, (namespace.clone(), spec.id.clone())) else { return Ok(()) };
        if !self.args.cluster.owns_in(txn, &deadline_shard_key(namespace, &spec.id))? {
            self.children.write().remove(&key);
            return Ok(());
        }
        let is_watching = |(watched, child): &(Uuid, Arc<Child<Service>>)| {
            *watched == lease.id && child.handle.health() != Health::Stopped
        };
        if self.children.read().get(&key).is_some_and(is_watching) {
            return Ok(());
        }
        let RegistryArgs { database, clock, cluster, stopping, .. } = self.args.clone();
        let args = ServiceArgs {
            database,
            clock,
            cluster,
            stopping,
            namespace: namespace.clone(),
            id: spec.id.clone(),
            lease: lease.id,
        };
        let child = self.args.supervision.spawn(
            format!("service {} of {namespace}", spec.id.as_str()),
            Placement::WithParent,
            args,
        );
        let mut children = self.children.write();
        children.insert(key, (lease.id, Arc::new(child)));
        if children.len() > 2 * self.counted {
            children.retain(|_, (_, child)| child.handle.health() != Health::Stopped);
            self.counted = children.len();
        }
        Ok(())
    }
}
