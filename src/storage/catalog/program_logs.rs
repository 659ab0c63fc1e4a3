//! The stored log of each program: one log of JSON lines, bounded in age and in size.

use super::programs;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result};
use crate::model::event::{Entry, Offset, Record};
use crate::model::log_line::LogLine;
use crate::model::names::ProgramId;
use crate::model::settings::Settings;
use crate::model::text::to_json;
use crate::storage::engine::store::{LogId, LogOp};
use crate::storage::log;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// Lines of a program that no longer exists are dropped.
pub fn append(
    txn: &mut Txn,
    program: &ProgramId,
    lines: &[LogLine],
    settings: &Settings,
    now_ms: TimeMs,
) -> Result<()> {
    let log = match txn.load(&keys::program_log(program))? {
        Some(log) => trim(txn, log, settings, now_ms).map(|()| log)?,
        None if programs::get(txn, program).is_err_and(|error| error.kind == Kind::NotFound) => return Ok(()),
        None => txn.create_log().inspect(|log| drop(txn.save(&keys::program_log(program), log)))?,
    };
    txn.use_reserve();
    for line in lines {
        txn.append(log, Record { body: &to_json(line), ..Record::default() });
    }
    Ok(())
}

pub fn parse(entry: &Entry<'_>) -> Result<LogLine> {
    serde_json::from_slice(entry.record.body)
        .map_err(|error| Error::internal(format!("log line {} is damaged: {error}", entry.offset)))
}

/// The first line that retention keeps.
pub fn first_kept(txn: &Txn, log: LogId, settings: &Settings, now_ms: TimeMs) -> Result<Offset> {
    let snapshot = &**txn.snapshot();
    let state = log::state(snapshot, log)?;
    let (oldest_ms, bytes_before) =
        (now_ms.saturating_sub(settings.log_retention_ms), state.end_bytes.saturating_sub(settings.log_bytes_max));
    let fitting = log::first_where(snapshot, log, &state, |stamp| stamp.bytes_before >= bytes_before)?;
    // The newest chunk stays even if it is larger than the limit.
    let fitting =
        if fitting == state.end && state.len() > 0 { snapshot.head(log, state.end - 1)?.header.first } else { fitting };
    Ok(fitting.max(log::first_since(snapshot, log, &state, oldest_ms)?))
}

pub fn trim(txn: &mut Txn, log: LogId, settings: &Settings, now_ms: TimeMs) -> Result<()> {
    let before = first_kept(txn, log, settings, now_ms)?;
    if before > log::state(&**txn.snapshot(), log)?.start {
        txn.change_log(log, LogOp::Trim { before });
    }
    Ok(())
}
