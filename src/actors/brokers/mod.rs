//! The Brokers actor, which keeps the two tasks of each topic that is on an external broker, and trims its mirror.

mod mirror;
mod task;
#[cfg(all(test, feature = "kafka"))]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use self::task::BrokerTask;
use super::cluster::{Cluster, ShardKey};
use super::supervision::{Actor, ActorHandle, Child, Exit, Placement, Supervision, Wake, stop_all};
use crate::connectors::brokers::task::{Direction, TaskArgs};
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::meters::Meters;
use crate::model::names::StreamId;
use crate::model::settings::Settings;
use crate::storage::catalog::brokers;
use crate::storage::engine::store::LogId;
use crate::storage::records::brokers::{BrokerLink, BrokerRecord};
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

const TRIM_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct BrokersArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
    pub supervision: Supervision,
}

struct BrokersActor {
    args: BrokersArgs,
    tasks: HashMap<StreamId, Tasks>,
}

struct Tasks {
    /// The broker's record as it was when the tasks were started.
    broker: Arc<BrokerRecord>,
    outbox: LogId,
    children: [Child<BrokerTask>; 2],
}

impl Actor for BrokersActor {
    const ROLE: &str = "brokers";
    type Args = BrokersArgs;

    async fn start(args: BrokersArgs) -> Result<Self, Exit> {
        Ok(Self { args, tasks: HashMap::new() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let database = self.args.database.clone();
        let changes =
            [database.watch(&keys::all_topics()), database.watch(&keys::all_brokers()), self.args.cluster.changes()];
        self.reconcile().await?;
        for topic in self.tasks.keys() {
            mirror::trim(&database, topic, self.args.settings.mirror_bytes_max, self.args.clock.now_ms()).await?;
        }
        let next_trim = (!self.tasks.is_empty()).then(|| Wake::after(TRIM_PAUSE));
        Ok(Wake::first_of(changes.iter().map(Wake::on_change).chain(next_trim)))
    }

    async fn stop(&mut self) {
        stop_all(self.tasks.values().flat_map(|tasks| &tasks.children).map(|task| &task.handle)).await;
    }
}

impl BrokersActor {
    /// The topics whose tasks are to run here. Nothing else decides that.
    fn wanted(&self) -> Result<HashMap<StreamId, (BrokerLink, Arc<BrokerRecord>)>> {
        let (mut txn, mut wanted) = (self.args.database.read(), HashMap::new());
        for topic in txn.load_all(&keys::all_topics())? {
            if let Some(link) = topic.link
                && self.args.cluster.owns_in(&mut txn, &ShardKey::named(keys::topic(&topic.id).bytes()))?
            {
                let broker = brokers::get(&mut txn, &topic.id.namespace, link.broker.as_str())?;
                wanted.insert(topic.id, (link, Arc::new(broker)));
            }
        }
        Ok(wanted)
    }

    async fn reconcile(&mut self) -> Result<()> {
        let wanted = self.wanted()?;
        let stale =
            self.tasks.extract_if(|topic, tasks| wanted.get(topic).is_none_or(|(_, broker)| *broker != tasks.broker));
        let stale: Vec<_> = stale.map(|(_, tasks)| tasks).collect();
        stop_all(stale.iter().flat_map(|tasks| &tasks.children).map(|task| &task.handle)).await;
        for tasks in stale {
            self.args.database.transact(|txn| brokers::finish_closing(txn, tasks.outbox)).await?;
        }
        for (topic, (link, broker)) in wanted {
            if !self.tasks.contains_key(&topic) {
                let children =
                    [Direction::Inbound, Direction::Outbound].map(|way| self.spawn(&topic, &link, &broker, way));
                self.tasks.insert(topic, Tasks { broker, outbox: link.outbox, children });
            }
        }
        Ok(())
    }

    fn spawn(
        &self,
        topic: &StreamId,
        link: &BrokerLink,
        broker: &Arc<BrokerRecord>,
        direction: Direction,
    ) -> Child<BrokerTask> {
        let BrokersArgs { database, clock, meters, settings, supervision, .. } = self.args.clone();
        let way = if direction == Direction::Inbound { "inbound" } else { "outbound" };
        let (name, broker) = (format!("the {way} task of topic {}", topic.name), broker.clone());
        let args =
            TaskArgs { database, clock, meters, settings, broker, topic: topic.clone(), link: link.clone(), direction };
        supervision.spawn(name, Placement::WithParent, args)
    }
}

pub struct Brokers(Child<BrokersActor>);

impl Brokers {
    pub(super) async fn start(args: BrokersArgs) -> Result<Self> {
        args.supervision.start(Placement::SystemPool, args.clone()).await.map(Self)
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.0.handle
    }
}
