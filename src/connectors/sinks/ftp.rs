//! Writes rows as CSV or JSON Lines files to a folder of an FTP server.

use super::file_writer::{self, FileLayout, UTF8};
use crate::connectors::config::Config;
use crate::connectors::connector::{Connector, ConnectorKind};
use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::file_systems::ftp::{self, Ftp};
use crate::connectors::lineage::OtherSide;
use crate::connectors::task::Task;
use crate::model::error::Result;

const SETTINGS: &[Definition] = &[
    Definition::required("ftp.output.folder", ValueKind::Text, "The folder to write files to."),
    Definition::with_default(
        "ftp.needHeader",
        ValueKind::Boolean,
        "true",
        "Whether a CSV file begins with a header line.",
    ),
    Definition::with_default("ftp.encode", UTF8, "UTF-8", "Files are always written in UTF-8."),
];

pub struct FtpSink;

impl Connector for FtpSink {
    fn short_name(&self) -> &'static str {
        "ftp-sink"
    }

    fn ohara_name(&self) -> &'static str {
        "ftp.FtpSink"
    }

    fn kind(&self) -> ConnectorKind {
        ConnectorKind::Sink
    }

    fn settings(&self) -> &'static [&'static [Definition]] {
        &[ftp::SETTINGS, SETTINGS, file_writer::SETTINGS, file_writer::ROTATION_SETTINGS]
    }

    fn other_side(&self, config: &Config) -> OtherSide {
        OtherSide::external(ftp::server_url(config), config.text("ftp.output.folder"))
    }

    fn run(&self, task: &Task) -> Result<()> {
        let layout = FileLayout::Flat(task.config.text("ftp.output.folder"));
        file_writer::run(task, &mut Ftp::new(task), layout, task.config.is("ftp.needHeader", "true"))
    }
}
