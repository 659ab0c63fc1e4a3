//! Programs, their current and finished runs, and the progress and schedules of workflows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::streams::TopicBindings;
use crate::model::clock::TimeMs;
use crate::model::lineage::RunId;
use crate::model::names::{Name, ProgramId};
use crate::model::schedule::Schedule;
use crate::model::spec::Arguments;

/// The part of a program's state that outlasts a run and a redeploy.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ProgramRecord {
    pub arguments: Arguments,
    /// The numbers of instances that were set over HTTP, which win over the declared numbers.
    pub(in crate::storage) instances: BTreeMap<Name, usize>,
    /// Why the last run ended, if it failed.
    pub failure: Option<String>,
    pub(in crate::storage) finished_runs: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunRecord {
    pub program: ProgramId,
    pub id: Uuid,
    pub arguments: Arguments,
    pub started_ms: TimeMs,
    /// The workflow that this run is a step of.
    pub parent: Option<ProgramId>,
    /// The topics that a flow reads, and those that its stream app binds, as they were resolved at the start.
    pub topics: TopicBindings,
    /// In a cluster, the node that executes the run. When another node takes over, everything that still acts on this
    /// record is fenced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<Uuid>,
}

impl From<&RunRecord> for RunId {
    fn from(run: &RunRecord) -> Self {
        Self { job: (&run.program).into(), id: run.id, started_ms: run.started_ms }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FinishedRun {
    pub id: Uuid,
    pub started_ms: TimeMs,
    pub ended_ms: TimeMs,
    pub failure: Option<String>,
    /// Whether the run did all of its work, as only a job or a workflow can. `None` in records of an earlier release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub is_complete: Option<bool>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct WorkflowProgress {
    pub steps_done: usize,
    /// Why the first step that is not done has failed.
    pub failure: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ScheduleRecord {
    pub workflow: ProgramId,
    pub name: Name,
    pub schedule: Schedule,
    pub is_suspended: bool,
    /// The time of the next firing. `None` while the schedule is suspended, or when it has no date left.
    pub next_ms: Option<TimeMs>,
}

impl ScheduleRecord {
    pub fn is_due(&self, now_ms: TimeMs) -> bool {
        self.next_ms.is_some_and(|next_ms| next_ms <= now_ms)
    }
}
