//! The audit log: one log of JSON entries for the whole server, bounded in size.

use serde::{Deserialize, Serialize};

use crate::model::access::UserName;
use crate::model::error::Result;
use crate::model::event::Record;
use crate::model::text::to_json;
use crate::storage::engine::store::{LogId, LogOp};
use crate::storage::log;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// One audited action. It never holds a whole body, a query or a header, which is where secrets are.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AuditEntry {
    pub user: Option<UserName>,
    /// The client's address, or `None` for the command line.
    pub from: Option<std::net::IpAddr>,
    /// A method and a path, or a command.
    pub action: String,
    pub detail: Option<String>,
    pub status: Option<u16>,
}

pub fn log_id(txn: &mut Txn) -> Result<Option<LogId>> {
    txn.load(&keys::audit_log())
}

pub fn append(txn: &mut Txn, entry: &AuditEntry, bytes_max: u64) -> Result<()> {
    let log = match log_id(txn)? {
        Some(log) => {
            let snapshot = txn.snapshot().clone();
            let state = log::state(&*snapshot, log)?;
            if state.size_bytes() > bytes_max {
                let before = log::first_where(&*snapshot, log, &state, |header| {
                    header.bytes_before >= state.end_bytes - bytes_max
                })?;
                txn.change_log(log, LogOp::Trim { before });
            }
            log
        }
        None => txn.create_log().inspect(|log| drop(txn.save(&keys::audit_log(), log)))?,
    };
    txn.use_reserve();
    txn.append(log, Record { body: &to_json(entry), ..Record::default() });
    Ok(())
}
