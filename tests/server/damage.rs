//! A data directory that is torn or damaged.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::disk::{Disk, files_in};
use crate::harness::Server;
use crate::process::{assert_says, refusal};
use crate::shell::Shell;

fn event(number: usize) -> String {
    format!("event number {number}")
}

/// A directory with ten events in its journal.
fn written(is_stopped_cleanly: bool) -> Disk {
    let disk = Disk::new();
    let mut server = Server::spawn_on(disk.command(&[]), None);
    server.put("/streams/s", "").ok();
    (0..10).for_each(|number| drop(server.post("/streams/s", event(number)).ok()));
    if is_stopped_cleanly {
        assert!(server.terminate().success());
    } else {
        server.kill();
        // The sync marker is empty, as if the power had failed before it was written.
        fs::write(disk.data_dir().join("SYNCED"), "").unwrap();
    }
    let mut bytes = fs::read(journal(&disk)).unwrap();
    bytes.truncate(memchr::memmem::rfind(&bytes[..1 << 20], b"FJL\x03").unwrap() + 4);
    fs::write(journal(&disk), bytes).unwrap();
    disk
}

fn journal(disk: &Disk) -> PathBuf {
    disk.data_dir().join("store/0.jnl")
}

fn place_of(bytes: &[u8], number: usize) -> usize {
    memchr::memmem::find(bytes, event(number).as_bytes()).unwrap()
}

fn contents(disk: &Disk) -> Vec<(Vec<u8>, PathBuf)> {
    files_in(&disk.root()).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect()
}

#[track_caller]
fn assert_refused_untouched(disk: &Disk, cause: &str) {
    let (before, directory) = (contents(disk), disk.data_dir());
    assert_says(&refusal(&["verify", directory.to_str().unwrap()]), cause);
    assert!(contents(disk) == before, "{cause}");
}

#[test]
fn a_torn_last_write_is_dropped() {
    let disk = written(false);
    let whole = fs::read(journal(&disk)).unwrap();
    let last = place_of(&whole, 9);
    let end = last + memchr::memmem::find(&whole[last..], b"FJL\x03").unwrap() + 4;
    let mut holed = whole[..end].to_vec();
    holed[last..last + 8].fill(0);
    for torn in [whole[..last].to_vec(), [&whole[..end - 1], &[0; 4096]].concat(), holed] {
        fs::write(journal(&disk), torn).unwrap();
        fs::write(disk.data_dir().join("SYNCED"), "").unwrap();
        let server = Server::spawn_on(disk.command(&[]), None);
        assert_eq!(server.bodies("s"), json!((0..9).map(event).collect::<Vec<_>>()));
        assert_says(&server.log(), "was torn");
    }
}

#[test]
fn damage_to_any_byte_of_a_write_in_the_middle_is_reported() {
    let disk = written(false);
    let whole = fs::read(journal(&disk)).unwrap();
    let [start, end] = [3, 4]
        .map(|number| place_of(&whole, number))
        .map(|at| at + memchr::memmem::find(&whole[at..], b"FJL\x03").unwrap() + 4);
    // Damages each byte of the header, which no checksum covers, and some of the rest.
    for at in (start..start + 34).chain((start + 34..end).step_by(17)).chain([end - 1]) {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x40;
        fs::write(journal(&disk), bytes).unwrap();
        assert_refused_untouched(&disk, "0.jnl is damaged after byte");
    }
    let directory = disk.data_dir();
    assert_says(&refusal(&["serve", "--port", "0", "--data-dir", directory.to_str().unwrap()]), "restore a backup");

    // Cutting the journal short is what the manual advises when there is no backup.
    fs::write(journal(&disk), &whole[..start]).unwrap();
    let mut server = Server::spawn_on(disk.command(&[]), None);
    server.post("/streams/s", event(4)).ok();
    server.crash();
    assert_eq!(server.bodies("s"), json!((0..5).map(event).collect::<Vec<_>>()));
}

#[test]
fn a_lost_end_or_file_is_reported() {
    let disk = written(true);
    let whole = fs::read(journal(&disk)).unwrap();
    for (length, cause) in [(place_of(&whole, 9), "is damaged after byte"), (whole.len() - 1, "is damaged after byte")]
    {
        fs::write(journal(&disk), &whole[..length]).unwrap();
        assert_refused_untouched(&disk, cause);
    }
    fs::write(journal(&disk), &whole[..memchr::memmem::rfind(&whole[..place_of(&whole, 9)], b"FJL\x03").unwrap() + 4])
        .unwrap();
    assert_refused_untouched(&disk, "had been synced");
    fs::write(journal(&disk), whole).unwrap();
    for (name, cause) in [
        ("store/0.jnl", "no journal"),
        ("store/keyspaces/3/current", "is missing"),
        ("store/keyspaces/7", "is missing"),
        ("store", "is missing"),
    ] {
        fs::rename(disk.data_dir().join(name), disk.aside("lost")).unwrap();
        assert_refused_untouched(&disk, cause);
        fs::rename(disk.aside("lost"), disk.data_dir().join(name)).unwrap();
    }
}

fn flip(path: &Path, place: impl Fn(&[u8]) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let at = place(&bytes);
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn damage_to_a_table_or_a_manifest_is_reported() {
    let (server, disk) = (Server::start(), Disk::new());
    server.put("/streams/s", "").ok();
    server.post("/streams/s", event(0)).ok();
    let (shell, directory) = (Shell::new(server.url()), disk.data_dir());
    shell.run("backup b").ok();
    shell.run(&format!("restore b --data-dir {}", directory.display())).ok();
    // The journal is emptied, since replaying it would mend the tables.
    fs::write(journal(&disk), "").unwrap();
    let verify = || shell.run(&format!("verify {}", directory.display()));
    assert_says(&verify().ok(), "is whole");

    let is_checked = |path: &PathBuf| path.parent().unwrap().ends_with("tables") || path.ends_with("current");
    let files: Vec<_> = files_in(&directory).into_iter().filter(is_checked).collect();
    assert!(files.len() >= 7, "{files:?}");
    for file in files {
        flip(&file, |bytes| bytes.len() / 2);
        verify().fails(1, "restore a backup");
        flip(&file, |bytes| bytes.len() / 2);
    }
    verify().ok();
    files_in(&directory.join("store/keyspaces/3/tables")).iter().for_each(|table| flip(table, |_| 60));
    Server::spawn_on(disk.command(&[]), None).get("/streams/s/events").fails(500, "is damaged");
}
