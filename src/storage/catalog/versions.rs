//! The versions of an application that are kept for a rollback.

use super::{apps, archives, rollback};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, listed};
use crate::model::names::AppId;
use crate::model::spec::AppSpec;
use crate::storage::records::apps::{AppVersion, StoredArchive};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const VERSIONS_MAX: usize = 10;

/// Returns the list of versions after a deploy. An application in Rust has no archive, and adds no version.
pub(super) fn add(
    txn: &mut Txn,
    mut versions: Vec<AppVersion>,
    spec: &AppSpec,
    archive: Option<StoredArchive>,
    now_ms: TimeMs,
) -> Vec<AppVersion> {
    if let Some(archive) = archive {
        let revision = versions.first().map_or(1, |last| last.revision + 1);
        versions.insert(
            0,
            AppVersion { revision, version: spec.version.clone(), deployed_ms: now_ms, archive, flowlet_ids: None },
        );
        versions.drain(versions.len().min(VERSIONS_MAX)..).for_each(|oldest| archives::delete(txn, &oldest.archive));
    }
    versions
}

/// Tidies the list after a version has been undone by redeploying its predecessor: drops the undone version, and the
/// predecessor's older entry.
pub fn forget_undone(txn: &mut Txn, id: &AppId) -> Result<()> {
    let old = apps::get(txn, id)?;
    let mut app = old.clone();
    app.versions.drain(1..app.versions.len().min(3)).for_each(|version| archives::delete(txn, &version.archive));
    txn.save(&keys::app(id), &app);
    rollback::forget_unused_positions(txn, &old, Some(&app))
}

/// Which version to go back to.
pub enum RollbackTarget {
    Previous,
    Revision(u64),
    /// The newest version that declares this version string.
    Version(String),
}

pub fn find(txn: &mut Txn, id: &AppId, wanted: &RollbackTarget) -> Result<AppVersion> {
    let versions = apps::get(txn, id)?.versions;
    let found = match wanted {
        RollbackTarget::Previous => {
            Some(versions.get(1).ok_or_else(|| Error::conflict(format!("{id} has no earlier version")))?)
        }
        RollbackTarget::Revision(revision) => versions.iter().find(|kept| kept.revision == *revision),
        RollbackTarget::Version(version) => versions.iter().find(|kept| kept.version.as_ref() == Some(version)),
    };
    let kept = listed(versions.iter().map(|kept| kept.revision));
    found.cloned().ok_or_else(|| Error::not_found(format!("{id} has no such version; it has the revisions {kept}")))
}
