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

/// A file system that sinks can write to. Paths have `/` between their parts.
pub trait FileSystem {
    fn exists(&mut self, path: &str) -> Result<bool>;

    /// Creates the folder and any missing parents.
    fn make_folder(&mut self, path: &str) -> Result<()>;

    /// Creates or replaces a file with all of `content`, from its beginning.
    fn write(&mut self, path: &str, content: &mut File) -> Result<()>;

    /// The caller must have made sure that no file is at `to`.
    fn rename(&mut self, from: &str, to: &str) -> Result<()>;

    fn remove(&mut self, path: &str) -> Result<()>;
}

/// A file system that sources can read.
pub trait ReadableFileSystem: FileSystem {
    /// The names of the folder's entries; `None` if there is no such folder. A folder that can't be read is an error.
    fn list(&mut self, folder: &str) -> Result<Option<Vec<String>>>;

    /// `None` for anything but a plain file. An error of the kind `Forbidden` is about this file alone.
    fn stamp(&mut self, path: &str) -> Result<Option<FileStamp>>;

    /// Opens the file itself if it is local, and otherwise a downloaded copy.
    fn open(&mut self, path: &str) -> Result<File>;
}

/// A reader that records the task's progress at each read, and fails once the task is stopped.
pub struct CancellableReader<'a, R>(pub &'a Task, pub R);

impl<R: Read> Read for CancellableReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.check_running().map_err(io::Error::other).and_then(|()| self.1.read(buffer))
    }
}

pub fn join(folder: &str, name: &str) -> String {
    format!("{}/{name}", folder.trim_end_matches('/'))
}

/// Creates a temporary file without a name in the data directory.
pub fn spool(task: &Task) -> Result<File> {
    tempfile::tempfile_in(&task.server.data_dir).map_err(spool_failed)
}

pub fn spool_failed(error: io::Error) -> Error {
    super::external_failure("a temporary file in the data directory failed", &error)
}
