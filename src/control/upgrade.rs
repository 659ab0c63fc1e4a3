//! Deploys a release while the application's programs run, on the node that has the runs, and goes back to the previous
//! version if the new one does not start. `actors/programs/upgrade.rs` replaces the runs.

use super::applications::Upload;
use super::handle::Control;
use crate::actors::cluster::{PeerRequest, ShardKey};
use crate::actors::off_thread;
use crate::actors::programs::release::Release;
use crate::model::error::{Error, Result};
use crate::model::names::AppId;
use crate::model::spec::first_lost_in_upgrade;
use crate::storage::catalog::deploy::DeployOptions;
use crate::storage::catalog::versions::{self, RollbackTarget};
use crate::storage::catalog::{apps, archives};

/// An earlier version, ready to be deployed as the newest.
pub async fn earlier_release(
    control: &Control,
    id: &AppId,
    wanted: RollbackTarget,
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
    if control.root.cluster.delegate(&ShardKey::Application(release.id.clone()), || peer_request_for(release)).await? {
        return Ok(());
    }
    let _alone = control.applications.upgrading.lock().await;
    let outcome = upgrade(control, release).await;
    // A version whose `init` was only checked has left metric series too.
    if let Ok(spec) = control.applications.get(&release.id) {
        control.applications.forget_retired_metrics(&release.id, &spec);
    }
    outcome
}

async fn upgrade(control: &Control, release: &Release) -> Result<()> {
    let programs = &control.root.programs;
    programs.check_init(release).await?;
    let Err(failure) = programs.switch_to(release).await?.wait_for_instances().await else { return Ok(()) };
    Err(Error::unrunnable(match undo(control, release).await {
        Ok(()) => format!("the old version is back, since the new one did not start: {failure}"),
        Err(error) => format!("the new version has not started, and keeps trying: {failure}\nIt stays, since {error}"),
    }))
}

/// Goes back to the previous version, if that can resume from the state that the new one has left.
async fn undo(control: &Control, new: &Release) -> Result<()> {
    let old = earlier_release(control, &new.id, RollbackTarget::Previous, None).await?;
    if let Some(lost) = first_lost_in_upgrade(&old.spec, &new.spec) {
        return Err(Error::conflict(format!("it has replaced {lost}, which would begin anew")));
    }
    control.root.programs.switch_to(&old).await?;
    control.root.database.transact(|txn| versions::forget_undone(txn, &old.id)).await
}
