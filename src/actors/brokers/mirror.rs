//! Keeps a mirror within `mirror_bytes_max`, as far as its readers allow.

use crate::connectors::{classes, delivery};
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::model::names::StreamId;
use crate::storage::catalog::{backlog, consumers, streams};
use crate::storage::engine::store::LogOp;
use crate::storage::log;
use crate::storage::records::keys;
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

pub async fn trim(database: &Database, topic: &StreamId, bytes_max: u64, now_ms: TimeMs) -> Result<()> {
    let trim = database.transact(|txn| {
        let Some(stream) = txn.load(&keys::stream(topic))? else { return Ok(()) };
        let state = log::state(&**txn.snapshot(), stream.log)?;
        if state.size_bytes() > bytes_max {
            let within = streams::live_offsets(
                &**txn.snapshot(),
                &StreamRecord { bytes_max: Some(bytes_max), ..stream.clone() },
                now_ms,
            )?;
            // Readers commit all the time, and the trim would never win against them.
            let before = within.start.min(first_unread(&mut txn.untracked(), &stream)?);
            if before > state.start {
                txn.change_log(stream.log, LogOp::Trim { before });
            }
        }
        Ok(())
    });
    trim.await
}

/// The first offset that a flow, a sink or a consumer group still needs, whether or not it is running.
fn first_unread(txn: &mut Txn, stream: &StreamRecord) -> Result<Offset> {
    let mut needed = backlog::positions_in(txn, stream)?;
    needed.extend(consumers::list(txn, stream)?.iter().map(|(_, group)| group.first_needed()));
    for connector in txn.load_all(&keys::connectors(&stream.id.namespace))? {
        if classes::of(&connector.settings).is_some_and(|class| !class.is_source()) {
            needed.extend(delivery::first_needed(txn, &connector, stream)?);
        }
    }
    Ok(needed.into_iter().min().unwrap_or(Offset::MAX))
}
