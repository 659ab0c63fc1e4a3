//! The log lines of a materialized view. Each is written in the commit that does what it tells of.

use std::fmt::Display;

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::Record;
use crate::model::log_line::{Level, LogLine, MESSAGE_BYTES_MAX};
use crate::model::text::to_json;
use crate::storage::engine::store::LogOp;
use crate::storage::records::materialized_views::MaterializedViewRecord;
use crate::storage::txn::Txn;

const LINES_MAX: u64 = 1000;

pub fn write(
    txn: &mut Txn,
    view: &MaterializedViewRecord,
    level: Level,
    message: impl Display,
    now_ms: TimeMs,
) -> Result<()> {
    let mut message = message.to_string();
    message.truncate(message.floor_char_boundary(MESSAGE_BYTES_MAX));
    // A log that this transaction has created is not in its snapshot.
    if let Some(state) = txn.snapshot().log(view.log)?.filter(|state| state.len() >= LINES_MAX) {
        txn.change_log(view.log, LogOp::Trim { before: state.end + 1 - LINES_MAX });
    }
    let line = LogLine { time_ms: now_ms, level, origin: None, place: None, message };
    txn.append(view.log, Record { body: &to_json(&line), ..Record::default() });
    Ok(())
}
