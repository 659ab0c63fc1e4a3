//! Where a flowlet's instance runs in a cluster. Its run's node says where and whether, and the node there says how it is.

use crate::model::error::{Error, Result};
use crate::storage::records::cluster::Assignment;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

pub fn save(txn: &mut Txn, assignment: &Assignment) {
    txn.save(&keys::assignment(&assignment.flowlet, assignment.instance), assignment);
}

/// As it is now, unless the instance has been placed anew or is gone.
pub fn reload(txn: &mut Txn, assignment: &Assignment) -> Result<Option<Assignment>> {
    Ok(txn
        .load(&keys::assignment(&assignment.flowlet, assignment.instance))?
        .filter(|stored| stored.ticket == assignment.ticket))
}

pub fn check_held(txn: &mut Txn, assignment: &Assignment) -> Result<()> {
    reload(txn, assignment)?.map(drop).ok_or_else(|| Error::unavailable("the instance has moved to another node"))
}
