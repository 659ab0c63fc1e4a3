//! The actor of one stream: trims what has expired, and supervises the consumer groups in use.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;

use super::consumer_group::{ConsumerGroup, ConsumerGroupArgs};
use crate::actors::cluster::Cluster;
use crate::actors::supervision::{Actor, Child, Exit, Placement, Supervision, Wake, stop_all};
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::meters::Meters;
use crate::model::names::{ConsumerId, StreamId};
use crate::storage::catalog::{consumers, streams};
use crate::storage::engine::store::LogId;
use crate::storage::log;
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

/// Beyond this many, the group that was used longest ago loses its actor until it is used again.
const ACTIVE_GROUPS_MAX: usize = 256;
const TRIM_PAUSE_MIN: Duration = Duration::from_secs(1);
/// The wall clock can jump, so no wait for an expiry is longer.
const TRIM_PAUSE_MAX: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct StreamArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub cluster: Cluster,
    pub supervision: Supervision,
    pub id: StreamId,
    pub log: LogId,
}

pub struct Stream {
    args: StreamArgs,
    /// The consumer groups that have an actor, in the order of their last use.
    groups: IndexMap<ConsumerId, Arc<Child<ConsumerGroup>>>,
}

impl Actor for Stream {
    const ROLE: &str = "stream";
    type Args = StreamArgs;

    async fn start(args: StreamArgs) -> Result<Self, Exit> {
        Ok(Self { args, groups: IndexMap::new() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        if let Some(wake) = self.args.cluster.stand_by(keys::stream(&self.args.id).bytes())? {
            return Ok(wake);
        }
        let StreamArgs { database, clock, .. } = &self.args;
        let retention_changed = Wake::on_change(&database.watch(&keys::all_streams()));
        let trim = database.transact(|txn| {
            let stream = txn.load(&keys::stream(&self.args.id))?.filter(|stream| stream.log == self.args.log);
            stream.map(|stream| streams::trim_expired(txn, &stream, clock.now_ms()).map(|()| stream)).transpose()
        });
        let stream = trim.await?.ok_or(Exit::Done)?;
        if stream.keeps_all() {
            return Ok(retention_changed);
        }
        let mut appended = database.store().watch(self.args.log);
        let snapshot = database.store().snapshot();
        let state = log::state(&*snapshot, self.args.log)?;
        let grown = (state.len() == 0 || stream.bytes_max.is_some()).then(|| {
            // The stream may have grown since it was trimmed.
            let is_over =
                streams::live_offsets(&*snapshot, &stream, clock.now_ms()).is_ok_and(|live| live.start > state.start);
            Wake::on(async move {
                if !is_over {
                    let _ = appended.changed().await;
                }
                tokio::time::sleep(TRIM_PAUSE_MIN).await;
            })
        });
        let oldest = (state.len() > 0).then(|| snapshot.head(self.args.log, state.start)).transpose()?;
        let expired = oldest.map(|oldest| {
            let wait_ms = stream.ttl.expiry_ms(oldest.header.time_ms).saturating_sub(clock.now_ms());
            Wake::after(Duration::from_millis(wait_ms).clamp(TRIM_PAUSE_MIN, TRIM_PAUSE_MAX))
        });
        Ok(Wake::first_of([retention_changed].into_iter().chain(grown).chain(expired)))
    }

    async fn stop(&mut self) {
        stop_all(self.groups.values().map(|group| &group.handle)).await;
    }
}

impl Stream {
    pub fn group(&mut self, consumer: ConsumerId) -> Result<Arc<Child<ConsumerGroup>>> {
        let group = match self.groups.shift_remove(&consumer) {
            Some(group) => group,
            None => {
                let mut txn = self.args.database.read();
                let stream = streams::get(&mut txn, &self.args.id)?;
                consumers::get(&mut txn, &stream, consumer)?;
                let StreamArgs { database, clock, meters, .. } = self.args.clone();
                let name = format!("consumer {} of {}", consumer.0, self.args.id);
                let args =
                    ConsumerGroupArgs { database, clock, meters, stream: stream.id, log: stream.log, id: consumer };
                Arc::new(self.args.supervision.spawn(name, Placement::WithParent, args))
            }
        };
        if self.groups.len() >= ACTIVE_GROUPS_MAX {
            self.groups.shift_remove_index(0);
        }
        self.groups.insert(consumer, group.clone());
        Ok(group)
    }
}
