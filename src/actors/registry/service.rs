//! The actor of one service in the registry. It owns the service's deadline, which is in no record, so every
//! start of the actor grants a whole time-out.

use std::time::{Duration, Instant};

use tokio::sync::watch;
use uuid::Uuid;

use crate::actors::cluster::{Cluster, ShardKey};
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::{Error, Result};
use crate::model::names::Namespace;
use crate::model::registry::{ServiceId, timed_uuid};
use crate::storage::catalog::registry;
use crate::storage::records::keys;
use crate::storage::records::registry::{ServiceLease, ServiceRecord};
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

pub fn deadline_shard_key(namespace: &Namespace, id: &ServiceId) -> ShardKey {
    ShardKey::RegisteredService(namespace.clone(), id.as_str().to_owned())
}

/// Makes a heartbeat token: a UUID whose time is the deadline, and whose other bits are random.
pub fn new_token(now_ms: TimeMs, timeout_seconds: u64) -> Uuid {
    timed_uuid(now_ms + timeout_seconds * 1000, Uuid::new_v4().as_u64_pair().1)
}

#[derive(Clone)]
pub struct ServiceArgs {
    pub database: Database,
    pub clock: Clock,
    pub cluster: Cluster,
    pub stopping: watch::Receiver<bool>,
    pub namespace: Namespace,
    pub id: ServiceId,
    pub lease: Uuid,
}

impl ServiceArgs {
    /// `None` once the service has gone, even if another has its id now.
    fn load(&self, txn: &mut Txn) -> Result<Option<ServiceRecord>> {
        let service = txn.load(&keys::service(&self.namespace, self.id.as_str()))?;
        Ok(service.filter(|service| service.lease.as_ref().is_some_and(|lease| lease.id == self.lease)))
    }
}

pub struct Service {
    args: ServiceArgs,
    deadline: Instant,
    /// The heartbeat that the deadline follows from.
    last_seen: Option<TimeMs>,
    /// Until the first heartbeat the token before the last works too, since a crash may have lost the reply that
    /// had the last.
    is_fresh: bool,
    brought_forward: watch::Sender<()>,
}

impl Actor for Service {
    const ROLE: &str = "registered service";
    type Args = ServiceArgs;

    async fn start(args: ServiceArgs) -> Result<Self, Exit> {
        let ServiceRecord { spec, last_seen, .. } = args.load(&mut args.database.read())?.ok_or(Exit::Done)?;
        Ok(Self {
            args,
            last_seen,
            deadline: Instant::now() + Duration::from_secs(spec.heartbeat_timeout),
            is_fresh: true,
            brought_forward: watch::Sender::new(()),
        })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        if let Some(left) = self.deadline.checked_duration_since(Instant::now()) {
            return Ok(Wake::first_of([Wake::after(left), Wake::on_change(&self.brought_forward.subscribe())]));
        }
        // No heartbeat can arrive now, so the silence says nothing.
        if *self.args.stopping.borrow() {
            return Ok(Wake::never());
        }
        let ServiceArgs { database, cluster, namespace, id, .. } = &self.args;
        let service = self.args.load(&mut database.read())?.ok_or(Exit::Done)?;
        let timeout = Duration::from_secs(service.spec.heartbeat_timeout);
        let was_cut_off = cluster.was_cut_off_within(timeout).await;
        let time_out = |txn: &mut Txn| {
            let Some(service) = self.args.load(txn)? else { return Ok(None) };
            // A heartbeat may have gone to a node that had the deadline for a moment, or may have found the store away.
            if service.last_seen != self.last_seen || was_cut_off {
                return Ok(Some(service.last_seen));
            } else if cluster.owns_in(txn, &deadline_shard_key(namespace, id))? {
                registry::remove_service(txn, &service, true)?;
            }
            Ok(None)
        };
        let last_seen = database.transact(time_out).await?.ok_or(Exit::Done)?;
        (self.deadline, self.last_seen) = (Instant::now() + timeout, last_seen);
        Ok(Wake::soon())
    }
}

impl Service {
    /// Spends a token, and returns the next.
    pub async fn heartbeat(&mut self, token: Uuid) -> Result<Uuid> {
        let ServiceArgs { database, clock, .. } = &self.args;
        let beat = database.transact(|txn| {
            let is_valid =
                |lease: &ServiceLease| lease.token == token || (self.is_fresh && lease.previous_token == token);
            let service = self.args.load(txn)?.filter(|service| service.lease.as_ref().is_some_and(is_valid));
            let service = service
                .ok_or_else(|| Error::not_found("the token is unknown or spent; send the one from the last reply"))?;
            let (now_ms, timeout) = (clock.now_ms(), service.spec.heartbeat_timeout);
            let lease = ServiceLease { id: self.args.lease, token: new_token(now_ms, timeout), previous_token: token };
            registry::save_service(
                txn,
                &ServiceRecord { last_seen: Some(now_ms), lease: Some(lease.clone()), ..service },
            );
            Ok((lease.token, timeout, now_ms))
        });
        let beat = beat.await;
        // The heartbeat may have been applied, although its caller does not get the next token.
        self.is_fresh |= beat.as_ref().is_err_and(Error::is_transient);
        let (next, timeout, now_ms) = beat?;
        self.last_seen = Some(now_ms);
        let deadline = Instant::now() + Duration::from_secs(timeout);
        if deadline < std::mem::replace(&mut self.deadline, deadline) {
            self.brought_forward.send_replace(());
        }
        self.is_fresh = false;
        Ok(next)
    }
}
