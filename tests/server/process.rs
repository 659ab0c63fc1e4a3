use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::flows::{FLOW, counters, flow_app};
use crate::harness::{BINARY, Server, eventually, lines};

/// Runs the binary in an empty folder, expects it to fail, and returns what it said.
pub fn refusal(arguments: &[&str]) -> String {
    let folder = TempDir::new().unwrap();
    let output = Command::new(BINARY).args(arguments).current_dir(&folder).output().unwrap();
    assert!(!output.status.success());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0, "a refused start leaves nothing behind");
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
pub fn assert_says(said: &str, cause: &str) {
    assert!(said.contains(cause), "{said}");
}

#[test]
fn sigterm_drains_and_a_restart_resumes() {
    let mut server = Server::running(&flow_app(
        r#"f: { from: "stream:in", batch: 5, process: (_, ctx) => ctx.dataset("kv").increment("n"), destroy: (ctx) => ctx.dataset("kv").increment("drained") }"#,
    ));
    server.post("/streams/in/batch", lines(0..2000)).ok();
    assert!(server.terminate().success());
    server.revive();
    assert_eq!(server.status(FLOW), "RUNNING");
    eventually(|| counters(&server), json!({"drained": 1, "n": 2000}));
}

#[test]
fn a_second_server_is_refused_the_directory_and_the_port() {
    let server = Server::embedded(&[]);
    let (directory, url) = (server.data_dir(), server.url());
    let (directory, port) = (directory.to_str().unwrap(), url.rsplit(':').next().unwrap());
    assert!(url.starts_with("http://127.0.0.1:"));
    for port in ["0", port] {
        assert_says(
            &refusal(&["serve", "--data-dir", directory, "--port", port]),
            "is in use by another Flowstead server",
        );
    }
    assert_says(
        &refusal(&["serve", "--port", port]),
        &format!("port {port} on 127.0.0.1 is already in use; choose another with --port"),
    );
    server.get("/ping").ok();
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let directory = TempDir::new().unwrap();
    std::fs::write(directory.path().join("FORMAT"), "4\n").unwrap();
    assert_says(
        &refusal(&["serve", "--port", "0", "--data-dir", directory.path().to_str().unwrap()]),
        "it has format 4, newer than",
    );
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_flag_wins_over_a_variable_and_that_over_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}event_bytes_max = 1\r\nbatch_bytes_max = 1\r\narchive-bytes-max = 1\r\n").unwrap();
    let mut command = Command::new(BINARY);
    command.args(["serve", "--event-bytes-max", "3", "--config"]).arg(file.path());
    command.env("FLOWSTEAD_EVENT_BYTES_MAX", "2").env("FLOWSTEAD_BATCH_BYTES_MAX", "2");
    let server = Server::spawn(command);
    server.put("/streams/s", "").ok();
    server.post("/streams/s", "1234").fails(413, "3 bytes (event_bytes_max)");
    server.post("/streams/s/batch", "1234").fails(413, "2 bytes (batch_bytes_max)");
    server.deploy("a.js", "1234").fails(413, "1 bytes (archive_bytes_max)");
}

#[test]
fn a_bad_setting_or_file_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    for (content, cause) in [
        ("prot = 1", "unknown setting prot"),
        ("port = 70000", "port can't be \"70000\""),
        ("port = ", "line 1"),
        ("port = [1]", "port must be"),
    ] {
        std::fs::write(path, content).unwrap();
        assert_says(&refusal(&["serve", "--config", path]), cause);
    }
    assert_says(&refusal(&["serve", "--call-timeout-ms", "0"]), "--call-timeout-ms");
    assert_says(&refusal(&["serve", "--port", "0", "--data-dir", path]), path);
    assert_says(&refusal(&["demo", "missing.txt"]), "missing.txt: No such file");
    assert_says(&refusal(&["demo", BINARY]), "not a text file");
}
