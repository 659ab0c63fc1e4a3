//! Registrations, of which those that wait together share a commit. They can't commit side by side, since each reads
//! its namespace's count of services.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::actor::{RegistryActor, RegistryArgs};
use super::service::deadline;
use crate::actors::supervision::Child;
use crate::model::error::{Error, Result};
use crate::storage::catalog::registry;
use crate::storage::records::keys;
use crate::storage::records::registry::ServiceRecord;

const GROUP_MAX: usize = 128;

struct Join {
    service: ServiceRecord,
    reply: oneshot::Sender<Result<()>>,
}

#[derive(Default)]
pub struct Joins(Arc<Mutex<Vec<Join>>>);

impl Joins {
    pub async fn add(&self, actor: &Child<RegistryActor>, service: ServiceRecord) -> Result<()> {
        let ((reply, answer), waiting) = (oneshot::channel(), self.0.clone());
        waiting.lock().push(Join { service, reply });
        let add_waiting = actor.ask(async move |actor| {
            let mut joins = std::mem::take(&mut *waiting.lock());
            joins.retain(|join| !join.reply.is_closed());
            while !joins.is_empty() {
                actor.add_group(joins.drain(..joins.len().min(GROUP_MAX)).collect()).await;
            }
            Ok(())
        });
        let stopped = || Error::unavailable("the registry stopped before it answered; try again");
        tokio::select! {
            biased;
            outcome = answer => outcome.unwrap_or_else(|_| Err(stopped())),
            Err(error) = add_waiting => {
                // The actor may take no more for a while, so those that it has refused must not pile up.
                self.0.lock().retain(|join| !join.reply.is_closed());
                Err(error)
            }
        }
    }
}

impl RegistryActor {
    async fn add_group(&mut self, joins: Vec<Join>) {
        let of_all = self.commit(&joins).await;
        // A refusal is of one of them. After any other failure all may have been applied, and none is tried again.
        let is_refused = joins.len() > 1 && of_all.as_ref().is_err_and(|error| !error.is_of_environment());
        for join in joins {
            let outcome = if is_refused { self.commit(std::slice::from_ref(&join)).await } else { of_all.clone() };
            let outcome = outcome.and_then(|()| self.watch_over(&mut self.args.database.read(), &join.service));
            let _ = join.reply.send(outcome);
        }
    }

    async fn commit(&self, joins: &[Join]) -> Result<()> {
        let RegistryArgs { database, clock, settings, cluster, .. } = &self.args;
        let add = database.transact(|txn| {
            joins.iter().try_for_each(|Join { service, .. }| {
                if !cluster.has_in(txn, &deadline(&service.namespace, &service.spec.id))? {
                    txn.add(keys::stray_services().bytes(), 1)?;
                }
                registry::add_service(txn, service, settings.registry_services_max, clock.now_ms())
            })
        });
        add.await
    }
}
