//! The root of the supervision tree, and what all of its actors share.

use std::sync::Arc;

use tokio::sync::{Semaphore, watch};

use super::brokers::Brokers;
use super::cluster::{Cluster, Membership};
use super::connectors::Connectors;
use super::housekeeping::dataset_cleaner::DatasetCleaner;
use super::housekeeping::lineage_exporter::Exporter;
use super::housekeeping::lineage_sweeper::Sweeper;
use super::housekeeping::logs::Logs;
use super::housekeeping::metrics::Metrics;
use super::instance::run_state::Directory;
use super::programs::Programs;
use super::programs::code_loader::CodeLoader;
use super::programs::node_agent::NodeAgent;
use super::programs::scheduler::Scheduler;
use super::queries::Queries;
use super::registry::{Rates, Registry};
use super::streams::Streams;
use super::supervision::{ActorHandle, Placement, Supervision};
use crate::apps::context::program_log::LogBuffer;
use crate::apps::package::native::NativeApp;
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::histograms::Histograms;
use crate::model::incidents::Incidents;
use crate::model::meters::Meters;
use crate::model::settings::Settings;
use crate::storage::catalog::namespaces;
use crate::storage::engine::store::Store;
use crate::storage::metadata;
use crate::storage::metric_series;
use crate::storage::txn::Txn;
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

const UPGRADE_BATCH_RECORDS: usize = 200;

pub struct Root {
    pub services: Services,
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
    pub supervision: Supervision,
    pub streams: Streams,
    pub dataset_cleaner: ActorHandle,
    pub code_loader: CodeLoader,
    pub programs: Programs,
    pub scheduler: Scheduler,
    pub logs: Logs,
    pub metrics: Metrics,
    pub registry: Registry,
    pub queries: Queries,
    pub connectors: Connectors,
    pub brokers: Brokers,
    lineage_exporter: ActorHandle,
    lineage_sweeper: ActorHandle,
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

impl Root {
    /// Registers the Rust applications, and resumes whatever was running.
    pub async fn start(
        settings: Arc<Settings>,
        store: Arc<dyn Store>,
        clock: Clock,
        native: Vec<NativeApp>,
    ) -> Result<Self> {
        let services = Services::new(settings, store, clock)?;
        let code_loader = CodeLoader::register(&services.database, &services.clock, native).await?;
        let (mut membership, mut node_agent) = (None, None);
        if services.cluster.is_shared() {
            membership =
                Some(services.supervision.start::<Membership>(Placement::Aside, services.clone()).await?.handle);
            let args = (services.clone(), code_loader.clone());
            node_agent = Some(services.supervision.start::<NodeAgent>(Placement::Here, args).await?.handle);
        }
        Ok(Self {
            membership,
            node_agent,
            metrics: Metrics::start(services.clone()).await?,
            logs: Logs::start(services.clone()).await?,
            streams: Streams::start(services.clone()).await?,
            dataset_cleaner: services
                .supervision
                .start::<DatasetCleaner>(Placement::Aside, services.clone())
                .await?
                .handle,
            programs: Programs::start(services.clone(), code_loader.clone()).await?,
            scheduler: Scheduler::start(services.clone()).await?,
            connectors: Connectors::start(services.clone()).await?,
            brokers: Brokers::start(services.clone()).await?,
            lineage_exporter: {
                upgrade_metadata(&services.database).await;
                services.supervision.start::<Exporter>(Placement::Here, services.clone()).await?.handle
            },
            lineage_sweeper: services.supervision.start::<Sweeper>(Placement::Here, services.clone()).await?.handle,
            queries: Queries::start(services.clone()).await?,
            registry: Registry::start(services.clone()).await?,
            settings: services.settings.clone(),
            database: services.database.clone(),
            cluster: services.cluster.clone(),
            clock: services.clock.clone(),
            meters: services.meters.clone(),
            histograms: services.histograms.clone(),
            rates: services.rates.clone(),
            stopping: services.stopping.clone(),
            incidents: services.incidents.clone(),
            log_buffer: services.log_buffer.clone(),
            runs: services.runs.clone(),
            supervision: services.supervision.clone(),
            code_loader,
            services,
        })
    }

    /// Lets every instance finish its transaction. What was running stays recorded as running.
    pub async fn drain(&self) {
        super::supervision::stop_all([&self.lineage_exporter, &self.lineage_sweeper]).await;
        // Each goes before those that store what it does.
        let Self {
            connectors, queries, registry, scheduler, programs, streams, dataset_cleaner, logs, metrics, ..
        } = self;
        let working = [connectors.handle(), queries.handle(), registry.handle(), scheduler.handle(), programs.handle()];
        let storing = [self.brokers.handle(), streams.handle(), dataset_cleaner, logs.handle(), metrics.handle()];
        for service in working.into_iter().chain(&self.node_agent).chain(storing).chain(&self.membership) {
            super::supervision::stop_all([service]).await;
        }
    }
}

/// The server must start even if it can't write, and its next start tries again.
async fn upgrade_metadata(database: &Database) {
    if let Err(error) = upgrade_metadata_records(database).await {
        tracing::warn!("the metadata that an earlier version wrote has not been upgraded: {error}");
    }
}

async fn upgrade_metadata_records(database: &Database) -> Result<()> {
    let outdated = {
        let mut txn = database.read();
        let namespaces = namespaces::list(&mut txn)?;
        metadata::upgrade::outdated(&txn, &namespaces)?
    };
    for batch in outdated.chunks(UPGRADE_BATCH_RECORDS) {
        let upgrade = |txn: &mut Txn| {
            txn.use_reserve();
            batch.iter().try_for_each(|entity| metadata::upgrade::upgrade(txn, entity))
        };
        database.transact(upgrade).await?;
    }
    Ok(())
}
