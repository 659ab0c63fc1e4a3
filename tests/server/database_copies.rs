//! A value that a connector writes to a table is the value that it was given.

use serde_json::{Value, json};

use crate::database_types::{POSTGRES_SETUP, column_types, cursor_types};
use crate::databases::{Database, Engine, on_databases, on_each_database, settled, wait_for_last_error};
use crate::harness::eventually;
use crate::site::{Site, columns, merged};

const NONE: [&str; 0] = [];
/// Awkward names, each of which is followed by a number.
const AWKWARD_NAMES: [&str; 12] =
    ["select ", "Mixed Case", "a.b", "a\"b", "a`b", "a'b", "a\\", "? :x ", "$", "größe 数", "-- /* #", "%_"];

on_each_database![
    every_type_and_awkward_name_survives_a_copy,
    every_type_of_cursor_finds_each_row_once,
    a_column_of_text_keeps_each_value_whatever_came_before,
    a_created_table_keeps_the_digits_and_instants_of_its_columns,
    keys_that_differ_in_case_or_spaces_stay_apart,
    a_row_replaces_none_that_shares_another_unique_key,
];
on_databases!(times_with_and_without_a_zone_mean_the_same_in_each_column: postgres, mysql, mariadb);
on_databases!(a_json_column_takes_strings_as_the_setting_says: postgres, mysql);
on_databases!(numbers_reach_mysql_as_numbers: mysql, mariadb);
on_databases!(mysql_merges_no_keys_that_only_its_collation_takes_for_one: mysql, mariadb);
on_databases!(an_upsert_leaves_an_identity_column_alone: postgres);
on_databases!(a_null_key_replaces_no_row: postgres, mysql, mariadb, sqlite);
on_databases!(a_boolean_fits_one_character_and_a_word_is_no_bits: mysql, mariadb);
on_databases!(a_time_with_a_zone_is_in_utc_within_arrays_and_composites: postgres);

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn every_type_and_awkward_name_survives_a_copy(site: &mut Site, database: &Database) {
    let (engine, mut session, types) = (database.engine, database.session(), column_types(database.engine));
    match engine {
        Engine::Postgres => session.script(&format!(
            "{POSTGRES_SETUP}; ALTER DATABASE {0} SET DateStyle = 'SQL, DMY'; ALTER DATABASE {0} SET extra_float_digits = 0; \
             ALTER DATABASE {0} SET IntervalStyle = sql_standard; ALTER DATABASE {0} SET bytea_output = escape",
            database.name
        )),
        Engine::Mysql | Engine::Mariadb => session.script("SET time_zone = '+00:00'"),
        Engine::Sqlite => {}
    }
    let names: Vec<_> = (0..types.len()).map(|n| quote(&format!("{}{n}", AWKWARD_NAMES[n % 12]))).collect();
    let definition: Vec<_> = names.iter().zip(&types).map(|(name, (kind, _))| format!("{name} {kind}")).collect();
    let (from, to) = ("From \"a\".`b` ?", "to 'é' $1");
    for table in [from, to] {
        session.run(&format!("CREATE TABLE {} (id INTEGER PRIMARY KEY, {})", quote(table), definition.join(", ")));
    }
    // The last row has no values.
    let rows = types.iter().map(|(_, values)| values.len()).max().unwrap() + 1;
    for id in (0..rows).rev() {
        let given = names.iter().zip(&types).filter_map(|(name, (_, values))| Some((name, values.get(id)?)));
        let (names, values): (String, String) =
            given.map(|(name, value)| (format!(", {name}"), format!(", {value}"))).unzip();
        session.run(&format!("INSERT INTO {} (id{names}) VALUES ({id}{values})", quote(from)));
    }
    let topic = site.topic("t", 1);
    let source =
        site.connect(database.connector(site, "source", &topic, from, json!({"source.timestamp.column.name": "id"})));
    assert_eq!(settled(site, &source, rows), NONE);
    let is_sent = |kind: &str| engine != Engine::Sqlite || !kind.contains(" AS (");
    let sent = types.iter().filter(|(kind, _)| is_sent(kind)).count();
    assert_eq!(site.topic_rows("t")[0].as_object().unwrap().len(), sent + 1);

    // The second sink replaces each row of the first.
    for more in [json!({}), json!({"sink.key.columns": "id"})] {
        assert_eq!(settled(site, &site.connect(database.connector(site, "sink", &topic, to, more)), rows), NONE);
        for (name, (kind, _)) in names.iter().zip(&types) {
            let shown = match engine {
                Engine::Sqlite => format!("typeof({name}) || quote({name}) || hex({name})"),
                Engine::Postgres => format!("quote_nullable({name}::text)"),
                _ if *kind == "float" => format!("coalesce(CAST({name} AS DOUBLE), 'NULL')"),
                _ => format!("coalesce(hex(CAST({name} AS BINARY)), 'NULL')"),
            };
            let [sent, copied] =
                [from, to].map(|table| session.run(&format!("SELECT {shown} FROM {} ORDER BY id", quote(table))));
            assert_eq!(copied, sent, "{kind}");
        }
    }
}

fn every_type_of_cursor_finds_each_row_once(site: &mut Site, database: &Database) {
    let mut session = database.session();
    for (index, (kind, values)) in cursor_types(database.engine).into_iter().enumerate() {
        let table = format!("t{index}");
        session.run(&format!("CREATE TABLE {table} (n INTEGER, at {kind})"));
        let source = database.source(site, &table, json!({}));
        // Each value comes twice, the second time after the first has been read.
        for (n, value) in values.iter().flat_map(|value| [value, value]).enumerate() {
            session.run(&format!("INSERT INTO {table} VALUES ({n}, {value})"));
            let numbers = || site.topic_rows(&table).iter().map(|row| row["n"].clone()).collect::<Value>();
            eventually(|| (kind, numbers()), (kind, (0..=n).collect::<Value>()));
        }
        site.act(&source, "stop");
    }
}

fn a_column_of_text_keeps_each_value_whatever_came_before(site: &mut Site, database: &Database) {
    let (mut session, topic) = (database.session(), site.topic("t", 1));
    session.run("CREATE TABLE t (n INTEGER, v VARCHAR(30))");
    let sink = site.connect(database.connector(site, "sink", &topic, "t", json!({})));
    for (n, value) in (0..).zip(["true", r#""007""#, r#""Zoë""#, "1.50", r#""1e3""#]) {
        site.post(&format!("/topics/{topic}/events"), format!(r#"{{"n": {n}, "v": {value}}}"#)).ok();
        site.reaches(&sink, n + 1);
    }
    let yes = if database.engine == Engine::Postgres { "true" } else { "1" };
    assert_eq!(session.run("SELECT v FROM t ORDER BY n"), [yes, "007", "Zoë", "1.50", "1e3"]);
}

fn a_created_table_keeps_the_digits_and_instants_of_its_columns(site: &mut Site, database: &Database) {
    const DIGITS: &str = "12345678901234567890123456789.012345678901234567890123456789";
    let typed = columns(&[("at", "INT"), ("d", "DATE"), ("t", "TIME"), ("ts", "TIMESTAMP"), ("x", "DECIMAL")]);
    let row = format!(
        r#"{{"at": 1, "d": "2024-02-29", "t": "12:00:00.000001", "ts": "2100-06-01T12:00:00.000001-05:00", "x": {DIGITS}}}"#
    );
    let refused = database.write(site, "t", typed, &[&row, r#"{"at": 2, "t": "12:00:00.000000001"}"#]);
    let (select, instant) = match database.engine {
        Engine::Sqlite => ("ts", "2100-06-01T12:00:00.000001-05:00"),
        Engine::Postgres => ("ts AT TIME ZONE 'UTC'", "2100-06-01 17:00:00.000001"),
        _ => ("ts", "2100-06-01 17:00:00.000001"),
    };
    let sql = format!("SELECT concat_ws(' | ', d, t, {select}, x) FROM t WHERE at = 1");
    assert_eq!(database.session().run(&sql), [format!("2024-02-29 | 12:00:00.000001 | {instant} | {DIGITS}")]);
    // Only SQLite has room for nanoseconds.
    assert_eq!(refused.len(), usize::from(database.engine != Engine::Sqlite));
    assert!(refused.iter().all(|error| error.contains("has more digits after the point")), "{refused:?}");
}

fn keys_that_differ_in_case_or_spaces_stay_apart(site: &mut Site, database: &Database) {
    let more =
        merged([columns(&[("id", "STRING"), ("raw", "BYTES"), ("n", "INT")]), json!({"sink.key.columns": "id, raw"})]);
    let rows = [("a", 9), ("a ", 1), ("A", 2), ("á", 3), ("a", 0)]
        .map(|(id, n)| json!({"id": id, "raw": "AP8=", "n": n}).to_string());
    assert_eq!(database.write(site, "t", more, &rows.each_ref().map(String::as_str)), NONE);
    assert_eq!(database.session().run("SELECT id FROM t ORDER BY n"), ["a", "a ", "A", "á"]);
}

fn a_row_replaces_none_that_shares_another_unique_key(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (id INTEGER PRIMARY KEY, mail VARCHAR(9) UNIQUE, n INTEGER)");
    let rows = [(1, "a", 0), (2, "b", 1), (3, "a", 2), (2, "a", 3), (2, "c", 4)]
        .map(|(id, mail, n)| json!({"id": id, "mail": mail, "n": n}).to_string());
    let refused = database.write(site, "t", json!({"sink.key.columns": "id"}), &rows.each_ref().map(String::as_str));
    assert_eq!(session.run("SELECT concat(id, mail, n) FROM t ORDER BY id"), ["1a0", "2c4"]);
    assert_eq!(refused.len(), 2, "{refused:?}");
}

fn times_with_and_without_a_zone_mean_the_same_in_each_column(site: &mut Site, database: &Database) {
    let mut session = database.session();
    let (local, instant, seconds) = match database.engine {
        Engine::Postgres => ("timestamp", "timestamptz", "extract(epoch FROM instant)::bigint"),
        _ => ("datetime", "timestamp NULL", "unix_timestamp(instant)"),
    };
    session.run(&format!(
        "CREATE TABLE t (at INTEGER, wall {local}, instant {instant}, day DATE, made {local} DEFAULT now())"
    ));
    let times = ["2024-06-01T12:00:00.000Z", "2024-06-01T07:00:00-05:00", "2024-06-01 14:00:00", "2024-01-01T13:00:00"];
    let rows: Vec<_> = (0..)
        .zip(times)
        .map(|(at, time)| json!({"at": at, "wall": time, "instant": time, "day": time}).to_string())
        .collect();
    assert_eq!(database.write(site, "t", json!({}), &rows.iter().map(String::as_str).collect::<Vec<_>>()), NONE);
    assert_eq!(
        session.run(&format!("SELECT concat_ws(' | ', wall, {seconds}, day) FROM t ORDER BY at")),
        [
            "2024-06-01 12:00:00 | 1717243200 | 2024-06-01",
            "2024-06-01 12:00:00 | 1717243200 | 2024-06-01",
            "2024-06-01 14:00:00 | 1717243200 | 2024-06-01",
            "2024-01-01 13:00:00 | 1704110400 | 2024-01-01",
        ]
    );
    // The column's default is by the server's clock, as for any other client.
    let recent = "made BETWEEN now() - INTERVAL '10' MINUTE AND now() + INTERVAL '10' MINUTE";
    assert_eq!(session.run(&format!("SELECT count(*) FROM t WHERE {recent}")), ["4"]);

    site.reaches(&site.connect(database.connector(site, "source", &site.topic("out", 1), "t", json!({}))), 4);
    let shown = if database.engine.is_mysql() { "2024-06-01T12:00:00Z" } else { "2024-06-01T14:00:00+02:00" };
    assert_eq!(site.topic_rows("out")[0]["instant"], shown);
}

fn a_json_column_takes_strings_as_the_setting_says(site: &mut Site, database: &Database) {
    let rows = [r#"{"n": 0, "j": "123"}"#, r#"{"n": 1, "j": "[1]"}"#, r#"{"n": 2, "j": "[x"}"#];
    for (table, more, stored) in [
        ("unset", json!({}), [r#""123""#, "[1]", r#""[x""#]),
        ("kept", json!({"sink.json.strings": "keep"}), [r#""123""#, r#""[1]""#, r#""[x""#]),
        ("parsed", json!({"sink.json.strings": "parse"}), ["123", "[1]", r#""[x""#]),
    ] {
        database.session().run(&format!("CREATE TABLE {table} (n INTEGER, j JSON)"));
        assert_eq!(database.write(site, table, more, &rows), NONE);
        assert_eq!(database.session().run(&format!("SELECT j FROM {table} ORDER BY n")), stored);
        if table == "unset" {
            let sink = format!("/connectors/{}", site.pluck("/connectors", "id")[0].as_str().unwrap());
            wait_for_last_error(site, &sink, "set sink.json.strings to keep");
        }
    }
}

fn numbers_reach_mysql_as_numbers(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (id INTEGER AUTO_INCREMENT PRIMARY KEY, b BIT(8), n INTEGER)");
    let rows = [
        r#"{"id": 0, "b": 5, "n": true}"#,
        r#"{"id": 1, "b": true, "n": 2.0}"#,
        r#"{"id": 2, "b": "BQ==", "n": "3"}"#,
        r#"{"id": 3, "b": 256, "n": 0}"#,
        r#"{"id": 4, "b": 0, "n": 1.5}"#,
    ];
    assert_eq!(database.write(site, "t", json!({}), &rows).len(), 2);
    assert_eq!(session.run("SELECT concat_ws(' ', id, b + 0, n) FROM t ORDER BY id"), ["0 5 1", "1 1 2", "2 5 3"]);
}

fn mysql_merges_no_keys_that_only_its_collation_takes_for_one(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (id VARCHAR(9) COLLATE utf8mb4_general_ci PRIMARY KEY, n INTEGER)");
    let rows = [r#"{"id": "a", "n": 0}"#, r#"{"id": "a ", "n": 1}"#, r#"{"id": "A", "n": 2}"#];
    let refused = database.write(site, "t", json!({"sink.key.columns": "id"}), &rows);
    assert_eq!(refused.iter().filter(|error| error.contains("not exactly its own")).count(), 2, "{refused:?}");
    assert_eq!(session.run("SELECT concat(id, n) FROM t"), ["a0"]);

    let by_n = database.connector(site, "sink", &site.topic("other", 1), "t", json!({"sink.key.columns": "n"}));
    site.wait_for_error(&site.connect(by_n), "FAILED", "sink.key.columns must be a unique key");
}

fn an_upsert_leaves_an_identity_column_alone(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (id INTEGER GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n INTEGER)");
    let rows = [r#"{"id": 7, "n": 0}"#, r#"{"id": 7, "n": 1}"#, r#"{"id": 7}"#, r#"{"n": 2}"#];
    assert_eq!(database.write(site, "t", json!({"sink.key.columns": "id"}), &rows), NONE);
    assert_eq!(session.run("SELECT concat(id, ' ', n) FROM t ORDER BY n"), ["7 1", "1 2"]);
}

fn a_null_key_replaces_no_row(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.script(
        "CREATE TABLE t (id INTEGER UNIQUE, mail VARCHAR(9) UNIQUE, v TEXT); INSERT INTO t VALUES (NULL, 'a', 'first')",
    );
    let rows = [r#"{"id": null, "mail": "a", "v": "second"}"#, r#"{"id": null, "mail": "b", "v": "third"}"#];
    assert_eq!(database.write(site, "t", json!({"sink.key.columns": "id"}), &rows).len(), 1);
    assert_eq!(session.run("SELECT v FROM t ORDER BY mail"), ["first", "third"]);
}

fn a_boolean_fits_one_character_and_a_word_is_no_bits(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (c CHAR(1), wide BIT(32), narrow BIT(24))");
    let rows =
        [r#"{"c": true, "wide": "AAABAA=="}"#, r#"{"wide": "true"}"#, r#"{"wide": "many"}"#, r#"{"narrow": "true"}"#];
    let refused = database.write(site, "t", json!({}), &rows);
    assert_eq!(refused.iter().filter(|error| error.contains("is no number of bits")).count(), 3, "{refused:?}");
    assert_eq!(session.run("SELECT concat_ws(' ', c, wide + 0) FROM t"), ["1 256"]);
}

fn a_time_with_a_zone_is_in_utc_within_arrays_and_composites(site: &mut Site, database: &Database) {
    let (mut session, time) = (database.session(), "2024-06-01T14:00:00+02:00");
    session.script("CREATE TYPE visit AS (at timestamp); CREATE TABLE t (list timestamp[], visit visit)");
    let row = json!({"list": [time], "visit": {"at": time}}).to_string();
    assert_eq!(database.write(site, "t", json!({}), &[&row]), NONE);
    assert_eq!(session.run("SELECT unnest(list || (visit).at) FROM t"), ["2024-06-01 12:00:00"; 2]);
}
