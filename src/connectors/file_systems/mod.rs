//! Connectors that read and write files, on any file system that can rename one.

mod ftp;
mod ftp_listing;
mod hdfs;
mod local;
mod webhdfs;

use std::fs::File;
use std::io::{self, Read};

pub use self::local::within_roots;
use super::config::Config;
use super::sinks::files::{self as sink, Naming};
use super::sources::files::{self as source, Folders};
use super::task::Task;
use crate::model::error::{Error, Result};
use crate::model::settings::Settings;

/// What tells one version of a file from another without reading it.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Stamp {
    pub size_bytes: u64,
    modified: String,
}

/// Paths have `/` between their parts.
pub trait Files {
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
pub trait Inbox: Files {
    /// The names of what it holds; `None` if there is no such folder. One that can't be read is an error.
    fn list(&mut self, folder: &str) -> Result<Option<Vec<String>>>;

    /// `None` for anything but a plain file. An error of the kind `Forbidden` is about this file alone.
    fn stamp(&mut self, path: &str) -> Result<Option<Stamp>>;

    /// The file itself, or a local copy.
    fn open(&mut self, path: &str) -> Result<File>;
}

/// Shows the task's progress at each read, and fails once it is stopped.
pub struct Watched<'a, R>(pub &'a Task, pub R);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.go_on().map_err(io::Error::other).and_then(|()| self.1.read(buffer))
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
    super::trouble("a temporary file in the data directory failed", &error)
}

pub fn check_ftp_source(config: &Config, _: &Settings) -> Result<()> {
    Folders::of(config, "ftp.").map(drop)
}

pub fn check_folder_source(config: &Config, _: &Settings) -> Result<()> {
    Folders::of(config, "").map(drop)
}

pub fn run_ftp_source(task: &Task) -> Result<()> {
    let folders = Folders::of(&task.config, "ftp.")?;
    source::run(task, &mut ftp::Ftp::new(task), &folders, task.config.text("ftp.encode"))
}

pub fn run_folder_source(task: &Task) -> Result<()> {
    source::run(task, &mut local::Local(task), &Folders::of(&task.config, "")?, task.config.text("file.encoding"))
}

pub fn run_ftp_sink(task: &Task) -> Result<()> {
    sink::run(
        task,
        &mut ftp::Ftp::new(task),
        Naming::Flat(task.config.text("ftp.output.folder")),
        task.config.is("ftp.needHeader", "true"),
    )
}

pub fn run_folder_sink(task: &Task) -> Result<()> {
    sink::run(
        task,
        &mut local::Local(task),
        Naming::Flat(task.config.text("output.folder")),
        task.config.is("csv.header", "true"),
    )
}

/// The file system, and the folders in which files are written and published.
fn hdfs_places(config: &Config) -> Result<(url::Url, [String; 2])> {
    let url = url::Url::parse(config.text("hdfs.url"))
        .map_err(|error| Error::invalid(format!("hdfs.url is not a valid URL: {error}")))?;
    let base = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
    let folders = ["tmp.dir", "data.dir"].map(|key| join(&base, config.text(key).trim_matches('/')));
    Ok((url, folders))
}

pub fn check_hdfs_sink(config: &Config, server: &Settings) -> Result<()> {
    let (url, folders) = hdfs_places(config)?;
    if folders[0] == folders[1] {
        return Err(Error::invalid("tmp.dir and data.dir must differ"));
    }
    if !config.text("datafile.prefix.name").bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return Err(Error::invalid("datafile.prefix.name may have only ASCII letters and digits"));
    }
    match url.scheme() {
        "file" => folders
            .iter()
            .try_for_each(|folder| within_roots(folder, server).map(drop).map_err(|error| error.at("hdfs.url"))),
        "webhdfs" | "swebhdfs" if !url.has_host() => Err(Error::invalid("hdfs.url has no host")),
        _ => Ok(()),
    }
}

pub fn run_hdfs_sink(task: &Task) -> Result<()> {
    let (config, prefix) = (&task.config, task.config.text("datafile.prefix.name"));
    let (url, [temporary, data]) = hdfs_places(config)?;
    let mut files: Box<dyn Files> = match url.scheme() {
        "file" => Box::new(local::Local(task)),
        "hdfs" => Box::new(hdfs::Hdfs::connect(task, &url)?),
        _ => Box::new(webhdfs::WebHdfs::new(task, &url)),
    };
    sink::run(
        task,
        &mut *files,
        Naming::ByPartition { temporary, data, prefix },
        config.is("datafile.needheader", "true"),
    )
}
