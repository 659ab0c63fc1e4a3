//! Tells DataFusion how many rows the tables of a join have, so that it keeps the smaller side in memory.
//!
//! The store keeps no count of rows. So the scans are counted side by side, a page without columns at a time, until
//! only the largest has rows left. That reads less than the join itself does.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties, StatisticsArgs,
};
use futures_util::StreamExt;
use parking_lot::Mutex;

/// A scan that was not counted to its end is taken to have this many times the rows that were seen.
const UNCOUNTED_FACTOR: usize = 64;

/// The counts for one plan. A session has this as an extension if its query joins.
#[derive(Default)]
pub struct RowCounts {
    counters: tokio::sync::Mutex<Vec<Counter>>,
    /// The estimated rows of each scan, in the order of `counters`.
    estimates: Mutex<Vec<usize>>,
}

struct Counter {
    rows: usize,
    rows_max: usize,
    /// The rows that are still to be counted, or `None` once the count is complete.
    rest: Option<SendableRecordBatchStream>,
}

impl RowCounts {
    /// Gives `scan` statistics. `keys` has a row for each of its rows.
    pub async fn add(
        self: Arc<Self>,
        scan: Arc<dyn ExecutionPlan>,
        keys: SendableRecordBatchStream,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut counters = self.counters.lock().await;
        counters.push(Counter { rows: 0, rows_max: scan.fetch().unwrap_or(usize::MAX), rest: Some(keys) });
        while let Some(index) = next_to_count(&counters) {
            let counter = &mut counters[index];
            let Some(rest) = &mut counter.rest else { break };
            let page = rest.next().await.transpose()?;
            counter.rows += page.as_ref().map_or(0, |page| page.num_rows());
            counter.rest.take_if(|_| page.is_none() || counter.rows >= counter.rows_max);
        }
        let estimate = |counter: &Counter| counter.rows * if counter.rest.is_some() { UNCOUNTED_FACTOR } else { 1 };
        *self.estimates.lock() = counters.iter().map(estimate).collect();
        Ok(Arc::new(CountedScan { scan, index: counters.len() - 1, counts: self.clone() }))
    }
}

/// The scan that is furthest behind, unless it is the only one left and is clearly the largest.
fn next_to_count(counters: &[Counter]) -> Option<usize> {
    /// Below this a table is counted whole, since the other side may be no table.
    const ROWS_MIN: usize = 10_000;
    let open = || counters.iter().enumerate().filter(|(_, counter)| counter.rest.is_some());
    let (index, behind) = open().min_by_key(|(_, counter)| counter.rows)?;
    let ended = counters.iter().filter(|counter| counter.rest.is_none());
    let largest_ended = ended.map(|counter| counter.rows).fold(ROWS_MIN, usize::max);
    (open().count() > 1 || behind.rows <= largest_ended).then_some(index)
}

struct CountedScan {
    scan: Arc<dyn ExecutionPlan>,
    index: usize,
    counts: Arc<RowCounts>,
}

impl fmt::Debug for CountedScan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.scan.fmt(f)
    }
}

impl DisplayAs for CountedScan {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.scan.fmt_as(format, f)
    }
}

impl ExecutionPlan for CountedScan {
    fn name(&self) -> &str {
        self.scan.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.scan.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.scan.apply_expressions(visit)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.scan.execute(partition, context)
    }

    /// No statistic is marked as exact, so that DataFusion answers no query from them.
    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let estimates = self.counts.estimates.lock();
        let rows = estimates[self.index];
        let mut statistics = Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(rows));
        // DataFusion would take a join to be as small as its smaller side, and keep it in memory for the next join. The
        // rows of the largest table usually each find a match, which few distinct values express.
        if estimates.len() > 2 && estimates.iter().all(|other| *other <= rows) {
            let distinct = Precision::Inexact(estimates.iter().copied().fold(rows, usize::min).max(1));
            statistics.column_statistics.iter_mut().for_each(|column| column.distinct_count = distinct);
        }
        Ok(Arc::new(statistics))
    }
}
