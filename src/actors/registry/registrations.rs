//! Group commit for registrations. They can't commit side by side, since each reads its namespace's count of services,
//! so those that wait together share a commit.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::actor::{RegistryActor, RegistryArgs};
use super::service::deadline_shard_key;
use crate::actors::supervision::Child;
use crate::model::error::{Error, Result};
use crate::storage::catalog::registry;
use crate::storage::records::keys;
use crate::storage::records::registry::ServiceRecord;

const GROUP_MAX: usize = 128;

struct Registration {
    service: ServiceRecord,
    reply: oneshot::Sender<Result<()>>,
}

#[derive(Default)]
pub struct PendingRegistrations(Arc<Mutex<Vec<Registration>>>);

impl PendingRegistrations {
    pub async fn add(&self, actor: &Child<RegistryActor>, service: ServiceRecord) -> Result<()> {
        let ((reply, answer), waiting) = (oneshot::channel(), self.0.clone());
        waiting.lock().push(Registration { service, reply });
        let add_waiting = actor.ask(async move |actor| {
            let mut registrations = std::mem::take(&mut *waiting.lock());
            registrations.retain(|registration| !registration.reply.is_closed());
            while !registrations.is_empty() {
                actor.add_group(registrations.drain(..registrations.len().min(GROUP_MAX)).collect()).await;
            }
            Ok(())
        });
        let stopped = || Error::unavailable("the registry stopped before it answered; try again");
        tokio::select! {
            biased;
            outcome = answer => outcome.unwrap_or_else(|_| Err(stopped())),
            Err(error) = add_waiting => {
                // The actor may take no messages for a while, so the registrations that it has refused must not pile
                // up.
                self.0.lock().retain(|registration| !registration.reply.is_closed());
                Err(error)
            }
        }
    }
}

impl RegistryActor {
    async fn add_group(&mut self, registrations: Vec<Registration>) {
        let group_outcome = self.commit(&registrations).await;
        // A refusal concerns one registration, so each is then tried alone. After any other failure all may have been
        // applied, and none is tried again.
        let is_refused =
            registrations.len() > 1 && group_outcome.as_ref().is_err_and(|error| !error.is_of_environment());
        for registration in registrations {
            let outcome =
                if is_refused { self.commit(std::slice::from_ref(&registration)).await } else { group_outcome.clone() };
            let outcome =
                outcome.and_then(|()| self.reconcile_service(&mut self.args.database.read(), &registration.service));
            let _ = registration.reply.send(outcome);
        }
    }

    async fn commit(&self, registrations: &[Registration]) -> Result<()> {
        let RegistryArgs { database, clock, settings, cluster, .. } = &self.args;
        let add = database.transact(|txn| {
            registrations.iter().try_for_each(|Registration { service, .. }| {
                if !cluster.owns_in(txn, &deadline_shard_key(&service.namespace, &service.spec.id))? {
                    txn.add(keys::stray_services().bytes(), 1)?;
                }
                registry::add_service(txn, service, settings.registry_services_max, clock.now_ms())
            })
        });
        add.await
    }
}
