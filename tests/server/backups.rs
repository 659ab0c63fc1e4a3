//! `flowstead backup`, `restore` and `verify`.

use serde_json::{Value, json};

use crate::harness::{Server, eventually, gzip};
use crate::ledger::{self, LEDGER};
use crate::nodes::{new_store, node};
use crate::process::assert_says;
use crate::shell::Shell;
use crate::users::{key_for, log_in, secure_server};

/// Asserts that the ledger goes on to count each event that the server has, once. Returns their number.
fn settles(server: &Server) -> usize {
    let events = server.get("/streams/entries/events").json();
    let (events, mut expected) = (events.as_array().unwrap(), json!({}));
    for event in events {
        let (key, number) = (event["key"].as_str().unwrap(), event["body"].as_str().unwrap().parse::<u64>().unwrap());
        expected[key] = json!({"booked": number, "parsed": number});
        expected["all"] = json!({"count": events.len(), "sum": expected["all"]["sum"].as_u64().unwrap_or(0) + number});
    }
    eventually(|| server.call("all", json!({})).json(), expected);
    events.len()
}

pub fn restored(shell: &Shell, file: &str) -> Server {
    assert_says(&shell.run(&format!("restore {file} --data-dir {file}.d")).ok(), "Restored");
    Server::embedded(&["--data-dir", shell.path(&format!("{file}.d")).to_str().unwrap()])
}

#[test]
fn a_backup_under_load_is_one_snapshot_and_its_programs_go_on() {
    let server = Server::running(LEDGER);
    let shell = Shell::new(server.url());
    ledger::stays_exact(&[server.client()], "entries", |load| {
        for file in ["first", "second"] {
            load.wait_for_progress(&server, 500);
            assert_says(&shell.run(&format!("backup {file}")).ok(), "Saved");
        }
    });
    assert_eq!(shell.line("stat -c %a first", b"").ok(), "600\n");
    shell.write("second", gzip(std::fs::read(shell.path("second")).unwrap()));
    let [first, second] = ["first", "second"].map(|file| settles(&restored(&shell, file)));
    assert!(500 <= first && 1000 <= second, "{first} {second}");
    assert_eq!(shell.run("verify first --json").json()["runs"], 2);
    assert_says(&shell.run("verify second.d").ok(), "is whole");
}

#[test]
fn a_bad_backup_or_target_is_refused_and_nothing_is_left() {
    let server = Server::running(LEDGER);
    let shell = Shell::new(server.url());
    shell.run("backup good").ok();
    shell.run("backup good").fails(1, "exists");
    shell.run("backup missing/folder").fails(1, "missing/folder");
    let good = std::fs::read(shell.path("good")).unwrap();
    let mut flipped = good.clone();
    flipped[good.len() - 1] ^= 1;
    for (bytes, cause) in [
        (&good[..good.len() / 2], "cut short"),
        (&gzip(&good)[..200], "cut short"),
        (&flipped, "is damaged"),
        (b"", "not a backup"),
        (b"Flowstead backup 3\n", "upgrade Flowstead"),
    ] {
        shell.write("bad", bytes);
        shell.run("verify bad").fails(1, cause);
        shell.run("restore bad --data-dir d").fails(1, cause);
        assert!(!shell.path("d").exists());
    }
    shell.run("restore good --data-dir d").ok();
    shell.run("restore good --data-dir d").fails(1, "has data already");
    shell.run("verify missing").fails(1, "not a data directory");

    // This is the state that a killed restore leaves.
    shell.write("d/FORMAT", "restoring\n");
    shell.line("timeout 60 flowstead serve --data-dir d", b"").fails(1, "has not finished");
    shell.run("restore good --data-dir d").ok();

    drop(server);
    shell.run("backup late").fails(5, "no server answers");
    assert_eq!(shell.line("ls -A", b"").ok(), "bad\nd\ngood\n");
}

#[test]
fn only_an_admin_of_the_whole_server_takes_a_backup() {
    let server = secure_server(&[]);
    let admin = log_in(&server, "root");
    let limited = key_for(&admin, "a", json!({"role": "admin", "namespace": "default"}));
    admin.bearing(&limited).post("/v3/backup", "").is(403);
    assert!(admin.post("/v3/backup", "").ok().body.starts_with(b"Flowstead backup 2\n"));
    assert_eq!(admin.pluck("/v3/audit?limit=1", "action"), Value::from(["POST /v3/backup"]));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_clusters_backup_is_restored_as_another_cluster_or_as_one_server() {
    let (store, copy) = (new_store(), new_store());
    let nodes = [node(&store, &[]), node(&store, &[])];
    let shell = Shell::new(nodes[1].url());
    nodes[0].launch(LEDGER);
    ledger::stays_exact(&nodes.each_ref().map(Server::client), "entries", |load| {
        load.wait_for_progress(&nodes[0], 500);
        shell.run("backup b").ok();
    });
    shell.run(&format!("restore b --store '{copy}'")).ok();
    let other = node(&copy, &[]);
    assert_eq!(crate::nodes::members(&other), 1);
    assert_eq!(settles(&other), settles(&restored(&shell, "b")));
}
