//! A source whose table goes back in time, and hands out the values of its integer cursor again.

use std::ops::RangeInclusive;

use serde_json::json;

use crate::databases::{Database, Engine, Session, notes, on_databases, on_each_database};
use crate::harness::eventually;
use crate::site::Site;

on_each_database![
    rows_after_a_restore_are_sent_and_those_before_it_are_not,
    a_restore_while_the_source_is_stopped_is_found_after_the_ids_have_caught_up,
    a_table_that_is_made_anew_is_read_from_its_first_row,
    a_restore_from_beyond_the_overlap_loses_no_row,
    a_table_that_is_emptied_and_filled_in_one_transaction_is_read_again,
    updates_and_deletes_send_no_row_again,
];
on_databases!(a_file_that_is_replaced_is_read_and_written_anew: sqlite);

/// The column `state` is the same in all rows, as some are in most tables.
const CREATE: &str = "CREATE TABLE t (at INTEGER PRIMARY KEY, v VARCHAR(9), state VARCHAR(9))";

fn labels(era: &str, ids: RangeInclusive<u32>) -> Vec<String> {
    ids.map(|id| format!("{era}{id}")).collect()
}

fn insert(session: &mut Session, era: &str, ids: RangeInclusive<u32>) {
    let rows: Vec<_> = ids.map(|id| format!("({id}, '{era}{id}', 'new')")).collect();
    session.run(&format!("INSERT INTO t VALUES {}", rows.join(", ")));
}

fn sent(site: &Site) -> Vec<String> {
    site.topic_rows("t").iter().map(|row| row["v"].as_str().unwrap().to_owned()).collect()
}

/// Starts a source, and waits until it has read the rows from 1 to `last`.
fn read_up_to(site: &Site, database: &Database, overlap: u32, last: u32) -> (Session, String) {
    let mut session = database.session();
    session.run(CREATE);
    insert(&mut session, "a", 1..=last);
    let source = database.source(site, "t", json!({"source.overlap.ms": overlap}));
    site.reaches(&source, last.into());
    (session, source)
}

/// As a dump is loaded.
fn restore(session: &mut Session, last: u32) {
    session.script(&format!("DROP TABLE t; {CREATE}"));
    insert(session, "a", 1..=last);
}

fn rows_after_a_restore_are_sent_and_those_before_it_are_not(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 60_000, 20);
    session.run("DROP TABLE t");
    site.suffers(&source, "RUNNING", "");
    session.run(CREATE);
    eventually(|| site.get(&source).json()["error"].is_null(), true);
    insert(&mut session, "a", 1..=10);
    insert(&mut session, "b", 11..=25);
    eventually(|| sent(site), [labels("a", 1..=20), labels("b", 11..=25)].concat());
    notes(site, &source, "as after a restore");
}

fn a_restore_while_the_source_is_stopped_is_found_after_the_ids_have_caught_up(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 60_000, 20);
    site.server.kill();
    restore(&mut session, 10);
    insert(&mut session, "b", 11..=25);
    site.server.revive();
    eventually(|| sent(site), [labels("a", 1..=20), labels("b", 11..=25)].concat());
    notes(site, &source, "as after a restore");
}

fn a_table_that_is_made_anew_is_read_from_its_first_row(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 150, 300);
    site.act(&source, "stop");
    session.run(if database.engine == Engine::Sqlite { "DELETE FROM t" } else { "TRUNCATE t" });
    insert(&mut session, "b", 1..=3);
    site.act(&source, "start");
    site.reaches(&source, 3);
    insert(&mut session, "b", 4..=5);
    eventually(|| sent(site), [labels("a", 1..=300), labels("b", 1..=5)].concat());
    notes(site, &source, "is read again from its first row");
}

fn a_restore_from_beyond_the_overlap_loses_no_row(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 110, 400);
    site.act(&source, "stop");
    restore(&mut session, 200);
    insert(&mut session, "b", 201..=410);
    site.act(&source, "start");
    eventually(|| sent(site).last().cloned(), Some("b410".to_owned()));
    let again = sent(site).split_off(400);
    assert!(again.ends_with(&labels("b", 201..=410)), "{again:?}");
    // What is repeated is at most half as much as what the restore took away.
    assert!(again.len() <= 210 + 100, "{again:?}");
    notes(site, &source, "as after a restore");
}

fn a_table_that_is_emptied_and_filled_in_one_transaction_is_read_again(site: &mut Site, database: &Database) {
    let (mut session, _) = read_up_to(site, database, 60_000, 3);
    session
        .script("BEGIN; DELETE FROM t; INSERT INTO t VALUES (1, 'b1', 'new'), (2, 'b2', 'x'), (3, 'b3', 'x'); COMMIT");
    eventually(|| sent(site), [labels("a", 1..=3), labels("b", 1..=3)].concat());
}

fn updates_and_deletes_send_no_row_again(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 5, 20);
    session.run("UPDATE t SET state = 'done'");
    notes(site, &source, "is not sent again");
    insert(&mut session, "a", 21..=21);
    site.reaches(&source, 21);
    site.server.kill();
    session.run("UPDATE t SET state = 'paid' WHERE at = 19");
    site.server.revive();
    insert(&mut session, "a", 22..=22);
    site.reaches(&source, 22);
    session.run("DELETE FROM t WHERE at > 10");
    notes(site, &source, "has lost its newest rows");
    insert(&mut session, "b", 11..=11);
    site.reaches(&source, 23);
    session.run("DELETE FROM t");
    insert(&mut session, "b", 30..=30);
    eventually(|| sent(site), [labels("a", 1..=22), labels("b", 11..=11), labels("b", 30..=30)].concat());
}

fn a_file_that_is_replaced_is_read_and_written_anew(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 60_000, 10);
    let (topic, backup) = (site.topic("in", 1), site.path("backup.db"));
    session.run("CREATE TABLE written (n INTEGER)");
    let sink = site.connect(database.connector(site, "sink", &topic, "written", json!({})));
    site.produce(&topic, [json!({"n": 0})]);
    site.reaches(&sink, 1);
    session.run(&format!("VACUUM INTO '{}'", backup.display()));
    insert(&mut session, "a", 11..=20);
    site.reaches(&source, 20);
    std::fs::rename(backup, &database.name).unwrap();

    let mut session = database.session();
    insert(&mut session, "b", 11..=25);
    eventually(|| sent(site), [labels("a", 1..=20), labels("b", 11..=25)].concat());
    site.produce(&topic, [json!({"n": 1})]);
    eventually(|| session.run("SELECT n FROM written"), ["0", "1"]);
}
