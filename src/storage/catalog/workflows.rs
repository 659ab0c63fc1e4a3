//! How far a workflow's run has come. A step counts as done in the commit that shows its output, so each
//! takes effect once however often the server stops.

use crate::model::error::Result;
use crate::model::names::ProgramId;
use crate::storage::records::keys;
use crate::storage::records::programs::{RunRecord, WorkflowProgress};
use crate::storage::txn::Txn;

pub fn progress(txn: &mut Txn, workflow: &ProgramId) -> Result<WorkflowProgress> {
    txn.load(&keys::workflow_progress(workflow)).map(Option::unwrap_or_default)
}

/// Records the outcome of the current step.
pub fn end_step(txn: &mut Txn, workflow: &ProgramId, failure: Option<String>) -> Result<()> {
    let steps_done = progress(txn, workflow)?.steps_done + usize::from(failure.is_none());
    txn.save(&keys::workflow_progress(workflow), &WorkflowProgress { steps_done, failure });
    Ok(())
}

/// The run of a job that a workflow has begun as its current step.
pub fn running_job(txn: &mut Txn, workflow: &ProgramId) -> Result<Option<RunRecord>> {
    Ok(txn.load_all(&keys::runs_of_app(&workflow.app))?.into_iter().find(|run| run.parent.as_ref() == Some(workflow)))
}
