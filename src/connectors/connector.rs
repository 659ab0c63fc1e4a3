//! The trait that each class of connector implements, in a file or folder of its own under `sources` or `sinks`.

use super::config::{Config, NOTATION_SETTINGS};
use super::definition::Definition;
use super::lineage::OtherSide;
use super::task::Task;
use crate::model::error::Result;
use crate::model::settings::Settings;

const OHARA_PACKAGE: &str = "com.island.ohara.connector.";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ConnectorKind {
    /// Brings rows into topics.
    Source,
    /// Takes rows out of topics.
    Sink,
}

/// A class of connector. An implementor is a unit struct that is listed in [`CLASSES`](super::classes::CLASSES); the
/// state of a running task lives within [`run`](Self::run).
pub trait Connector: Sync {
    /// The name that the manual and the console use, like `ftp-source`.
    fn short_name(&self) -> &'static str;

    /// The name within Ohara's Java package, like `ftp.FtpSource`. Its last word is accepted as an alias.
    fn ohara_name(&self) -> &'static str;

    fn kind(&self) -> ConnectorKind;

    /// The class's own settings and the shared groups that it takes, in the order in which they are shown. A saved
    /// connection must come before the settings that it supplies.
    fn settings(&self) -> &'static [&'static [Definition]];

    /// False for a class that runs one task, however many are asked for.
    fn is_parallel(&self) -> bool {
        true
    }

    /// Whether the setting `columns` is required.
    fn needs_columns(&self) -> bool {
        false
    }

    /// Checks what the definitions can't express, such as a rule between two settings. It runs within a transaction
    /// when the connector is started, so it must not contact the other side.
    fn check(&self, _config: &Config, _server: &Settings) -> Result<()> {
        Ok(())
    }

    /// What the connector reads or writes besides its topics, as lineage names it.
    fn other_side(&self, config: &Config) -> OtherSide;

    /// Runs one task on the calling thread, until the task is stopped or fails. After an error of the kind
    /// `Unavailable` it is called again; an error such as `Invalid` fails the connector.
    fn run(&self, task: &Task) -> Result<()>;
}

impl dyn Connector {
    pub fn is_source(&self) -> bool {
        self.kind() == ConnectorKind::Source
    }

    pub fn full_name(&self) -> String {
        format!("{OHARA_PACKAGE}{}", self.ohara_name())
    }

    /// Whether `name` is the class's short name, its full name, or the last word of the full name.
    pub(super) fn has_name(&self, name: &str) -> bool {
        name == self.short_name() || name == self.full_name() || self.ohara_name().rsplit('.').next() == Some(name)
    }

    /// The class's [`settings`](Connector::settings), and then those for numbers and dates that every class has.
    pub fn definitions(&self) -> impl Iterator<Item = &'static Definition> + use<> {
        self.settings().iter().copied().flatten().chain(NOTATION_SETTINGS)
    }
}
