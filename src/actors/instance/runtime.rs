//! The parts of the server that every instance of user code works with.

use std::sync::Arc;

use tokio::sync::watch;

use super::run_directory::RunDirectory;
use crate::actors::cluster::Cluster;
use crate::apps::context::program_log::LogBuffer;
use crate::model::clock::Clock;
use crate::model::incidents::Incidents;
use crate::model::meters::Meters;
use crate::model::settings::Settings;
use crate::storage::txn::database::Database;

pub struct InstanceRuntime {
    pub database: Database,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    pub meters: Meters,
    pub incidents: Incidents,
    pub log_buffer: Arc<LogBuffer>,
    /// Carries an instance's calls to services on other nodes.
    pub cluster: Cluster,
    /// Takes an instance's calls to services on this node.
    pub runs: RunDirectory,
    /// True once the server takes no more requests.
    pub stopping: watch::Receiver<bool>,
}
