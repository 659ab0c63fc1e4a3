//! The data directory: its format version, and the lock that keeps a second server out.

use std::fs::{self, File, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::model::error::{Error, Result, quoted};

const FORMAT_VERSION: u32 = 1;

pub struct Directory {
    path: PathBuf,
    _lock: File,
}

fn unusable(error: io::Error) -> Error {
    Error::unavailable(format!("{error}; choose another with --data-dir"))
}

impl Directory {
    pub fn open(path: &Path) -> Result<Self> {
        // The format is read before anything is written, so a directory that is refused stays untouched.
        let format = path.join("FORMAT");
        let is_new = match fs::read(&format) {
            Ok(text) => check_format(&text).map(|()| false)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => true,
            Err(error) => return Err(unusable(error)),
        };
        fs::create_dir_all(path).map_err(unusable)?;
        make_private(path).map_err(unusable)?;
        let lock = File::options().create(true).append(true).open(path.join("LOCK")).map_err(unusable)?;
        take_lock(&lock)?;
        let directory = Self { path: path.to_owned(), _lock: lock };
        if is_new {
            if directory.store_path().exists() {
                return Err(Error::conflict("it has a `store` but no FORMAT file; choose another with --data-dir"));
            }
            write_format(path, &format).map_err(unusable)?;
        }
        fs::create_dir_all(directory.store_path())
            .and_then(|()| close_to_others(&directory.store_path()))
            .map_err(unusable)?;
        Ok(directory)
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

/// A directory that also holds other things, or is someone else's, keeps its mode; the store within it is private anyway.
fn make_private(path: &Path) -> io::Result<()> {
    let is_ours = |entry: io::Result<fs::DirEntry>| {
        entry.is_ok_and(|entry| ["FORMAT", "LOCK", "store"].iter().any(|name| entry.file_name() == *name))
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

fn check_format(text: &[u8]) -> Result<()> {
    match String::from_utf8_lossy(text).trim().parse::<u32>() {
        Ok(FORMAT_VERSION) => Ok(()),
        Ok(version) if version > FORMAT_VERSION => Err(Error::conflict(format!(
            "it has format {version}, newer than this Flowstead's format {FORMAT_VERSION}; upgrade Flowstead"
        ))),
        _ => Err(Error::conflict(format!("its FORMAT file holds {}, which is not a format version", quoted(text)))),
    }
}

fn write_format(directory: &Path, format: &Path) -> io::Result<()> {
    let draft = format.with_extension("new");
    let mut file = File::create(&draft)?;
    writeln!(file, "{FORMAT_VERSION}")?;
    file.sync_all()?;
    fs::rename(draft, format)?;
    File::open(directory)?.sync_all()?;
    // The directory may be new, and then its own entry is not durable yet. Its parent need not be readable.
    File::open(directory.join("..")).map_or(Ok(()), |parent| parent.sync_all())
}
