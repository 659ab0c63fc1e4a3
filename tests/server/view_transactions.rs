//! A view never shows a part of a transaction, and counts each once, whatever happens to its server.

#[path = "../../src/http/faults/audits.rs"]
mod audits;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::disk::Disk;
use crate::disk::trace::Replay;
use crate::harness::{Client, Server, eventually, lines};
use crate::nodes::{new_store, nodes};
use crate::shell::Shell;
use crate::{backups, ledger};

fn open_bank(server: &Client) {
    audits::STATEMENTS.split(";\n").chain(["FLUSH"]).for_each(|statement| drop(server.sql(statement)));
    server.launch(audits::APP);
}

fn order(server: &Client, count: u64, rng: &mut Rng) {
    let orders = (0..count).map(|_| json!({"account": rng.u8(..5), "amount": rng.i32(1..100)}));
    server.post("/streams/orders/batch", lines(orders)).ok();
}

/// Asserts that the audit comes to count each order once, without ever having been out of balance.
#[track_caller]
fn settles(server: &Client) -> u64 {
    let orders = server.get("/streams/orders/info").json()["events"].as_u64().unwrap();
    let changes = || serde_json::from_value::<Vec<String>>(server.bodies("audits")).unwrap();
    eventually(|| audits::check(changes().iter().map(|change| change.parse().unwrap())), orders);
    assert_eq!(server.sql("SELECT * FROM audit"), json!([[0, 0, 0, 0, orders]]));
    orders
}

#[test]
fn views_stay_balanced_through_crashes_stops_and_a_restore() {
    let (mut server, mut rng) = (Server::start(), ledger::seeded());
    open_bank(&server);
    for round in 0..4 {
        // The stopped view falls behind the others, and then takes many transactions in one step.
        let view = format!("/data/views/{}", rng.choice(["all_checking", "moved", "all_moved", "audit"]).unwrap());
        for action in ["stop", "start"] {
            server.post(&format!("{view}/{action}"), "").ok();
            (0..5).for_each(|_| order(&server, 20, &mut rng));
        }
        if round % 2 == 0 {
            server.crash();
        }
    }
    let shell = Shell::new(server.url());
    shell.run("backup file").ok();
    assert_eq!(settles(&server), 800);
    let restored = backups::restored(&shell, "file");
    order(&restored, 10, &mut rng);
    assert_eq!(settles(&restored), 810);
}

#[test]
fn views_stay_balanced_through_a_loss_of_power() {
    let (disk, mut rng) = (Disk::new(), ledger::seeded());
    let (mut replay, mut command) = (Replay::of(&disk.root()), disk.shimmed(&[]));
    command.env("DISK_TRACE", disk.aside("trace"));
    let (server, mut acknowledged) = (Server::spawn_on(command, None), Vec::new());
    let traced = || disk.aside("trace").metadata().unwrap().len() as usize;
    open_bank(&server);
    for count in 1..=20 {
        order(&server, 10, &mut rng);
        server.sql("FLUSH");
        acknowledged.push((traced(), 10 * count));
    }
    drop(server);
    let trace = std::fs::read(disk.aside("trace")).unwrap();
    let ends = crate::disk::trace::records(&trace, 0).map(|record| record.end).filter(|end| *end > acknowledged[0].0);
    let mut points = rng.choose_multiple(ends, crate::power_loss::count_of_points() / 2);
    points.sort_unstable();
    for point in points {
        replay.play(&trace[..point]);
        let (left, has_luck) = (Disk::new(), rng.bool());
        replay.cut_power(&left.root(), has_luck.then_some(&mut rng));
        let owed = acknowledged.iter().rfind(|(length, _)| *length <= point).unwrap().1;
        assert!(settles(&Server::spawn_on(left.command(&[]), None)) >= owed, "the power fails at {point}");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn views_on_several_nodes_stay_balanced_when_one_dies() {
    let ([one, other, mut third], mut rng) = (nodes(&new_store(), &[]), ledger::seeded());
    open_bank(&one);
    (0..10).for_each(|_| order(&other, 10, &mut rng));
    third.kill();
    (0..10).for_each(|_| order(&one, 10, &mut rng));
    assert_eq!(settles(&other), 200);
    one.sql("INSERT INTO savings VALUES (9, 0)");
    other.sql("FLUSH");
    assert_eq!(one.pluck("/data/views", "status"), json!(["RUNNING"; 6].to_vec()));
}

#[test]
fn a_jobs_output_reaches_a_view_whole() {
    let server = Server::start();
    server.dataset("amounts", "keyValueTable", json!({"valueType": "counter"}));
    server.sql("CREATE MATERIALIZED VIEW total AS SELECT count(*) AS n FROM amounts");
    server.sql("FLUSH");
    server.launch(
        r#"export default { name: "A", streams: ["seen"], flows: { F: { flowlets: {
          f: { from: "changes:total", process: (change, ctx) => ctx.send("seen", String(change.after.n)) } } } } };"#,
    );
    // An insert of this size is staged like a job's output, and is logged over many commits.
    server.sql("INSERT INTO amounts SELECT 'key ' || value, value FROM range(12000)");
    server.sql("FLUSH");
    assert_eq!(server.sql("SELECT n FROM total"), json!([[12000]]));
    eventually(|| server.bodies("seen"), json!(["12000"]));
}

#[test]
fn a_transaction_that_takes_several_steps_hides_the_view_meanwhile() {
    let server = Server::with(&["--view-memory-bytes-max", "1048576"]);
    server.sql("CREATE STREAM s (n INT, pad TEXT)");
    server.sql("CREATE MATERIALIZED VIEW total AS SELECT count(*) AS n FROM s");
    server.sql("CREATE MATERIALIZED VIEW twice AS SELECT 2 * n AS n FROM total");
    server.sql("FLUSH");
    server.launch(
        r#"export default { name: "A", streams: ["seen"], flows: { F: { flowlets: {
          f: { from: "changes:twice", process: (change, ctx) => ctx.send("seen", String(change.after?.n)) } } } } };"#,
    );
    server.post("/streams/s/batch", lines((0..10_000).map(|n| json!({"n": n, "pad": "x".repeat(200)})))).ok();
    let count = || server.sql("SELECT n FROM total")[0][0].as_u64().unwrap();
    eventually(|| Some(count()).filter(|count| count % 10_000 == 0).expect("a part shows"), 10_000);
    let seen =
        || server.bodies("seen").as_array().unwrap().iter().filter(|n| *n != "undefined").cloned().collect::<Value>();
    eventually(seen, json!(["20000"]));
    assert!(server.get("/data/views/total/logs").text().contains("takes several steps"));
}
