//! The schedules of workflows. Each stores its next firing, which moves in the commit that starts the run,
//! so a time fires once however the server stops.

use super::programs;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::names::{AppId, Name, ProgramId, ProgramKind};
use crate::model::spec::{AppSpec, Arguments};
use crate::storage::records::keys;
use crate::storage::records::programs::ScheduleRecord;
use crate::storage::txn::Txn;

fn save_after(txn: &mut Txn, mut record: ScheduleRecord, now_ms: TimeMs) -> Result<()> {
    record.next_ms = if record.is_suspended { None } else { record.schedule.next_after(now_ms)? };
    txn.save(&keys::schedule(&record.workflow, &record.name), &record);
    Ok(())
}

/// Replaces an application's schedules with those that `spec` declares. A suspended schedule stays suspended.
pub fn declare(txn: &mut Txn, app: &AppId, spec: &AppSpec, now_ms: TimeMs) -> Result<()> {
    let old = txn.load_all(&keys::schedules_of_app(app))?;
    txn.delete_range(keys::schedules_of_app(app).range())?;
    for (workflow, spec) in &spec.workflows {
        let workflow = app.program(ProgramKind::Workflow, workflow.clone());
        for (name, schedule) in &spec.schedules {
            match old.iter().find(|old| old.workflow == workflow && old.name == *name) {
                // While the times are unchanged, the next firing is kept, so that a redeploy skips none that is due.
                Some(kept) if kept.schedule.cron == schedule.cron && kept.schedule.timezone == schedule.timezone => {
                    let record = ScheduleRecord { schedule: schedule.clone(), ..kept.clone() };
                    txn.save(&keys::schedule(&workflow, name), &record);
                }
                old => {
                    let is_suspended = old.is_some_and(|old| old.is_suspended);
                    let (workflow, name, schedule) = (workflow.clone(), name.clone(), schedule.clone());
                    save_after(txn, ScheduleRecord { workflow, name, schedule, is_suspended, next_ms: None }, now_ms)?;
                }
            }
        }
    }
    Ok(())
}

pub fn list(txn: &mut Txn, workflow: &ProgramId) -> Result<Vec<ScheduleRecord>> {
    programs::get(txn, workflow)?;
    txn.load_all(&keys::schedules(workflow))
}

pub fn set_suspended(
    txn: &mut Txn,
    workflow: &ProgramId,
    name: &Name,
    is_suspended: bool,
    now_ms: TimeMs,
) -> Result<()> {
    let record = txn.load(&keys::schedule(workflow, name))?;
    let record = record.ok_or_else(|| Error::not_found(format!("{workflow} has no schedule {name}")))?;
    if record.is_suspended == is_suspended {
        return Err(Error::conflict(format!(
            "schedule {name} is {} already",
            if is_suspended { "suspended" } else { "active" }
        )));
    }
    save_after(txn, ScheduleRecord { is_suspended, ..record }, now_ms)
}

/// Fires a schedule that is due. Times that passed while the server was down fire as one. If the workflow is
/// still running or can't start, the firing is skipped and the reason returned.
pub fn fire(txn: &mut Txn, workflow: &ProgramId, name: &Name, now_ms: TimeMs) -> Result<Option<Error>> {
    let Some(record) = txn.load(&keys::schedule(workflow, name))?.filter(|record| record.is_due(now_ms)) else {
        return Ok(None);
    };
    save_after(txn, record, now_ms)?;
    txn.set_savepoint();
    Ok(programs::begin_run(txn, workflow, &Arguments::new(), None, now_ms)
        .inspect_err(|_| txn.rollback_to_savepoint())
        .err())
}
