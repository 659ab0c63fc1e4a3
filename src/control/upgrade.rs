//! Replaces an application while its programs run. The new code is tried beside them, and again once they have drained.
//! One commit then ends their runs, deploys, and begins the next ones, so a crash at any point leaves one version running.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::applications::{Release, Upload};
use super::handle::Control;
use crate::actors::cluster::{PeerRequest, ShardKey};
use crate::actors::instance::InstanceArgs;
use crate::actors::instance::run_state::{ActiveRun, Phase};
use crate::actors::off_thread;
use crate::actors::programs::ProgramsActor;
use crate::actors::programs::init_check::InitCheck;
use crate::actors::root::Services;
use crate::actors::supervision::Placement;
use crate::model::error::{Error, Result};
use crate::model::names::{AppId, ProgramKind};
use crate::model::spec::first_lost_in_upgrade;
use crate::storage::catalog::deploy::{self, DeployOptions, Deployment};
use crate::storage::catalog::versions::{self, Wanted};
use crate::storage::catalog::{apps, archives, programs};
use crate::storage::records::keys;
use crate::storage::records::programs::RunRecord;
use crate::storage::txn::Txn;

/// An earlier version, ready to be deployed as the newest.
pub async fn earlier_release(
    control: &Control,
    id: &AppId,
    wanted: Wanted,
    if_revision: Option<u64>,
) -> Result<Release> {
    let (mut txn, app) = (control.root.database.read(), id.clone());
    let read = off_thread(move || {
        apps::check_revision(&mut txn, &app, if_revision)?;
        let version = versions::find(&mut txn, &app, &wanted)?;
        let options = DeployOptions { if_revision, rollback_to: Some(version.revision) };
        Ok(Upload { options, ..archives::read(&txn, &version.archive)?.into() })
    });
    control.applications.check(&id.namespace, read.await?).await
}

/// The request that has another node deploy the release.
fn peer_request_for(Release { id, archive, options, .. }: &Release) -> PeerRequest {
    let condition = options.if_revision.map(|revision| format!("ifRevision={revision}")).unwrap_or_default();
    match options.rollback_to {
        Some(revision) => {
            let body = format!(r#"{{"revision":{revision}}}"#);
            PeerRequest::new("POST", format!("{}/rollback?{condition}", id.path()), body)
        }
        None => PeerRequest {
            headers: vec![("x-archive-name".to_owned(), archive.name.clone().into())],
            ..PeerRequest::new("PUT", format!("{}?restart=true&{condition}", id.path()), archive.bytes.clone())
        },
    }
}

/// Deploys an application whether or not it runs, on the node that has its runs.
pub async fn deploy(control: &Control, release: &Release) -> Result<()> {
    if control.root.cluster.delegate(&ShardKey::Home(release.id.clone()), || peer_request_for(release)).await? {
        return Ok(());
    }
    let _alone = control.applications.upgrading.lock().await;
    let outcome = upgrade(control, release).await;
    // A version that was only tried has left series too.
    if let Ok(spec) = control.applications.get(&release.id) {
        control.applications.forget_retired_metrics(&release.id, &spec);
    }
    outcome
}

async fn upgrade(control: &Control, release: &Release) -> Result<()> {
    try_out(&control.root.services, release).await?;
    let await_start = async |run: Arc<ActiveRun>| run.child.ask(async |run| run.wait_for_instances().await).await;
    let started = join_all(switch(control, release).await?.into_iter().map(await_start)).await;
    let Err(failure) = started.into_iter().collect::<Result<()>>() else { return Ok(()) };
    Err(Error::unrunnable(match undo(control, release).await {
        Ok(()) => format!("the old version is back, since the new one did not start: {failure}"),
        Err(error) => format!("the new version has not started, and keeps trying: {failure}\nIt stays, since {error}"),
    }))
}

/// Goes back to the version before, if that can go on from where the new one has come to.
async fn undo(control: &Control, new: &Release) -> Result<()> {
    let old = earlier_release(control, &new.id, Wanted::Previous, None).await?;
    if let Some(lost) = first_lost_in_upgrade(&old.spec, &new.spec) {
        return Err(Error::conflict(format!("it has replaced {lost}, which would begin anew")));
    }
    switch(control, &old).await?;
    control.root.database.transact(|txn| versions::forget_undone(txn, &old.id)).await
}

/// Starts each instance in turn, in one transaction that has deployed the version and is never committed.
async fn try_out(services: &Services, release: &Release) -> Result<()> {
    let (deployment, code) = (Deployment { archive: None, ..release.deployment() }, &release.code);
    let mut txn = services.database.read();
    let mut instances = Vec::new();
    for run in deploy::replace(&mut txn, deployment, |_| true, services.clock.now_ms())?.into_iter().map(Arc::new) {
        for (name, count) in programs::get(&mut txn, &run.program)?.instances {
            instances.extend((0..count).map(|index| (run.clone(), run.program.component(name.clone()), index)));
        }
    }
    let txn = Arc::new(Mutex::new(Some(txn)));
    for (run, component, index) in instances {
        let args = InstanceArgs { services: services.clone(), run, code: code.clone(), component, index };
        let init_check = services.supervision.spawn::<InitCheck>(args.name(), Placement::Pool, (args, txn.clone()));
        init_check.handle.started().await.map_err(|reason| {
            reason.at(format_args!("the old version goes on, since {} can't start", init_check.handle.name()))
        })?;
    }
    Ok(())
}

fn active_runs(services: &Services, id: &AppId) -> Result<Vec<Arc<ActiveRun>>> {
    let records = services.database.read().load_all(&keys::runs_of_app(id))?;
    Ok(records.iter().filter_map(|record| services.runs.active(&record.program)).collect())
}

/// A run that does not answer is fenced by the commit.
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

/// Returns the new runs.
async fn switch(control: &Control, release: &Release) -> Result<Vec<Arc<ActiveRun>>> {
    let mut old = active_runs(&control.root.services, &release.id)?;
    // A job that has begun since the trial fails the commit.
    old.retain(|run| !run.run_state.record.program.kind.is_batch());
    let switched = async {
        // Services go last, since the others may be calling them.
        drain(&old, false).await;
        // The data is now what the real instances will find.
        try_out(&control.root.services, release).await?;
        drain(&old, true).await;
        let release = release.clone();
        control.root.programs.actor.ask(async move |actor| commit(actor, &release).await).await
    };
    let switched = switched.await;
    for run in old.iter().filter(|_| switched.is_err()) {
        if let Err(error) = run.child.ask(async |run| run.resume().await).await {
            tracing::warn!("{} did not resume: {error}", run.run_state.record.program);
        }
    }
    // A program that the new version lacks must be gone when the upgrade answers.
    let ended = join_all(old.iter().filter(|_| switched.is_ok()).map(|run| run.run_state.stop()));
    let _ = tokio::time::timeout(control.root.supervision.stall_limit, ended).await;
    switched
}

/// Within the Programs actor, so that no program is started or stopped meanwhile.
async fn commit(actor: &ProgramsActor, release: &Release) -> Result<Vec<Arc<ActiveRun>>> {
    let id = &release.id;
    let (services, old) = (&actor.services, active_runs(&actor.services, id)?);
    let before = |record: &RunRecord| {
        old.iter().map(|run| &*run.run_state).find(|run_state| run_state.record.program == record.program)
    };
    let is_resumed = |record: &RunRecord| before(record).is_none_or(|run_state| !run_state.is_stopping());
    let replace = |txn: &mut Txn| {
        let node = services.cluster.claim(txn, id)?;
        let records = deploy::replace(txn, release.deployment(), is_resumed, services.clock.now_ms())?;
        records.into_iter().map(|record| programs::assign(txn, record, node)).collect::<Result<Vec<_>>>()
    };
    let records = services.database.transact(replace).await?;
    // They have drained, and a flow that has a new name must not count twice against `instances_max`.
    old.iter().for_each(|run| run.run_state.reserved.store(0, Ordering::SeqCst));
    for record in records {
        actor.launch(record.clone(), Phase::Running, before(&record))?;
    }
    old.iter().for_each(|run| run.run_state.ask_to_stop());
    active_runs(services, id)
}
