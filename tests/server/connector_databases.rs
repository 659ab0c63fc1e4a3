//! The JDBC connectors. Each contract runs on every database.

use std::process::Command;

use serde_json::json;

use crate::databases::{Database, Engine, on_each_database};
use crate::harness::{BINARY, Server, eventually};
use crate::peers::provided;
use crate::site::{Site, assert_each_once, columns, merged, numbered};

on_each_database![
    a_sink_may_create_its_table_from_the_first_rows,
    rows_that_share_a_timestamp_or_commit_late_are_read_once,
    a_sink_inserts_each_row_once_despite_kills,
    a_sink_replaces_by_key_and_sets_refused_rows_aside,
    hostile_names_stay_names,
    values_keep_their_types,
    a_missing_table_fails_the_connector,
];

fn rows_that_share_a_timestamp_or_commit_late_are_read_once(site: &mut Site, database: &Database) {
    let (mut session, mut slow) = (database.session(), database.session());
    let insert = |n: u64, second: u32| format!("INSERT INTO t VALUES ({n}, '2020-01-01 00:00:{second:02}')");
    session.run("CREATE TABLE t (n INTEGER PRIMARY KEY, at TIMESTAMP NULL)");
    session.run(&insert(1, 30));
    // SQLite has one writer at a time.
    if database.engine != Engine::Sqlite {
        slow.run("BEGIN");
        slow.run(&insert(3, 10));
    }
    let source = site.connect(database.connector(site, "source", &site.topic("t", 1), "t", json!({})));
    site.reaches(&source, 1);
    session.run(&insert(0, 30));
    session.run(&insert(2, 40));
    site.reaches(&source, 3);
    site.server.crash();
    slow.run(&if database.engine == Engine::Sqlite { insert(3, 10) } else { "COMMIT".to_owned() });
    site.reaches(&source, 4);
    assert_each_once(&site.topic_rows("t"), 4);

    session.run("INSERT INTO t VALUES (9, '2037-01-01 00:00:00')");
    session.run("UPDATE t SET at = '2020-01-01 00:10:00' WHERE n = 1");
    site.reaches(&source, 5);
    session.run("INSERT INTO t VALUES (4, '2020-01-01 00:10:00')");
    site.reaches(&source, 6);
    assert_eq!(site.topic_rows("t")[4..].iter().map(|row| row["n"].clone()).collect::<Vec<_>>(), [1, 4]);
}

fn a_sink_inserts_each_row_once_despite_kills(site: &mut Site, database: &Database) {
    const ROWS: u64 = 30_000;
    let topic = site.topic("t", 3);
    site.produce(&topic, numbered(0..ROWS));
    let sink = site.connect(database.connector(
        site,
        "sink",
        &topic,
        "t",
        merged([columns(&[("n", "LONG")]), json!({"numberOfTasks": 2})]),
    ));
    for rows in [1, 9000, 19_000] {
        site.passes(&sink, rows);
        site.server.crash();
    }
    site.reaches(&sink, ROWS);
    assert_each_once(&database.session().numbers("t"), ROWS);
}

fn a_sink_replaces_by_key_and_sets_refused_rows_aside(site: &mut Site, database: &Database) {
    let (mut session, topic) = (database.session(), site.topic("t", 1));
    session.run("CREATE TABLE t (id VARCHAR(9) PRIMARY KEY, n INTEGER, CONSTRAINT small CHECK (n < 10))");
    let row = |id, n| json!({"ID": id, "n": n});
    site.produce(&topic, [row("a", 7), row("b", 1), row("c", 10), row("a", 0), json!({"id": "d", "n": 2, "later": 1})]);
    let sink = site.connect(database.connector(site, "sink", &topic, "t", json!({"sink.key.columns": "id"})));
    site.reaches(&sink, 3);
    assert_each_once(&session.numbers("t"), 2);
    let errors = site.pluck(&format!("{sink}/dead-letters"), "error").to_string();
    assert!(errors.contains("small") && errors.contains("no column \\\"later\\\""), "{errors}");

    session.run("ALTER TABLE t ADD later INTEGER");
    site.post(&format!("{sink}/dead-letters/replay"), "").ok();
    site.reaches(&sink, 4);
    assert_each_once(&session.numbers("t"), 3);
    assert_eq!(site.pluck(&format!("{sink}/dead-letters"), "offset"), json!([2]));
}

fn hostile_names_stay_names(site: &mut Site, database: &Database) {
    let (table, column, time) = ("t\"`'); DROP TABLE kept; -- ?", "a\" `b` '\\ $1 ? :x, é", "select");
    let (mut session, from, to) = (database.session(), site.topic("from", 1), site.topic("to", 1));
    session.run("CREATE TABLE kept (n INTEGER)");
    let row = json!({column: "'); DROP TABLE kept; -- \\", time: 5});
    site.produce(&from, [row.clone(), row.clone()]);
    let more = merged([columns(&[(column, "STRING"), (time, "LONG")]), json!({"sink.key.columns": time})]);
    site.reaches(&site.connect(database.connector(site, "sink", &from, table, more)), 2);
    site.reaches(
        &site.connect(database.connector(site, "source", &to, table, json!({"source.timestamp.column.name": time}))),
        1,
    );
    assert_eq!(site.topic_rows("to"), [row]);
    assert_eq!(session.run("SELECT count(*) FROM kept"), ["0"]);
}

fn values_keep_their_types(site: &mut Site, database: &Database) {
    let typed = columns(&[
        ("at", "LONG"),
        ("x", "DOUBLE"),
        ("yes", "BOOLEAN"),
        ("text", "STRING"),
        ("raw", "BYTES"),
        ("inner", "ROW"),
    ]);
    let rows = [
        json!({"at": 1, "x": null, "yes": null, "text": null, "raw": null, "inner": null}),
        json!({"at": i64::MAX, "x": -0.1, "yes": true, "text": "007 😀", "raw": "AP8=", "inner": {"a": [1]}}),
    ];
    let (from, to) = (site.topic("from", 1), site.topic("to", 1));
    site.produce(&from, rows.clone());
    site.reaches(&site.connect(database.connector(site, "sink", &from, "t", typed.clone())), 2);
    site.reaches(&site.connect(database.connector(site, "source", &to, "t", typed)), 2);
    assert_eq!(site.topic_rows("to"), rows);
}

fn a_sink_may_create_its_table_from_the_first_rows(site: &mut Site, database: &Database) {
    let (mut session, topic) = (database.session(), site.topic("t", 1));
    let more = json!({"sink.auto.create": true, "sink.key.columns": "name"});
    let sink = site.connect(database.connector(site, "sink", &topic, "t", more));
    site.produce(&topic, [json!({})]);
    eventually(|| site.count(&sink, "rejected"), 1);
    site.produce(&topic, [json!({"name": "a", "n": 1, "ok": true}), json!({"name": "b", "n": 2, "items": [1]})]);
    site.reaches(&sink, 2);
    site.produce(&topic, [json!({"name": "a", "n": 2.5}), json!({"name": "c", "late": 1})]);
    site.reaches(&sink, 3);
    assert_eq!(session.run("SELECT name FROM t WHERE n = 2.5 AND ok"), ["a"]);
    assert_eq!(session.run("SELECT items FROM t WHERE n = 2"), ["[1]"]);
    assert_eq!(session.run("SELECT count(*) FROM t"), ["2"]);
    eventually(|| site.count(&sink, "rejected"), 2);

    let more = json!({"sink.auto.create": true, "sink.key.columns": "id"});
    let keyless = site.topic("keyless", 1);
    site.produce(&keyless, numbered(0..1));
    site.wait_for_error(
        &site.connect(database.connector(site, "sink", &keyless, "other", more)),
        "FAILED",
        "names \"id\"",
    );
}

fn a_missing_table_fails_the_connector(site: &mut Site, database: &Database) {
    let (mut session, topic) = (database.session(), site.topic("t", 1));
    session.run("CREATE TABLE other (n INTEGER)");
    let [source, sink] =
        ["source", "sink"].map(|side| site.connect(database.connector(site, side, &topic, "t", json!({}))));
    [&source, &sink]
        .iter()
        .for_each(|connector| site.wait_for_error(connector, "FAILED", "the table \"t\" does not exist"));
    session.run("CREATE TABLE t (at INTEGER)");
    session.run("INSERT INTO t VALUES (1), (1)");
    assert_eq!(site.act(&source, "start")["state"], "RUNNING");
    eventually(|| site.topic_rows("t"), [json!({"at": 1}), json!({"at": 1})]);
}

#[test]
fn sqlite_times_may_be_text_seconds_or_milliseconds() {
    let site = Site::start();
    let database = Database::create(Engine::Sqlite, &site);
    database.session().run("CREATE TABLE t (n INTEGER, at TIMESTAMP)");
    database
        .session()
        .run("INSERT INTO t VALUES (2, 1600000002), (1, 1600000001000), (0, '2020-01-01T00:00:00Z'), (9, 'soon')");
    let source = site.connect(database.connector(&site, "source", &site.topic("t", 1), "t", columns(&[("n", "INT")])));
    eventually(|| site.topic_rows("t"), numbered(0..3).collect::<Vec<_>>());
    assert!(site.get(&source).json()["lastError"]["message"].as_str().unwrap().contains("some rows have no time"));
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn tls_is_used_when_the_url_asks_and_the_certificate_is_checked() {
    let trusting = Site::with(|flags| {
        let mut command = Command::new(BINARY);
        command.arg("serve").args(flags).env("SSL_CERT_FILE", provided("TEST_AUTHORITY"));
        Server::spawn(command)
    });
    let doubting = Site::start();
    for engine in [Engine::Postgres, Engine::Mysql, Engine::Mariadb] {
        let sink = |site: &Site| {
            let (database, topic) = (Database::create(engine, site), site.topic("t", 1));
            let more = merged([columns(&[("n", "INT")]), json!({"sink.db.url": database.url() + "?sslmode=require"})]);
            site.produce(&topic, numbered([0]));
            (site.connect(database.connector(site, "sink", &topic, "t", more)), database)
        };
        trusting.reaches(&sink(&trusting).0, 1);
        doubting.wait_for_error(&sink(&doubting).0, "RUNNING", "certificate");
    }
}
