//! The list of the files that a source has rejected.

use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually, now_seconds, wait_for};
use crate::nodes::{new_store, node};
use crate::process::assert_says;
use crate::shell::Shell;
use crate::site::{Site, columns};
use crate::users::{key_for, log_in, secure_server};

const BAD: &str = "n\nseven\n";
const GOOD: &str = "n\n7\n";

fn source_settings(site: &Site, topic: &str) -> Value {
    let mut settings = site.folder_source(topic, columns(&[("n", "INT")]));
    (settings["connector.name"], settings["numberOfTasks"]) = ("files".into(), 2.into());
    settings
}

fn source(site: &Site) -> String {
    site.connect(source_settings(site, &site.topic("t", 1)))
}

fn page(api: &Client, source: &str, query: &str) -> Value {
    api.get(&format!("{source}/rejected-files{query}")).json()
}

fn names(page: &Value) -> Value {
    page["files"].as_array().unwrap().iter().map(|file| file["name"].clone()).collect()
}

/// Returns the file's entry once the file has been moved.
fn reject(site: &Site, api: &Client, source: &str, name: &str) -> Value {
    let newest = || page(api, source, "")["files"][0].clone();
    let before = newest()["id"].clone();
    site.drop_file(name, BAD);
    wait_for("a file to be rejected", || {
        Some(newest()).filter(|file| file["id"] != before && file["movedTo"].is_string())
    })
}

#[test]
fn each_rejected_file_stays_listed_through_a_stop_a_crash_and_a_backup() {
    let mut site = Site::start();
    let (source, began) = (source(&site), now_seconds());
    assert_eq!(site.get(&source).json().get("rejectedFiles"), None);
    let files = ["a.csv", "b.csv", "a.csv"].map(|name| reject(&site, &site, &source, name));
    assert_eq!(files[0]["movedTo"], json!(site.path("bad/a.csv")));
    assert_ne!(files[2]["movedTo"], files[0]["movedTo"]);
    for file in &files {
        assert_eq!(std::fs::read_to_string(file["movedTo"].as_str().unwrap()).unwrap(), BAD);
        assert_says(file["error"].as_str().unwrap(), "seven");
        assert!((began..=now_seconds()).contains(&(file["rejectedAt"].as_u64().unwrap() / 1000)));
    }
    let all = json!({"files": [files[2], files[1], files[0]], "total": 3, "dropped": 0, "next": null});
    assert_eq!(site.act(&source, "stop")["rejectedFiles"], 3);
    site.server.crash();
    assert_eq!(site.act(&source, "start")["rejectedFiles"], 3);
    assert_eq!(page(&site, &source, ""), all);

    let first = page(&site, &source, "?limit=2");
    let second = page(&site, &source, &format!("?limit=2&before={}", first["next"]));
    assert_eq!([names(&first), names(&second)], [json!(["a.csv", "b.csv"]), json!(["a.csv"])]);
    assert_eq!((&second["total"], &second["next"]), (&json!(3), &Value::Null));
    site.get(&format!("{source}/rejected-files?limit=1001")).is(400);

    site.act(&source, "stop");
    let shell = Shell::new(site.server.url());
    shell.run("backup saved").ok();
    shell.run("restore saved --data-dir restored").ok();
    let restored = Server::embedded(&["--data-dir", shell.path("restored").to_str().unwrap()]);
    assert_eq!(page(&restored.under("/v0"), &source, ""), all);
    site.delete(&source).ok();
    site.get(&format!("{source}/rejected-files")).is(404);
}

#[test]
fn an_entry_goes_when_a_file_of_its_name_is_read() {
    let site = Site::start();
    let source = source(&site);
    let files = ["a.csv", "b.csv", "b.csv"].map(|name| reject(&site, &site, &source, name));
    site.drop_file("other.csv", GOOD);
    site.drop_file("a.csv", GOOD);
    site.reaches(&source, 2);
    assert_eq!(page(&site, &source, "")["files"], json!([files[2], files[1]]));

    let renamed = Path::new(files[2]["movedTo"].as_str().unwrap()).file_name().unwrap();
    site.drop_file(renamed.to_str().unwrap(), GOOD);
    site.reaches(&source, 3);
    assert_eq!(page(&site, &source, "")["files"], json!([files[1]]));
    assert_eq!(site.get(&source).json()["rejectedFiles"], 1);
}

#[test]
fn a_writer_dismisses_entries_and_their_files_stay() {
    let site = Site::with(secure_server);
    let root = log_in(&site.server, "root");
    let admin = root.under("/v0");
    let [reader, writer] = ["reader", "writer"].map(|role| admin.bearing(&key_for(&root, role, json!({"role": role}))));
    let source = admin.connect(source_settings(&site, &admin.topic("t", 1)));
    let ids = ["a", "b", "c", "d"].map(|name| reject(&site, &reader, &source, name)["id"].clone());
    let (all, one) = (format!("{source}/rejected-files"), format!("{source}/rejected-files/{}", ids[1]));
    reader.delete(&one).is(403);
    reader.delete(&all).is(403);
    assert_eq!([1, 2].map(|_| writer.delete(&one).json()), [json!({"dismissed": 1}), json!({"dismissed": 0})]);
    writer.delete(&format!("{all}/b")).is(400);
    writer.delete(&format!("{all}?name=a")).is(400);
    assert_eq!(writer.delete(&format!("{all}?through={}", ids[2])).json(), json!({"dismissed": 2}));
    assert_eq!(names(&page(&reader, &source, "")), json!(["d"]));
    assert_eq!(writer.delete(&all).json(), json!({"dismissed": 1}));
    assert_eq!(reader.get(&source).json().get("rejectedFiles"), None);
    assert!(["a", "b", "c", "d"].iter().all(|name| site.path("bad").join(name).exists()));
}

#[test]
fn the_command_line_lists_and_dismisses_rejected_files() {
    let site = Site::start();
    let (source, shell) = (source(&site), Shell::new(site.server.url()));
    let files = ["a.csv", "b.csv", "c.csv"].map(|name| reject(&site, &site, &source, name));
    assert_says(&shell.run("connectors").ok(), "REJECTED FILES");
    assert_says(&shell.run("connectors rejected files").ok(), files[0]["movedTo"].as_str().unwrap());
    assert_eq!(shell.run("connectors rejected files --limit 1 --json").json(), json!([files[2]]));
    assert_says(&shell.run(&format!("connectors rejected files --dismiss {}", files[0]["id"])).ok(), "Dismissed 1");
    assert_says(&shell.run("connectors rejected files --dismiss-all").ok(), "Dismissed 2");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_node_lists_the_files_that_any_has_rejected() {
    let store = new_store();
    let site = Site::with(|flags| node(&store, flags));
    let other = node(&store, &["--connector-roots", site.path("").to_str().unwrap()]);
    let (source, api) = (source(&site), other.under("/v0"));
    (0..20).for_each(|number| site.drop_file(&format!("{number}.csv"), BAD));
    eventually(|| page(&api, &source, "")["total"].clone(), 20);
    assert_eq!(site.get(&source).json()["rejectedFiles"], 20);
    assert_eq!(site.delete(&format!("{source}/rejected-files")).json(), json!({"dismissed": 20}));
    assert_eq!(page(&api, &source, "")["files"], json!([]));
}
