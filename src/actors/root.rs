//! The root of the supervision tree. It makes the handles that actors share, starts each top-level actor with those
//! that it uses, and drains the actors at shutdown. No actor refers to the root.

use std::sync::Arc;

use tokio::sync::{Semaphore, watch};

use super::brokers::{Brokers, BrokersArgs};
use super::cluster::{Cluster, Membership, MembershipArgs};
use super::connectors::{Connectors, ConnectorsArgs};
use super::housekeeping::changelog_trimmer::{ChangelogTrimmer, ChangelogTrimmerArgs};
use super::housekeeping::dataset_cleaner::{DatasetCleaner, DatasetCleanerArgs};
use super::housekeeping::lineage_exporter::{LineageExporter, LineageExporterArgs};
use super::housekeeping::lineage_sweeper::{LineageSweeper, LineageSweeperArgs};
use super::housekeeping::logs::{Logs, LogsArgs};
use super::housekeeping::metrics::{Metrics, MetricsArgs};
use super::instance::run_directory::RunDirectory;
use super::instance::runtime::InstanceRuntime;
use super::programs::code_loader::CodeLoader;
use super::programs::node_agent::{NodeAgent, NodeAgentArgs};
use super::programs::scheduler::{Scheduler, SchedulerArgs};
use super::programs::{Programs, ProgramsArgs};
use super::queries::{DeclarationPlanner, Queries, QueriesArgs};
use super::registry::{Registry, RegistryArgs};
use super::streams::{Streams, StreamsArgs};
use super::supervision::{ActorHandle, Placement, Supervision, stop_all};
use super::views::{Views, ViewsArgs};
use crate::apps::context::program_log::LogBuffer;
use crate::apps::package::native::NativeApp;
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::histograms::Histograms;
use crate::model::incidents::Incidents;
use crate::model::meters::Meters;
use crate::model::settings::Settings;
use crate::storage::catalog::changelogs::ClientRetention;
use crate::storage::catalog::{namespaces, topics};
use crate::storage::engine::store::Store;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;
use crate::storage::{metadata, metric_series};

const UPGRADE_BATCH_RECORDS: usize = 200;

pub struct Root {
    pub settings: Arc<Settings>,
    pub database: Database,
    pub cluster: Cluster,
    pub clock: Clock,
    pub meters: Meters,
    pub histograms: Arc<Histograms>,
    /// Set once the server takes no more requests.
    pub stopping: watch::Sender<bool>,
    pub incidents: Incidents,
    pub log_buffer: Arc<LogBuffer>,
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
    pub views: ActorHandle,
    pub connectors: Connectors,
    pub brokers: Brokers,
    changelog_trimmer: ActorHandle,
    lineage_exporter: ActorHandle,
    lineage_sweeper: ActorHandle,
    /// `None` unless this node is in a cluster, as is `membership`.
    pub node_agent: Option<ActorHandle>,
    pub membership: Option<ActorHandle>,
}

impl Root {
    /// Registers the Rust applications, and resumes whatever was running.
    pub async fn start(
        settings: Arc<Settings>,
        store: Arc<dyn Store>,
        clock: Clock,
        native: Vec<NativeApp>,
    ) -> Result<Self> {
        let histograms = Arc::new(Histograms::new()?);
        let database =
            Database::new(store.clone(), histograms.commit_seconds.clone()).with_entities_max(settings.entities_max);
        let meters = Meters::default();
        metric_series::refresh(&mut database.read(), &meters)?;
        let cluster = Cluster::new(database.clone(), &settings);
        let log_buffer = LogBuffer::new(settings.log_lines_per_second_max, clock.clone(), meters.clone());
        let (stopping, incidents) = (watch::Sender::new(false), Incidents::default());
        let supervision = Supervision::new(settings.threads_max, settings.stall_limit()).with_store(store);
        let runtime = Arc::new(InstanceRuntime {
            database: database.clone(),
            clock: clock.clone(),
            settings: settings.clone(),
            meters: meters.clone(),
            incidents: incidents.clone(),
            log_buffer: log_buffer.clone(),
            cluster: cluster.clone(),
            runs: RunDirectory::new(
                database.clone(),
                cluster.clone(),
                stopping.subscribe(),
                settings.calls_waiting_max,
            ),
            stopping: stopping.subscribe(),
        });
        let planner =
            DeclarationPlanner { database: database.clone(), clock: clock.clone(), settings: settings.clone() };
        let code_loader = CodeLoader::register(&planner, native).await?;

        let (mut membership, mut node_agent) = (None, None);
        if cluster.is_enabled() {
            let args =
                MembershipArgs { database: database.clone(), cluster: cluster.clone(), settings: settings.clone() };
            membership = Some(supervision.start::<Membership>(Placement::SystemPool, args).await?.handle);
            let args = NodeAgentArgs {
                runtime: runtime.clone(),
                supervision: supervision.clone(),
                code_loader: code_loader.clone(),
                histograms: histograms.clone(),
            };
            node_agent = Some(supervision.start::<NodeAgent>(Placement::WithParent, args).await?.handle);
        }

        let args = MetricsArgs {
            database: database.clone(),
            clock: clock.clone(),
            meters: meters.clone(),
            histograms: histograms.clone(),
            cluster: cluster.clone(),
        };
        let metrics = Metrics::start(args, &supervision).await?;

        let args = LogsArgs {
            database: database.clone(),
            clock: clock.clone(),
            settings: settings.clone(),
            log_buffer: log_buffer.clone(),
        };
        let logs = Logs::start(args, cluster.clone(), &supervision).await?;

        let args = StreamsArgs {
            database: database.clone(),
            clock: clock.clone(),
            meters: meters.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
            supervision: supervision.clone(),
        };
        let streams = Streams::start(args, stopping.subscribe()).await?;

        let args = DatasetCleanerArgs { database: database.clone(), clock: clock.clone(), cluster: cluster.clone() };
        let dataset_cleaner = supervision.start::<DatasetCleaner>(Placement::SystemPool, args).await?.handle;

        let args = ChangelogTrimmerArgs {
            database: database.clone(),
            clock: clock.clone(),
            retention: ClientRetention::of(&settings),
            cluster: cluster.clone(),
        };
        let changelog_trimmer = supervision.start::<ChangelogTrimmer>(Placement::SystemPool, args).await?.handle;

        let args = ProgramsArgs {
            runtime,
            supervision: supervision.clone(),
            code_loader: code_loader.clone(),
            histograms: histograms.clone(),
            job_permits: Arc::new(Semaphore::new(settings.jobs_max)),
        };
        let programs = Programs::start(args).await?;

        let args = SchedulerArgs {
            database: database.clone(),
            clock: clock.clone(),
            log_buffer: log_buffer.clone(),
            cluster: cluster.clone(),
        };
        let scheduler = Scheduler::start(args, &supervision).await?;

        let args = ConnectorsArgs {
            database: database.clone(),
            clock: clock.clone(),
            meters: meters.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
            supervision: supervision.clone(),
        };
        let connectors = Connectors::start(args).await?;

        let args = BrokersArgs {
            database: database.clone(),
            clock: clock.clone(),
            meters: meters.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
            supervision: supervision.clone(),
        };
        let brokers = Brokers::start(args).await?;

        upgrade_metadata(&database).await;
        upgrade_topics(&database).await;
        let args = LineageExporterArgs {
            database: database.clone(),
            clock: clock.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
        };
        let lineage_exporter = supervision.start::<LineageExporter>(Placement::WithParent, args).await?.handle;

        let args = LineageSweeperArgs {
            database: database.clone(),
            clock: clock.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
        };
        let lineage_sweeper = supervision.start::<LineageSweeper>(Placement::WithParent, args).await?.handle;

        let args = QueriesArgs {
            database: database.clone(),
            clock: clock.clone(),
            meters: meters.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
            supervision: supervision.clone(),
        };
        let queries = Queries::start(args).await?;

        let args = ViewsArgs {
            database: database.clone(),
            clock: clock.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
            supervision: supervision.clone(),
        };
        let views = supervision.start::<Views>(Placement::SystemPool, args).await?.handle;

        let args = RegistryArgs {
            database: database.clone(),
            clock: clock.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
            supervision: supervision.clone(),
            stopping: stopping.subscribe(),
        };
        let registry = Registry::start(args).await?;

        Ok(Self {
            settings,
            database,
            cluster,
            clock,
            meters,
            histograms,
            stopping,
            incidents,
            log_buffer,
            supervision,
            streams,
            dataset_cleaner,
            code_loader,
            programs,
            scheduler,
            logs,
            metrics,
            registry,
            queries,
            views,
            connectors,
            brokers,
            changelog_trimmer,
            lineage_exporter,
            lineage_sweeper,
            node_agent,
            membership,
        })
    }

    /// Lets every instance finish its transaction. What was running stays recorded as running.
    pub async fn drain(&self) {
        stop_all([&self.changelog_trimmer, &self.lineage_exporter, &self.lineage_sweeper]).await;
        // Each actor stops before those that store what it does.
        let Self {
            connectors, queries, registry, scheduler, programs, streams, dataset_cleaner, logs, metrics, ..
        } = self;
        let working = [
            connectors.handle(),
            queries.handle(),
            registry.handle(),
            scheduler.handle(),
            programs.handle(),
            &self.views,
        ];
        let storing = [self.brokers.handle(), streams.handle(), dataset_cleaner, logs.handle(), metrics.handle()];
        for service in working.into_iter().chain(&self.node_agent).chain(storing).chain(&self.membership) {
            stop_all([service]).await;
        }
    }
}

/// Upgrades the metadata that an earlier version wrote. A failure is only logged, since the server must start even if
/// it can't write, and its next start tries again.
async fn upgrade_metadata(database: &Database) {
    if let Err(error) = upgrade_metadata_records(database).await {
        tracing::warn!("the metadata that an earlier version wrote has not been upgraded: {error}");
    }
}

/// A failure is only logged here too. A topic works without this, but its stream then has a single partition.
async fn upgrade_topics(database: &Database) {
    if let Err(error) = database.transact(topics::partition_earlier_logs).await {
        tracing::warn!("the topics that an earlier version created have not been partitioned: {error}");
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
