//! Lists and dismisses the files that a source has rejected, whether or not it is started.

use uuid::Uuid;

use crate::actors::root::Root;
use crate::model::error::Result;
use crate::model::names::Namespace;
use crate::storage::catalog::{connectors, rejected_files};
use crate::storage::records::connectors::{RejectedFile, RejectedFileTotals};

#[derive(Clone, Copy)]
pub enum Dismissal {
    One(u64),
    /// The entry with this id, and all older ones.
    Through(u64),
}

/// Up to `count` entries whose ids are below `before`, newest first.
pub fn list(
    root: &Root,
    namespace: &Namespace,
    connector: Uuid,
    before: u64,
    count: usize,
) -> Result<(Vec<RejectedFile>, RejectedFileTotals)> {
    let mut txn = root.database.read();
    connectors::get(&mut txn, namespace, connector)?;
    let files = rejected_files::list(&mut txn, connector, before.saturating_sub(1), count)?;
    Ok((files, rejected_files::totals(&mut txn, connector)?))
}

/// Returns how many entries have gone. The files stay where they are.
pub async fn dismiss(root: &Root, namespace: &Namespace, connector: Uuid, which: Dismissal) -> Result<u64> {
    let dismiss = root.database.transact(|txn| {
        connectors::get(txn, namespace, connector)?;
        match which {
            Dismissal::One(id) => rejected_files::dismiss(txn, connector, id),
            Dismissal::Through(id) => rejected_files::dismiss_through(txn, connector, id),
        }
    });
    dismiss.await
}
