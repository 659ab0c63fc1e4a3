//! Reads the CSV and JSON Lines files that arrive in a local folder.

use super::batch;
use super::file_reader::{self, Folders};
use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::file_systems::local::Local;
use crate::connectors::formats::csv_settings;
use crate::connectors::lineage::OtherSide;
use crate::connectors::task::Task;
use crate::model::error::Result;
use crate::model::settings::Settings;

const SETTINGS: &[Definition] = &[
    Definition::required("input.folder", ValueKind::Path, "The folder to read files from."),
    Definition::required("error.folder", ValueKind::Path, "A rejected file is moved to this folder."),
    Definition::optional(
        "completed.folder",
        ValueKind::Path,
        "A file is moved to this folder once it has been read. If no folder is set, the file is deleted.",
    ),
    Definition::with_default(
        "file.encoding",
        ValueKind::Encoding,
        "UTF-8",
        "The encoding of files that are not recognized as UTF-8 or UTF-16.",
    ),
];

pub struct FolderSource;

impl Connector for FolderSource {
    fn short_name(&self) -> &'static str {
        "folder-source"
    }

    fn ohara_name(&self) -> &'static str {
        "folder.FolderSource"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Source
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[SETTINGS, file_reader::SETTINGS, csv_settings::SETTINGS, batch::SETTINGS]
    }

    fn check(&self, config: &Config, _: &Settings) -> Result<()> {
        Folders::of(config, "").map(drop)
    }

    fn other_side(&self, config: &Config) -> OtherSide {
        OtherSide::external("file", config.text("input.folder"))
    }

    fn run(&self, task: &Task) -> Result<()> {
        let folders = Folders::of(&task.config, "")?;
        file_reader::run(task, &mut Local(task), &folders, task.config.text("file.encoding"))
    }
}
