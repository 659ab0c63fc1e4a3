//! Writes rows as CSV or JSON Lines files to a local folder.

use super::file_writer::{self, FileLayout};
use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::file_systems::local::Local;
use crate::connectors::lineage::OtherSide;
use crate::connectors::task::Task;
use crate::model::error::Result;

const SETTINGS: &[Definition] = &[
    Definition::required("output.folder", ValueKind::Path, "The folder to write files to."),
    Definition::with_default("csv.header", ValueKind::Boolean, "true", "Whether a CSV file begins with a header line."),
];

pub struct FolderSink;

impl Connector for FolderSink {
    fn short_name(&self) -> &'static str {
        "folder-sink"
    }

    fn ohara_name(&self) -> &'static str {
        "folder.FolderSink"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Sink
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[SETTINGS, file_writer::SETTINGS, file_writer::ROTATION_SETTINGS]
    }

    fn other_side(&self, config: &Config) -> OtherSide {
        OtherSide::external("file", config.text("output.folder"))
    }

    fn run(&self, task: &Task) -> Result<()> {
        let layout = FileLayout::Flat(task.config.text("output.folder"));
        file_writer::run(task, &mut Local(task), layout, task.config.is("csv.header", "true"))
    }
}
