//! Writes and reads the audit log.

use crate::actors::root::Services;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::storage::log;
use crate::storage::log::audit::{self, AuditEntry};
use crate::storage::log::pages::LogPages;

/// What it tells of has happened already, so a failure here goes to the server's log and no further.
pub async fn record(services: &Services, entry: &AuditEntry) {
    if let Err(error) =
        services.database.transact(|txn| audit::append(txn, entry, services.settings.audit_bytes_max)).await
    {
        tracing::error!("the audit log misses {entry:?}: {error}");
    }
}

/// Up to `limit` entries from an offset on, or else the latest. `None` before the first entry.
pub fn read(services: &Services, from: Option<Offset>, limit: u64) -> Result<Option<LogPages>> {
    let mut txn = services.database.read();
    let Some(log) = audit::log_id(&mut txn)? else { return Ok(None) };
    let state = log::state(&**txn.snapshot(), log)?;
    let from = from.unwrap_or(state.end.saturating_sub(limit)).max(state.start);
    Ok(Some(LogPages::new(services.database.clone(), log, from..state.end.min(from.saturating_add(limit)))))
}
