//! Writes rows as CSV or JSON Lines files to HDFS, in a folder for each topic and partition. The URL's scheme chooses
//! between HDFS's own protocol, WebHDFS and the local file system.

use super::file_writer::{self, FileLayout, UTF8};
use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::definition::{DAY_MS, Definition, ValueKind};
use crate::connectors::file_systems::hdfs::Hdfs;
use crate::connectors::file_systems::local::Local;
use crate::connectors::file_systems::webhdfs::WebHdfs;
use crate::connectors::file_systems::{FileSystem, join};
use crate::connectors::lineage::{OtherSide, split_url};
use crate::connectors::local_paths::within_roots;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};
use crate::model::settings::Settings;
use crate::storage::records::connectors::ConnectionKind;

const SETTINGS: &[Definition] = &[
    Definition::optional(
        "hdfs.id",
        ValueKind::Connection(ConnectionKind::Hdfs, &[("uri", "hdfs.url")]),
        "A saved HDFS connection, which supplies the URL.",
    ),
    Definition::required(
        "hdfs.url",
        ValueKind::Url(&["hdfs://", "webhdfs://", "swebhdfs://", "file://"]),
        "The file system to write to, like hdfs://namenode:9000.",
    ),
    Definition::optional("hdfs.user", ValueKind::Text, "The HDFS user to write as."),
    Definition::with_default(
        "tmp.dir",
        ValueKind::Text,
        "/tmp",
        "Unfinished files are kept in this folder. It must differ from data.dir.",
    ),
    Definition::with_default(
        "data.dir",
        ValueKind::Text,
        "/data",
        "Finished files are moved below this folder, by topic and partition.",
    ),
    Definition::with_default(
        "datafile.prefix.name",
        ValueKind::Text,
        "part",
        "File names begin with this prefix, which may have only ASCII letters and digits.",
    ),
    Definition::with_default(
        "datafile.needheader",
        ValueKind::Boolean,
        "true",
        "Whether a CSV file begins with a header line.",
    ),
    Definition::with_default("datafile.encode", UTF8, "UTF-8", "Files are always written in UTF-8."),
    Definition::with_default(
        "flush.line.count",
        ValueKind::Number(1 << 30),
        "1000",
        "A file is finished once it has this many rows.",
    ),
    Definition::with_default(
        "rotate.interval.ms",
        ValueKind::Number(DAY_MS),
        "60000",
        "A file is finished this many milliseconds after its first row.",
    ),
];

pub struct HdfsSink;

impl Connector for HdfsSink {
    fn short_name(&self) -> &'static str {
        "hdfs-sink"
    }

    fn ohara_name(&self) -> &'static str {
        "hdfs.HDFSSinkConnector"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Sink
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[SETTINGS, file_writer::SETTINGS]
    }

    fn check(&self, config: &Config, server: &Settings) -> Result<()> {
        let (url, folders) = url_and_folders(config)?;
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

    fn other_side(&self, config: &Config) -> OtherSide {
        let (system, base) = split_url(config.text("hdfs.url"));
        OtherSide::external(system, format!("{base}/{}", config.text("data.dir").trim_matches('/')))
    }

    fn run(&self, task: &Task) -> Result<()> {
        let config = &task.config;
        let (user, prefix) = (config.optional("hdfs.user"), config.text("datafile.prefix.name"));
        let (url, [temporary, data]) = url_and_folders(config)?;
        let mut files: Box<dyn FileSystem> = match url.scheme() {
            "file" => Box::new(Local(task)),
            "hdfs" => Box::new(Hdfs::connect(task, &url, user)?),
            _ => Box::new(WebHdfs::new(task, &url, user)),
        };
        let layout = FileLayout::ByPartition { temporary, data, prefix };
        file_writer::run(task, &mut *files, layout, config.is("datafile.needheader", "true"))
    }
}

/// The file system, and the folders in which files are written and published.
fn url_and_folders(config: &Config) -> Result<(url::Url, [String; 2])> {
    let url = url::Url::parse(config.text("hdfs.url"))
        .map_err(|error| Error::invalid(format!("hdfs.url is not a valid URL: {error}")))?;
    let base = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
    let folders = ["tmp.dir", "data.dir"].map(|key| join(&base, config.text(key).trim_matches('/')));
    Ok((url, folders))
}
