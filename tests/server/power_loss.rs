//! Runs the server under load, and then starts it on what a loss of power would have left at many points of that run.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::process::Command;
use std::sync::Mutex;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::disk::trace::{Replay, records};
use crate::disk::{Disk, noise};
use crate::harness::{BINARY, Client, Server, eventually, lines};
use crate::ledger::{self, LEDGER};
use crate::limits::text;

const BATCH: u64 = 5;
const KEYS: [&str; 3] = ["a", "b", "c"];
/// The MiB of filler that it takes for the store to flush, merge, and begin another journal.
const BALLAST: u64 = 88;

/// The last number under each key of the stream, and the numbers of `notes` and of events in `bulk`. It is empty until
/// all is set up.
type Counts = BTreeMap<&'static str, u64>;

/// The acknowledged writes, each with the length that the trace had once the reply had come.
type Acknowledged = Vec<(usize, &'static str, u64)>;

fn load(client: &Client, disk: &Disk, from: &Counts, ballast: u64) -> Acknowledged {
    let acknowledged = Mutex::new(Vec::new());
    let note = |key, count| {
        acknowledged.lock().unwrap().push((disk.aside("trace").metadata().unwrap().len() as usize, key, count))
    };
    if from.is_empty() {
        client.launch(LEDGER);
        client.put("/streams/ballast", "").ok();
        client.put("/streams/bulk", "").ok();
        for stream in ["entries", "bulk"] {
            client.put(&format!("/streams/{stream}/config"), r#"{"partitions": 4}"#).ok();
        }
        client.put("/tables/notes", "").ok();
        note("notes", 0);
    }
    let turns = |key| (0..40).map(move |turn| (from.get(key).unwrap_or(&0), turn));
    std::thread::scope(|scope| {
        for key in KEYS {
            scope.spawn(move || {
                for last in turns(key).map(|(first, turn)| first + turn * BATCH) {
                    client
                        .request(
                            "POST",
                            "/streams/entries/batch",
                            &[("X-Event-Key", key)],
                            lines(last + 1..=last + BATCH),
                        )
                        .ok();
                    note(key, last + BATCH);
                    pace(client, ballast, last / BATCH);
                }
            });
        }
        scope.spawn(|| {
            // With all the ballast, the stream is busy enough for a dedicated tree.
            for count in turns("bulk").map(|(first, turn)| first + turn + 1) {
                client.post("/streams/bulk", text((ballast << 20) as usize / BALLAST as usize)).ok();
                note("bulk", count);
            }
        });
        for count in turns("notes").map(|(first, turn)| first + turn + 1) {
            client.put(&format!("/tables/notes/rows/{count:06}"), r#"{"a": "b"}"#).ok();
            note("notes", count);
            pace(client, ballast, count);
        }
    });
    acknowledged.into_inner().unwrap()
}

/// Spreads the ballast over the 160 turns of a load.
fn pace(client: &Client, ballast: u64, turn: u64) {
    static PIECE: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| noise(1 << 20));
    client.post("/streams/ballast", &PIECE[..(ballast << 20) as usize / 160]).ok();
    if turn % 16 == 15 {
        client.post("/streams/ballast/truncate", "").ok();
    }
}

/// Starts a server on the disk. Asserts that what it has is whole and in order, and is counted once.
fn recovered(disk: &Disk) -> Counts {
    let mut server = Server::spawn_on(disk.command(&[]), None);
    let mut counts = Counts::new();
    if server.get("/tables/notes/rows").status == 200 {
        for event in server.get("/streams/entries/events").json().as_array().unwrap() {
            let last = counts.entry(KEYS.into_iter().find(|key| event["key"] == *key).unwrap()).or_default();
            *last += 1;
            assert_eq!(event["body"], last.to_string());
        }
        let own_offsets = |n| server.pluck(&format!("/streams/entries/events?partition={n}"), "partitionOffset");
        let ends = [0, 1, 2, 3].map(|partition| {
            let offsets: Vec<u64> = serde_json::from_value(own_offsets(partition)).unwrap();
            assert!(offsets.iter().copied().eq(0..offsets.len() as u64), "{offsets:?}");
            offsets.len() as u64
        });
        assert_eq!(crate::partitions::bounds(&server, "entries"), json!(ends.map(|end| [0, end])));
        assert_eq!(ends.iter().sum::<u64>(), counts.values().sum::<u64>());
        assert!(counts.values().all(|last| last % BATCH == 0), "a batch is in part: {counts:?}");
        let mut ledger: Value =
            counts.iter().map(|(key, last)| (*key, json!({"booked": last, "parsed": last}))).collect();
        if !counts.is_empty() {
            ledger["all"] = json!({"count": counts.values().sum::<u64>(), "sum": counts.values().map(|n| n * (n + 1) / 2).sum::<u64>()});
        }
        eventually(|| server.call("all", json!({})).json(), ledger);
        let notes = server.rows("notes", "");
        let notes = notes.as_object().unwrap();
        assert!(notes.keys().zip(1..).all(|(row, count)| *row == format!("{count:06}")));
        counts.insert("notes", notes.len() as u64);
        counts.insert("bulk", server.get("/streams/bulk/info").json()["events"].as_u64().unwrap());
    }
    server.kill();
    verified(disk, Command::new(BINARY));
    counts
}

/// What `flowstead verify` has counted.
fn verified(disk: &Disk, mut flowstead: Command) -> Value {
    let output = flowstead.args(["verify", "--json"]).arg(disk.data_dir()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Picks the points of the trace at which to cut the power. Half are where a folder changes, since flushes, merges and
/// the start are short.
fn points(trace: &[u8], count: usize, rng: &mut Rng) -> Vec<usize> {
    let ends = |is_wanted: fn(u8) -> bool| {
        records(trace, 0).filter(|record| is_wanted(record.kind)).map(|record| record.end).collect::<Vec<_>>()
    };
    let kinds = [ends(|kind| kind == b'L'), ends(|_| true)];
    let mut points: Vec<_> = kinds.iter().cycle().take(count).filter_map(|ends| rng.choice(ends).copied()).collect();
    points.sort_unstable();
    points
}

/// Runs a server for each of `runs`, on the disk that the last loss of power in the run before has left. Returns what
/// was acknowledged and lost.
fn losses(rng: &mut Rng, runs: &[(u64, usize)], syncs: bool) -> Vec<String> {
    let (mut disk, mut from, mut losses) = (Disk::new(), Counts::new(), Vec::new());
    for &(ballast, count) in runs {
        let (mut replay, mut command) = (Replay::of(&disk.root()), disk.shimmed(&[]));
        command.env("DISK_TRACE", disk.aside("trace")).envs((!syncs).then_some(("DISK_NO_SYNC", "yes")));
        let acknowledged = load(&Server::spawn_on(command, None), &disk, &from, ballast);
        let trace = std::fs::read(disk.aside("trace")).unwrap();
        assert!(
            ballast < BALLAST || memchr::memmem::find(&trace, b" 1.jnl\n").is_some(),
            "no second journal was begun"
        );
        let has_files =
            |tree| disk.data_dir().join(format!("store/keyspaces/{tree}/tables")).read_dir().unwrap().count() > 0;
        assert!(ballast < BALLAST || (4..=7).any(has_files), "no track was used");
        let before = from.clone();
        for point in points(&trace, count, rng)
            .into_iter()
            .chain([acknowledged[acknowledged.len() * 9 / 10].0])
            .collect::<BTreeSet<_>>()
        {
            replay.play(&trace[..point]);
            let (left, has_luck) = (Disk::new(), syncs && rng.bool());
            replay.cut_power(&left.root(), has_luck.then_some(rng));
            // Recovery changes the disk, so the next run gets a copy that has not been recovered.
            disk = Disk::new();
            assert!(
                Command::new("cp")
                    .args(["-a", "--sparse=always"])
                    .arg(left.root().join("."))
                    .arg(disk.root())
                    .status()
                    .unwrap()
                    .success()
            );
            println!("the power fails at {point} of {}", trace.len());
            from = recovered(&left);
            let owed = acknowledged.iter().filter(|(length, ..)| *length <= point).map(|(_, key, count)| (key, count));
            let lost = owed.chain(&before).filter(|(key, count)| from.get(*key) < Some(count));
            losses.extend(lost.map(|(key, count)| format!("{key} {count} at {point}")));
        }
    }
    losses
}

pub fn count_of_points() -> usize {
    std::env::var("TEST_POWER_POINTS").map_or(6, |count| count.parse().unwrap())
}

#[test]
fn nothing_that_was_acknowledged_is_lost_with_the_power() {
    let count = count_of_points();
    assert_eq!(losses(&mut ledger::seeded(), &[(1, count), (BALLAST, count), (1, count / 2)], true), [""; 0]);
}

#[test]
fn an_upgrade_of_the_format_survives_a_loss_of_power() {
    let (disk, mut rng) = (Disk::new(), ledger::seeded());
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/1/data.tar.gz");
    assert!(Command::new("tar").args(["-xzf", archive, "-C"]).arg(disk.root()).status().unwrap().success());
    let (mut replay, mut upgrade) = (Replay::of(&disk.root()), Command::new(BINARY));
    disk.shim(&mut upgrade).env("DISK_TRACE", disk.aside("trace"));
    let (whole, trace) = (verified(&disk, upgrade), std::fs::read(disk.aside("trace")).unwrap());
    let mut formats = BTreeSet::new();
    for point in points(&trace, 2 * count_of_points(), &mut rng).into_iter().chain([trace.len()]) {
        replay.play(&trace[..point]);
        let left = Disk::new();
        replay.cut_power(&left.root(), rng.bool().then_some(&mut rng));
        formats.insert(std::fs::read_to_string(left.data_dir().join("FORMAT")).unwrap());
        // The first finishes the upgrade, and the second opens what that has made.
        (0..2).for_each(|_| assert_eq!(verified(&left, Command::new(BINARY)), whole, "at {point}"));
    }
    assert_eq!(Vec::from_iter(formats), ["1\n", "3\n"]);
}

#[test]
fn a_restore_that_loses_its_power_is_whole_or_is_refused_and_can_be_run_again() {
    let (disk, mut rng) = (Disk::new(), ledger::seeded());
    let (packed, backup) = (concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/3/backup.gz"), disk.aside("backup"));
    assert!(Command::new("zcat").arg(packed).stdout(File::create(&backup).unwrap()).status().unwrap().success());
    let restore = |disk: &Disk| {
        let mut command = Command::new(BINARY);
        command.arg("restore").arg(&backup).arg("--data-dir").arg(disk.data_dir());
        command
    };
    let mut replay = Replay::of(&disk.root());
    assert!(disk.shim(&mut restore(&disk)).env("DISK_TRACE", disk.aside("trace")).output().unwrap().status.success());
    let (whole, trace) = (verified(&disk, Command::new(BINARY)), std::fs::read(disk.aside("trace")).unwrap());
    for point in points(&trace, 2 * count_of_points(), &mut rng).into_iter().chain([trace.len()]) {
        replay.play(&trace[..point]);
        let left = Disk::new();
        replay.cut_power(&left.root(), (point < trace.len() && rng.bool()).then_some(&mut rng));
        let format = std::fs::read_to_string(left.data_dir().join("FORMAT")).unwrap_or_default();
        if format != "3\n" {
            assert!(point < trace.len() && ["", "restoring\n"].contains(&&*format), "{format:?} at {point}");
            assert!(restore(&left).output().unwrap().status.success(), "at {point}");
        }
        assert_eq!(verified(&left, Command::new(BINARY)), whole, "at {point}");
    }
}

#[test]
fn without_syncs_a_power_loss_loses_acknowledged_writes() {
    assert_ne!(losses(&mut ledger::seeded(), &[(1, 0)], false), [""; 0]);
}
