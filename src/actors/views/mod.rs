//! The Views actor, which keeps an actor for each running version of a materialized view that belongs to this node.

mod view;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::select_all;
use tokio::sync::Semaphore;

use self::view::{View, ViewArgs};
use super::cluster::{Cluster, ShardKey};
use super::supervision::{Actor, Child, Exit, Placement, Supervision, Wake, stop_all};
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::names::Namespace;
use crate::model::settings::Settings;
use crate::sql::views::flush::Flush;
use crate::sql::views::keeps_ticks;
use crate::sql::views::maintainer::StepLimits;
use crate::sql::worker_evaluator::WorkerEvaluator;
use crate::storage::catalog::materialized_views;
use crate::storage::records::keys;
use crate::storage::records::materialized_views::ViewId;
use crate::storage::txn::database::Database;

const STEP_THREADS_MAX: usize = 16;
/// Rows that age out one by one would otherwise cost a commit each.
const TIMER_PAUSE_US: i64 = 100_000;
const WORKER_IDLE_MAX: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct ViewsArgs {
    pub database: Database,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
    pub supervision: Supervision,
}

pub struct Views {
    args: ViewsArgs,
    evaluator: Arc<WorkerEvaluator>,
    limits: StepLimits,
    large_steps: Arc<Semaphore>,
    children: HashMap<ViewId, (Child<View>, ViewArgs)>,
}

impl Actor for Views {
    const ROLE: &str = "views";
    type Args = ViewsArgs;

    async fn start(args: ViewsArgs) -> Result<Self, Exit> {
        let (settings, cores) = (&args.settings, std::thread::available_parallelism().map_or(1, usize::from));
        let limits = StepLimits {
            memory_bytes_max: settings.view_memory_bytes_max,
            join_rows_max: settings.view_join_rows_max,
            threads: cores.min(STEP_THREADS_MAX),
            time_max: settings.stall_limit() / 2,
            timer_pause_us: if args.clock.manual_clock().is_some() { 0 } else { TIMER_PAUSE_US },
        };
        let evaluator = Arc::new(WorkerEvaluator::new(
            settings.view_memory_bytes_max,
            Duration::from_millis(settings.call_timeout_ms),
        ));
        let large_steps = Arc::new(Semaphore::new(cores.clamp(2, 4)));
        Ok(Self { args, evaluator, limits, large_steps, children: HashMap::new() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let ViewsArgs { database, clock, cluster, .. } = &self.args;
        let changes = [database.watch(&keys::all_materialized_views()), cluster.changes()];
        for (_, (child, ViewArgs { name, id, .. })) in
            self.children.extract_if(|_, (child, _)| child.handle.failure().is_some())
        {
            let Some(cause) = child.handle.failure().filter(|cause| !cause.is_outage()) else { continue };
            let report =
                |txn: &mut _| materialized_views::report_error(txn, &name, id, &cause.message, false, clock.now_ms());
            database.transact(report).await?;
        }
        self.reconcile()?;
        self.evaluator.end_idle_workers(if self.children.is_empty() { Duration::ZERO } else { WORKER_IDLE_MAX });
        let ended = self.children.values().map(|(child, _)| Wake::on(child.handle.ended()));
        let pause = (!self.children.is_empty()).then(|| Wake::after(WORKER_IDLE_MAX));
        Ok(Wake::first_of(changes.iter().map(Wake::on_change).chain(ended).chain(pause)))
    }

    async fn stop(&mut self) {
        stop_all(self.children.values().map(|(child, _)| &child.handle)).await;
    }
}

impl Views {
    fn reconcile(&mut self) -> Result<()> {
        let ViewsArgs { database, clock, cluster, supervision, .. } = &self.args;
        let (mut txn, mut earlier) = (database.read(), std::mem::take(&mut self.children));
        let all = txn.load_all(&keys::all_materialized_views())?;
        for views in all.chunk_by(|a, b| a.name.namespace == b.name.namespace) {
            let ticking = keeps_ticks(views);
            for (view, version) in views.iter().flat_map(|view| view.versions().map(move |version| (view, version))) {
                let shard_key = ShardKey::named(keys::materialized_view(&view.name).bytes());
                if view.running(version.id).is_none() || !cluster.owns_in(&mut txn, &shard_key)? {
                    continue;
                }
                let child = earlier.remove(&version.id).unwrap_or_else(|| {
                    let args = ViewArgs {
                        database: database.clone(),
                        clock: clock.clone(),
                        evaluator: self.evaluator.clone(),
                        limits: self.limits,
                        large_steps: self.large_steps.clone(),
                        name: view.name.clone(),
                        id: version.id,
                        inputs: version.inputs.iter().map(|input| input.log).collect(),
                        keeps_ticks: Arc::default(),
                    };
                    let name = format!("the materialized view {}", view.name.name);
                    (supervision.spawn(name, Placement::UserPool, args.clone()), args)
                });
                child.1.keeps_ticks.store(ticking.contains(&view.name.name), Ordering::Relaxed);
                self.children.insert(version.id, child);
            }
        }
        Ok(())
    }
}

/// Returns once every running view of the namespace has all that was committed before the call.
pub async fn flush(database: &Database, clock: &Clock, namespace: &Namespace) -> Result<()> {
    let mut flush = Flush::new(namespace.clone(), clock.now_ms());
    loop {
        let mut changes = [
            database.watch(&keys::all_view_progress()),
            database.watch(&keys::all_materialized_views()),
            database.watch(&keys::all_datasets()),
        ];
        if flush.is_done(&mut database.read())? {
            return Ok(());
        }
        let _ = select_all(changes.iter_mut().map(|changes| Box::pin(changes.changed()))).await;
    }
}
