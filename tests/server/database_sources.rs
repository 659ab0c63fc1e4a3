//! The database source misses no row and no column, and sends none twice.

use serde_json::{Value, json};

use crate::databases::{Database, Engine, on_databases, on_each_database, wait_for_last_error};
use crate::harness::{Server, eventually};
use crate::shell::Shell;
use crate::site::{Site, assert_each_once, columns, merged};

on_each_database![
    columns_come_and_go_without_a_row_being_sent_again,
    a_listed_column_that_is_dropped_fails_the_source,
    new_rows_without_a_key_are_not_taken_for_old_ones_after_a_rename,
    the_hour_that_happens_twice_is_read_twice,
];
on_databases!(a_key_may_be_added_and_dropped: postgres, mysql, mariadb);
on_databases!(times_of_another_zone_are_named_and_then_read: postgres, mysql, mariadb);
on_databases!(a_name_with_a_schema_names_the_setting: postgres, mysql, mariadb);
on_databases!(a_column_of_another_type_is_no_cursor: postgres);
on_databases!(a_generated_column_is_sent_only_if_it_is_asked_for: sqlite);
on_databases!(a_domain_over_bytes_is_sent_as_its_text: postgres);

fn columns_come_and_go_without_a_row_being_sent_again(site: &mut Site, database: &Database) {
    let mut session = database.session();
    for (table, kind, at) in [("timed", "TIMESTAMP NULL", "'2024-06-01 12:00:00'"), ("counted", "INTEGER", "1")] {
        session.run(&format!("CREATE TABLE {table} (at {kind}, n INTEGER, old INTEGER)"));
        session.run(&format!("INSERT INTO {table} VALUES ({at}, 0, 1), ({at}, 0, 2), ({at}, 1, 1)"));
        let source = database.source(site, table, json!({}));
        site.reaches(&source, 3);
        // MySQL would wait here for a source that kept its transaction open.
        session.run(&format!("ALTER TABLE {table} ADD added INTEGER"));
        session.run(&format!("INSERT INTO {table} VALUES ({at}, 2, 1, 7)"));
        site.reaches(&source, 4);
        site.act(&source, "stop");
        session.run(&format!("ALTER TABLE {table} DROP COLUMN old"));
        session.run(&format!("INSERT INTO {table} VALUES ({at}, 0, NULL)"));
        site.act(&source, "start");
        site.reaches(&source, 1);
        session.run(&format!("ALTER TABLE {table} RENAME COLUMN added TO renamed"));
        session.run(&format!("INSERT INTO {table} VALUES ({at}, 3, 8)"));
        let without_time = |mut row: Value| row.as_object_mut().unwrap().shift_remove("at").map(|_| row);
        eventually(
            || site.topic_rows(table).into_iter().skip(3).filter_map(without_time).collect::<Vec<_>>(),
            [json!({"n": 2, "old": 1, "added": 7}), json!({"n": 0, "added": null}), json!({"n": 3, "renamed": 8})],
        );
    }
}

fn new_rows_without_a_key_are_not_taken_for_old_ones_after_a_rename(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session
        .script("CREATE TABLE t (at DATE, amount INTEGER); INSERT INTO t VALUES ('2024-06-01', 1), ('2024-06-01', 2)");
    let source = database.source(site, "t", json!({}));
    site.reaches(&source, 2);
    site.act(&source, "stop");
    // The old rows are written anew, so that some new ones are read before them.
    session.script(
        "ALTER TABLE t RENAME COLUMN amount TO total; DELETE FROM t; INSERT INTO t VALUES ('2024-06-01', 99), \
         ('2024-06-01', NULL), ('2024-06-01', 1), ('2024-06-01', 2), ('2024-06-01', 2), ('2024-06-03', 5)",
    );
    site.act(&source, "start");
    let totals = || {
        let mut totals: Vec<_> = site.topic_rows("t").iter().skip(2).map(|row| row["total"].as_u64()).collect();
        totals.sort();
        totals
    };
    eventually(totals, [None, Some(2), Some(5), Some(99)]);
}

fn a_generated_column_is_sent_only_if_it_is_asked_for(site: &mut Site, database: &Database) {
    database.session().script("CREATE TABLE t (at INTEGER, twice INTEGER AS (at * 2)); INSERT INTO t VALUES (1)");
    for (topic, more, row) in [
        ("plain", json!({}), json!({"at": 1})),
        ("listed", columns(&[("twice", "INT")]), json!({"twice": 2})),
        ("followed", json!({"source.timestamp.column.name": "twice"}), json!({"at": 1, "twice": 2})),
    ] {
        site.reaches(&site.connect(database.connector(site, "source", &site.topic(topic, 1), "t", more)), 1);
        assert_eq!(site.topic_rows(topic), [row]);
    }
}

fn a_domain_over_bytes_is_sent_as_its_text(site: &mut Site, database: &Database) {
    database.session().script(
        r"CREATE DOMAIN picture AS bytea; CREATE TABLE t (at INTEGER, p picture, b bytea);
          INSERT INTO t VALUES (1, '\x00ff', '\x00ff')",
    );
    for (topic, more, row) in [
        ("plain", json!({}), json!({"at": 1, "p": r"\x00ff", "b": "AP8="})),
        ("listed", columns(&[("p", "BYTES")]), json!({"p": "AP8="})),
    ] {
        site.reaches(&site.connect(database.connector(site, "source", &site.topic(topic, 1), "t", more)), 1);
        assert_eq!(site.topic_rows(topic), [row]);
    }
}

fn a_listed_column_that_is_dropped_fails_the_source(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.script("CREATE TABLE t (at INTEGER, n INTEGER); INSERT INTO t VALUES (1, 0)");
    let source = database.source(site, "t", columns(&[("n", "INT")]));
    site.reaches(&source, 1);
    session.run("ALTER TABLE t DROP COLUMN n");
    eventually(|| site.get(&source).json()["state"].clone(), "FAILED");
    site.wait_for_error(&source, "FAILED", "there is no column \"n\"");
}

fn a_key_may_be_added_and_dropped(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (at DATE, n INTEGER NOT NULL, x DECIMAL(5, 1))");
    let source = database.source(site, "t", json!({}));
    let (drop_key, widen) = match database.engine {
        Engine::Postgres => ("DROP CONSTRAINT t_pkey", "ALTER x TYPE DECIMAL(9, 3)"),
        _ => ("DROP PRIMARY KEY", "MODIFY x DECIMAL(9, 3)"),
    };
    for (n, change) in (0..).zip(["ADD y INTEGER", widen, "ADD PRIMARY KEY (n)", drop_key]) {
        session.script(&format!("ALTER TABLE t {change}; INSERT INTO t (at, n, x) VALUES ('2024-06-01', {n}, 1.5)"));
        eventually(|| site.topic_rows("t").iter().any(|row| row["n"] == n), true);
    }
    site.act(&source, "stop");
    assert_each_once(&site.topic_rows("t"), 4);
}

fn the_hour_that_happens_twice_is_read_twice(site: &mut Site, database: &Database) {
    let (mut session, kind) = (database.session(), if database.engine.is_mysql() { "DATETIME" } else { "TIMESTAMP" });
    session.run(&format!("CREATE TABLE t (n INTEGER PRIMARY KEY, at {kind})"));
    let source = database.source(site, "t", json!({}));
    // In spring, a row commits 20 seconds late. Then come the autumn nights of Europe and of America.
    let times =
        ["03-31 03:00:10", "03-31 01:59:50", "10-27 02:59:00", "10-27 02:01:00", "11-03 01:59:00", "11-03 01:01:00"];
    for (n, time) in (0..).zip(times) {
        session.run(&format!("INSERT INTO t VALUES ({n}, '2024-{time}')"));
        site.reaches(&source, n + 1);
    }
    assert_each_once(&site.topic_rows("t"), 6);
}

/// The column has the time of Tokyo, which is ahead of the server as UTC is ahead of one in America.
fn times_of_another_zone_are_named_and_then_read(site: &mut Site, database: &Database) {
    let (kind, now) = match database.engine {
        Engine::Postgres => ("TIMESTAMP", "now() AT TIME ZONE 'Asia/Tokyo'"),
        _ => ("DATETIME(6)", "utc_timestamp(6) + INTERVAL 9 HOUR"),
    };
    let values = format!("(0, {now}), (1, {now} + INTERVAL '2' HOUR)");
    database.session().script(&format!("CREATE TABLE t (n INTEGER, at {kind}); INSERT INTO t VALUES {values}"));
    site.wait_for_error(&database.source(site, "t", json!({})), "RUNNING", "set source.time.zone");

    let zoned =
        |topic, zone| database.connector(site, "source", &site.topic(topic, 1), "t", json!({"source.time.zone": zone}));
    let source = site.connect(zoned("out", "Asia/Tokyo"));
    wait_for_last_error(site, &source, "dated in the future");
    assert_each_once(&site.topic_rows("out"), 1);
    assert_eq!(site.get(&source).json()["error"], Value::Null);
    site.put(&format!("{}/start", site.connector(zoned("none", "Mars"))), "").is(400);
}

fn a_name_with_a_schema_names_the_setting(site: &mut Site, database: &Database) {
    let (schema, topic) = (format!("{}_sales", database.name), site.topic("t", 1));
    database.session().script(&format!(
        "CREATE SCHEMA {schema}; CREATE TABLE {schema}.refunds (at INTEGER); INSERT INTO {schema}.refunds VALUES (1)"
    ));
    for (side, setting) in [("source", "source.schema.pattern"), ("sink", "sink.schema.name")] {
        let dotted = database.connector(site, side, &topic, &format!("{schema}.refunds"), columns(&[("at", "INT")]));
        let advice = format!("set {setting} to \"{schema}\" and {side}.table.name to \"refunds\"");
        site.wait_for_error(&site.connect(dotted), "FAILED", &advice);
    }
    site.reaches(&database.source(site, "refunds", json!({"source.schema.pattern": schema})), 1);
}

fn a_column_of_another_type_is_no_cursor(site: &mut Site, database: &Database) {
    database.session().script("CREATE TYPE paint AS ENUM ('red'); CREATE TABLE t (at paint)");
    site.wait_for_error(
        &database.source(site, "t", json!({})),
        "FAILED",
        "has the type paint, which is no time and no integer",
    );
}

/// The backup is from a release that kept no fingerprints. Its two stopped sources had read the rows 0 and 1.
#[test]
fn sources_of_an_earlier_release_go_on_where_they_were() {
    let shell = Shell::new("");
    std::fs::write(shell.path("backup.gz"), include_bytes!("../fixture/jdbc-sources.backup.gz")).unwrap();
    shell.run("restore backup.gz --data-dir data").ok();
    let site =
        Site::with(|flags| Server::embedded(&[flags, &["--data-dir", shell.path("data").to_str().unwrap()]].concat()));
    let database = Database::create(Engine::Sqlite, &site);
    database.session().script(
        "CREATE TABLE keyed (n INTEGER PRIMARY KEY, at TIMESTAMP); \
         INSERT INTO keyed SELECT column1, '2024-06-01 12:00:00' FROM (VALUES (0), (1), (2)); \
         CREATE TABLE keyless (n INTEGER, at INTEGER, twice AS (n * 2)); INSERT INTO keyless VALUES (0, 1), (1, 1), (2, 1)",
    );
    let connectors = site.get("/connectors").json();
    for connector in connectors.as_array().unwrap() {
        let source = format!("/connectors/{}", connector["id"].as_str().unwrap());
        site.put(
            &source,
            merged([connector["settings"].clone(), json!({"source.db.url": database.url()})]).to_string(),
        )
        .ok();
        site.act(&source, "start");
        site.passes(&source, 1);
    }
    ["keyed", "keyless"].into_iter().for_each(|topic| assert_each_once(&site.topic_rows(topic), 3));
}
