//! The server's own files, within the roots that its operator allows. Each path is checked when it is used.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use super::{Files, Inbox, Stamp};
use crate::connectors::task::Task;
use crate::connectors::trouble;
use crate::model::error::{Error, Result, quoted};
use crate::model::settings::Settings;

/// Follows the links in as much of the path as exists.
fn resolved(path: &Path) -> Option<PathBuf> {
    let existing = path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok())?;
    Some(existing.canonicalize().ok()?.components().chain(path.strip_prefix(existing).ok()?.components()).collect())
}

/// The path without links, if it lies within a root and outside the data directory.
pub fn within_roots(text: &str, server: &Settings) -> Result<PathBuf> {
    let path = Path::new(text);
    if !path.is_absolute() || path.components().any(|part| part == Component::ParentDir) {
        return Err(Error::invalid(format!("the path {} must be absolute, and without ..", quoted(text))));
    }
    let roots = server.connector_roots().map(Path::new);
    // A root that is not mounted now may be later.
    for root in roots.clone().filter(|root| root.is_absolute() && path.starts_with(root)) {
        root.metadata().map_err(|error| trouble(root.display(), &error))?;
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

pub struct Local<'a>(pub &'a Task);

impl Local<'_> {
    /// A link in the last part of the path is not followed.
    fn at<T>(&self, text: &str, work: impl FnOnce(&Path) -> io::Result<T>) -> Result<T> {
        let (folder, name) = text.rsplit_once('/').unwrap_or_default();
        work(&within_roots(folder, &self.0.server)?.join(name)).map_err(|error| trouble(text, &error))
    }
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

impl Files for Local<'_> {
    fn exists(&mut self, path: &str) -> Result<bool> {
        self.at(path, |path| if_found(path.symlink_metadata())).map(|found| found.is_some())
    }

    fn make_folder(&mut self, path: &str) -> Result<()> {
        let folder = within_roots(path, &self.0.server)?;
        let missing: Vec<_> = folder.ancestors().take_while(|folder| !folder.exists()).collect();
        fs::create_dir_all(&folder)
            .and_then(|()| missing.into_iter().try_for_each(sync_folder_of))
            .map_err(|error| trouble(path, &error))
    }

    fn write(&mut self, path: &str, content: &mut File) -> Result<()> {
        self.at(path, |path| {
            let mut file =
                File::options().write(true).create(true).truncate(true).custom_flags(libc::O_NOFOLLOW).open(path)?;
            content.rewind().and_then(|()| io::copy(content, &mut file))?;
            file.sync_all().and_then(|()| sync_folder_of(path))
        })
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let to = self.at(to, |to| Ok(to.to_owned()))?;
        self.at(from, |from| {
            fs::rename(from, &to).and_then(|()| sync_folder_of(&to)).and_then(|()| sync_folder_of(from))
        })
    }

    fn remove(&mut self, path: &str) -> Result<()> {
        self.at(path, |path| fs::remove_file(path).and_then(|()| sync_folder_of(path)))
    }
}

impl Inbox for Local<'_> {
    fn list(&mut self, folder: &str) -> Result<Option<Vec<String>>> {
        let names =
            |entries: fs::ReadDir| entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect();
        if_found(within_roots(folder, &self.0.server)?.read_dir().and_then(names))
            .map_err(|error| trouble(folder, &error))
    }

    fn stamp(&mut self, path: &str) -> Result<Option<Stamp>> {
        let file = self.at(path, |path| if_found(path.symlink_metadata()))?.filter(fs::Metadata::is_file);
        Ok(file.map(|file| Stamp {
            size_bytes: file.len(),
            modified: format!("{}.{}.{}", file.mtime(), file.mtime_nsec(), file.ino()),
        }))
    }

    fn open(&mut self, path: &str) -> Result<File> {
        self.at(path, |path| File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path))
    }
}
