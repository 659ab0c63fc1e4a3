//! Transactions that begin while the one before them commits.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;

use super::{Rig, put, writing};
use crate::model::dataset::{counter_bytes, counter_of};
use crate::storage::engine::store::Write;
use crate::storage::txn::Txn;
use crate::storage::txn::database::{Attempts, CommitOutcome};
use crate::storage::txn::overlap::PendingCommit;

async fn end(pending: PendingCommit) -> CommitOutcome {
    pending.end(&mut Attempts::default()).await.unwrap().0
}

fn scan(txn: &mut Txn) -> BTreeMap<Vec<u8>, Bytes> {
    let mut found = BTreeMap::new();
    txn.scan(b"a".to_vec()..b"z".to_vec(), &mut |key, value| {
        found.insert(key.to_vec(), Bytes::copy_from_slice(value));
        Ok(ControlFlow::Continue(()))
    })
    .unwrap();
    found
}

#[tokio::test]
async fn each_transaction_of_a_chain_sees_all_before_it_and_conflicts_with_none() {
    let (rig, mut random, mut model) = (Rig::new(), fastrand::Rng::with_seed(1), BTreeMap::<Vec<u8>, Bytes>::new());
    let mut pending = None::<PendingCommit>;
    for round in 0..60 {
        let mut txn = pending.as_ref().map_or_else(|| rig.database.read(), PendingCommit::next_txn);
        txn.put(b"~", "".into());
        for _ in 0..8 {
            let (key, number) = (vec![random.u8(b'a'..b'h')], random.i64(1..9));
            let old = model.get(&key).cloned();
            match random.u8(..5) {
                0 => assert_eq!(txn.get(&key).unwrap(), old, "round {round}"),
                1 => assert_eq!(scan(&mut txn), model, "round {round}"),
                2 => txn.put(&key, model.entry(key.clone()).insert_entry(counter_bytes(number)).get().clone()),
                3 => {
                    txn.delete(&key);
                    model.remove(&key);
                }
                _ => {
                    txn.add(&key, number).unwrap();
                    model.insert(key, counter_bytes(counter_of(old.as_deref()).unwrap() + number));
                }
            }
        }
        if let Some(last) = pending.take() {
            assert_eq!(end(last).await, CommitOutcome::Committed, "round {round}");
        }
        pending = Some(PendingCommit::begin(&rig.database, txn).await);
    }
    assert_eq!(end(pending.unwrap()).await, CommitOutcome::Committed);
    assert_eq!(scan(&mut rig.database.read()), model);
}

#[tokio::test]
async fn any_other_write_to_what_the_next_transaction_read_conflicts() {
    let rig = Rig::new();
    type Read = fn(&mut Txn);
    let reads: [Read; 3] = [|txn| drop(txn.get(b"a")), |txn| txn.track_read(b"a"), |txn| drop(scan(txn))];
    // The other write may land before the predecessor, in its group or after it.
    for (round, read) in reads.into_iter().cycle().take(30).enumerate() {
        let mut first = rig.database.read();
        first.put(b"a", "first".into());
        let busy = rig.commit(writing(&[("~", Write::Add(1))]));
        let mut pending = PendingCommit::begin(&rig.database, first).await;
        let mut next = pending.next_txn();
        read(&mut next);
        next.put(b"b", "next".into());
        match round % 3 + round / 15 {
            0 => {}
            1 => std::thread::yield_now(),
            _ => assert!(pending.wait().await),
        }
        rig.commit(writing(&[("a", put("other"))])).await.and(busy.await).unwrap();
        assert_eq!(end(pending).await, CommitOutcome::Committed);
        assert_eq!(end(PendingCommit::begin(&rig.database, next).await).await, CommitOutcome::Retry, "round {round}");
    }
}
