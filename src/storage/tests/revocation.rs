//! What readers see of a snapshot that is revoked.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use super::{LOG, Rig, append, put, writing};
use crate::storage::engine::store::{Commit, LogOp, Rejection, Snapshot, Write};
use crate::storage::txn::Txn;

/// Moves the clock past the age limit, and waits until the store, which is idle, has revoked the snapshot.
fn outlive(rig: &Rig, snapshot: &dyn Snapshot) {
    rig.manual_clock.set(rig.manual_clock.now_ms() + 300_001);
    let began = Instant::now();
    while !snapshot.is_revoked() {
        assert!(began.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn assert_every_read_fails(snapshot: &dyn Snapshot) {
    let scan = snapshot.scan(&(b"a".to_vec()..b"z".to_vec()), &mut |_, _| Ok(ControlFlow::Continue(())));
    for error in [snapshot.get(b"a").err(), snapshot.log(LOG).err(), snapshot.chunk(LOG, 0).err(), scan.err()] {
        assert!(error.is_some_and(|error| error.is_outage() && error.message.contains("revoked")));
    }
}

#[tokio::test]
async fn an_old_snapshot_is_revoked_under_a_scan_and_a_frozen_one_only_by_its_holder() {
    let rig = Rig::new();
    let logs = vec![(LOG, LogOp::Create), (LOG, append(&["x"]))];
    rig.commit(Commit { logs, ..writing(&[("a", put("1")), ("b", Write::Add(1))]) }).await.unwrap();
    rig.commit(writing(&[("b", Write::Add(1))])).await.unwrap();
    let (old, frozen) = (rig.database.store().snapshot(), rig.database.store().frozen_snapshot());
    old.revoke_frozen();
    rig.commit(writing(&[("a", Write::Delete), ("b", Write::Add(1))])).await.unwrap();

    let mut found = Vec::new();
    let mut visit = |_: &[u8], value: &[u8]| {
        outlive(&rig, &*old);
        found.push(value.to_vec());
        Ok(ControlFlow::Continue(()))
    };
    old.scan(&(b"a".to_vec()..b"z".to_vec()), &mut visit).unwrap();
    assert_eq!(found, [&b"1"[..], &2i64.to_be_bytes()]);
    assert_every_read_fails(&*old);
    // Even a transaction that wrote nothing may have swallowed the error of a read.
    assert_eq!(Txn::new(old, false).into_commit().err(), Some(Rejection::Conflict));

    assert_eq!(frozen.get(b"a"), Ok(Some("1".into())));
    frozen.revoke_frozen();
    assert_every_read_fails(&*frozen);
    assert_eq!(rig.get("a"), None);
}

#[tokio::test]
async fn a_transaction_whose_snapshot_is_revoked_starts_over() {
    let (rig, mut attempts) = (Rig::new(), 0);
    let work = |txn: &mut Txn| {
        attempts += 1;
        if attempts == 1 {
            let commit = rig.commit(writing(&[("a", put("new"))]));
            let wait = || tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(commit);
            std::thread::scope(|scope| scope.spawn(wait).join()).unwrap().unwrap();
            outlive(&rig, &**txn.snapshot());
        }
        txn.get(b"a").map(|value| txn.put(b"b", value.unwrap_or_default()))
    };
    rig.database.transact(work).await.unwrap();
    assert_eq!((attempts, rig.get("b")), (2, Some("new".into())));
}
