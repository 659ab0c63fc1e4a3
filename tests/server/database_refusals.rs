//! A row that a database refuses becomes a dead letter, and the rows around it arrive.

use serde_json::json;

use crate::databases::{Database, Engine, on_databases, on_each_database, settled};
use crate::site::{Site, assert_each_once};

on_each_database![each_way_to_refuse_a_row_sets_only_that_row_aside];
on_databases!(a_row_may_refer_to_a_later_one_under_a_deferred_key: sqlite);
on_databases!(a_row_that_refers_to_a_later_one_is_not_refused_with_a_bad_one: sqlite);
on_databases!(a_syntax_error_in_a_trigger_holds_the_rows_back: postgres);
on_databases!(rows_around_max_allowed_packet_are_written_or_set_aside: mysql, mariadb);
on_databases!(a_row_over_max_allowed_packet_and_the_sort_buffer_is_read: mysql, mariadb);
on_databases!(half_an_emoji_becomes_a_replacement_character: postgres, mysql);
on_databases!(a_row_that_a_security_policy_forbids_is_set_aside: postgres);
on_databases!(a_fault_of_the_table_holds_the_rows_back: postgres, mysql, mariadb, sqlite);

/// SQL that makes the table or view `@` with the columns `n` and `v`, a value of `v` that it takes, and one that it
/// refuses.
type Refusal = (&'static str, &'static str, &'static str);

const CHECKED_VIEW: Refusal = (
    "CREATE TABLE @_all (n INTEGER, v INTEGER); CREATE VIEW @ AS SELECT * FROM @_all WHERE v > 0 WITH CHECK OPTION",
    "1",
    "0",
);
const DEFERRED_KEY: Refusal = (
    "CREATE TABLE @_parents (id INTEGER PRIMARY KEY); INSERT INTO @_parents VALUES (1); \
     CREATE TABLE @ (n INTEGER, v INTEGER REFERENCES @_parents DEFERRABLE INITIALLY DEFERRED)",
    "1",
    "2",
);
const SQLITE: &[Refusal] = &[
    DEFERRED_KEY,
    ("CREATE TABLE @ (n INTEGER, v INTEGER NOT NULL ON CONFLICT ROLLBACK)", "1", "null"),
    ("CREATE TABLE @ (n INTEGER, v INTEGER NOT NULL ON CONFLICT FAIL)", "1", "null"),
    (
        "CREATE TABLE @ (n INTEGER, v INTEGER); \
         CREATE TRIGGER @_no AFTER INSERT ON @ WHEN new.v = 0 BEGIN SELECT RAISE(ROLLBACK, 'no'); END",
        "1",
        "0",
    ),
    ("CREATE TABLE @ (n INTEGER, v TEXT, a AS (v ->> 'a') STORED)", r#""{}""#, r#""{x""#),
    ("CREATE TABLE @ (n INTEGER, v INTEGER) STRICT", "1", r#""x""#),
];
const POSTGRES: &[Refusal] = &[
    CHECKED_VIEW,
    DEFERRED_KEY,
    ("CREATE EXTENSION hstore; CREATE TABLE @ (n INTEGER, v hstore)", r#""a=>b""#, r#""a=b""#),
    ("CREATE EXTENSION ltree; CREATE TABLE @ (n INTEGER, v ltree)", r#""a.b""#, r#""a..b""#),
    ("CREATE TABLE @ (n INTEGER, v tsquery)", r#""a""#, r#""a & &""#),
    (
        "CREATE TABLE @ (n INTEGER, v text, q tsquery GENERATED ALWAYS AS (to_tsquery('english', v)) STORED)",
        r#""fat""#,
        r#""fat & & rat""#,
    ),
    ("CREATE TABLE @ (n INTEGER, v regclass)", r#""pg_class""#, r#""missing""#),
    ("CREATE TABLE @ (n INTEGER, v INTEGER[])", "[1]", "[[1], 2]"),
    ("CREATE TABLE @ (n INTEGER, v jsonb)", "{}", r#"{"a": "\u0000"}"#),
    (
        "CREATE TABLE @ (n INTEGER, v INTEGER) PARTITION BY LIST (v); CREATE TABLE @_1 PARTITION OF @ FOR VALUES IN (1)",
        "1",
        "2",
    ),
    (
        "CREATE TABLE @ (n INTEGER, v INTEGER); \
         CREATE FUNCTION @() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE USING ERRCODE = ''U0001''; END'; \
         CREATE TRIGGER no BEFORE INSERT ON @ FOR EACH ROW WHEN (new.v = 0) EXECUTE FUNCTION @()",
        "1",
        "0",
    ),
];
const MYSQL_AND_MARIADB: &[Refusal] = &[
    CHECKED_VIEW,
    ("CREATE TABLE @ (n INTEGER, v INTEGER) PARTITION BY LIST (v) (PARTITION p VALUES IN (1))", "1", "2"),
    ("CREATE TABLE @ (n INTEGER, v VARCHAR(9) CHARACTER SET latin1)", r#""é""#, r#""😀""#),
    (
        "CREATE TABLE @ (n INTEGER, v JSON, a INTEGER AS (json_extract(v, '$.a')) STORED)",
        r#"{"a": 1}"#,
        r#"{"a": "x"}"#,
    ),
    ("CREATE TABLE @ (n INTEGER, v POINT)", "null", r#""AP8=""#),
    ("CREATE TABLE @ (n INTEGER, v ENUM('a'))", r#""a""#, r#""b""#),
    ("CREATE TABLE @ (n INTEGER, v TIMESTAMP NULL)", r#""2024-06-01""#, r#""soon""#),
    ("CREATE TABLE @ (n INTEGER, v TIMESTAMP NULL)", r#""2024-06-01""#, r#""1969-12-31T23:59:59Z""#),
];
const MYSQL: &[Refusal] = &[
    ("CREATE TABLE @ (n INTEGER, v VECTOR(1))", r#""AACAPw==""#, r#""AP8=""#),
    ("CREATE TABLE @ (n INTEGER, v POINT SRID 4326)", "null", r#""AAAAAAEBAAAAAAAAAAAAAAAAAAAAAAAAAA==""#),
    ("CREATE TABLE @ (n INTEGER, v JSON, INDEX ((CAST(v AS UNSIGNED ARRAY))))", "[1]", r#"["x"]"#),
];

/// Sends five rows, of which the second and the fourth have the value `bad`.
#[track_caller]
fn only_the_bad_are_refused(site: &Site, database: &Database, table: &str, [good, bad]: [&str; 2]) -> Vec<String> {
    let rows = [(0, good), (8, bad), (1, good), (9, bad), (2, good)].map(|(n, v)| format!(r#"{{"n": {n}, "v": {v}}}"#));
    let refused = database.write(site, table, json!({}), &rows.each_ref().map(String::as_str));
    assert_eq!(refused.len(), 2, "{table}: {refused:?}");
    assert_each_once(&database.session().numbers(table), 3);
    refused
}

fn each_way_to_refuse_a_row_sets_only_that_row_aside(site: &mut Site, database: &Database) {
    let refusals = match database.engine {
        Engine::Sqlite => SQLITE.to_vec(),
        Engine::Postgres => POSTGRES.to_vec(),
        Engine::Mysql => [MYSQL_AND_MARIADB, MYSQL].concat(),
        Engine::Mariadb => MYSQL_AND_MARIADB.to_vec(),
    };
    for (index, (sql, good, bad)) in refusals.into_iter().enumerate() {
        let table = format!("t{index}");
        database.session().script(&sql.replace('@', &table));
        only_the_bad_are_refused(site, database, &table, [good, bad]);
    }
}

fn a_row_may_refer_to_a_later_one_under_a_deferred_key(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (n INTEGER PRIMARY KEY, parent INTEGER REFERENCES t DEFERRABLE INITIALLY DEFERRED)");
    assert_eq!(database.write(site, "t", json!({}), &[r#"{"n": 0, "parent": 1}"#, r#"{"n": 1}"#]).len(), 0);
    assert_each_once(&session.numbers("t"), 2);
}

fn a_row_that_refers_to_a_later_one_is_not_refused_with_a_bad_one(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (n INTEGER PRIMARY KEY, parent INTEGER REFERENCES t DEFERRABLE INITIALLY DEFERRED)");
    // The row 5 comes twice, and must keep its later parent.
    let rows = [(1, 4), (5, 4), (2, 99), (6, 1), (7, 2), (3, 3), (5, 3), (4, 4)]
        .map(|(n, parent)| json!({"n": n, "parent": parent}).to_string());
    let refused = database.write(site, "t", json!({"sink.key.columns": "n"}), &rows.each_ref().map(String::as_str));
    assert_eq!(session.run("SELECT concat(n, parent) FROM t ORDER BY n"), ["14", "33", "44", "53", "61"]);
    assert_eq!(refused.len(), 2, "{refused:?}");
}

fn a_syntax_error_in_a_trigger_holds_the_rows_back(site: &mut Site, database: &Database) {
    database.session().script(
        "CREATE TABLE t (n INTEGER); \
         CREATE FUNCTION a() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SELECT 1; RETURN new; END'; \
         CREATE TRIGGER a BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION a()",
    );
    let topic = site.topic("t", 1);
    site.produce(&topic, [json!({"n": 0})]);
    let sink = site.connect(database.connector(site, "sink", &topic, "t", json!({})));
    site.wait_for_error(&sink, "RUNNING", "no destination for result data");
    assert_eq!(site.count(&sink, "rejected"), 0);
}

/// The servers take a packet of 1 MiB.
fn rows_around_max_allowed_packet_are_written_or_set_aside(site: &mut Site, database: &Database) {
    database.session().run("CREATE TABLE t (n INTEGER, v LONGTEXT)");
    let [fitting, large] = [1_040_000, 1 << 20].map(|bytes| json!("x".repeat(bytes)).to_string());
    let refused = only_the_bad_are_refused(site, database, "t", [&fitting, &large]);
    assert!(refused[0].contains("max_allowed_packet is 1048576"), "{refused:?}");
}

fn a_row_over_max_allowed_packet_and_the_sort_buffer_is_read(site: &mut Site, database: &Database) {
    database.session().script(
        "CREATE TABLE t (at INTEGER, a JSON, b LONGTEXT); \
         INSERT INTO t VALUES (1, json_array(repeat('a', 900000)), repeat('b', 900000)), (2, '[]', '')",
    );
    assert_eq!(settled(site, &database.source(site, "t", json!({})), 2).len(), 0);
}

fn half_an_emoji_becomes_a_replacement_character(site: &mut Site, database: &Database) {
    let mut session = database.session();
    session.run("CREATE TABLE t (at INTEGER, j JSON)");
    let rows =
        [r#"{"at": 1, "j": "x\ud83d"}"#, r#"{"at": 2, "j": ["x\ud83d"]}"#, r#"{"at": 3, "j": "[\"x\\ud83d\"]"}"#];
    assert_eq!(database.write(site, "t", json!({}), &rows).len(), 0);
    // Only PostgreSQL's json can hold it as it is.
    let whole = if database.engine == Engine::Postgres { r"x\ud83d" } else { "x\u{fffd}" };
    session.run(&format!(r#"INSERT INTO t VALUES (4, '"{whole}"'), (5, '["{whole}"]')"#));
    site.reaches(&site.connect(database.connector(site, "source", &site.topic("out", 1), "t", json!({}))), 5);
    let (text, list) = (json!("x\u{fffd}"), json!(["x\u{fffd}"]));
    let read: Vec<_> = site.topic_rows("out").iter().map(|row| row["j"].clone()).collect();
    assert_eq!(read, [text.clone(), list.clone(), list.clone(), text, list]);
}

fn a_row_that_a_security_policy_forbids_is_set_aside(site: &mut Site, database: &Database) {
    let (mut session, role) = (database.session(), &database.name);
    session.script(&format!(
        "CREATE ROLE {role} LOGIN PASSWORD 'x'; GRANT ALL ON SCHEMA public TO {role}; CREATE TABLE t (n INTEGER); \
         ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY small ON t WITH CHECK (n < 2)"
    ));
    let topic = site.topic("t", 1);
    site.produce(&topic, [0, 2, 1].map(|n| json!({"n": n})));
    let login = json!({"sink.db.username": role, "sink.db.password": "x"});
    let sink = site.connect(database.connector(site, "sink", &topic, "t", login));
    // A missing privilege has the same code, and is no row's fault.
    site.wait_for_error(&sink, "RUNNING", "permission denied");
    session.run(&format!("GRANT INSERT ON t TO {role}"));
    assert_eq!(settled(site, &sink, 3).len(), 1);
    assert_each_once(&session.numbers("t"), 2);
}

fn a_fault_of_the_table_holds_the_rows_back(site: &mut Site, database: &Database) {
    let (mut session, topic) = (database.session(), site.topic("t", 1));
    session.run("CREATE TABLE t (n INTEGER)");
    let audit = "INSERT INTO audit VALUES (1)";
    session.script(&match database.engine {
        Engine::Sqlite => format!("CREATE TRIGGER a AFTER INSERT ON t BEGIN {audit}; END"),
        Engine::Postgres => format!(
            "CREATE FUNCTION a() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {audit}; RETURN new; END'; \
             CREATE TRIGGER a AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION a()"
        ),
        _ => format!("CREATE TRIGGER a AFTER INSERT ON t FOR EACH ROW {audit}"),
    });
    site.produce(&topic, [json!({"n": 0})]);
    let sink = site.connect(database.connector(site, "sink", &topic, "t", json!({})));
    site.wait_for_error(&sink, "RUNNING", "audit");
    session.run("CREATE TABLE audit (n INTEGER)");
    assert_eq!(settled(site, &sink, 1).len(), 0);
}
