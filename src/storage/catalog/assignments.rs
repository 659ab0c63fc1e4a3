//! Where a flowlet's instance runs in a cluster. Its run's node says where and whether, and the node there says how it is.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::error::{Error, Result};
use crate::model::names::ComponentId;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum AssignmentState {
    Starting,
    Running,
    Restarting(String),
    Stopped,
    Failed(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub flowlet: ComponentId,
    pub instance: usize,
    pub instances: usize,
    /// Who has written it, of those that have stood for this instance.
    pub envoy: Uuid,
    pub node: Uuid,
    /// New each time that the instance is placed.
    pub ticket: Uuid,
    pub is_wanted: bool,
    pub state: AssignmentState,
}

impl Assignment {
    pub fn save(&self, txn: &mut Txn) {
        txn.save(&keys::assignment(&self.flowlet, self.instance), self);
    }

    /// As it is now, unless the instance has been placed anew or is gone.
    pub fn reload(&self, txn: &mut Txn) -> Result<Option<Self>> {
        Ok(txn
            .load(&keys::assignment(&self.flowlet, self.instance))?
            .filter(|assignment| assignment.ticket == self.ticket))
    }

    pub fn check_held(&self, txn: &mut Txn) -> Result<()> {
        self.reload(txn)?.map(drop).ok_or_else(|| Error::unavailable("the instance has moved to another node"))
    }
}
