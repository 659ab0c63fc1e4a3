//! The assignments of flowlet instances to the nodes of a cluster. Two nodes write each assignment: the node that
//! executes the flow's run sets where the instance runs and whether it is wanted, and the assigned node reports the
//! instance's state.

use crate::model::error::{Error, Result};
use crate::storage::records::cluster::Assignment;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

pub fn save(txn: &mut Txn, assignment: &Assignment) {
    txn.save(&keys::assignment(&assignment.flowlet, assignment.instance), assignment);
}

/// The assignment as it is stored now, or `None` if the instance has been placed again or is gone.
pub fn reload(txn: &mut Txn, assignment: &Assignment) -> Result<Option<Assignment>> {
    Ok(txn
        .load(&keys::assignment(&assignment.flowlet, assignment.instance))?
        .filter(|stored| stored.ticket == assignment.ticket))
}

pub fn check_held(txn: &mut Txn, assignment: &Assignment) -> Result<()> {
    reload(txn, assignment)?.map(drop).ok_or_else(|| Error::unavailable("the instance has moved to another node"))
}
