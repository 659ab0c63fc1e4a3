//! Sinks after the store, or the database that they write to, has been restored from a backup.

use serde_json::{Value, json};

use crate::databases::{Database, Engine};
use crate::harness::{Server, eventually};
use crate::peers::Webhook;
use crate::shell::Shell;
use crate::site::{Site, columns, merged, numbered, settings};

struct Backup(Shell);

impl Backup {
    fn of(site: &Site) -> Self {
        let shell = Shell::new(site.server.url());
        shell.run("backup saved").ok();
        Self(shell)
    }

    fn restore(&self, site: &mut Site) {
        site.server.kill();
        std::fs::remove_dir_all(site.server.data_dir()).unwrap();
        self.0.run(&format!("restore saved --data-dir '{}'", site.server.data_dir().display())).ok();
        site.server.revive();
    }
}

/// A sink from the topic `t`, which has two partitions, to the table `copy`.
fn start_sink(engine: Engine) -> (Site, Database, String) {
    let site = Site::with(Server::embedded);
    let (database, topic) = (Database::create(engine, &site), site.topic("t", 2));
    let sink = site.connect(database.connector(&site, "sink", &topic, "copy", columns(&[("n", "INT")])));
    (site, database, sink)
}

#[track_caller]
fn holds(site: &Site, database: &Database, sink: &str, numbers: impl IntoIterator<Item = u64>) {
    eventually(|| site.get(sink).json()["lag"].clone(), json!(0));
    let mut found = database.session().numbers("copy");
    found.sort_by_key(|row| row["n"].as_u64());
    assert_eq!(found, numbered(numbers).collect::<Vec<_>>());
}

fn last_error(site: &Site, sink: &str) -> String {
    site.get(sink).json()["lastError"].to_string()
}

fn rows_after_a_restore_arrive_and_those_before_it_are_not_repeated(engine: Engine) {
    let (mut site, database, sink) = start_sink(engine);
    site.produce("t", numbered(1..=7));
    site.reaches(&sink, 7);
    // The backup has three rows that the sink has yet to deliver.
    site.act(&sink, "pause");
    site.produce("t", numbered(8..=10));
    let backup = Backup::of(&site);
    site.act(&sink, "resume");
    site.produce("t", numbered(11..=20));
    site.reaches(&sink, 20);

    backup.restore(&mut site);
    site.act(&sink, "resume");
    holds(&site, &database, &sink, 1..=20);
    assert!(last_error(&site, &sink).contains("as after a restore"));
    site.produce("t", numbered(101..=104));
    holds(&site, &database, &sink, (1..=20).chain(101..=104));
    site.server.crash();
    site.produce("t", numbered(105..=115));
    holds(&site, &database, &sink, (1..=20).chain(101..=115));
}

#[test]
fn rows_after_a_restore_arrive_in_sqlite() {
    rows_after_a_restore_arrive_and_those_before_it_are_not_repeated(Engine::Sqlite);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn rows_after_a_restore_arrive_in_postgres_and_mariadb() {
    [Engine::Postgres, Engine::Mysql, Engine::Mariadb]
        .into_iter()
        .for_each(rows_after_a_restore_arrive_and_those_before_it_are_not_repeated);
}

#[test]
fn a_position_without_a_time_costs_no_row_after_a_restore() {
    let (mut site, database, sink) = start_sink(Engine::Sqlite);
    site.act(&sink, "pause");
    let backup = Backup::of(&site);
    site.act(&sink, "resume");
    site.produce("t", numbered(1..=10));
    site.reaches(&sink, 10);
    // This leaves the table as an earlier release did.
    backup.restore(&mut site);
    database.session().run("DELETE FROM flowstead_offsets WHERE lane LIKE '%/time'");
    site.act(&sink, "resume");
    site.produce("t", numbered(101..=115));
    holds(&site, &database, &sink, (1..=10).chain(101..=115));
}

#[test]
fn a_database_that_is_restored_gets_the_rows_that_it_has_lost() {
    let (site, database, sink) = start_sink(Engine::Sqlite);
    site.produce("t", numbered(1..=10));
    site.reaches(&sink, 10);
    let (mut session, tables) = (database.session(), ["copy", "flowstead_offsets"]);
    tables.iter().for_each(|table| drop(session.run(&format!("CREATE TABLE saved_{table} AS SELECT * FROM {table}"))));
    site.produce("t", numbered(11..=20));
    site.reaches(&sink, 20);
    // The sink looks while the tables are empty.
    tables.iter().for_each(|table| drop(session.run(&format!("DELETE FROM {table}"))));
    ["pause", "resume"].iter().for_each(|action| drop(site.act(&sink, action)));
    eventually(|| last_error(&site, &sink).contains("has no position"), true);
    session.run("BEGIN IMMEDIATE");
    tables.iter().for_each(|table| drop(session.run(&format!("INSERT INTO {table} SELECT * FROM saved_{table}"))));
    session.run("COMMIT");
    // The row goes to one partition, and the positions of both must go back.
    site.produce("t", numbered([21]));
    eventually(|| session.numbers("copy").len(), 21);
    holds(&site, &database, &sink, 1..=21);
    assert!(last_error(&site, &sink).contains("sent again from offset"));

    session.run("DELETE FROM flowstead_offsets");
    site.produce("t", numbered([22]));
    holds(&site, &database, &sink, 1..=22);
    assert!(last_error(&site, &sink).contains("has no position"));
}

#[test]
fn a_webhook_gets_no_key_twice_for_different_rows() {
    let (mut site, webhook) = (Site::with(Server::embedded), Webhook::start(|_| 200));
    let url = json!({"webhook.url": format!("http://127.0.0.1:{}/", webhook.port)});
    let sink = site.connect(merged([settings("webhook-sink", &site.topic("t", 1)), url]));
    let backup = Backup::of(&site);
    site.produce("t", numbered(1..=3));
    site.reaches(&sink, 3);
    backup.restore(&mut site);
    site.produce("t", numbered(101..=103));
    site.reaches(&sink, 3);
    assert_eq!(webhook.accepted(), numbered((1..=3).chain(101..=103)).collect::<Vec<Value>>());
    assert_ne!(webhook.posts()[0].key, webhook.posts()[1].key);
}
