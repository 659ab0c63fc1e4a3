//! Topics on external brokers, in numbers that would take a broker and hundreds of threads.

use super::Rig;
use crate::model::error::Error;
use crate::model::names::{Name, Namespace};
use crate::storage::catalog::brokers::{self, RemoteTopic};
use crate::storage::catalog::{namespaces, topics};
use crate::storage::records::brokers::{BrokerKind, BrokerRecord};
use crate::storage::records::keys;
use crate::storage::records::namespaces::NamespaceRecord;

#[test]
fn the_topics_on_brokers_are_bounded_over_all_namespaces() {
    let rig = Rig::new();
    let mut txn = rig.database.read();
    let other = NamespaceRecord::new(Namespace::parse("other").unwrap(), String::new());
    namespaces::create(&mut txn, &other).unwrap();
    let mut attach = |namespace: &str, number: usize| {
        let broker = BrokerRecord {
            namespace: Namespace::parse(namespace).unwrap(),
            name: Name::literal("b"),
            kind: BrokerKind::Nats,
            addresses: Vec::new(),
            tls: false,
            login: None,
            modified_ms: 0,
        };
        txn.save(&keys::broker(&broker.namespace, &broker.name), &broker);
        let name = format!("t{number}");
        let mut topic = topics::create(&mut txn, &broker.namespace, &name, 1, 0).unwrap();
        let remote = RemoteTopic { broker: broker.name, name, partitions: 1, replications: 1, is_adopted: false };
        brokers::attach(&mut txn, &mut topic, &remote)
    };
    (0..128).for_each(|number| attach("default", number).unwrap());
    assert_eq!(attach("other", 0), Err(Error::conflict("a server may have 128 topics on external brokers")));
}
