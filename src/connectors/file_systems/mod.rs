//! Clients of the file systems that connectors read and write. Each can rename a file, which is how a sink publishes
//! a file and a source puts one away.

pub mod ftp;
mod ftp_listing;
pub mod hdfs;
pub mod local;
pub mod webhdfs;

use std::fs::File;
use std::io::{self, Read};

use super::task::Task;
use crate::model::error::{Error, Result};

/// What tells one version of a file from another without reading it.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct FileStamp {
    pub size_bytes: u64,
    modified: String,
}

/// Paths have `/` between their parts.
pub trait FileSystem {
    fn exists(&mut self, path: &str) -> Result<bool>;

    /// With those above it.
    fn make_folder(&mut self, path: &str) -> Result<()>;

    /// Creates or replaces a file with all of `content`, from its beginning.
    fn write(&mut self, path: &str, content: &mut File) -> Result<()>;

    /// Nothing may be at `to`.
    fn rename(&mut self, from: &str, to: &str) -> Result<()>;

    fn remove(&mut self, path: &str) -> Result<()>;
}

/// A file system that sources can read.
pub trait ReadableFileSystem: FileSystem {
    /// The names of what it holds; `None` if there is no such folder. One that can't be read is an error.
    fn list(&mut self, folder: &str) -> Result<Option<Vec<String>>>;

    /// `None` for anything but a plain file. An error of the kind `Forbidden` is about this file alone.
    fn stamp(&mut self, path: &str) -> Result<Option<FileStamp>>;

    /// The file itself, or a local copy.
    fn open(&mut self, path: &str) -> Result<File>;
}

/// Shows the task's progress at each read, and fails once it is stopped.
pub struct CancellableReader<'a, R>(pub &'a Task, pub R);

impl<R: Read> Read for CancellableReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.check_running().map_err(io::Error::other).and_then(|()| self.1.read(buffer))
    }
}

pub fn join(folder: &str, name: &str) -> String {
    format!("{}/{name}", folder.trim_end_matches('/'))
}

/// A file without a name in the data directory.
pub fn spool(task: &Task) -> Result<File> {
    tempfile::tempfile_in(&task.server.data_dir).map_err(spool_failed)
}

pub fn spool_failed(error: io::Error) -> Error {
    super::external_failure("a temporary file in the data directory failed", &error)
}
