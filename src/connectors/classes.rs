//! The list of connector classes, and the way from a stored connector to its class, its checked settings and its task.

use tokio::sync::watch;

use super::config::Config;
use super::connector::Connector;
use super::lineage::Lineage;
use super::stored_settings::{StoredSettings, class_name};
use super::task::{Task, TaskArgs};
use super::{sinks, sources};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::settings::Settings;
use crate::storage::records::connectors::ConnectorRecord;
use crate::storage::txn::Txn;

/// Every class, in the order in which `/v0/workers` and the manual show them.
pub static CLASSES: &[&dyn Connector] = &[
    &sources::ftp::FtpSource,
    &sinks::ftp::FtpSink,
    &sources::folder::FolderSource,
    &sinks::folder::FolderSink,
    &sinks::hdfs::HdfsSink,
    &sources::jdbc::JdbcSource,
    &sinks::jdbc::JdbcSink,
    &sources::perf::PerfSource,
    &sinks::webhook::WebhookSink,
    &sinks::dataset::DatasetSink,
];

/// The class that the settings name. It is `None` if they name none or an unknown one, as a stopped connector's may.
pub fn of(settings: &StoredSettings) -> Option<&'static dyn Connector> {
    let name = class_name(settings)?;
    CLASSES.iter().copied().find(|class| class.has_name(name))
}

/// A connector's class and its checked settings. Fails if the settings are not fit to run.
pub fn configure(
    txn: &mut Txn,
    connector: &ConnectorRecord,
    server: &Settings,
) -> Result<(&'static dyn Connector, Config)> {
    let name = class_name(&connector.settings).ok_or_else(|| Error::invalid("connector.class is missing"))?;
    let class = of(&connector.settings).ok_or_else(|| {
        Error::invalid(format!(
            "there is no connector class {}; there are {}",
            quoted(name),
            listed(CLASSES.iter().map(|class| class.short_name()))
        ))
    })?;
    let definitions: Vec<_> = class.definitions().collect();
    let config = Config::load(txn, connector, class.short_name(), &definitions, server)?;
    if class.needs_columns() && config.columns.0.is_empty() {
        return Err(Error::invalid("columns is missing"));
    }
    class.check(&config, server).map(|()| (class, config))
}

/// Runs one incarnation of a task on the calling thread. It returns `Ok` only once the sender of `alive` is dropped.
pub fn run_task(args: TaskArgs, alive: watch::Receiver<()>) -> Result<()> {
    let (class, config) = configure(&mut args.database.read(), &args.connector, &args.server)?;
    let lineage = Lineage { is_source: class.is_source(), other_side: class.other_side(&config) };
    let task = Task::new(args, config, lineage, alive)?;
    let outcome = task.fence_predecessors().and_then(|()| class.run(&task));
    outcome.or_else(|error| if task.is_stopped() { Ok(()) } else { Err(error) })
}
