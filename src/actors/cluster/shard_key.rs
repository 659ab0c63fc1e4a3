//! Names a piece of work that one node does for the whole cluster, and finds that node.

use uuid::Uuid;

use crate::model::error::Result;
use crate::model::names::{AppId, Namespace};
use crate::storage::catalog::nodes;
use crate::storage::records::cluster::NodeRecord;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// Work that one node owns at a time.
#[derive(Clone)]
pub enum ShardKey {
    /// An application's runs, with their calls and jobs.
    Application(AppId),
    Query(Uuid),
    /// The deadline of a service in the registry.
    RegisteredService(Namespace, String),
    /// Anything else, by a name; or one of its numbered parts.
    Named(Vec<u8>, usize),
}

impl ShardKey {
    pub fn named(name: impl AsRef<[u8]>) -> Self {
        Self::Named(name.as_ref().to_owned(), 0)
    }

    pub fn node(&self, txn: &mut Txn) -> Result<Option<NodeRecord>> {
        let all = nodes::list(txn)?;
        Ok(match self {
            Self::Application(app) => return nodes::home(txn, app),
            Self::Query(handle) => all.iter().find(|node| node.id.as_fields().0 == handle.as_fields().0),
            Self::RegisteredService(namespace, id) => nodes::owner(&all, keys::service(namespace, id).bytes()),
            Self::Named(name, part) => nodes::owner_of_part(&all, name, *part),
        }
        .cloned())
    }
}
