//! The stored records of external brokers.

use crate::actors::off_thread;
use crate::actors::root::Services;
use crate::connectors::brokers::Client;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::Namespace;
use crate::storage::catalog::brokers::{self, BrokerRecord};
use crate::storage::catalog::namespaces;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

pub fn list(services: &Services, namespace: &Namespace) -> Result<Vec<BrokerRecord>> {
    services.database.read().load_all(&keys::brokers(namespace))
}

pub fn get(services: &Services, namespace: &Namespace, name: &str) -> Result<BrokerRecord> {
    brokers::get(&mut services.database.read(), namespace, name)
}

/// Connects for one piece of work that a request waits for.
pub(super) async fn visit<T: Send + 'static>(
    services: &Services,
    broker: &BrokerRecord,
    work: impl FnOnce(&dyn Client) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (visited, timeout) = (broker.clone(), services.settings.broker_timeout());
    off_thread(move || crate::connectors::brokers::visit(&visited, timeout, work)).await.map_err(|error| {
        let kind = if error.kind == Kind::Unavailable { Kind::Remote } else { error.kind };
        Error::new(kind, format!("broker {}: {error}", broker.name))
    })
}

/// Stores a broker that answers. The tasks of one that is replaced connect anew.
pub async fn put(services: &Services, broker: &BrokerRecord, replaces: bool) -> Result<()> {
    let (BrokerRecord { namespace, name, .. }, database) = (broker, &services.database);
    let save = |txn: &mut Txn| {
        namespaces::check_exists(txn, namespace)?;
        if replaces && brokers::get(txn, namespace, name.as_str())?.kind != broker.kind {
            return Err(Error::invalid("a broker's kind can't change"));
        }
        if !replaces && txn.load(&keys::broker(namespace, name))?.is_some() {
            return Err(Error::conflict(format!("broker {name} exists; PUT changes it")));
        }
        txn.save_entity("brokers", &keys::broker(namespace, name), broker)
    };
    save(&mut database.read())?;
    visit(services, broker, |_| Ok(())).await?;
    database.transact(save).await
}

pub async fn delete(services: &Services, namespace: &Namespace, name: &str) -> Result<BrokerRecord> {
    let delete = services.database.transact(|txn| {
        brokers::get(txn, namespace, name).and_then(|broker| brokers::delete(txn, &broker).map(|()| broker))
    });
    delete.await
}
