//! The Registry actor, which supervises a Service for each service that sends heartbeats, and the handle for the
//! registry. They have a thread of their own, so that no other work delays a heartbeat.

pub mod rates;
mod registrations;
mod service;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use uuid::Uuid;

pub use self::rates::{Rates, Usage};
use self::registrations::Joins;
use self::service::{Service, ServiceArgs, new_token};
use super::cluster::ShardKey;
use super::off_thread;
use super::root::Services;
use super::supervision::{Actor, ActorHandle, Child, Exit, Health, Placement, Wake, stop_all};
use crate::model::error::{Error, Result};
use crate::model::names::Namespace;
use crate::model::registry::{ConfigId, ServiceId, ServiceSpec};
use crate::storage::catalog::{namespaces, registry};
use crate::storage::records::keys;
use crate::storage::records::registry::{Lease, ServiceRecord, ValueRecord};
use crate::storage::txn::Txn;

/// Each with its registration. Written by the actor alone. Handles read it, so that a heartbeat waits behind no registration.
type Children = Arc<RwLock<HashMap<(Namespace, ServiceId), (Uuid, Arc<Child<Service>>)>>>;

/// Some records, and the one that begins the next page.
pub type Page<T> = (Vec<T>, Option<T>);

/// Services that are registered on other nodes within this time are found in one search.
const STRAYS_PAUSE: Duration = Duration::from_millis(250);

fn deadline(namespace: &Namespace, id: &ServiceId) -> ShardKey {
    ShardKey::Deadline(namespace.clone(), id.as_str().to_owned())
}

struct RegistryActor {
    services: Services,
    children: Children,
    /// How many children there were when those that had ended were last let go.
    counted: usize,
}

impl Actor for RegistryActor {
    const ROLE: &str = "registry";
    type Args = (Services, Children);

    async fn start((services, children): Self::Args) -> Result<Self, Exit> {
        children.write().clear();
        let mut actor = Self { services, children, counted: 0 };
        actor.follow_records()?;
        Ok(actor)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let Services { database, cluster, .. } = &self.services;
        if !cluster.is_shared() {
            return Ok(Wake::never());
        }
        let (nodes, mut strays) = (Wake::on_change(&cluster.changes()), database.watch(&keys::stray_services()));
        self.follow_records()?;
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
    fn follow_records(&mut self) -> Result<()> {
        let mut txn = self.services.database.read();
        txn.load_all(&keys::all_services())?.iter().try_for_each(|service| self.watch_over(&mut txn, service))
    }

    /// Has an actor for it exactly if its deadline is this node's.
    fn watch_over(
        &mut self,
        txn: &mut Txn,
        ServiceRecord { namespace, spec, lease, .. }: &ServiceRecord,
    ) -> Result<()> {
        let (Some(lease), key) = (lease, (namespace.clone(), spec.id.clone())) else { return Ok(()) };
        if !self.services.cluster.has_in(txn, &deadline(namespace, &spec.id))? {
            self.children.write().remove(&key);
            return Ok(());
        }
        let is_watching = |(watched, child): &(Uuid, Arc<Child<Service>>)| {
            *watched == lease.id && child.handle.health() != Health::Stopped
        };
        if self.children.read().get(&key).is_some_and(is_watching) {
            return Ok(());
        }
        let args = ServiceArgs {
            services: self.services.clone(),
            namespace: namespace.clone(),
            id: spec.id.clone(),
            lease: lease.id,
        };
        let child = self.services.supervision.spawn(
            format!("service {} of {namespace}", spec.id.as_str()),
            Placement::Here,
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

pub struct Registry {
    services: Services,
    actor: Child<RegistryActor>,
    children: Children,
    joins: Joins,
}

impl Registry {
    pub(super) async fn start(services: Services) -> Result<Self> {
        let children = Children::default();
        let actor = services.supervision.start(Placement::Aside, (services.clone(), children.clone())).await?;
        Ok(Self { services, actor, children, joins: Joins::default() })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    /// A namespace that does not exist yet has no count, so that reading made-up ones takes no memory.
    pub fn count_request(&self, namespace: &Namespace, may_refuse: bool) -> Usage {
        match namespaces::get(&mut self.services.database.read(), namespace) {
            Ok(_) => self.services.rates.count(namespace, may_refuse, self.services.clock.now_ms()),
            Err(_) => Usage { used: 0, is_refused: false },
        }
    }

    pub async fn services(
        &self,
        namespace: Namespace,
        from: String,
        limit: usize,
        tag: Option<String>,
    ) -> Result<Page<ServiceRecord>> {
        let txn = self.services.database.read();
        off_thread(move || registry::services(&txn, &namespace, &from, limit, tag.as_deref())).await
    }

    pub fn service(&self, namespace: &Namespace, id: &ServiceId) -> Result<ServiceRecord> {
        registry::service(&mut self.services.database.read(), namespace, id)
    }

    /// Returns the token for its first heartbeat.
    pub async fn add_service(&self, namespace: Namespace, spec: ServiceSpec) -> Result<Uuid> {
        let token = new_token(self.services.clock.now_ms(), spec.heartbeat_timeout);
        let lease = Some(Lease { id: token, token, previous_token: token });
        self.joins.add(&self.actor, ServiceRecord { namespace, spec, last_seen: None, lease }).await.map(|()| token)
    }

    /// The current deadline stays; a new time-out applies from the next heartbeat.
    pub async fn change_service(
        &self,
        namespace: &Namespace,
        id: &ServiceId,
        change: impl Fn(&mut ServiceSpec),
    ) -> Result<()> {
        let update = self.services.database.transact(|txn| {
            let mut service = registry::leased_service(txn, namespace, id)?;
            change(&mut service.spec);
            registry::save_service(txn, &service);
            Ok(())
        });
        update.await
    }

    /// Its actor ends at its deadline, when it finds the record gone.
    pub async fn remove_service(&self, namespace: &Namespace, id: &ServiceId) -> Result<()> {
        let remove = self.services.database.transact(|txn| {
            registry::leased_service(txn, namespace, id)
                .and_then(|service| registry::remove_service(txn, &service, false))
        });
        remove.await
    }

    pub async fn heartbeat(&self, namespace: Namespace, id: ServiceId, token: Uuid) -> Result<Uuid> {
        let key = (namespace, id);
        if self.services.cluster.is_shared() {
            // It may have been registered on another node just now.
            let service = registry::leased_service(&mut self.services.database.read(), &key.0, &key.1)?;
            if self.children.read().get(&key).map(|(lease, _)| *lease) != service.lease.as_ref().map(|lease| lease.id) {
                self.actor
                    .ask(async move |actor| actor.watch_over(&mut actor.services.database.read(), &service))
                    .await?;
            }
        }
        let child = self.children.read().get(&key).map(|(_, child)| child.clone());
        let beat = match child {
            Some(child) => child.ask(async move |service| service.heartbeat(token).await).await,
            None => Err(Error::unavailable("the registry is starting; try again")),
        };
        // An actor that has ended, or never was, says less than the record does.
        beat.or_else(|error| {
            registry::leased_service(&mut self.services.database.read(), &key.0, &key.1).and(Err(error))
        })
    }

    pub fn values(&self, namespace: &Namespace, within: &str, from: &str, limit: usize) -> Result<Page<ValueRecord>> {
        registry::values(&self.services.database.read(), namespace, within, from, limit)
    }

    pub fn value(&self, namespace: &Namespace, id: ConfigId) -> Result<ValueRecord> {
        let value = registry::value(&mut self.services.database.read(), namespace, &id)?;
        Ok(ValueRecord { value: value.ok_or_else(|| registry::no_value(&id))?, id })
    }

    pub async fn set_value(&self, namespace: &Namespace, record: &ValueRecord) -> Result<()> {
        let Services { database, settings, clock, .. } = &self.services;
        database
            .transact(|txn| registry::set_value(txn, namespace, record, settings.registry_values_max, clock.now_ms()))
            .await
    }

    pub async fn remove_value(&self, namespace: &Namespace, id: &ConfigId) -> Result<()> {
        self.services.database.transact(|txn| registry::remove_value(txn, namespace, id)).await
    }
}
