//! A source whose table goes back in time, and hands out the values of its integer cursor again.

use std::ops::RangeInclusive;

use serde_json::json;

use crate::databases::{Database, Engine, Session, on_databases, on_each_database, wait_for_last_error};
use crate::harness::eventually;
use crate::site::Site;

on_each_database![
    rows_after_a_restore_are_sent_and_those_before_it_are_not,
    a_restore_while_the_source_is_stopped_is_found_after_the_ids_have_caught_up,
    a_table_that_is_made_anew_is_read_from_its_first_row,
    a_restore_from_beyond_the_overlap_loses_no_row,
    a_table_that_is_emptied_and_filled_in_one_transaction_is_read_again,
    updates_and_deletes_send_no_row_again,
    deleting_a_row_that_an_update_has_made_the_newest_sends_no_row_again,
    a_column_that_takes_the_place_of_another_sends_no_row_again,
    a_table_that_is_made_anew_with_another_column_is_read_again,
];
on_databases!(a_backup_that_is_copied_over_the_file_loses_no_row: sqlite);
on_databases!(a_truncation_is_found_beneath_a_partitioned_table_and_a_view: postgres);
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

/// Restores the table the way that loading a dump does.
fn restore(session: &mut Session, last: u32) {
    session.script(&format!("DROP TABLE t; {CREATE}"));
    insert(session, "a", 1..=last);
}

fn rows_after_a_restore_are_sent_and_those_before_it_are_not(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 60_000, 20);
    session.run("DROP TABLE t");
    site.wait_for_error(&source, "RUNNING", "");
    session.run(CREATE);
    eventually(|| site.get(&source).json()["error"].is_null(), true);
    insert(&mut session, "a", 1..=10);
    insert(&mut session, "b", 11..=25);
    eventually(|| sent(site), [labels("a", 1..=20), labels("b", 11..=25)].concat());
    wait_for_last_error(site, &source, "as after a restore");
}

fn a_restore_while_the_source_is_stopped_is_found_after_the_ids_have_caught_up(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 60_000, 20);
    site.server.kill();
    restore(&mut session, 10);
    insert(&mut session, "b", 11..=25);
    site.server.revive();
    eventually(|| sent(site), [labels("a", 1..=20), labels("b", 11..=25)].concat());
    wait_for_last_error(site, &source, "as after a restore");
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
    wait_for_last_error(site, &source, "is read again from its first row");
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
    wait_for_last_error(site, &source, "as after a restore");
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
    wait_for_last_error(site, &source, "is not sent again");
    insert(&mut session, "a", 21..=21);
    site.reaches(&source, 21);
    site.server.kill();
    session.run("UPDATE t SET state = 'paid' WHERE at = 19");
    site.server.revive();
    insert(&mut session, "a", 22..=22);
    site.reaches(&source, 22);
    session.run("DELETE FROM t WHERE at > 10");
    wait_for_last_error(site, &source, "has lost its newest rows");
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

fn a_backup_that_is_copied_over_the_file_loses_no_row(site: &mut Site, database: &Database) {
    let ((mut session, source), backup) = (read_up_to(site, database, 10, 400), site.path("backup.db"));
    std::fs::copy(&database.name, &backup).unwrap();
    insert(&mut session, "a", 401..=800);
    site.reaches(&source, 800);
    site.act(&source, "stop");
    std::fs::copy(backup, &database.name).unwrap();
    insert(&mut database.session(), "b", 401..=415);
    site.act(&source, "start");
    eventually(|| sent(site).ends_with(&labels("b", 401..=415)), true);
    assert!(sent(site).len() <= 815 + 200);
}

fn a_truncation_is_found_beneath_a_partitioned_table_and_a_view(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.script(&format!(
        "{CREATE} PARTITION BY RANGE (at); CREATE TABLE part PARTITION OF t DEFAULT; CREATE VIEW shown AS TABLE t"
    ));
    insert(&mut session, "a", 1..=10);
    let sources = ["t", "shown"].map(|table| database.source(site, table, json!({})));
    for source in &sources {
        site.reaches(source, 10);
        site.act(source, "stop");
    }
    session.run("TRUNCATE t");
    insert(&mut session, "b", 1..=15);
    for source in &sources {
        site.act(source, "start");
    }
    eventually(|| sent(site), [labels("a", 1..=10), labels("b", 1..=15)].concat());
    eventually(|| site.topic_rows("shown"), site.topic_rows("t"));
}

fn deleting_a_row_that_an_update_has_made_the_newest_sends_no_row_again(site: &mut Site, database: &Database) {
    let (mut session, rows) = (database.session(), (1..=300).map(|id| format!("({id}, 'a{id}', 1700000000000)")));
    session.run("CREATE TABLE t (id INTEGER PRIMARY KEY, v VARCHAR(9), at BIGINT)");
    session.run(&format!("INSERT INTO t VALUES {}", rows.collect::<Vec<_>>().join(", ")));
    let source = database.source(site, "t", json!({}));
    site.reaches(&source, 300);
    let first = sent(site).remove(0);
    session.run(&format!("UPDATE t SET v = 'moved', at = at + 900000 WHERE v = '{first}'"));
    site.reaches(&source, 301);
    session.run("DELETE FROM t WHERE v = 'moved'");
    wait_for_last_error(site, &source, "has lost its newest rows");
    session.run("INSERT INTO t VALUES (301, 'last', 1700001000000)");
    eventually(|| sent(site).split_off(300), ["moved", "last"]);
}

fn a_column_that_takes_the_place_of_another_sends_no_row_again(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 10, 300);
    site.act(&source, "stop");
    session.script("ALTER TABLE t DROP COLUMN state; ALTER TABLE t ADD active INTEGER NOT NULL DEFAULT 1");
    session.run("INSERT INTO t VALUES (301, 'a301', 0)");
    site.act(&source, "start");
    eventually(|| sent(site), labels("a", 1..=301));
}

/// The only column that the rows have in common with the old ones is the same in all.
fn a_table_that_is_made_anew_with_another_column_is_read_again(site: &mut Site, database: &Database) {
    let (mut session, source) = read_up_to(site, database, 60_000, 10);
    site.act(&source, "stop");
    session.script("DROP TABLE t; CREATE TABLE t (at INTEGER PRIMARY KEY, title VARCHAR(9), state VARCHAR(9))");
    insert(&mut session, "b", 1..=15);
    site.act(&source, "start");
    eventually(|| site.topic_rows("t").iter().filter(|row| row["title"].is_string()).count(), 15);
}
