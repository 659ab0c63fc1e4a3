//! Inputs that kept failing. A dead letter is a record in its flowlet's own log, with the input's key and body as they
//! were, and a [`DeadLetterLabel`] in place of the headers. Replaying moves dead letters to a second log, which the
//! flowlet reads as one more input; no other consumer sees them again.

use serde::{Deserialize, Serialize};

use super::LogReader;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::{Entry, Offset, Record};
use crate::model::spec::InputSource;
use crate::model::text::to_json;
use crate::storage::engine::store::{LogId, LogOp};
use crate::storage::log;
use crate::storage::records::keys;
use crate::storage::records::wiring::FlowletWiring;
use crate::storage::txn::Txn;

const REPLAY_BYTES_PER_COMMIT: usize = 4 << 20;

/// Where a dead letter's input came from, and why it failed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DeadLetterLabel {
    pub source: InputSource,
    pub offset: Offset,
    pub time_ms: TimeMs,
    /// The input's [`Record::headers`].
    pub headers: String,
    pub attempts: u64,
    pub error: String,
}

impl DeadLetterLabel {
    pub fn new(source: &InputSource, input: &Entry<'_>) -> Self {
        let (source, headers) = (source.clone(), String::from_utf8_lossy(input.record.headers).into_owned());
        Self { source, offset: input.offset, time_ms: input.time_ms, headers, attempts: 0, error: String::new() }
    }

    pub fn of(letter: &Entry<'_>) -> Result<Self> {
        serde_json::from_slice(letter.record.headers)
            .map_err(|error| Error::internal(format!("dead letter {} is damaged: {error}", letter.offset)))
    }

    /// The input as it first arrived.
    pub fn original<'a>(&'a self, letter: &Entry<'a>) -> Entry<'a> {
        Entry {
            offset: self.offset,
            time_ms: self.time_ms,
            record: Record { headers: self.headers.as_bytes(), ..letter.record },
        }
    }
}

pub fn add(
    txn: &mut Txn,
    flowlet: &FlowletWiring,
    source: &InputSource,
    input: &Entry<'_>,
    attempts: u64,
    error: String,
) {
    append(txn, flowlet.dead_letters, source, input, attempts, error);
}

pub fn append(txn: &mut Txn, log: LogId, source: &InputSource, input: &Entry<'_>, attempts: u64, error: String) {
    let label = DeadLetterLabel { attempts, error, ..DeadLetterLabel::new(source, input) };
    txn.append(log, Record { headers: &to_json(&label), ..input.record });
}

/// Trims the dead letters. It also raises a counter, so that two replays or deletions at the same time conflict.
fn remove_before(txn: &mut Txn, flowlet: &FlowletWiring, before: Offset) -> Result<()> {
    let moves = keys::dead_letter_moves(flowlet.id);
    let count = txn.load(&moves)?.unwrap_or(0);
    txn.save(&moves, &(count + 1));
    txn.change_log(flowlet.dead_letters, LogOp::Trim { before });
    Ok(())
}

/// Moves some of the letters below `before` to the replay log, and returns how many.
pub fn replay_some(txn: &mut Txn, flowlet: &FlowletWiring, before: Offset) -> Result<u64> {
    let snapshot = txn.snapshot().clone();
    let state = log::state(&*snapshot, flowlet.dead_letters)?;
    let mut reader = LogReader::new(flowlet.dead_letters);
    let mut next = state.start;
    txn.set_savepoint();
    while next < before.min(state.end) && txn.bytes_since_savepoint() < REPLAY_BYTES_PER_COMMIT {
        txn.append(flowlet.replays, reader.entry(&*snapshot, next)?.record);
        next += 1;
    }
    remove_before(txn, flowlet, next)?;
    Ok(next - state.start)
}

/// Deletes every letter, and returns how many there were.
pub fn delete_all(txn: &mut Txn, flowlet: &FlowletWiring) -> Result<u64> {
    let state = log::state(&**txn.snapshot(), flowlet.dead_letters)?;
    remove_before(txn, flowlet, state.end)?;
    Ok(state.len())
}
