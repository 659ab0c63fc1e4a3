//! In a cluster, stands for one instance of a flowlet towards its run: it posts the instance to a node, moves it when
//! the members change, and has the health that the instance has there.

use uuid::Uuid;

use crate::actors::cluster::Duty;
use crate::actors::instance::InstanceSeed;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::error::{Error, Result};
use crate::storage::catalog::assignments::{Post, PostState};
use crate::storage::catalog::{nodes, programs};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

pub struct Envoy {
    seed: InstanceSeed,
    instances: usize,
    /// The same in each of its lives.
    id: Uuid,
}

impl Actor for Envoy {
    const ROLE: &str = "envoy";
    /// With the number of instances, and its id.
    type Seed = (InstanceSeed, (usize, Uuid));

    async fn start((seed, (instances, id)): Self::Seed) -> Result<Self, Exit> {
        let envoy = Self { seed, instances, id };
        while let (false, changed) = envoy.attend().await? {
            changed.await;
        }
        Ok(envoy)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        Ok(Wake::on(self.attend().await?.1))
    }

    async fn stop(&mut self) {
        let recall = async {
            while let (changed, false) =
                (self.changed(), self.seed.services.database.transact(|txn| self.recall(txn)).await?)
            {
                changed.await;
            }
            Ok::<_, Error>(())
        };
        // The next deal of its positions, or the end of its run, fences an instance that does not answer.
        if !matches!(tokio::time::timeout(self.seed.services.supervision.stall_limit, recall).await, Ok(Ok(()))) {
            tracing::warn!("{} has not said that it has stopped", self.seed.name());
        }
    }
}

impl Envoy {
    /// Resolves at the first change from now on.
    fn changed(&self) -> impl Future<Output = ()> + use<> {
        let services = &self.seed.services;
        let (mut posts, mut nodes) = (services.database.watch(&keys::all_posts()), services.cluster.changes());
        async move {
            tokio::select! {
                _ = posts.changed() => {}
                _ = nodes.changed() => {}
            }
        }
    }

    /// Its own post, unless the node there is gone.
    fn held(&self, txn: &mut Txn) -> Result<Option<Post>> {
        let (post, nodes) = (txn.load(&keys::post(&self.seed.component, self.seed.index))?, nodes::list(txn)?);
        Ok(post.filter(|post| post.envoy == self.id && nodes.iter().any(|node| node.id == post.node)))
    }

    /// Returns whether the instance runs, and when to look again.
    async fn attend(&self) -> Result<(bool, impl Future<Output = ()> + use<>), Exit> {
        let (InstanceSeed { services, run, component, index, .. }, changed) = (&self.seed, self.changed());
        let place = |txn: &mut Txn| {
            programs::check_current(txn, run)?;
            let node = Duty::Part(keys::post(component, 0).bytes().to_vec(), *index).node(txn)?;
            let node = node.ok_or_else(|| Error::unavailable("the cluster has no node"))?.id;
            let post = match self.held(txn)?.filter(|post| post.state != PostState::Stopped) {
                Some(post) if post.node == node || !post.is_wanted => return Ok(post.state),
                Some(post) => Post { is_wanted: false, ..post },
                None => Post {
                    flowlet: component.clone(),
                    instance: *index,
                    instances: self.instances,
                    envoy: self.id,
                    node,
                    ticket: Uuid::new_v4(),
                    is_wanted: true,
                    state: PostState::Starting,
                },
            };
            post.save(txn);
            Ok(post.state)
        };
        match services.database.transact(place).await? {
            PostState::Restarting(reason) => Err(Exit::Crashed(reason)),
            PostState::Failed(reason) => Err(Exit::GaveUp(reason)),
            state => Ok((state == PostState::Running, changed)),
        }
    }

    /// Returns whether the instance has ended.
    fn recall(&self, txn: &mut Txn) -> Result<bool> {
        match self.held(txn)? {
            Some(post) if matches!(post.state, PostState::Stopped | PostState::Failed(_)) => {
                txn.delete(keys::post(&post.flowlet, post.instance).bytes());
                Ok(true)
            }
            Some(post) if post.is_wanted => {
                Post { is_wanted: false, ..post }.save(txn);
                Ok(false)
            }
            post => Ok(post.is_none()),
        }
    }
}
