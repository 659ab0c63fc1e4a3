//! The Metrics actor, which stores the changes of the meters as one point each second, and the handle that answers
//! queries: totals from the meters, and series from the store.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::actors::cluster::Cluster;
use crate::actors::supervision::concurrency_limit::ConcurrencyLimit;
use crate::actors::supervision::{Actor, ActorHandle, Child, Exit, Placement, Supervision, Wake};
use crate::model::clock::Clock;
use crate::model::error::Result;
use crate::model::histograms::Histograms;
use crate::model::meters::{BUSY_MICROS, COMPLETION, Meters, MetricScope, SeriesSelector};
use crate::storage::metric_series;
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

const SECONDS_PER_HOUR: u64 = 3600;

#[derive(Clone)]
pub struct MetricsArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub histograms: Arc<Histograms>,
    pub cluster: Cluster,
}

struct MetricsActor {
    args: MetricsArgs,
    /// The second in which changes were last stored. The changes since then belong to it.
    second: u64,
    /// The last hour in which nothing was left to roll up.
    rolled_up: u64,
    /// In a cluster, signals that any node has stored series.
    stored: Option<watch::Receiver<()>>,
}

impl Actor for MetricsActor {
    const ROLE: &str = "metrics";
    type Args = MetricsArgs;

    async fn start(args: MetricsArgs) -> Result<Self, Exit> {
        let mut stored = args.cluster.is_enabled().then(|| args.database.watch(&keys::all_series()));
        stored.iter_mut().for_each(watch::Receiver::mark_changed);
        Ok(Self { stored, second: args.clock.now_ms() / 1000, rolled_up: 0, args })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        self.store_changes().await?;
        let MetricsArgs { database, clock, histograms, .. } = &self.args;
        histograms.run_upkeep();
        let hour = self.second / SECONDS_PER_HOUR;
        if self.rolled_up != hour && !database.transact(|txn| metric_series::expire(txn, self.second)).await? {
            self.rolled_up = hour;
        }
        let left_ms = (self.second + 1).saturating_mul(1000).saturating_sub(clock.now_ms());
        Ok(Wake::after(Duration::from_millis(left_ms.min(1000))))
    }

    async fn stop(&mut self) {
        if let Err(error) = self.store_changes().await {
            tracing::warn!("the last metrics were not stored: {error}");
        }
    }
}

impl MetricsActor {
    async fn store_changes(&mut self) -> Result<()> {
        let MetricsArgs { database, clock, meters, .. } = &self.args;
        let (second, changes) = (std::mem::replace(&mut self.second, clock.now_ms() / 1000), meters.take_changes());
        if let Err(error) = database.transact(|txn| metric_series::record(txn, second, &changes)).await {
            meters.restore_changes(changes);
            return Err(error);
        }
        if let Some(stored) = self.stored.as_mut().filter(|stored| stored.has_changed().unwrap_or(false)) {
            stored.mark_unchanged();
            metric_series::refresh(&mut database.read(), meters)?;
        }
        Ok(())
    }
}

/// `count` points of `step` seconds each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SeriesSpan {
    pub start: u64,
    pub step: u64,
    pub count: usize,
}

pub struct Metrics {
    database: Database,
    clock: Clock,
    meters: Meters,
    cluster: Cluster,
    actor: Child<MetricsActor>,
    pub workers: ConcurrencyLimit,
}

impl Metrics {
    pub async fn start(args: MetricsArgs, supervision: &Supervision) -> Result<Self> {
        let MetricsArgs { database, clock, meters, cluster, .. } = args.clone();
        let actor = supervision.start(Placement::SystemPool, args).await?;
        Ok(Self { workers: ConcurrencyLimit::load(&database, "metrics", 1)?, database, clock, meters, cluster, actor })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    /// The sum of the chosen counters' totals and gauges' values. A percentage is averaged instead.
    pub fn total(&self, selector: &SeriesSelector) -> i64 {
        let series = self.meters.select(selector);
        let sum = series.iter().fold(0i64, |sum, series| sum.saturating_add(series.value));
        if is_system(selector, COMPLETION) { sum / series.len().max(1) as i64 } else { sum }
    }

    /// Stores what has happened so far in this second, so that a series shows it.
    pub async fn flush(&self) {
        if let Err(error) = self.actor.ask(async |actor| actor.store_changes().await).await {
            tracing::debug!("a series is read without its latest point: {error}");
        }
    }

    /// In a cluster, brings this node's meters and the stored series up to date with what every node has counted.
    pub async fn gather(&self) {
        if self.cluster.is_enabled() {
            self.cluster.flush_others().await;
            self.flush().await;
        }
    }

    /// One value for each point of the span. Where old points have been rolled up into a coarser interval, that
    /// interval's sum is at its first point. Busy time is given as a percentage.
    pub async fn series(&self, selector: SeriesSelector, span: SeriesSpan) -> Result<Vec<i64>> {
        let (database, clock, meters) = (self.database.clone(), self.clock.clone(), self.meters.clone());
        let read = self.workers.run(move || {
            let chosen = meters.select(&selector);
            let ids: HashSet<u64> = chosen.iter().map(|series| series.id).collect();
            let (mut points, count) = (vec![0; span.count], chosen.len().max(1) as i64);
            let is_busy = is_system(&selector, BUSY_MICROS);
            let seconds = span.start..span.start + span.step * span.count as u64;
            metric_series::read(
                &*database.store().frozen_snapshot(),
                &ids,
                seconds,
                span.step,
                clock.now_ms() / 1000,
                |interval| {
                    points[((interval.start - span.start) / span.step) as usize] = match interval.sum {
                        micros if is_busy => {
                            micros.unsigned_abs().div_ceil(10_000 * interval.length * count as u64) as i64
                        }
                        sum if is_system(&selector, COMPLETION) => sum / count,
                        sum => sum,
                    };
                },
            )?;
            if is_busy {
                spread_back(&mut points);
            }
            Ok(points)
        });
        read.await
    }
}

fn is_system(selector: &SeriesSelector, name: &str) -> bool {
    selector.scope == MetricScope::System && selector.name == name
}

/// Work is counted when it ends, so what a point has beyond 100 percent was done during those before it.
fn spread_back(percents: &mut [i64]) {
    let mut excess = 0;
    for percent in percents.iter_mut().rev() {
        (*percent, excess) = ((*percent + excess).min(100), (*percent + excess - 100).max(0));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_long_call_makes_each_of_its_seconds_busy() {
        let mut percents = [0, 10, 0, 0, 350, 0, 40];
        super::spread_back(&mut percents);
        assert_eq!(percents, [0, 60, 100, 100, 100, 0, 40]);
    }
}
