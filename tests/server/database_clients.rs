//! The connectors behave as a database's other clients do.

use serde_json::json;

use crate::databases::{Database, on_databases};
use crate::peers::{PASSWORD, USER};
use crate::pgbouncer::PgBouncer;
use crate::site::{Site, columns, merged, names_in, numbered};

on_databases!(nothing_leaks_to_the_next_client_of_a_pooler: postgres);
on_databases!(parameters_of_a_url_are_no_part_of_the_file_name: sqlite);
on_databases!(a_file_that_is_named_with_its_parameters_stays_in_use: sqlite);
on_databases!(a_user_with_ed25519_logs_in: mariadb);

fn nothing_leaks_to_the_next_client_of_a_pooler(site: &mut Site, database: &Database) {
    let (pooler, from) = (PgBouncer::start(1), site.topic("from", 1));
    let mut other = database.session_at(pooler.port);
    other.script(
        "CREATE SCHEMA sales; CREATE TYPE sales.mood AS ENUM ('ok'); CREATE TABLE sales.t (at INTEGER, m sales.mood)",
    );
    let state = "SELECT name || ' ' || setting FROM pg_settings UNION ALL SELECT name FROM pg_prepared_statements";
    let before = other.run(state);

    let url = format!("jdbc:postgresql://127.0.0.1:{}/{}?currentSchema=sales", pooler.port, database.name);
    let [sink, source] = [("sink", from.clone()), ("source", site.topic("to", 1))].map(|(side, topic)| {
        site.connect(database.connector(site, side, &topic, "t", json!({format!("{side}.db.url"): url})))
    });
    for at in 1..=3 {
        site.produce(&from, [json!({"at": at, "m": "ok"})]);
        site.reaches(&source, at);
        let mut left = other.run(state);
        left.retain(|setting| !before.contains(setting) && !setting.starts_with("application_name"));
        assert_eq!(left, [""; 0]);
        // The connectors do not depend on session state that they set earlier, either.
        other.run("DISCARD ALL");
    }
    [sink, source].iter().for_each(|connector| assert!(site.get(connector).json()["lastError"].is_null()));
    assert_eq!(other.run("SELECT min(next_offset) FROM sales.flowstead_offsets"), ["3"]);
}

fn parameters_of_a_url_are_no_part_of_the_file_name(site: &mut Site, database: &Database) {
    let url = format!("{}?journal_mode=WAL&busy_timeout=5000&date_class=TEXT", database.url());
    let more = merged([columns(&[("at", "INT")]), json!({"sink.db.url": url})]);
    assert_eq!(database.write(site, "t", more, &[r#"{"at": 1}"#]).len(), 0);
    assert_eq!(database.session().run("PRAGMA journal_mode"), ["wal"]);
    assert!(names_in(&site.path("")).iter().all(|name| !name.contains('?')));

    let topic = site.topic("out", 1);
    let source = |url: String| database.connector(site, "source", &topic, "t", json!({"source.db.url": url}));
    site.reaches(&site.connect(source(format!("jdbc:sqlite:file:{}?mode=ro", database.name))), 1);
    for (query, cause) in [("jornal_mode=WAL", "is none of"), ("journal_mode=wal;DROP TABLE t", "must be one of")] {
        let connector = site.connector(source(format!("{}?{query}", database.url())));
        let refusal = site.put(&format!("{connector}/start"), "").is(400).text();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

fn a_file_that_is_named_with_its_parameters_stays_in_use(site: &mut Site, database: &Database) {
    let (name, topic) = (format!("{}?journal_mode=WAL", database.name), site.topic("t", 1));
    database.session().script("CREATE TABLE t (at INTEGER); INSERT INTO t VALUES (1)");
    std::fs::rename(&database.name, &name).unwrap();
    let source =
        database.connector(site, "source", &topic, "t", json!({"source.db.url": format!("jdbc:sqlite:{name}")}));
    site.reaches(&site.connect(source.clone()), 1);

    std::fs::copy(&name, &database.name).unwrap();
    let refusal = site.put(&format!("{}/start", site.connector(source)), "").is(400).text();
    assert!(refusal.contains("move one of them away"), "{refusal}");
}

fn a_user_with_ed25519_logs_in(site: &mut Site, database: &Database) {
    let (user, topic) = (format!("{USER}_{}", database.name), site.topic("t", 1));
    database.session().script(&format!(
        "CREATE USER {user} IDENTIFIED VIA ed25519 USING PASSWORD('{PASSWORD}'); GRANT ALL ON {}.* TO {user}",
        database.name
    ));
    site.produce(&topic, numbered([0]));
    let sink = |password: &str| {
        let login = json!({"sink.db.username": user, "sink.db.password": password});
        site.connect(database.connector(site, "sink", &topic, "t", merged([columns(&[("n", "INT")]), login])))
    };
    site.reaches(&sink(PASSWORD), 1);
    site.wait_for_error(&sink("mistyped"), "RUNNING", "Access denied");
}
