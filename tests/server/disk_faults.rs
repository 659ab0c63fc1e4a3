//! A disk that fills up or fails.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::disk::{Disk, files_in, noise};
use crate::flows::{FLOW, counters, flow_app};
use crate::harness::{BINARY, Server, eventually, lines, wait_for};
use crate::limits::text;
use crate::process::assert_says;
use crate::registry::{heartbeat, register};

const MIB: u64 = 1 << 20;
const RESERVE: [&str; 2] = ["--disk-reserve-bytes", "104857600"];
const COUNTER: &str = r#"f: { from: "stream:in", retries: 0, process: (_, ctx) => ctx.dataset("kv").increment("n") }"#;

#[test]
fn below_the_reserve_writes_get_507_and_all_else_works_until_space_is_free() {
    let disk = Disk::new();
    let mut server = disk.serve(&RESERVE);
    server.launch(&flow_app(COUNTER));
    server.launch(
        &crate::harness::procedure_app("if (args.writes) kv.put('a', 'b'); return 1;")
            .replace(r#""A""#, r#""B""#)
            .replace("kv:", "own:")
            .replace(r#"["kv""#, r#"["own""#),
    );
    server.post(&format!("{FLOW}/stop"), "").ok();
    server.post("/streams/in/batch", lines(0..100)).ok();
    server.put("/tables/t", "").ok();
    server.put("/tables/t/rows/r", r#"{"a": "b"}"#).ok();
    let (root, lease) = (server.under(""), register(&server.under(""), "worker", 120));

    disk.resize(90 * MIB);
    let call = |arguments| server.post("/apps/B/procedures/P/methods/run", arguments);
    for refused in [
        server.post("/streams/in", "x"),
        server.request("POST", "/streams/in/batch", &[("Idempotency-Key", "k")], "x"),
        server.put("/tables/t/rows/s", r#"{"a": "b"}"#),
        call(r#"{"writes": true}"#),
        server.deploy("c.js", "export default { name: 'C' }"),
        root.put("/configuration/key", r#"{"value": "v"}"#),
    ] {
        refused.fails(507, "disk_reserve_bytes");
    }
    call("{}").ok();
    heartbeat(&root, "worker", &lease).ok();
    root.get("/readyz").ok();
    assert_says(&root.get("/metrics").text(), "flowstead_disk_reserve_bytes 104857600");
    server.post(&format!("{FLOW}/start"), "").ok();
    eventually(|| server.log_of(FLOW).contains("below its reserve"), true);

    server.crash();
    assert_eq!((server.bodies("in").as_array().unwrap().len(), counters(&server)), (100, json!({})));
    server.delete("/tables/t/rows/r").ok();
    server.post("/data/datasets/t/admin/truncate", "").ok();
    server.delete("/data/datasets/t").ok();
    server.post("/streams/out/truncate", "").ok();
    server.post("/apps/B/procedures/P/stop", "").ok();
    server.delete("/apps/B").ok();
    root.delete("/services/worker").is(204);

    disk.resize(1000 * MIB);
    server.post("/streams/in", "x").ok();
    eventually(|| counters(&server), json!({"n": 101}));
    assert_eq!(server.get(&format!("{FLOW}/flowlets/f/dead-letters")).json(), json!([]));
}

/// Sends requests until the disk is full, and returns how many were accepted.
fn fill(server: &Server, mut send: impl FnMut(usize) -> crate::harness::Response) -> usize {
    let (count, refusal) =
        (0..400).map(|turn| (turn, send(turn))).find(|(_, response)| response.status != 200).unwrap();
    refusal.is(507);
    server.under("").get("/readyz").ok();
    count
}

#[test]
fn a_truncation_frees_space_though_more_stays_than_is_free() {
    let (disk, event) = (Disk::new(), noise(4 << 20));
    let server = disk.serve(&["--disk-reserve-bytes", &(200 * MIB).to_string()]);
    disk.resize(2000 * MIB);
    for stream in ["stays", "goes"] {
        server.put(&format!("/streams/{stream}"), "").ok();
        (0..60).for_each(|_| drop(server.post(&format!("/streams/{stream}"), &event).ok()));
    }
    disk.resize(disk.used_bytes() + 210 * MIB);
    fill(&server, |_| server.post("/streams/goes", &event));
    let used = disk.used_bytes();
    server.post("/streams/goes/truncate", "").ok();
    wait_for("room", || (disk.used_bytes() < used - 150 * MIB).then_some(()));
    server.post("/streams/goes", "x").ok();
    assert_eq!(server.get("/streams/stays/info").json()["events"], 60);
}

#[test]
fn expiry_in_small_steps_frees_space_on_a_nearly_full_disk() {
    let (disk, event) = (Disk::new(), noise(4 << 20));
    let server = disk.serve(&RESERVE);
    for (stream, events) in [("s", 40), ("other", 10)] {
        server.put(&format!("/streams/{stream}"), "").ok();
        (0..events).for_each(|_| drop(server.post(&format!("/streams/{stream}"), &event).ok()));
    }
    // This frees the journals now, since their space would later let a merge do the work.
    server.delete("/streams/other").ok();
    wait_for("the journals", || (disk.used_bytes() < (160 + 74) * MIB).then_some(()));
    let used = disk.used_bytes();
    disk.resize(used + 40 * MIB);
    server.post("/streams/s", "x").is(507);

    for events in (20..40).rev() {
        server.put("/streams/s/config", json!({"maxBytes": events * 4 * MIB + MIB}).to_string()).ok();
        wait_for("a trim", || {
            (server.get("/streams/s/info").json()["events"].as_u64() <= Some(events + 1)).then_some(())
        });
    }
    wait_for("room", || (disk.used_bytes() < used - 40 * MIB).then_some(()));
    server.delete("/streams/s").ok();
    wait_for("the rest", || (disk.used_bytes() < 74 * MIB).then_some(()));
}

#[test]
fn a_merge_that_lacks_free_space_runs_once_there_is_some_even_after_a_crash() {
    let (disk, event) = (Disk::new(), noise(7 << 20));
    let mut server = disk.serve(&RESERVE);
    for stream in 0..6 {
        server.put(&format!("/streams/s{stream}"), "").ok();
        server.post(&format!("/streams/s{stream}"), &event).ok();
    }
    let common_tree = disk.data_dir().join("store/keyspaces/3");
    let tree_bytes =
        || files_in(&common_tree).iter().flat_map(|file| file.metadata()).map(|file| file.len()).sum::<u64>();
    wait_for("a flush", || (tree_bytes() >= 21 * MIB).then_some(()));
    disk.resize(disk.used_bytes() + 45 * MIB);
    server.delete("/streams/s0").ok();
    eventually(|| server.log().contains("waits for more room"), true);
    assert!(tree_bytes() >= 42 * MIB);

    server.crash();
    disk.resize(1000 * MIB);
    wait_for("the merge", || (tree_bytes() < 37 * MIB).then_some(()));
    assert_eq!(server.get("/streams/s1/info").json()["events"], 1);
}

#[test]
fn truncated_events_give_their_disk_back() {
    let (disk, event) = (Disk::new(), noise(8 << 20));
    let server = Server::spawn_on(disk.command(&[]), None);
    server.put("/streams/s", "").ok();
    (0..12).for_each(|_| drop(server.post("/streams/s", &event).ok()));
    assert!(disk.used_bytes() >= 96 * MIB);
    server.post("/streams/s/truncate", "").ok();
    // The engine's current journal, of up to 64 MB and the write that passes them, stays.
    wait_for("the disk", || (disk.used_bytes() < 74 * MIB).then_some(()));
}

#[test]
fn a_backup_or_restore_that_the_disk_fails_says_where_and_frees_its_space() {
    let server = Server::embedded(&[]);
    server.put("/streams/s", "").ok();
    for event in [noise(4 << 20), text(8 << 20).into(), text(8 << 20).into()] {
        server.post("/streams/s", event).ok();
    }
    let disk = Disk::new();
    let run = |command: &str, paths: &[&Path]| {
        let mut flowstead = Command::new(BINARY);
        disk.shim(&mut flowstead)
            .arg(command)
            .env("FLOWSTEAD_URL", server.url())
            .env("FLOWSTEAD_DATA_DIR", disk.data_dir());
        let output = flowstead.args(paths).output().unwrap();
        (output.status.code(), String::from_utf8(output.stderr).unwrap())
    };
    let fails = |command: &str, path: &Path, place: &Path| {
        let (code, error) = run(command, &[path]);
        assert!(code.is_some_and(|code| code > 0) && !error.contains("panicked"), "{code:?} {error}");
        assert_says(&error, &format!("{}: ", place.display()));
        assert_says(&error, "No space left");
        assert!(disk.used_bytes() < 64 << 10);
    };
    let (backup, too_large) = (disk.aside("backup"), disk.root().join("backup"));
    disk.resize(2 * MIB);
    fails("backup", &too_large, &too_large);
    assert_eq!(run("backup", &[&backup]).0, Some(0));
    fails("restore", &backup, &disk.data_dir());
    assert_says(&run("verify", &[]).1, "has not finished");

    // The disk gets half the size of the backup.
    disk.resize(10 * MIB);
    assert_eq!(run("restore", &[&backup]).0, Some(0));
    assert_eq!(Server::spawn_on(disk.command(&[]), None).get("/streams/s/info").json()["events"], 3);
}

#[test]
fn an_io_error_fails_readiness_and_ends_the_server_with_nothing_lost() {
    std::thread::scope(|scope| {
        for fault in ["write", "sync", "read", "no room at all"] {
            scope.spawn(move || {
                let disk = Disk::new();
                let mut server = disk.serve(&["--disk-reserve-bytes", "0", "--cache-bytes-max", "1048576"]);
                server.launch(&flow_app(COUNTER));
                server.post("/streams/in/batch", lines(0..100)).ok();
                if fault == "read" {
                    (0..8).for_each(|_| drop(server.post("/streams/out", noise(4 << 20)).ok()));
                }
                if fault.contains(' ') {
                    disk.resize(0)
                } else {
                    disk.set_failing(fault, true)
                }
                let mut reads = (0..8).cycle().map(|offset| format!("/streams/out/events?offset={offset}&limit=1"));
                let refused = wait_for("the fault", || {
                    // A flush reads too, and its failure shows at the next write.
                    let answers = [server.get(&reads.next()?), server.post("/streams/out", "x")];
                    answers.into_iter().find(|answer| answer.status != 200)
                });
                refused.is(503);
                // The server may have exited already.
                for check in ["/readyz", "/healthz"] {
                    server
                        .under("")
                        .try_request("GET", check, &[], b"")
                        .into_iter()
                        .for_each(|answer| drop(answer.is(503)));
                }
                assert_eq!(server.wait_for_exit().code(), Some(1), "{fault}");
                assert_says(&server.log(), "accepts no more writes, and ends");
                assert!(!server.log().contains("panicked"));

                if fault.contains(' ') {
                    disk.resize(1000 * MIB)
                } else {
                    disk.set_failing(fault, false)
                }
                server.revive();
                eventually(|| counters(&server), json!({"n": 100}));
                server.post("/streams/in", "x").ok();
            });
        }
    });
}
