//! The stored records of external brokers.

use crate::actors::off_thread;
use crate::actors::root::Root;
use crate::connectors::brokers::BrokerClient;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::Namespace;
use crate::storage::catalog::{brokers, namespaces};
use crate::storage::records::brokers::BrokerRecord;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

pub fn list(root: &Root, namespace: &Namespace) -> Result<Vec<BrokerRecord>> {
    root.database.read().load_all(&keys::brokers(namespace))
}

pub fn get(root: &Root, namespace: &Namespace, name: &str) -> Result<BrokerRecord> {
    brokers::get(&mut root.database.read(), namespace, name)
}

/// Connects for one piece of work that a request waits for.
pub(super) async fn with_client<T: Send + 'static>(
    root: &Root,
    broker: &BrokerRecord,
    work: impl FnOnce(&dyn BrokerClient) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (record, timeout) = (broker.clone(), root.settings.broker_timeout());
    off_thread(move || crate::connectors::brokers::with_client(&record, timeout, work)).await.map_err(|error| {
        let kind = if error.kind == Kind::Unavailable { Kind::Remote } else { error.kind };
        Error::new(kind, format!("broker {}: {error}", broker.name))
    })
}

/// Stores a broker, if it answers. If it replaces another, that one's tasks connect anew.
pub async fn put(root: &Root, broker: &BrokerRecord, replaces: bool) -> Result<()> {
    let (BrokerRecord { namespace, name, .. }, database) = (broker, &root.database);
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
    with_client(root, broker, |_| Ok(())).await?;
    database.transact(save).await
}

pub async fn delete(root: &Root, namespace: &Namespace, name: &str) -> Result<BrokerRecord> {
    let delete = root.database.transact(|txn| {
        brokers::get(txn, namespace, name).and_then(|broker| brokers::delete(txn, &broker).map(|()| broker))
    });
    delete.await
}

#[cfg(all(test, feature = "kafka"))]
mod tests {
    use std::sync::Arc;

    use rdkafka::mocking::MockCluster;

    use super::*;
    use crate::model::clock::Clock;
    use crate::model::names::Name;
    use crate::model::settings::Settings;
    use crate::storage::engine::embedded::EmbeddedStore;
    use crate::storage::records::brokers::BrokerKind;

    #[test]
    fn a_broker_too_many_is_not_stored() {
        actix::System::new().block_on(async {
            let (kafka, directory) = (MockCluster::new(1).unwrap(), tempfile::tempdir().unwrap());
            let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
            let settings = Arc::new(Settings::from_flags(&["--entities-max=1"]));
            let root = Root::start(settings, store, Clock::system(), Vec::new()).await.unwrap();
            let [first, second] = ["a", "b"].map(|name| BrokerRecord {
                namespace: Namespace::default(),
                name: Name::literal(name),
                kind: BrokerKind::Kafka,
                addresses: vec![kafka.bootstrap_servers()],
                tls: false,
                login: None,
                modified_ms: 0,
            });
            put(&root, &first, false).await.unwrap();
            let refusal = put(&root, &second, false).await.unwrap_err();
            assert!(refusal.message.contains("1 brokers (entities_max)"), "{refusal}");
            assert_eq!(list(&root, &first.namespace).unwrap().len(), 1);
        });
    }
}
