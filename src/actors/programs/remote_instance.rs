//! A run's proxy for one flowlet instance in a cluster. It writes an assignment, which tells the NodeAgent of a node to
//! run the instance, and moves the assignment when nodes come and go. It crashes when the instance does.

use std::time::Duration;

use uuid::Uuid;

use crate::actors::cluster::ShardKey;
use crate::actors::instance::InstanceArgs;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::error::{Error, Result};
use crate::storage::catalog::{assignments, nodes, programs};
use crate::storage::records::cluster::{Assignment, AssignmentState};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

#[derive(Clone)]
pub struct RemoteInstance {
    pub args: InstanceArgs,
    pub instances: usize,
    /// Marks the assignments of this proxy, and is the same in each of its incarnations.
    pub id: Uuid,
    /// How long a stop waits for the instance to end.
    pub stop_timeout: Duration,
}

impl Actor for RemoteInstance {
    const ROLE: &str = "envoy";
    type Args = Self;

    async fn start(proxy: Self) -> Result<Self, Exit> {
        while let (false, changed) = proxy.ensure_assigned().await? {
            changed.await;
        }
        Ok(proxy)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        Ok(Wake::on(self.ensure_assigned().await?.1))
    }

    async fn stop(&mut self) {
        let withdraw = async {
            while let (changed, false) =
                (self.changed(), self.args.runtime.database.transact(|txn| self.withdraw(txn)).await?)
            {
                changed.await;
            }
            Ok::<_, Error>(())
        };
        // An instance that does not answer is fenced by the next rescale of its flowlet, or by the end of its run.
        if !matches!(tokio::time::timeout(self.stop_timeout, withdraw).await, Ok(Ok(()))) {
            tracing::warn!("{} has not said that it has stopped", self.args.name());
        }
    }
}

impl RemoteInstance {
    /// Resolves at the next change of any assignment, or of the cluster's members.
    fn changed(&self) -> impl Future<Output = ()> + use<> {
        let runtime = &self.args.runtime;
        let (mut assignments, mut nodes) =
            (runtime.database.watch(&keys::all_assignments()), runtime.cluster.changes());
        async move {
            tokio::select! {
                _ = assignments.changed() => {}
                _ = nodes.changed() => {}
            }
        }
    }

    /// The assignment that this proxy has written, unless its node is gone.
    fn own_assignment(&self, txn: &mut Txn) -> Result<Option<Assignment>> {
        let (assignment, nodes) =
            (txn.load(&keys::assignment(&self.args.component, self.args.index))?, nodes::list(txn)?);
        Ok(assignment.filter(|assignment| {
            assignment.remote_instance == self.id && nodes.iter().any(|node| node.id == assignment.node)
        }))
    }

    /// Assigns the instance to the node that should have it, once it has stopped on any other. Returns whether the
    /// instance runs, and a future that resolves when to look again.
    async fn ensure_assigned(&self) -> Result<(bool, impl Future<Output = ()> + use<>), Exit> {
        let (InstanceArgs { runtime, run, component, index, .. }, changed) = (&self.args, self.changed());
        let assign = |txn: &mut Txn| {
            programs::check_current(txn, run)?;
            let node = ShardKey::Named(keys::assignment(component, 0).bytes().to_vec(), *index).node(txn)?;
            let node = node.ok_or_else(|| Error::unavailable("the cluster has no node"))?.id;
            let assignment =
                match self.own_assignment(txn)?.filter(|assignment| assignment.state != AssignmentState::Stopped) {
                    Some(assignment) if assignment.node == node || !assignment.is_wanted => return Ok(assignment.state),
                    Some(assignment) => Assignment { is_wanted: false, ..assignment },
                    None => Assignment {
                        flowlet: component.clone(),
                        instance: *index,
                        instances: self.instances,
                        remote_instance: self.id,
                        node,
                        ticket: Uuid::new_v4(),
                        is_wanted: true,
                        state: AssignmentState::Starting,
                    },
                };
            assignments::save(txn, &assignment);
            Ok(assignment.state)
        };
        match runtime.database.transact(assign).await? {
            AssignmentState::Restarting(reason) => Err(Exit::Crashed(reason)),
            AssignmentState::Failed(reason) => Err(Exit::GaveUp(reason)),
            state => Ok((state == AssignmentState::Running, changed)),
        }
    }

    /// Asks the instance to stop, and deletes its assignment once it has. Returns whether it has ended.
    fn withdraw(&self, txn: &mut Txn) -> Result<bool> {
        match self.own_assignment(txn)? {
            Some(assignment) if matches!(assignment.state, AssignmentState::Stopped | AssignmentState::Failed(_)) => {
                txn.delete(keys::assignment(&assignment.flowlet, assignment.instance).bytes());
                Ok(true)
            }
            Some(assignment) if assignment.is_wanted => {
                assignments::save(txn, &Assignment { is_wanted: false, ..assignment });
                Ok(false)
            }
            assignment => Ok(assignment.is_none()),
        }
    }
}
