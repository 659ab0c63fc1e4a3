//! The data directory: its format version, and the lock that keeps a second server out. Until the store within is
//! whole and synced, the file `FORMAT` says what is being done in place of a version.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::layout::KEYSPACES;
use crate::model::error::{Error, Result, quoted};

/// Format 2 adds the dedicated trees, and format 3 split chunks. Neither changes what an earlier format has stored.
pub const FORMAT_VERSION: u32 = 3;

const CREATING: &str = "creating";
const RESTORING: &str = "restoring";
const ENTRIES: [&str; 4] = ["FORMAT", "LOCK", "SYNCED", "store"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OpenMode {
    Serve,
    Restore,
}

pub struct Directory {
    pub path: PathBuf,
    /// The format that the directory had when it was opened, or `None` if its store is empty. Unless that is
    /// [`FORMAT_VERSION`], [`Self::finish`] is still to be called.
    pub format: Option<u32>,
    pub mode: OpenMode,
    _lock: File,
}

pub fn unusable(error: io::Error) -> Error {
    Error::unavailable(format!("{error}; choose another with --data-dir"))
}

pub fn in_directory(error: Error, path: &Path) -> Error {
    error.at(format!("data directory {}", path.display()))
}

impl Directory {
    pub fn open(path: &Path, mode: OpenMode) -> Result<Self> {
        // The format is read before anything is written, so a directory that is refused stays untouched.
        read_format(path, mode)?;
        fs::create_dir_all(path).map_err(unusable)?;
        make_private(path).map_err(unusable)?;
        let lock = File::options().create(true).append(true).open(path.join("LOCK")).map_err(unusable)?;
        take_lock(&lock)?;
        let directory = Self { path: path.to_owned(), format: read_format(path, mode)?, mode, _lock: lock };
        if directory.format.is_none() {
            directory.clear(if mode == OpenMode::Serve { CREATING } else { RESTORING }).map_err(unusable)?;
        }
        if directory.store_path().exists() {
            close_to_others(&directory.store_path()).map_err(unusable)?;
        }
        Ok(directory)
    }

    fn clear(&self, state: &str) -> io::Result<()> {
        write_format(&self.path, state)?;
        if self.store_path().exists() {
            fs::remove_dir_all(self.store_path())?;
        }
        File::create(self.sync_marker_path())?.sync_all()?;
        fs::create_dir(self.store_path())
    }

    /// Deletes the keyspaces that the directory's format does not have. They are empty, and left by an upgrade that was
    /// cut short.
    pub fn discard_keyspaces_after(&self, last: usize) -> io::Result<()> {
        let folders = (last + 1..=KEYSPACES).map(|number| self.store_path().join(format!("keyspaces/{number}")));
        folders.filter(|folder| folder.exists()).try_for_each(fs::remove_dir_all)
    }

    /// Syncs the store, and then records that it is whole and has the current format.
    pub fn finish(&self) -> Result<()> {
        sync_tree(&self.store_path())
            .and_then(|()| write_format(&self.path, &FORMAT_VERSION.to_string()))
            .map_err(unusable)
    }

    pub fn sync_marker_path(&self) -> PathBuf {
        self.path.join("SYNCED")
    }

    pub fn check_free(path: &Path) -> Result<()> {
        File::open(path.join("LOCK")).map_or(Ok(()), |lock| take_lock(&lock))
    }

    pub fn store_path(&self) -> PathBuf {
        self.path.join("store")
    }
}

fn close_to_others(path: &Path) -> io::Result<()> {
    if fs::metadata(path)?.permissions().mode() & 0o077 == 0 {
        Ok(())
    } else {
        fs::set_permissions(path, Permissions::from_mode(0o700))
    }
}

/// Closes the directory to other users. If it also holds other things, or is someone else's, it keeps its mode; the
/// store within it is private anyway.
fn make_private(path: &Path) -> io::Result<()> {
    let is_ours = |entry: io::Result<fs::DirEntry>| {
        entry.is_ok_and(|entry| ENTRIES.iter().any(|name| entry.file_name() == *name))
    };
    if !path.read_dir()?.all(is_ours) {
        return Ok(());
    }
    close_to_others(path)
        .or_else(|error| if error.kind() == io::ErrorKind::PermissionDenied { Ok(()) } else { Err(error) })
}

fn take_lock(lock: &File) -> Result<()> {
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Error::conflict(
            "it is in use by another Flowstead server; stop that one, or choose another with --data-dir",
        ),
        TryLockError::Error(error) => unusable(error),
    })
}

fn read_format(path: &Path, mode: OpenMode) -> Result<Option<u32>> {
    let text = match fs::read(path.join("FORMAT")) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(unusable(error)),
        Err(_) if path.join("store").exists() => {
            return Err(Error::conflict("it has a `store` but no FORMAT file; choose another with --data-dir"));
        }
        Err(_) => return Ok(None),
        Ok(text) => text,
    };
    match (String::from_utf8_lossy(&text).trim(), mode) {
        (CREATING, _) | (RESTORING, OpenMode::Restore) => Ok(None),
        (RESTORING, _) => Err(Error::conflict("a restore into it has not finished; let it end, or run it again")),
        (_, OpenMode::Restore) => Err(Error::conflict("it has data already; restore into a new one")),
        _ => check_format(&text).map(Some),
    }
}

fn check_format(text: &[u8]) -> Result<u32> {
    match String::from_utf8_lossy(text).trim().parse::<u32>() {
        Ok(version @ 1..=FORMAT_VERSION) => Ok(version),
        Ok(version) if version > FORMAT_VERSION => Err(Error::conflict(format!(
            "it has format {version}, newer than this Flowstead's format {FORMAT_VERSION}; upgrade Flowstead"
        ))),
        _ => Err(Error::conflict(format!("its FORMAT file holds {}, which is not a format version", quoted(text)))),
    }
}

/// Syncs a folder and those within it, since fjall does not sync the entry of every folder that it makes.
fn sync_tree(folder: &Path) -> io::Result<()> {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.is_dir() {
            sync_tree(&path)?;
        }
    }
    File::open(folder)?.sync_all()
}

fn write_format(directory: &Path, text: &str) -> io::Result<()> {
    let draft = directory.join("FORMAT.new");
    let mut file = File::create(&draft)?;
    file.write_all(format!("{text}\n").as_bytes())?;
    file.sync_all()?;
    // The entries that the new text vouches for must be durable before the text is.
    File::open(directory)?.sync_all()?;
    fs::rename(draft, directory.join("FORMAT"))?;
    File::open(directory)?.sync_all()?;
    // The directory may be new, and then its own entry is not durable yet. Its parent need not be readable.
    File::open(directory.join("..")).map_or(Ok(()), |parent| parent.sync_all())
}
