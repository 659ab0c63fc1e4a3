//! What a view is doing, from its stored records alone. So every node of a cluster gives the same answer.

use schemars::JsonSchema;
use serde::Serialize;

use super::alignment;
use super::backlog::Backlog;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::names::Name;
use crate::storage::catalog::materialized_views;
use crate::storage::log;
use crate::storage::records::materialized_views::{MaterializedViewRecord, ViewProgress, ViewVersion};
use crate::storage::txn::Txn;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum ViewState {
    Filling,
    Running,
    Stopped,
    Failed,
}

pub struct ViewStatus {
    pub record: MaterializedViewRecord,
    pub current: VersionStatus,
    pub replacement: Option<VersionStatus>,
}

pub struct VersionStatus {
    pub state: ViewState,
    /// Why it has failed, or why it keeps trying.
    pub error: Option<String>,
    /// What keeps a version that runs from going on.
    pub waits_for: Option<String>,
    /// A view above this one that is stopped or has failed, if this one runs.
    pub halted_by: Option<Name>,
    pub progress: ViewProgress,
    /// The unread records of each input.
    pub lags: Vec<u64>,
    /// How long the oldest unread record has waited.
    pub lag_ms: u64,
    pub dead_letters: u64,
}

impl ViewStatus {
    /// `views` are all of the namespace.
    pub fn of(
        txn: &mut Txn,
        views: &[MaterializedViewRecord],
        view: &MaterializedViewRecord,
        now_ms: TimeMs,
    ) -> Result<Self> {
        let mut of = |version| VersionStatus::of(txn, views, view, version, now_ms);
        let (current, replacement) = (of(&view.current)?, view.replacement.as_ref().map(of).transpose()?);
        Ok(Self { record: view.clone(), current, replacement })
    }
}

impl VersionStatus {
    fn of(
        txn: &mut Txn,
        views: &[MaterializedViewRecord],
        view: &MaterializedViewRecord,
        version: &ViewVersion,
        now_ms: TimeMs,
    ) -> Result<Self> {
        let (progress, snapshot) = (materialized_views::progress_of(txn, version.id)?, txn.snapshot().clone());
        let (mut lags, mut oldest_ms) = (Vec::new(), now_ms);
        for (input, position) in version.inputs.iter().zip(&progress.inputs) {
            let backlog = Backlog::new(&*snapshot, input, position.offset)?;
            lags.push(backlog.as_ref().map_or(0, |backlog| backlog.end() - backlog.start()));
            oldest_ms = oldest_ms.min(backlog.and_then(|backlog| backlog.first_ms).unwrap_or(now_ms));
        }
        let state = match () {
            () if version.failure.is_some() => ViewState::Failed,
            () if view.is_stopped => ViewState::Stopped,
            () if progress.is_consistent => ViewState::Running,
            () => ViewState::Filling,
        };
        let obstacle = alignment::of(txn, &view.name.namespace, version, &progress)?.err().map(|it| it.to_string());
        let down = version.ancestors(views).into_iter().find(|above| above.running(above.current.id).is_none());
        let runs = matches!(state, ViewState::Filling | ViewState::Running);
        let halted_by = down.filter(|_| runs).map(|above| above.name.name.clone());
        let down = halted_by.as_ref().map(|above| format!("the materialized view {above} is not running"));
        Ok(Self {
            state,
            error: version.failure.clone().or_else(|| version.blocking_error.clone()),
            waits_for: down.or(obstacle).filter(|_| runs),
            halted_by,
            progress,
            lags,
            lag_ms: now_ms - oldest_ms,
            dead_letters: log::state(&*snapshot, version.dead_letters)?.len(),
        })
    }

    pub fn lag(&self) -> u64 {
        self.lags.iter().sum()
    }

    pub fn state_bytes(&self) -> i64 {
        self.progress.nodes.iter().map(|node| node.state_bytes).sum()
    }
}
