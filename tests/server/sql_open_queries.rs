//! The list of open queries, and submissions that are repeated.

use serde_json::{Value, json};

use crate::harness::{Client, Response, Server, eventually};
use crate::nodes::{members, new_store, nodes};
use crate::process::assert_says;
use crate::shell::Shell;
use crate::sql::ENDLESS;
use crate::users::{PASSWORD, key_for, log_in, secure_server};

/// A statement that adds a row each time that it runs.
const INSERT: &str = "INSERT INTO kv SELECT 'row ' || CAST(count(*) AS VARCHAR), 'v' FROM kv";

fn listed(client: &Client, member: &str) -> Value {
    let open = client.get("/data/queries").json();
    assert_eq!(open["unreachableNodes"], 0);
    open["queries"].as_array().unwrap().iter().map(|query| query[member].clone()).collect()
}

fn submit_with(client: &Client, key: &str, sql: &str) -> Response {
    client.request("POST", "/data/queries", &[("Idempotency-Key", key)], json!({"query": sql}).to_string())
}

/// The query's path, and whether the submission was a repeat.
#[track_caller]
fn submit_once(client: &Client, key: &str, sql: &str) -> (String, bool) {
    let response = submit_with(client, key, sql);
    let is_repeat = response.header("idempotent-replayed") == Some("true");
    (format!("/data/queries/{}", response.json()["handle"].as_str().unwrap()), is_repeat)
}

fn inserted_one() -> Value {
    json!({"status": "FINISHED", "hasResults": false, "rows": 1})
}

#[test]
fn open_queries_are_listed_with_their_state_and_can_be_cancelled_from_the_list() {
    let server = Server::start();
    server.put("/system/services/explore.service/instances", r#"{"instances": 1}"#).ok();
    let long = format!("SELECT 1 -- {}", "é".repeat(10_000));
    let finished = server.finish(&long);
    server.try_submit("SELEC").is(400);
    let running = server.submit(ENDLESS);
    eventually(|| server.get(&running).json()["status"].clone(), "RUNNING");
    let waiting = server.submit("SELECT 2");
    assert_eq!(listed(&server, "status"), json!(["PENDING", "RUNNING", "FINISHED"]));
    assert_eq!(listed(&server, "query"), json!(["SELECT 2", ENDLESS, format!("{long:.10000}")]));
    assert_eq!(listed(&server, "isCut"), json!([false, false, true]));
    server.under("/v3").put("/namespaces/other", "").ok();
    assert_eq!(listed(&server.under("/v3/namespaces/other"), "query"), json!([]));

    let shell = Shell::new(server.url());
    assert_says(&shell.run("queries").ok(), "PENDING");
    let handle = shell.run("queries --json").json()[1]["handle"].as_str().unwrap().to_owned();
    assert_says(&shell.run(&format!("queries cancel {handle}")).ok(), "Cancelled");
    assert_eq!(server.outcome(&waiting)["status"], "FINISHED");
    server.delete(&finished).ok();
    assert_eq!(listed(&server, "status"), json!(["FINISHED", "CANCELED"]));
}

#[test]
fn a_query_expires_though_it_is_listed() {
    let server = Server::with(&["--query-expiry-ms=1000"]);
    server.submit("SELECT 1");
    eventually(|| listed(&server, "query"), json!([]));
}

/// Clients under `/v2` of the admin `root`, and of two writers.
fn users(server: &Server) -> [Client; 3] {
    let root = log_in(server, "root");
    let [ann, bob] = ["ann", "bob"].map(|name| server.bearing(&key_for(&root, name, json!({"role": "writer"}))));
    [root.under("/v2"), ann, bob]
}

#[test]
fn a_user_has_queries_and_keys_of_their_own_and_an_admin_sees_all() {
    let server = secure_server(&[]);
    let [root, ann, bob] = users(&server);
    let (of_ann, of_bob) = (submit_once(&ann, "k", "SELECT 1"), submit_once(&bob, "k", "SELECT 1"));
    assert!(of_ann.0 != of_bob.0 && !of_bob.1);
    let claim = [("X-Flowstead-User", "ann"), ("Idempotency-Key", "other")];
    bob.request("POST", "/data/queries", &claim, r#"{"query": "SELECT 2"}"#).ok();
    assert_eq!(listed(&ann, "user"), json!(["ann"]));
    assert_eq!(listed(&root, "user"), json!(["bob", "bob", "ann"]));
    server.get("/data/queries").is(401);
}

#[test]
fn a_repeated_insert_runs_once_even_after_a_close_or_a_crash() {
    let mut server = Server::start();
    server.dataset("kv", "keyValueTable", json!({}));
    let mut answers = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(|| submit_once(&server, "k", INSERT))).map(|thread| thread.join().unwrap())
    });
    answers.sort();
    let query = answers[0].0.clone();
    assert_eq!(answers, [false, true, true, true].map(|is_repeat| (query.clone(), is_repeat)));
    assert_eq!(server.outcome(&query), inserted_one());
    submit_with(&server, "k", "SELECT 1").fails(422, "\"k\" was used for another statement");

    server.delete(&query).ok();
    for _ in ["closed", "crashed"] {
        let (repeat, is_repeat) = submit_once(&server, "k", INSERT);
        // In a cluster a handle's first group names its node, which has another id after a restart.
        assert_eq!((repeat.split_once('-').unwrap().1, is_repeat), (query.split_once('-').unwrap().1, true));
        assert_eq!(server.get(&repeat).json(), inserted_one());
        server.crash();
    }
    submit_with(&server, "k", "SELECT 1").fails(422, "another statement");
    assert_eq!(server.sql("SELECT count(*) FROM kv"), json!([[1]]));
    assert_eq!(server.outcome(&submit_once(&server, "another", INSERT).0), inserted_one());
    assert_eq!(server.sql("SELECT count(*) FROM kv"), json!([[2]]));
}

#[test]
fn a_repeat_runs_a_statement_that_has_left_nothing_behind() {
    let mut server = Server::start();
    server.put("/system/services/explore.service/instances", r#"{"instances": 1}"#).ok();
    submit_with(&server, "k", INSERT).fails(400, "does not exist");
    server.dataset("kv", "keyValueTable", json!({}));
    let (endless, _) = submit_once(&server, "endless", ENDLESS);
    eventually(|| server.get(&endless).json()["status"].clone(), "RUNNING");
    assert_eq!(submit_once(&server, "endless", ENDLESS), (endless, true));
    assert_eq!(server.get(&submit_once(&server, "k", INSERT).0).json()["status"], "PENDING");
    server.crash();
    let (query, is_repeat) = submit_once(&server, "k", INSERT);
    assert_eq!((server.outcome(&query), is_repeat), (inserted_one(), false));
    assert_eq!(server.sql("SELECT count(*) FROM kv"), json!([[1]]));
}

#[test]
fn rows_carry_each_digit_of_a_decimal_and_of_a_long() {
    let server = Server::start();
    let query = server.finish(
        "SELECT CAST('99999999999999.99' AS DECIMAL(16, 2)), CAST('1.50' AS DECIMAL(5, 2)), 9223372036854775807",
    );
    let rows = server.post(&format!("{query}/next"), "").ok().text();
    assert_eq!(rows, r#"[{"columns":[99999999999999.99,1.50,9223372036854775807]}]"#);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_node_lists_all_queries_and_knows_a_repeat() {
    let store = new_store();
    let add = format!("flowstead user add root --role admin --password-stdin --store '{store}'");
    Shell::new("").line(&add, PASSWORD.as_bytes()).ok();
    let [first, mut second] = nodes(&store, &["--secure"]);
    let root = log_in(&first, "root");
    let [here, there] = {
        let key = key_for(&root, "ann", json!({"role": "writer"}));
        [first.bearing(&key), second.bearing(&key)]
    };
    eventually(|| members(&root), 2);
    here.dataset("kv", "keyValueTable", json!({}));
    let keys = ["a", "b", "c", "d", "e", "f"];
    for key in keys {
        let (query, _) = submit_once(&here, key, INSERT);
        assert_eq!(submit_once(&there, key, INSERT), (query.clone(), true));
        assert_eq!(there.outcome(&query), inserted_one());
    }
    let endless = there.submit(ENDLESS);
    assert_eq!(listed(&here, "user"), json!(vec!["ann"; 7]));
    assert!(endless.ends_with(listed(&here, "handle")[0].as_str().unwrap()));
    here.post(&format!("{endless}/cancel"), "").ok();

    second.kill();
    assert_eq!(here.get("/data/queries").json()["unreachableNodes"], 1);
    eventually(|| members(&root), 1);
    for key in keys {
        assert_eq!(here.outcome(&submit_once(&here, key, INSERT).0), inserted_one());
    }
    assert_eq!(here.sql("SELECT count(*) FROM kv"), json!([[6]]));
}

#[test]
fn a_namespace_that_is_made_again_has_no_query_and_no_key_of_the_deleted_one() {
    let server = Server::start();
    let (all, team) = (server.under("/v3"), server.under("/v3/namespaces/team"));
    let mut earlier: Option<String> = None;
    for _ in 0..2 {
        all.put("/namespaces/team", "").ok();
        team.deploy("app.js", r#"export default { name: "A", datasets: { kv: "keyValueTable" } };"#).ok();
        assert_eq!(listed(&team, "query"), json!([]));
        earlier.inspect(|query| drop(team.get(query).is(404)));
        let (query, is_repeat) = submit_once(&team, "key", INSERT);
        assert_eq!((team.outcome(&query), is_repeat), (inserted_one(), false));
        earlier = Some(query);
        all.delete("/namespaces/team").ok();
    }
}
