//! Materialized views: what each is, and how far it has got.

use serde::{Deserialize, Serialize};

pub use super::checkpoints::ViewId;
use super::datasets::DatasetId;
use crate::model::clock::TimeMs;
use crate::model::event::Offset;
use crate::model::lineage::{RunActivity, RunId};
use crate::model::names::{DatasetName, Name};
use crate::model::view_plan::ViewPlan;
use crate::storage::engine::store::LogId;

/// A view also has a dataset of the same name, which holds the rows of its current version.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MaterializedViewRecord {
    pub name: DatasetName,
    pub current: ViewVersion,
    /// The version that is filling, and then takes the current one's place.
    pub replacement: Option<ViewVersion>,
    pub is_stopped: bool,
    /// The log of the view's log lines.
    pub log: LogId,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ViewVersion {
    pub id: ViewId,
    pub rows: DatasetId,
    /// One for each source of the plan.
    pub inputs: Vec<ViewInput>,
    /// The datasets that lookups read.
    pub looked_up: Vec<Name>,
    pub dead_letters: LogId,
    pub created_ms: TimeMs,
    /// The run in the lineage, if that is recorded.
    pub run: Option<RunId>,
    /// Why the version has stopped by itself.
    pub failure: Option<String>,
    /// Why the version keeps trying the same step.
    pub blocking_error: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ViewInput {
    pub kind: InputKind,
    pub name: Name,
    /// The stream's log, or the dataset's changelog. That of a view is dropped when the view is replaced.
    pub log: LogId,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum InputKind {
    Stream,
    /// Any dataset but a materialized view.
    Table,
    View,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ViewDefinition {
    pub sql: String,
    pub plan: ViewPlan,
    /// Empty if the server records no lineage.
    pub lineage: RunActivity,
}

/// Each step reads and writes this record, so a step that another owner has overtaken can't commit.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ViewProgress {
    pub steps: u64,
    pub inputs: Vec<InputProgress>,
    /// Whether the rows are the query's answer over a state that the inputs have had. Only then are they shown.
    pub is_consistent: bool,
    /// Whether they have ever been.
    pub has_filled: bool,
    /// No input that has been read has a later commit time. The view's own changes carry this as their time.
    pub time_ms: TimeMs,
    /// The `time_ms` of the last step that began or ended with rows that were not consistent.
    pub consistent_from_ms: TimeMs,
    /// The `time_ms` of the last step that took input from several ticks.
    pub aligned_from_ms: TimeMs,
    /// The last step's value of `now()`, and the next value at which the rows change by themselves.
    pub now_us: i64,
    pub due_us: Option<i64>,
    /// Whether a step has work even without input, and whether that work changes the rows.
    pub has_work_left: bool,
    pub has_rows_left: bool,
    /// How many rows can't be computed, and why one of them can't. Consistent rows have none.
    pub errors: i64,
    pub error_cause: Option<String>,
    pub nodes: Vec<NodeTotals>,
    pub rows: i64,
    pub row_bytes: i64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct InputProgress {
    pub log: LogId,
    /// The next record of that log.
    pub offset: Offset,
    /// While the rows that a dataset had at first are being read: the key of the first cell that has not been.
    pub scan_from: Option<Vec<u8>>,
    pub newest_event_us: Option<i64>,
    /// How many events, changes and scanned rows have been read.
    pub read: u64,
    pub late: u64,
    /// How many events had expired or were truncated before they could be read.
    pub missed: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeTotals {
    /// How many changes the node has ever given.
    pub changes: u64,
    pub state_bytes: i64,
}

impl MaterializedViewRecord {
    pub fn versions(&self) -> impl Iterator<Item = &ViewVersion> {
        [&self.current].into_iter().chain(&self.replacement)
    }

    pub fn versions_mut(&mut self) -> impl Iterator<Item = &mut ViewVersion> {
        [&mut self.current].into_iter().chain(&mut self.replacement)
    }

    /// The version with this id, unless it is gone, stopped or failed.
    pub fn running(&self, id: ViewId) -> Option<&ViewVersion> {
        self.versions().find(|version| version.id == id && !self.is_stopped && version.failure.is_none())
    }
}

impl ViewVersion {
    pub fn reads_dataset(&self, name: &Name) -> bool {
        self.follows_dataset(name) || self.looked_up.contains(name)
    }

    /// Whether the version reads the dataset's changelog.
    pub fn follows_dataset(&self, name: &Name) -> bool {
        self.inputs.iter().any(|input| input.kind != InputKind::Stream && input.name == *name)
    }

    /// The views whose changes this one reads.
    pub fn upstream(&self) -> impl Iterator<Item = &Name> {
        self.inputs.iter().filter(|input| input.kind == InputKind::View).map(|input| &input.name)
    }

    /// Those among the namespace's views whose changes reach this version, directly or through others.
    pub fn ancestors<'a>(&'a self, views: &'a [MaterializedViewRecord]) -> Vec<&'a MaterializedViewRecord> {
        let (mut unvisited, mut found) = (Vec::from_iter(self.upstream()), Vec::<&MaterializedViewRecord>::new());
        while let Some(name) = unvisited.pop() {
            let is_named = |view: &&MaterializedViewRecord| view.name.name == *name;
            if let Some(view) = views.iter().find(is_named).filter(|_| !found.iter().any(is_named)) {
                unvisited.extend(view.current.upstream());
                found.push(view);
            }
        }
        found
    }

    /// Whether the version combines a view's changes with another input, and so must align the two.
    pub fn aligns_inputs(&self) -> bool {
        self.inputs.len() > 1 && self.upstream().next().is_some()
    }
}
