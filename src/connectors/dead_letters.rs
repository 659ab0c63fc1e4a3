//! The rows that a connector could not deliver, each with its bytes, its position and the error.

use serde::{Deserialize, Serialize};

use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset, Record};
use crate::model::text::to_json;
use crate::storage::engine::store::LogOp;
use crate::storage::log::{self, LogReader};
use crate::storage::records::connectors::ConnectorRecord;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const MOVED_BYTES_MAX: usize = 8 << 20;

/// Where a dead letter came from and why it failed. It is stored as JSON in place of the record's headers.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DeadLetterLabel {
    pub source: String,
    pub offset: Option<Offset>,
    pub error: String,
}

impl DeadLetterLabel {
    pub fn of(entry: &Entry<'_>) -> Result<Self> {
        serde_json::from_slice(entry.record.headers)
            .map_err(|error| Error::internal(format!("a dead letter is damaged: {error}")))
    }
}

pub fn add(txn: &mut Txn, connector: &ConnectorRecord, label: &DeadLetterLabel, body: &[u8]) {
    txn.append(connector.dead_letters, Record { key: None, headers: &to_json(label), body });
}

/// Removes dead letters before `end`, and returns how many. With `replays` they move to the replay log, as many as fit
/// in one commit; without it they are all deleted.
pub fn remove_some(txn: &mut Txn, connector: &ConnectorRecord, end: Offset, replays: bool) -> Result<u64> {
    // Reading and writing this counter makes two concurrent removals conflict.
    let moves = keys::connector_state::<u64>(connector.id, &["moves"]);
    let count = txn.load(&moves)?.unwrap_or(0);
    txn.save(&moves, &(count + 1));
    let (snapshot, mut reader) = (txn.snapshot().clone(), LogReader::new(connector.dead_letters));
    let start = log::state(&*snapshot, connector.dead_letters)?.start;
    let mut before = if replays { start } else { end.max(start) };
    while before < end && txn.size_bytes() < MOVED_BYTES_MAX {
        txn.append(connector.replays, reader.entry(&*snapshot, before)?.record);
        before += 1;
    }
    txn.change_log(connector.dead_letters, LogOp::Trim { before });
    Ok(before - start)
}
