//! The root of the supervision tree, and what all of its actors share.

use std::sync::Arc;

use tokio::sync::{Semaphore, watch};

use super::brokers::Brokers;
use super::cluster::{Cluster, Membership};
use super::connectors::Connectors;
use super::housekeeping::logs::Logs;
use super::housekeeping::metrics::Metrics;
use super::instance::run_state::Directory;
use super::programs::Programs;
use super::programs::node_agent::NodeAgent;
use super::programs::scheduler::Scheduler;
use super::queries::Queries;
use super::registry::{Rates, Registry};
use super::streams::Streams;
use super::supervision::{ActorHandle, Placement, Supervision};
use crate::apps::api::builder::NativeApp;
use crate::apps::context::program_log::LogBuffer;
use crate::control::accounts::Accounts;
pub use crate::control::applications::Applications;
use crate::control::datasets::Datasets;
use crate::control::metadata::Catalog;
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::histograms::Histograms;
use crate::model::incidents::Incidents;
use crate::model::meters::Meters;
use crate::model::settings::Settings;
use crate::storage::engine::store::Store;
use crate::storage::metric_series;
use crate::storage::txn::database::Database;

#[derive(Clone)]
pub struct Services {
    pub settings: Arc<Settings>,
    pub database: Database,
    pub cluster: Cluster,
    pub clock: Clock,
    pub meters: Meters,
    pub histograms: Arc<Histograms>,
    pub rates: Arc<Rates>,
    /// Set once the server takes no more requests.
    pub stopping: watch::Sender<bool>,
    pub incidents: Incidents,
    pub log_buffer: Arc<LogBuffer>,
    pub runs: Directory,
    /// A permit for each job that may hold a snapshot.
    pub job_permits: Arc<Semaphore>,
    pub supervision: Supervision,
}

pub struct Fabric {
    pub services: Services,
    pub streams: Streams,
    pub datasets: Datasets,
    pub applications: Applications,
    pub programs: Programs,
    pub scheduler: Scheduler,
    pub logs: Logs,
    pub metrics: Metrics,
    pub registry: Registry,
    pub queries: Queries,
    pub connectors: Connectors,
    pub brokers: Brokers,
    pub catalog: Catalog,
    pub accounts: Accounts,
    /// In a cluster.
    pub node_agent: Option<ActorHandle>,
    pub membership: Option<ActorHandle>,
}

impl Services {
    pub fn new(settings: Arc<Settings>, store: Arc<dyn Store>, clock: Clock) -> Result<Self> {
        let histograms = Arc::new(Histograms::new()?);
        let database =
            Database::new(store.clone(), histograms.commit_seconds.clone()).with_entities_max(settings.entities_max);
        let meters = Meters::default();
        metric_series::refresh(&mut database.read(), &meters)?;
        Ok(Self {
            cluster: Cluster::new(database.clone(), &settings),
            log_buffer: LogBuffer::new(settings.log_lines_per_second_max, clock.clone(), meters.clone()),
            rates: Arc::new(Rates::new(settings.registry_requests_max, settings.registry_window_ms)),
            stopping: watch::Sender::new(false),
            incidents: Incidents::default(),
            runs: Directory::default(),
            job_permits: Arc::new(Semaphore::new(settings.jobs_max)),
            supervision: Supervision::new(settings.threads_max, settings.stall_limit()).with_store(store),
            settings,
            database,
            clock,
            meters,
            histograms,
        })
    }
}

impl Fabric {
    /// Registers the Rust applications, and resumes whatever was running.
    pub async fn start(
        settings: Arc<Settings>,
        store: Arc<dyn Store>,
        clock: Clock,
        native: Vec<NativeApp>,
    ) -> Result<Self> {
        let services = Services::new(settings, store, clock)?;
        let applications = Applications::register(services.clone(), native).await?;
        let (mut membership, mut node_agent) = (None, None);
        if services.cluster.is_shared() {
            membership =
                Some(services.supervision.start::<Membership>(Placement::Aside, services.clone()).await?.handle);
            let args = (services.clone(), applications.clone());
            node_agent = Some(services.supervision.start::<NodeAgent>(Placement::Here, args).await?.handle);
        }
        Ok(Self {
            membership,
            node_agent,
            metrics: Metrics::start(services.clone()).await?,
            logs: Logs::start(services.clone()).await?,
            streams: Streams::start(services.clone()).await?,
            datasets: Datasets::start(services.clone()).await?,
            programs: Programs::start(services.clone(), applications.clone()).await?,
            scheduler: Scheduler::start(services.clone()).await?,
            connectors: Connectors::start(services.clone()).await?,
            brokers: Brokers::start(services.clone()).await?,
            catalog: Catalog::start(services.clone()).await?,
            queries: Queries::start(services.clone()).await?,
            registry: Registry::start(services.clone()).await?,
            accounts: Accounts::new(services.database.clone(), services.clock.clone()),
            applications,
            services,
        })
    }

    /// Lets every instance finish its transaction. What was running stays recorded as running.
    pub async fn drain(&self) {
        super::supervision::stop_all(self.catalog.handles()).await;
        // Each goes before those that store what it does.
        let Self { connectors, queries, registry, scheduler, programs, streams, datasets, logs, metrics, .. } = self;
        let working = [connectors.handle(), queries.handle(), registry.handle(), scheduler.handle(), programs.handle()];
        let storing = [self.brokers.handle(), streams.handle(), datasets.handle(), logs.handle(), metrics.handle()];
        for service in working.into_iter().chain(&self.node_agent).chain(storing).chain(&self.membership) {
            super::supervision::stop_all([service]).await;
        }
    }
}
