//! What the PostgreSQL store must do beyond the contract: several nodes, lost connections, and deleting what is old.

use std::io::{Read, Write as _};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use super::*;

fn database() -> String {
    schema::create(&std::env::var("TEST_DATABASE").expect("scripts/test-integration sets TEST_DATABASE"))
}

fn node(url: &str) -> Rig {
    Rig::open(TempDir::new().unwrap(), Some(url.to_owned()), ManualClock::new(1_000_000))
}

async fn catch_up(rig: &Rig) {
    rig.database.store().catch_up().unwrap().await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn nodes_see_and_conflict_with_each_other_at_any_isolation_level() {
    for level in ["read%5C%20committed", "serializable"] {
        let url = format!("{}%20-cdefault_transaction_isolation%3D{level}", database());
        let nodes: Vec<_> = std::thread::scope(|scope| {
            [(); 3].map(|()| scope.spawn(|| node(&url))).map(|open| open.join().unwrap()).into()
        });
        nodes[0].commit(on_log(LOG, LogOp::Create)).await.unwrap();
        let mut appended = nodes[2].database.store().watch(LOG);
        let count = async |rig: &Rig| {
            for _ in 0..50 {
                let next = rig.database.transact(|txn| {
                    let number = counter_of(txn.get(b"n")?.as_deref())?;
                    txn.put(b"n", counter_bytes(number + 1));
                    txn.append(LOG, Record { body: number.to_string().as_bytes(), ..Record::default() });
                    txn.add(b"sum", number)
                });
                next.await.unwrap();
            }
        };
        tokio::join!(count(&nodes[0]), count(&nodes[1]));
        appended.changed().await.unwrap();
        for rig in &nodes {
            catch_up(rig).await;
            assert_eq!(rig.bodies(LOG), (0..100).map(|number| number.to_string()).collect::<Vec<_>>());
            assert_eq!(rig.get("sum"), Some(counter_bytes(4950)));
        }
    }
}

/// Starts a proxy to the database and returns its URL. Of every three COMMITs it loses the first, and the answer to the
/// second.
fn unreliable_proxy(url: &str, commits: Arc<AtomicU32>) -> String {
    let (mut url, listener) = (url::Url::parse(url).unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let server = (url.host_str().unwrap().to_owned(), url.port().unwrap());
    url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
    let pass = move |mut client: TcpStream| {
        let (mut server, commits, mut buffer) =
            (TcpStream::connect(&server).unwrap(), commits.clone(), vec![0; 1 << 16]);
        let (mut from, mut to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
        [&server, &client].into_iter().for_each(|stream| stream.set_nodelay(true).unwrap());
        std::thread::spawn(move || {
            if std::io::copy(&mut from, &mut to).is_err() {
                drop(std::io::copy(&mut from, &mut std::io::sink()));
            }
        });
        std::thread::spawn(move || {
            while let Ok(size @ 1..) = client.read(&mut buffer) {
                let is_commit = memchr::memmem::find(&buffer[..size], b"COMMIT\0").is_some();
                let fate = if is_commit { commits.fetch_add(1, Ordering::SeqCst) % 3 } else { 2 };
                if fate < 2 {
                    client.shutdown(Shutdown::Both).unwrap();
                }
                if fate == 0 || server.write_all(&buffer[..size]).is_err() || fate == 1 {
                    break;
                }
            }
            drop(server.shutdown(Shutdown::Write));
        });
    };
    std::thread::spawn(move || listener.incoming().map(Result::unwrap).for_each(pass));
    url.into()
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_whose_answer_is_lost_is_applied_once() {
    let (url, commits) = (database(), Arc::<AtomicU32>::default());
    let (steady, shaky) = (node(&url), node(&unreliable_proxy(&url, commits.clone())));
    steady.commit(on_log(LOG, LogOp::Create)).await.unwrap();
    steady.commit(on_log(LOG, LogOp::Partition { count: 2 })).await.unwrap();
    for round in 0..10 {
        let commit = || Commit { logs: vec![(LOG, append(&["x"]))], ..writing(&[("n", Write::Add(1))]) };
        let answers = tokio::join!(shaky.database.apply(commit()), steady.database.apply(commit()));
        let mut assigned = [answers.0, answers.1].map(|answer| answer.unwrap().appends.remove(0));
        assigned.sort_by_key(|assigned| assigned.offsets.start);
        for (partition, assigned) in (0..).zip(assigned) {
            let offset = 2 * round + u64::from(partition);
            assert_eq!(
                (assigned.in_partition(partition), assigned.offsets),
                (Some(round..round + 1), offset..offset + 1)
            );
        }
    }
    assert_eq!(commits.load(Ordering::SeqCst), 15, "only the five that never arrived were sent again");
    catch_up(&shaky).await;
    assert_eq!((shaky.get("n"), shaky.bodies(LOG).len()), (Some(counter_bytes(20)), 20));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_is_old_is_deleted_once_no_node_has_a_snapshot_of_it() {
    let url = database();
    let (writer, reader) = (node(&url), node(&url));
    let wait_for = async |sql: &str| {
        let began = Instant::now();
        while schema::execute(&url, &format!("SELECT {sql}")).as_deref() != Some("t") {
            assert!(began.elapsed() < Duration::from_secs(120), "{sql}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    let logs =
        vec![(LOG, LogOp::Create), (LOG, append(&["x"])), (LOG, LogOp::Partition { count: 2 }), (LOG, append(&["y"]))];
    writer.commit(Commit { logs, ..writing(&[("a", put("1")), ("b", put("1"))]) }).await.unwrap();
    catch_up(&reader).await;
    let held = reader.database.store().frozen_snapshot();
    writer
        .commit(Commit { logs: vec![(LOG, LogOp::Drop)], ..writing(&[("a", put("2")), ("b", Write::Delete)]) })
        .await
        .unwrap();
    wait_for("(SELECT min(seq) = 1 FROM flowstead_journal) AND (SELECT max(seq) = 2 FROM flowstead_readers)").await;
    let mut txn = Txn::new(held.clone(), false);
    let mut found = Vec::new();
    txn.scan(b"a".to_vec()..b"z".to_vec(), &mut |_, value| {
        found.extend_from_slice(value);
        Ok(ControlFlow::Continue(()))
    })
    .unwrap();
    assert_eq!((found, held.chunk(LOG, 0).unwrap().offsets()), (b"11".to_vec(), 0..1));
    assert_eq!(held.chunk(LOG, 1).unwrap().entry(1).unwrap().record.body, b"y");
    drop((txn, held));
    wait_for("NOT EXISTS (SELECT 1 FROM flowstead_past UNION SELECT 1 FROM flowstead_heads UNION SELECT 1 FROM flowstead_pieces UNION SELECT 1 FROM flowstead_trims)").await;

    // The horizon passes the snapshot, as if the node had been silent too long. A wrong answer would be worse than
    // none.
    let stale = reader.database.store().snapshot();
    schema::execute(&url, "UPDATE flowstead_marks SET value = 3 WHERE name = 'horizon'");
    assert!(stale.get(b"unread").unwrap_err().message.contains("no longer has this snapshot"));
    assert!(stale.scan(&(b"a".to_vec()..b"z".to_vec()), &mut |_, _| Ok(ControlFlow::Continue(()))).is_err());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn revoked_snapshots_do_not_hold_the_horizon_back() {
    let url = database();
    let rig = node(&url);
    let horizon_reaches = async |seq: u32| {
        let (began, sql) = (Instant::now(), "SELECT value FROM flowstead_marks WHERE name = 'horizon'");
        while schema::execute(&url, sql) != Some(seq.to_string()) {
            assert!(began.elapsed() < Duration::from_secs(120), "{seq}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    rig.commit(writing(&[("a", put("1"))])).await.unwrap();
    let stuck = rig.database.store().snapshot();
    rig.commit(writing(&[("a", put("2"))])).await.unwrap();
    let frozen = rig.database.store().frozen_snapshot();
    rig.commit(writing(&[("a", put("3"))])).await.unwrap();
    rig.manual_clock.set(rig.manual_clock.now_ms() + 300_001);
    horizon_reaches(2).await;
    assert_eq!((stuck.is_revoked(), frozen.get(b"a")), (true, Ok(Some("2".into()))));
    frozen.revoke_frozen();
    horizon_reaches(3).await;
}
