//! The actor that keeps this node on the list of members, and takes silent ones off it.
//!
//! No two clocks are compared. A node is silent if its count of heartbeats stands still while this node's goes on,
//! so an outage of the store, which stops all counts, costs no node its lease.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::handle::Cluster;
use super::local_node::{LEASE, LocalNode};
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::error::Result;
use crate::model::settings::Settings;
use crate::storage::catalog::nodes;
use crate::storage::records::cluster::{NodeHeartbeat, NodeRecord};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

const PAUSE: Duration = Duration::from_secs(1);
/// A node that was held up itself, or that waited for the store's lock, must first give the others time to beat. So it
/// removes a silent node only after this many heartbeats of its own.
const OWN_BEATS_MIN: u32 = 3;

/// How long another node's count of heartbeats has stood at `beats`, and how many this node has stored meanwhile.
struct Silence {
    beats: u64,
    since: Instant,
    own_beats: u32,
}

#[derive(Clone)]
pub struct MembershipArgs {
    pub database: Database,
    pub cluster: Cluster,
    pub settings: Arc<Settings>,
}

pub struct Membership {
    args: MembershipArgs,
    local_node: Arc<LocalNode>,
    location: String,
    beats: u64,
    silences: HashMap<Uuid, Silence>,
}

impl Actor for Membership {
    const ROLE: &str = "membership";
    type Args = MembershipArgs;

    async fn start(args: MembershipArgs) -> Result<Self, Exit> {
        let local_node = args.cluster.local_node.clone().ok_or(Exit::Done)?;
        let machine =
            std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_else(|_| Uuid::new_v4().to_string());
        let location =
            format!("{}:{}", machine.trim(), args.settings.data_dir.canonicalize().unwrap_or_default().display());
        let mut actor = Self { args, local_node, location, beats: 0, silences: HashMap::new() };
        actor.beat(true).await?;
        Ok(actor)
    }

    /// A failure is no crash, since no backoff may delay the first heartbeat after an outage.
    async fn turn(&mut self) -> Result<Wake, Exit> {
        let began = Instant::now();
        let outcome = match self.beat(false).await {
            Ok(()) => self.watch_others().await,
            failed => failed,
        };
        self.local_node.renewals.lock().record(outcome.is_err());
        if let Err(error) = outcome {
            tracing::debug!("this node can't renew its lease: {error}");
            self.silences.clear();
        }
        Ok(Wake::after(PAUSE.saturating_sub(began.elapsed()).max(PAUSE / 2)))
    }

    async fn stop(&mut self) {
        let id = *self.local_node.id.lock();
        if let Err(error) = self.args.database.transact(|txn| nodes::remove(txn, id)).await {
            tracing::warn!("this node's work moves only once its lease has run out: {error}");
        }
    }
}

impl Membership {
    /// Stores a heartbeat, and joins if this node is no member. The first heartbeat also removes any earlier node with
    /// the same address, or with the same machine and data directory.
    async fn beat(&mut self, is_first: bool) -> Result<()> {
        let Self { args, local_node, location, .. } = &*self;
        let heartbeat = NodeHeartbeat {
            beats: self.beats + 1,
            ..local_node.reporter.get().map(|report| report()).unwrap_or_default()
        };
        let beat = |txn: &mut Txn| {
            let (all, mut id) = (nodes::list(txn)?, *local_node.id.lock());
            let joins = all.iter().all(|node| node.id != id);
            if joins {
                id = Uuid::new_v4();
                *local_node.id.lock() = id;
                for earlier in
                    all.iter().filter(|node| is_first && (node.url == local_node.url || node.location == *location))
                {
                    nodes::remove(txn, earlier.id)?;
                }
                nodes::add(txn, NodeRecord { id, url: local_node.url.clone(), location: location.clone() })?;
                if txn.load(&keys::node_secret())?.is_none() {
                    txn.save(&keys::node_secret(), &format!("{}{}", Uuid::new_v4().simple(), Uuid::new_v4().simple()));
                }
            }
            txn.save(&keys::heartbeat(id), &heartbeat);
            Ok(joins)
        };
        if args.database.transact(beat).await? && !is_first {
            tracing::warn!("this node had lost its lease, and has joined anew");
        }
        self.beats += 1;
        Ok(())
    }

    async fn watch_others(&mut self) -> Result<()> {
        let (others, mut known) = (self.args.cluster.heartbeats()?, std::mem::take(&mut self.silences));
        for (node, NodeHeartbeat { beats, .. }) in others {
            let earlier = known.remove(&node.id).filter(|silence| silence.beats == beats);
            let silence = match earlier {
                Some(silence) => Silence { own_beats: silence.own_beats + 1, ..silence },
                None => Silence { beats, since: Instant::now(), own_beats: 0 },
            };
            if silence.since.elapsed() < LEASE || silence.own_beats < OWN_BEATS_MIN {
                self.silences.insert(node.id, silence);
                continue;
            }
            let remove = |txn: &mut Txn| match txn.load(&keys::heartbeat(node.id))? {
                Some(last) if last.beats == beats => nodes::remove(txn, node.id).map(|()| true),
                _ => Ok(false),
            };
            if self.args.database.transact(remove).await? {
                tracing::warn!("the node at {} is silent, and its work moves to the others", node.url);
            }
        }
        Ok(())
    }
}
