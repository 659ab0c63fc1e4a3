//! Replaces the runs of an application with those of a new release. The release is checked beside the old runs, and
//! again once they have drained. One commit then ends the old runs, deploys, and begins the new ones, so a crash at any
//! point leaves one version running.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::Programs;
use super::active_runs::{ActiveRun, ActiveRuns};
use super::actor::ProgramsActor;
use super::init_check::InitCheck;
use super::release::Release;
use crate::actors::instance::InstanceArgs;
use crate::actors::instance::run_state::RunPhase;
use crate::actors::instance::runtime::InstanceRuntime;
use crate::actors::supervision::Placement;
use crate::model::error::Result;
use crate::model::names::{AppId, ProgramKind};
use crate::storage::catalog::deploy::{self, Deployment};
use crate::storage::catalog::programs;
use crate::storage::records::keys;
use crate::storage::records::programs::RunRecord;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// The runs that an upgrade has begun.
pub struct NewRuns(Vec<Arc<ActiveRun>>);

impl NewRuns {
    /// Waits for the first start of every instance, and returns the first failure.
    pub async fn wait_for_instances(self) -> Result<()> {
        let await_start = async |run: Arc<ActiveRun>| run.child.ask(async |run| run.wait_for_instances().await).await;
        join_all(self.0.into_iter().map(await_start)).await.into_iter().collect()
    }
}

impl Programs {
    /// Runs the `init` of each instance in turn, in one transaction that has deployed the release and is never
    /// committed.
    pub async fn check_init(&self, release: &Release) -> Result<()> {
        let (deployment, code) = (Deployment { archive: None, ..release.deployment() }, &release.code);
        // A trial can't run again, so its writes are checked as they are made.
        let mut txn = Txn::new(self.database.store().snapshot(), true);
        let mut instances = Vec::new();
        for run in deploy::replace(&mut txn, deployment, |_| true, self.clock.now_ms())?.into_iter().map(Arc::new) {
            for (name, count) in programs::get(&mut txn, &run.program)?.instances {
                instances.extend((0..count).map(|index| (run.clone(), run.program.component(name.clone()), index)));
            }
        }
        let txn = Arc::new(Mutex::new(Some(txn)));
        for (run, component, index) in instances {
            let args = InstanceArgs { runtime: self.runtime.clone(), run, code: code.clone(), component, index };
            let init_check = self.supervision.spawn::<InitCheck>(args.name(), Placement::UserPool, (args, txn.clone()));
            init_check.handle.started().await.map_err(|reason| {
                reason.at(format_args!("the old version goes on, since {} can't start", init_check.handle.name()))
            })?;
        }
        Ok(())
    }

    /// Drains the application's runs and replaces them. If that fails, the old runs resume.
    pub async fn switch_to(&self, release: &Release) -> Result<NewRuns> {
        let mut old = active_runs(&self.database, &self.runs, &release.id)?;
        // A job that has begun since the init check fails the commit.
        old.retain(|run| !run.run_state.record.program.kind.is_batch());
        let switched = async {
            // Services go last, since the others may be calling them.
            drain(&old, false).await;
            // The data is now what the real instances will find.
            self.check_init(release).await?;
            drain(&old, true).await;
            let release = release.clone();
            self.actor.ask(async move |actor| commit(actor, &release).await).await
        };
        let switched = switched.await;
        for run in old.iter().filter(|_| switched.is_err()) {
            if let Err(error) = run.child.ask(async |run| run.resume().await).await {
                tracing::warn!("{} did not resume: {error}", run.run_state.record.program);
            }
        }
        // A program that the new version lacks must be gone when the upgrade answers.
        let ended = join_all(old.iter().filter(|_| switched.is_ok()).map(|run| run.run_state.stop()));
        let _ = tokio::time::timeout(self.supervision.stall_limit, ended).await;
        switched.map(NewRuns)
    }
}

fn active_runs(database: &Database, runs: &ActiveRuns, id: &AppId) -> Result<Vec<Arc<ActiveRun>>> {
    let records = database.read().load_all(&keys::runs_of_app(id))?;
    Ok(records.iter().filter_map(|record| runs.get(&record.program)).collect())
}

/// Drains either the services or the other runs. A run that does not answer is fenced by the commit.
async fn drain(runs: &[Arc<ActiveRun>], is_service: bool) {
    let runs = runs.iter().filter(|run| (run.run_state.record.program.kind == ProgramKind::Service) == is_service);
    let drain = async |run: &Arc<ActiveRun>| {
        let drained = run.child.ask(async |run| {
            run.drain().await;
            Ok(())
        });
        drained.await
    };
    join_all(runs.map(drain)).await;
}

/// Ends the old runs, deploys and launches the new runs. This runs within the Programs actor, so that no program is
/// started or stopped meanwhile.
async fn commit(actor: &ProgramsActor, release: &Release) -> Result<Vec<Arc<ActiveRun>>> {
    let id = &release.id;
    let InstanceRuntime { database, clock, cluster, .. } = &*actor.args.runtime;
    let old = active_runs(database, &actor.runs, id)?;
    let before = |record: &RunRecord| {
        old.iter().map(|run| &*run.run_state).find(|run_state| run_state.record.program == record.program)
    };
    let is_resumed = |record: &RunRecord| before(record).is_none_or(|run_state| !run_state.is_stopping());
    let replace = |txn: &mut Txn| {
        let node = cluster.claim(txn, id)?;
        let records = deploy::replace(txn, release.deployment(), is_resumed, clock.now_ms())?;
        records.into_iter().map(|record| programs::set_node(txn, record, node)).collect::<Result<Vec<_>>>()
    };
    let records = database.transact(replace).await?;
    // The old runs have drained, and a flow that has a new name must not count twice against `instances_max`.
    old.iter().for_each(|run| run.run_state.reserved_instances.store(0, Ordering::SeqCst));
    for record in records {
        actor.launch(record.clone(), RunPhase::Running, before(&record))?;
    }
    old.iter().for_each(|run| run.run_state.ask_to_stop());
    active_runs(database, &actor.runs, id)
}
