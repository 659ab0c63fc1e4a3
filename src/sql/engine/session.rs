//! How DataFusion is set up for one query: its memory, its disk, and the functions that we add or replace.

use std::sync::Arc;

use chrono::DateTime;
use datafusion::error::Result;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder, TempFileFactory};
use datafusion::functions_aggregate::bool_and_or::bool_and_udaf;
use datafusion::functions_aggregate::variance::var_samp_udaf;
use datafusion::prelude::SessionConfig;

use super::errors::NESTING_MAX;
use super::lateral_unnest::LateralUnnest;
use super::memory::SplitPool;
use super::types::syntax::Types;
use super::types::{intervals, text_types};
use super::{arithmetic, json_path, naming, set_operations, sums, time_relations};
use crate::sql::worker_protocol::QuerySpec;

const FRUGAL_BATCH_ROWS: usize = 256;
/// How many spill files one merge reads. Without a limit the first merge takes all the memory that is left, and another
/// finds none.
const MERGED_FILES_MAX: usize = 8;
const FRUGAL_MERGED_FILES_MAX: usize = 4;

/// How a query is run.
#[derive(Clone, Copy, PartialEq)]
pub enum Strategy {
    Fast,
    /// For a query that has run out of memory: joins sort their sides, which can spill, and batches are small.
    Frugal,
}

pub fn new(
    query: &QuerySpec,
    partitions: usize,
    spill: Option<Arc<dyn TempFileFactory>>,
    strategy: Strategy,
) -> Result<SessionState> {
    let mut config = SessionConfig::new()
        .with_target_partitions(partitions)
        .with_default_catalog_and_schema("flowstead", query.namespace.to_lowercase());
    let options = config.options_mut();
    options.set("datafusion.sql_parser.recursion_limit", &NESTING_MAX.to_string())?;
    options.sql_parser.collect_spans = true;
    // Using only the tables' own type of string spares their columns a cast.
    options.sql_parser.map_string_types_to_utf8view = false;
    if strategy == Strategy::Frugal {
        options.optimizer.prefer_hash_join = false;
        options.set("datafusion.execution.batch_size", &FRUGAL_BATCH_ROWS.to_string())?;
    }
    // Each partition of a sort sets this much aside for merging.
    let merge_bytes = &mut options.execution.sort_spill_reservation_bytes;
    *merge_bytes = (query.memory_bytes_max / 16 / partitions).min(*merge_bytes);

    let (memory, merged_files_max): (Arc<dyn MemoryPool>, _) = match strategy {
        Strategy::Fast => (Arc::new(GreedyMemoryPool::new(query.memory_bytes_max)), MERGED_FILES_MAX),
        Strategy::Frugal => (Arc::new(SplitPool::new(query.memory_bytes_max)), FRUGAL_MERGED_FILES_MAX),
    };
    let disk = DiskManagerBuilder::default()
        .with_mode(spill.map_or(DiskManagerMode::Disabled, DiskManagerMode::Custom))
        .with_max_spill_merge_fan_in(merged_files_max);
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(memory).with_disk_manager_builder(disk);
    let mut session = time_relations::install(SessionStateBuilder::new())
        .with_config(config)
        .with_runtime_env(runtime.build_arc()?)
        .with_default_features()
        .with_analyzer_rule(Arc::new(arithmetic::CheckOverflow))
        .with_type_planner(Arc::new(Types))
        .with_analyzer_rule(Arc::new(set_operations::CountCopies))
        .with_analyzer_rule(Arc::new(LateralUnnest))
        .build();
    session.register_relation_planner(Arc::new(LateralUnnest))?;
    for function in
        [json_path::function(), naming::function(), intervals::function()].into_iter().chain(text_types::functions())
    {
        session.register_udf(Arc::new(function))?;
    }
    for function in sums::functions() {
        session.register_udaf(Arc::new(function))?;
    }
    for (function, standard_name) in [(var_samp_udaf(), "variance"), (bool_and_udaf(), "every")] {
        session.register_udaf(Arc::new(Arc::unwrap_or_clone(function).with_aliases([standard_name])))?;
    }
    // This is what gives `now()` its value.
    session.mark_start_execution();
    if let Some(now_ms) = query.manual_now_ms {
        session.execution_props_mut().query_execution_start_time =
            DateTime::from_timestamp_millis(now_ms.cast_signed());
    }
    Ok(session)
}
