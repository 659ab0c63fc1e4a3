//! Sources and sinks of local files. Those of FTP and HDFS share their code.

use std::fs;
use std::io::Write;

use serde_json::{Value, json};

use crate::harness::{eventually, lines, utf16, wait_for};
use crate::ohara::assert_refused;
use crate::site::{Site, assert_each_once, columns, merged, names_in, numbered, published, published_rows, settings};

/// Long enough to take several commits.
pub fn wide_csv(numbers: std::ops::Range<u64>) -> String {
    format!("n,filler\n{}", lines(numbers.map(|n| format!("{n},{}", "x".repeat(200)))))
}

#[test]
fn files_give_the_same_rows_however_they_were_saved() {
    let site = Site::start();
    let columns = json!([
        {"name": "name", "newName": "who", "dataType": "STRING", "order": 2},
        {"name": "unit_price", "newName": "price", "dataType": "DOUBLE", "order": 1},
    ]);
    let more = json!({"columns": columns, "file.encoding": "windows-1252", "key.column": "who", "numberOfTasks": 3});
    let source = site.connect(site.folder_source(&site.topic("t", 1), more));
    let files = [
        "name,unit_price\nZoë,1.5\n".into(),
        "\u{feff}name,unit_price\r\nZoë,1.5\r\n".into(),
        utf16("Name\tUnit Price\r\nZoë\t1,5\r\n"),
        b"Prices;;\n;;\n NAME ;other;Unit Price\nZo\xeb;x;1,5\n;;\n".to_vec(),
        r#"{"unit_price": 1.5, "name": "Zoë"}"#.into(),
    ];
    files.iter().enumerate().for_each(|(number, file)| site.drop_file(&number.to_string(), file));
    eventually(|| names_in(&site.path("done")).len(), files.len());
    assert_eq!(site.pluck("/topics/t/events", "body"), json!(vec![r#"{"price":1.5,"who":"Zoë"}"#; files.len()]));
    assert_eq!(site.pluck("/topics/t/events", "key"), json!(vec!["Zoë"; files.len()]));
    assert_eq!(site.count(&source, "rows"), 5);
}

#[test]
fn a_file_with_one_bad_row_sends_nothing_and_is_set_aside_with_the_cause() {
    let site = Site::start();
    let source = site.connect(site.folder_source(&site.topic("t", 1), columns(&[("n", "INT")])));
    site.drop_file("a.csv", wide_csv(0..10_000) + "ten,x\n");
    site.drop_file("b.csv", "n\n7\n");
    eventually(
        || [names_in(&site.path("bad")), names_in(&site.path("done"))].concat(),
        ["a.csv", "a.csv.error.txt", "b.csv"],
    );
    let cause = "file a.csv: line 10002: column \"n\": \"ten\" is no INT";
    assert_eq!(fs::read_to_string(site.path("bad/a.csv.error.txt")).unwrap().trim_end(), cause);
    assert_eq!(site.get(&source).json()["lastError"]["message"], cause);
    assert_eq!((site.topic_rows("t"), site.count(&source, "rejected")), (vec![json!({"n": 7})], 1));

    site.drop_file("b.csv", "n\n8\n");
    eventually(|| published(&site.path("done")), ["n\n7\n", "n\n8\n"]);
    assert_eq!(site.topic_rows("t").len(), 2);
}

#[test]
fn a_file_is_left_alone_while_it_may_be_growing() {
    let site = Site::start();
    let more = merged([columns(&[("n", "INT")]), json!({"file.stable.ms": 3_600_000})]);
    let settings = site.folder_source(&site.topic("t", 1), more);
    let mut file = fs::File::create(site.path("in/a.csv")).unwrap();
    file.write_all(b"n\n1").unwrap();
    site.drop_file("b.csv.part", "n\n3");
    let source = site.connect(settings.clone());
    // A source that does not wait shows that there has been time to read the file.
    fs::create_dir(site.path("other")).unwrap();
    fs::write(site.path("other/a.csv"), "n\n1").unwrap();
    site.reaches(
        &site.connect(site.folder_source(&site.topic("u", 1), json!({"input.folder": site.path("other")}))),
        1,
    );
    assert_eq!(site.count(&source, "rows"), 0);

    file.write_all(b"2\n").unwrap();
    site.act(&source, "stop");
    site.put(&source, merged([settings, json!({"file.stable.ms": 20})]).to_string()).ok();
    site.act(&source, "start");
    eventually(|| names_in(&site.path("in")), ["b.csv.part"]);
    assert_eq!(site.topic_rows("t"), [json!({"n": 12})]);
}

#[test]
fn a_file_whose_move_fails_is_not_read_again() {
    let mut site = Site::start();
    let source = site.connect(site.folder_source(&site.topic("t", 1), columns(&[("n", "INT")])));
    wait_for("the completed folder", || fs::remove_dir(site.path("done")).ok());
    fs::write(site.path("done"), "a file in the folder's place").unwrap();
    site.drop_file("a.csv", "n\n0\n1\n");
    site.wait_for_error(&source, "RUNNING", "file a.csv");
    fs::rename(site.path("in/a.csv"), site.path("away")).unwrap();
    eventually(|| site.get(&source).json().get("error").cloned(), None);
    fs::rename(site.path("away"), site.path("in/a.csv")).unwrap();
    site.wait_for_error(&source, "RUNNING", "file a.csv");
    site.server.crash();
    site.wait_for_error(&source, "RUNNING", "done");
    fs::File::options().append(true).open(site.path("in/a.csv")).unwrap().write_all(b"2\n").unwrap();
    fs::remove_file(site.path("done")).unwrap();
    eventually(|| names_in(&site.path("done")), ["a.csv"]);
    assert_each_once(&site.topic_rows("t"), 3);
    eventually(|| site.get(&source).json().get("error").cloned(), None);
}

#[test]
fn files_pass_through_a_topic_once_despite_kills() {
    const ROWS: u64 = 40_000;
    let mut site = Site::start();
    let topic = site.topic("t", 3);
    let source = site.connect(site.folder_source(&topic, columns(&[("n", "LONG"), ("filler", "STRING")])));
    let sink = site.connect(
        site.folder_sink(&topic, json!({"file.format": "jsonl", "flush.line.count": 700, "numberOfTasks": 2})),
    );
    site.drop_file("a.csv", wide_csv(0..ROWS / 2));
    site.drop_file("b.csv", wide_csv(ROWS / 2..ROWS));
    for (connector, rows) in [(&source, 1), (&sink, 5000), (&source, ROWS / 2 + 1), (&sink, 30_000)] {
        site.passes(connector, rows);
        site.server.crash();
    }
    site.reaches(&sink, ROWS);
    eventually(|| names_in(&site.path("out")).iter().any(|name| name.starts_with('.')), false);
    assert_each_once(&published_rows(&site.path("out")), ROWS);
    assert_eq!((site.count(&source, "rows"), site.get(&sink).json()["lag"].take()), (ROWS, json!(0)));
}

#[test]
fn a_sink_writes_quoted_csv_and_guards_against_formulas() {
    let site = Site::start();
    let topic = site.topic("t", 1);
    let rows = [
        json!({"a,b": "say \"hi\"\nthere", "=c": "=1+1"}),
        json!({"=c": -5, "a,b": ""}),
        json!({"=c": "Zoë"}),
        json!({"d": [1]}),
    ];
    site.produce(&topic, rows);
    site.connect(site.folder_sink(&topic, json!({})));
    let file = "\"a,b\",\"'=c\",d\r\n\"say \"\"hi\"\"\nthere\",\"'=1+1\",\r\n\"\",-5,\r\n,Zoë,\r\n,,[1]\r\n";
    eventually(|| published(&site.path("out")), [file]);

    let plain = json!({"output.folder": site.path("plain"), "csv.guard.formulas": false, "csv.header": false});
    let sink = site.connect(site.folder_sink(&topic, merged([plain, columns(&[("=c", "STRING")])])));
    eventually(|| published(&site.path("plain")).concat(), "=1+1\r\n-5\r\nZoë\r\n\"\"\r\n");
    assert_eq!(site.count(&sink, "rejected"), 0);
}

#[test]
fn the_hdfs_sink_names_files_by_topic_partition_and_offsets() {
    let site = Site::start();
    let topic = site.topic("t", 1);
    let url = json!({"hdfs.url": format!("file://{}", site.path("").display()), "flush.line.count": 2});
    site.produce(&topic, numbered(0..5));
    site.connect(merged([settings("HDFSSinkConnector", &topic), url]));
    let folder = site.path(&format!("data/{topic}/partition0"));
    eventually(|| names_in(&folder), ["part-000000000-000000002.csv", "part-000000002-000000004.csv"]);
    assert_eq!(published(&folder), ["n\r\n0\r\n1\r\n", "n\r\n2\r\n3\r\n"]);
}

#[test]
fn local_paths_stay_within_the_roots() {
    let (site, outside) = (Site::start(), tempfile::tempdir().unwrap());
    let topic = site.topic("t", 1);
    std::os::unix::fs::symlink(outside.path(), site.path("link")).unwrap();
    for folder in
        [outside.path().into(), site.path("link/new"), site.path("../x"), "relative".into(), site.server.data_dir()]
    {
        let sink = site.connector(site.folder_sink(&topic, json!({"output.folder": folder})));
        assert_refused(site.put(&format!("{sink}/start"), ""), 400, "output.folder: the path");
    }
    let url = |scheme: &str| Value::from(format!("{scheme}{}/x", outside.path().display()));
    for (class, more) in [
        ("hdfs-sink", json!({"hdfs.url": url("file://")})),
        ("jdbc-sink", json!({"sink.db.url": url("jdbc:sqlite:"), "sink.table.name": "t"})),
    ] {
        let sink = site.connector(merged([settings(class, &topic), more]));
        assert_refused(site.put(&format!("{sink}/start"), ""), 400, "--connector-roots");
    }
    assert_eq!(names_in(outside.path()), [""; 0]);

    fs::write(outside.path().join("secret"), "n\n1\n").unwrap();
    site.connect(site.folder_source(&topic, json!({})));
    std::os::unix::fs::symlink(outside.path().join("secret"), site.path("in/a.csv")).unwrap();
    site.drop_file("b.csv", "n\n2\n");
    eventually(|| names_in(&site.path("in")), ["a.csv"]);
    assert_eq!(site.topic_rows("t"), [json!({"n": "2"})]);
    let missing = site.folder_source(&topic, json!({"input.folder": site.path("missing")}));
    site.wait_for_error(&site.connect(missing), "FAILED", "does not exist");
}

#[test]
fn a_misspelt_setting_is_refused_and_a_foreign_one_is_not() {
    let site = Site::start();
    let topic = site.topic("t", 1);
    let without = site.folder_source(&topic, json!({"completed.folder": null}));
    for (given, meant) in [
        ("complete.folder", "completed.folder"),
        ("completedFolder", "completed.folder"),
        ("completed.dir", "completed.folder"),
        ("ftp.completed.folder", "completed.folder"),
        ("colums", "columns"),
        ("numberOfTask", "numberOfTasks"),
    ] {
        let source = site.connector(merged([without.clone(), json!({given: site.path("done")})]));
        assert_refused(site.put(&format!("{source}/start"), ""), 400, &format!("\"{given}\"; did you mean {meant}?"));
    }
    let foreign = json!({
        "author": "a", "version": "1", "revision": "r", "kind": "source", "key.converter": "c", "topics.regex": "",
        "max.poll.interval.ms": 5, "output.folder": "o", "complete.folder": "beside the right one",
    });
    site.connect(site.folder_source(&topic, foreign));
    site.drop_file("a.csv", "n\n1\n");
    eventually(|| names_in(&site.path("done")), ["a.csv"]);
}

#[test]
fn settings_that_cannot_work_are_refused_at_the_start() {
    let site = Site::start();
    let topic = site.topic("t", 1);
    let class = |class, more| merged([settings(class, &topic), more]);
    let url = json!({"hdfs.url": format!("file://{}", site.path("").display())});
    let hdfs = |more| class("hdfs-sink", merged([url.clone(), more]));
    for (settings, cause) in [
        (class("perf-source", json!({})), "columns is missing"),
        (class("perf-source", merged([columns(&[("n", "INT")]), json!({"key.column": "m"})])), "key.column"),
        (hdfs(json!({"tmp.dir": "/data/"})), "tmp.dir and data.dir must differ"),
        (hdfs(json!({"datafile.prefix.name": "a-b"})), "datafile.prefix.name"),
        (hdfs(json!({"hdfs.url": "webhdfs:///a"})), "hdfs.url has no host"),
        (site.folder_source(&topic, json!({"error.folder": site.path("in/")})), "error.folder must differ"),
        (site.folder_source(&topic, json!({"completed.folder": site.path("in/.")})), "completed.folder must differ"),
        (class("webhook-sink", json!({"webhook.url": "http://"})), "webhook.url"),
        (class("jdbc-sink", json!({"sink.db.url": "jdbc:mysql://", "sink.table.name": "t"})), "sink.db.url"),
        (class("dataset-sink", json!({"dataset.name": "absent", "dataset.key.column": "k"})), "dataset.name"),
    ] {
        let connector = site.connector(settings);
        assert_refused(site.put(&format!("{connector}/start"), ""), 400, cause);
        assert_eq!(site.get(&connector).json().get("state"), None);
    }
}
