//! The local paths that connectors may use: those within the roots that the server's operator allows.

use std::path::{Component, Path, PathBuf};

use super::external_failure;
use crate::model::error::{Error, Result, quoted};
use crate::model::settings::Settings;

/// Follows the links in as much of the path as exists.
fn resolved(path: &Path) -> Option<PathBuf> {
    let existing = path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok())?;
    Some(existing.canonicalize().ok()?.components().chain(path.strip_prefix(existing).ok()?.components()).collect())
}

/// Resolves the links in a path, and fails unless the result lies within a root and outside the data directory.
pub fn within_roots(text: &str, server: &Settings) -> Result<PathBuf> {
    let path = Path::new(text);
    if !path.is_absolute() || path.components().any(|part| part == Component::ParentDir) {
        return Err(Error::invalid(format!("the path {} must be absolute, and without ..", quoted(text))));
    }
    let roots = server.connector_roots().map(Path::new);
    // A root that is not mounted now may be later.
    for root in roots.clone().filter(|root| root.is_absolute() && path.starts_with(root)) {
        root.metadata().map_err(|error| external_failure(root.display(), &error))?;
    }
    let mut roots = roots.filter_map(|root| root.canonicalize().ok());
    let is_allowed = |path: &PathBuf| {
        roots.any(|root| path.starts_with(root))
            && !server.data_dir.canonicalize().is_ok_and(|data| path.starts_with(data))
    };
    let outside = || {
        Error::invalid(format!(
            "the path {} is not within the server's --connector-roots, or is within its data directory",
            quoted(text)
        ))
    };
    resolved(path).filter(is_allowed).ok_or_else(outside)
}
