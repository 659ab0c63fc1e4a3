//! The handle for the service registry. The Registry actor and its Service actors have a thread of their own, so that
//! no other work delays a heartbeat.

mod actor;
mod rates;
mod registrations;
mod service;

use std::sync::Arc;

use uuid::Uuid;

pub(super) use self::actor::RegistryArgs;
use self::actor::{Children, RegistryActor};
pub use self::rates::{Rates, Usage};
use self::registrations::PendingRegistrations;
use self::service::new_token;
use super::cluster::Cluster;
use super::off_thread;
use super::supervision::{ActorHandle, Child, Placement};
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::model::names::Namespace;
use crate::model::registry::{ConfigId, ServiceId, ServiceSpec};
use crate::model::settings::Settings;
use crate::storage::catalog::{namespaces, registry};
use crate::storage::records::registry::{ServiceLease, ServiceRecord, ValueRecord};
use crate::storage::txn::database::Database;

/// Some records, and the one that begins the next page.
pub type RecordPage<T> = (Vec<T>, Option<T>);

pub struct Registry {
    database: Database,
    clock: Clock,
    settings: Arc<Settings>,
    cluster: Cluster,
    pub rates: Rates,
    actor: Child<RegistryActor>,
    children: Children,
    registrations: PendingRegistrations,
}

impl Registry {
    pub(super) async fn start(args: RegistryArgs) -> Result<Self> {
        let RegistryArgs { database, clock, settings, cluster, supervision, .. } = args.clone();
        let (rates, children) =
            (Rates::new(settings.registry_requests_max, settings.registry_window_ms), Children::default());
        let actor = supervision.start(Placement::SystemPool, (args, children.clone())).await?;
        Ok(Self {
            database,
            clock,
            settings,
            cluster,
            rates,
            actor,
            children,
            registrations: PendingRegistrations::default(),
        })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    /// A namespace that does not exist yet has no count, so that reading made-up ones takes no memory.
    pub fn count_request(&self, namespace: &Namespace, may_refuse: bool) -> Usage {
        match namespaces::get(&mut self.database.read(), namespace) {
            Ok(_) => self.rates.count(namespace, may_refuse, self.clock.now_ms()),
            Err(_) => Usage { used: 0, is_refused: false },
        }
    }

    pub async fn services(
        &self,
        namespace: Namespace,
        from: String,
        limit: usize,
        tag: Option<String>,
    ) -> Result<RecordPage<ServiceRecord>> {
        let txn = self.database.read();
        off_thread(move || registry::services(&txn, &namespace, &from, limit, tag.as_deref())).await
    }

    pub fn service(&self, namespace: &Namespace, id: &ServiceId) -> Result<ServiceRecord> {
        registry::service(&mut self.database.read(), namespace, id)
    }

    /// Returns the token for the service's first heartbeat.
    pub async fn add_service(&self, namespace: Namespace, spec: ServiceSpec) -> Result<Uuid> {
        let token = new_token(self.clock.now_ms(), spec.heartbeat_timeout);
        let lease = Some(ServiceLease { id: token, token, previous_token: token });
        self.registrations
            .add(&self.actor, ServiceRecord { namespace, spec, last_seen: None, lease })
            .await
            .map(|()| token)
    }

    /// The current deadline stays; a new time-out applies from the next heartbeat.
    pub async fn change_service(
        &self,
        namespace: &Namespace,
        id: &ServiceId,
        change: impl Fn(&mut ServiceSpec),
    ) -> Result<()> {
        let update = self.database.transact(|txn| {
            let mut service = registry::leased_service(txn, namespace, id)?;
            change(&mut service.spec);
            registry::save_service(txn, &service);
            Ok(())
        });
        update.await
    }

    /// The service's actor ends at its deadline, when it finds the record gone.
    pub async fn remove_service(&self, namespace: &Namespace, id: &ServiceId) -> Result<()> {
        let remove = self.database.transact(|txn| {
            registry::leased_service(txn, namespace, id)
                .and_then(|service| registry::remove_service(txn, &service, false))
        });
        remove.await
    }

    pub async fn heartbeat(&self, namespace: Namespace, id: ServiceId, token: Uuid) -> Result<Uuid> {
        let key = (namespace, id);
        if self.cluster.is_enabled() {
            // The service may have been registered on another node just now.
            let service = registry::leased_service(&mut self.database.read(), &key.0, &key.1)?;
            if self.children.read().get(&key).map(|(lease, _)| *lease) != service.lease.as_ref().map(|lease| lease.id) {
                self.actor
                    .ask(async move |actor| actor.reconcile_service(&mut actor.args.database.read(), &service))
                    .await?;
            }
        }
        let child = self.children.read().get(&key).map(|(_, child)| child.clone());
        let beat = match child {
            Some(child) => child.ask(async move |service| service.heartbeat(token).await).await,
            None => Err(Error::unavailable("the registry is starting; try again")),
        };
        // If the actor has ended or never existed, the record gives the better error.
        beat.or_else(|error| registry::leased_service(&mut self.database.read(), &key.0, &key.1).and(Err(error)))
    }

    pub fn values(
        &self,
        namespace: &Namespace,
        within: &str,
        from: &str,
        limit: usize,
    ) -> Result<RecordPage<ValueRecord>> {
        registry::values(&self.database.read(), namespace, within, from, limit)
    }

    pub fn value(&self, namespace: &Namespace, id: ConfigId) -> Result<ValueRecord> {
        let value = registry::value(&mut self.database.read(), namespace, &id)?;
        Ok(ValueRecord { value: value.ok_or_else(|| registry::no_value(&id))?, id })
    }

    pub async fn set_value(&self, namespace: &Namespace, record: &ValueRecord) -> Result<()> {
        let Self { database, settings, clock, .. } = self;
        database
            .transact(|txn| registry::set_value(txn, namespace, record, settings.registry_values_max, clock.now_ms()))
            .await
    }

    pub async fn remove_value(&self, namespace: &Namespace, id: &ConfigId) -> Result<()> {
        self.database.transact(|txn| registry::remove_value(txn, namespace, id)).await
    }
}
