//! The actor that keeps lineage within its limits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::actors::cluster::Cluster;
use crate::actors::off_thread;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::clock::Clock;
use crate::model::settings::Settings;
use crate::storage::lineage::sweep::{self, StaleRecord};
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

const REMOVALS_PER_COMMIT: usize = 200;
/// The next scan follows once a run has begun or ended, but only after a rest this many times as long as the last scan
/// took beyond `QUICK_SCAN`.
const REST_FACTOR: u32 = 500;
const QUICK_SCAN: Duration = Duration::from_millis(50);
const REST_MIN: Duration = Duration::from_secs(1);
const PAUSE_MAX: Duration = Duration::from_secs(86_400);

#[derive(Clone)]
pub struct LineageSweeperArgs {
    pub database: Database,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
}

pub struct LineageSweeper {
    args: LineageSweeperArgs,
    stale: Vec<StaleRecord>,
    next_scan: Option<Wake>,
}

impl Actor for LineageSweeper {
    const ROLE: &str = "lineage sweeper";
    type Args = LineageSweeperArgs;

    async fn start(args: LineageSweeperArgs) -> Result<Self, Exit> {
        Ok(Self { args, stale: Vec::new(), next_scan: None })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        if let Some(wake) = self.args.cluster.stand_by(Self::ROLE)? {
            return Ok(wake);
        }
        let LineageSweeperArgs { database, settings, clock, .. } = &self.args;
        if self.next_scan.is_none() {
            let (changed, began) = (database.watch(&keys::all_lineage_runs()), Instant::now());
            let (snapshot, runs_max) = (database.store().frozen_snapshot(), settings.lineage_runs_max);
            let oldest_ms = clock.now_ms().saturating_sub(settings.lineage_retention_ms);
            self.stale = off_thread(move || sweep::find(&*snapshot, runs_max, oldest_ms)).await?;
            let (rest, mut changed) =
                ((began.elapsed().saturating_sub(QUICK_SCAN) * REST_FACTOR).max(REST_MIN), changed);
            self.next_scan = Some(Wake::on(async move {
                tokio::time::sleep(rest).await;
                let _ = tokio::time::timeout(PAUSE_MAX, changed.changed()).await;
            }));
        }
        let part: Vec<_> = self.stale.drain(..self.stale.len().min(REMOVALS_PER_COMMIT)).collect();
        database.transact(|txn| part.iter().try_for_each(|stale| sweep::remove(txn, stale))).await?;
        Ok(self.next_scan.take_if(|_| self.stale.is_empty()).unwrap_or_else(Wake::soon))
    }
}
