//! Reads the CSV and JSON Lines files that arrive in a folder of an FTP server.

use super::batch;
use super::file_reader::{self, Folders};
use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::file_systems::ftp::{self, Ftp};
use crate::connectors::formats::csv_settings;
use crate::connectors::lineage::OtherSide;
use crate::connectors::task::Task;
use crate::model::error::Result;
use crate::model::settings::Settings;

const SETTINGS: &[Definition] = &[
    Definition::required("ftp.input.folder", ValueKind::Text, "The folder to read files from."),
    Definition::required("ftp.error.folder", ValueKind::Text, "A rejected file is moved to this folder."),
    Definition::optional(
        "ftp.completed.folder",
        ValueKind::Text,
        "A file is moved to this folder once it has been read. If no folder is set, the file is deleted.",
    ),
    Definition::with_default(
        "ftp.encode",
        ValueKind::Encoding,
        "UTF-8",
        "The encoding of files that are not recognized as UTF-8 or UTF-16.",
    ),
];

pub struct FtpSource;

impl Connector for FtpSource {
    fn short_name(&self) -> &'static str {
        "ftp-source"
    }

    fn ohara_name(&self) -> &'static str {
        "ftp.FtpSource"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Source
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[ftp::SETTINGS, SETTINGS, file_reader::SETTINGS, csv_settings::SETTINGS, batch::SETTINGS]
    }

    fn check(&self, config: &Config, _: &Settings) -> Result<()> {
        Folders::of(config, "ftp.").map(drop)
    }

    fn other_side(&self, config: &Config) -> OtherSide {
        OtherSide::external(ftp::server_url(config), config.text("ftp.input.folder"))
    }

    fn run(&self, task: &Task) -> Result<()> {
        let folders = Folders::of(&task.config, "ftp.")?;
        file_reader::run(task, &mut Ftp::new(task), &folders, task.config.text("ftp.encode"))
    }
}
