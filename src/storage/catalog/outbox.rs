//! The outbox of a topic on a broker: its size limit, and the records that the broker has refused. Writers check the
//! size before they append, so each writer may exceed the limit by one commit.

use serde::{Deserialize, Serialize};

use super::streams;
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Headers, Offset, Record, parse_headers};
use crate::model::names::StreamId;
use crate::model::text::to_json;
use crate::storage::engine::store::{LogId, LogOp, Snapshot, Store};
use crate::storage::log::{self, LogReader};
use crate::storage::records::brokers::BrokerLink;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const MOVED_BYTES_MAX: usize = 8 << 20;

/// An outbox that has been dropped is not full.
pub fn is_full(snapshot: &dyn Snapshot, outbox: LogId, bytes_max: u64) -> Result<bool> {
    Ok(snapshot.log(outbox)?.is_some_and(|state| state.size_bytes() >= bytes_max))
}

pub fn check_capacity(snapshot: &dyn Snapshot, topic: &StreamId, outbox: LogId, bytes_max: u64) -> Result<()> {
    if is_full(snapshot, outbox, bytes_max)? {
        return Err(Error::unavailable(format!(
            "{} has {bytes_max} bytes waiting for its broker (outbox_bytes_max); try again",
            streams::label(snapshot, topic)
        )));
    }
    Ok(())
}

/// If the outbox is full, returns a receiver that signals when the outbox may have capacity again.
pub fn wait_for_capacity(
    store: &dyn Store,
    outbox: LogId,
    bytes_max: u64,
) -> Result<Option<tokio::sync::watch::Receiver<()>>> {
    if !is_full(&*store.snapshot(), outbox, bytes_max)? {
        return Ok(None);
    }
    let changed = store.watch(outbox);
    // A trim may have come just before the watch began.
    Ok(is_full(&*store.snapshot(), outbox, bytes_max)?.then_some(changed))
}

/// Why the broker refused a record. A dead letter stores this in place of the record's headers.
#[derive(Serialize, Deserialize)]
pub struct RefusalLabel {
    pub error: String,
    pub headers: Headers,
}

impl RefusalLabel {
    pub fn of(dead_letter: &Entry<'_>) -> Result<Self> {
        serde_json::from_slice(dead_letter.record.headers)
            .map_err(|error| Error::internal(format!("a dead letter is damaged: {error}")))
    }
}

pub fn add_dead_letter(txn: &mut Txn, link: &BrokerLink, record: Record<'_>, error: &str) {
    let refusal = RefusalLabel { error: error.to_owned(), headers: parse_headers(record.headers) };
    txn.append(link.dead_letters, Record { headers: &to_json(&refusal), ..record });
}

/// Removes the first dead letters before `end`, and returns how many. If `replays`, they go back into the outbox.
pub fn take_dead_letters(txn: &mut Txn, link: &BrokerLink, end: Offset, replays: bool) -> Result<u64> {
    // Counting the moves makes two concurrent calls conflict.
    let moves = txn.load(&keys::link_dead_letter_moves(link.outbox))?.unwrap_or(0);
    txn.save(&keys::link_dead_letter_moves(link.outbox), &(moves + 1));
    let (snapshot, mut reader) = (txn.snapshot().clone(), LogReader::new(link.dead_letters));
    let start = log::state(&*snapshot, link.dead_letters)?.start;
    let mut before = if replays { start } else { end.max(start) };
    while before < end && txn.size_bytes() < MOVED_BYTES_MAX {
        let dead_letter = reader.entry(&*snapshot, before)?;
        let RefusalLabel { headers, .. } = RefusalLabel::of(&dead_letter)?;
        let headers = if headers.is_empty() { Vec::new() } else { to_json(&headers) };
        txn.append(link.outbox, Record { headers: &headers, ..dead_letter.record });
        before += 1;
    }
    txn.change_log(link.dead_letters, LogOp::Trim { before });
    Ok(before - start)
}
