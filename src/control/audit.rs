//! Writes and reads the audit log.

use crate::actors::root::Root;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::log;
use crate::storage::log::audit::{self, AuditEntry};
use crate::storage::log::pages::LogPages;

/// What it tells of has happened already, so a failure here goes to the server's log and no further.
pub async fn record(root: &Root, entry: &AuditEntry) {
    if let Err(error) = root.database.transact(|txn| audit::append(txn, entry, root.settings.audit_bytes_max)).await {
        tracing::error!("the audit log misses {entry:?}: {error}");
    }
}

/// Up to `limit` entries from an offset on, or else the latest. `None` before the first entry.
pub fn read(root: &Root, from: Option<Offset>, limit: u64) -> Result<Option<LogPages>> {
    let mut txn = root.database.read();
    let Some(log) = audit::log_id(&mut txn)? else { return Ok(None) };
    let state = log::state(&**txn.snapshot(), log)?;
    let from = from.unwrap_or(state.end.saturating_sub(limit)).max(state.start);
    Ok(Some(LogPages::new(root.database.clone(), log, from..state.end.min(from.saturating_add(limit)))))
}
