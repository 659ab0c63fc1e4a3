use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::flows::FLOW;
use crate::harness::{BINARY, Server, eventually};
use crate::window_model;

/// `cargo test` builds the examples beside the binary.
pub fn example(name: &str, flags: &[&str]) -> Server {
    let path = Path::new(BINARY).with_file_name("examples").join(name);
    assert!(path.exists(), "{} is missing; run `cargo build --examples`, or plain `cargo test`", path.display());
    let mut command = Command::new(path);
    command.args(flags);
    Server::spawn(command)
}

#[test]
fn the_shop_example_starts_by_itself_and_remembers_a_stop() {
    let mut server = example("shop", &[]);
    let orders = [json!({"user": "u1", "amount": 30}), json!({"user": "u2"}), json!({"user": "u1", "amount": 12})];
    server.post("/streams/orders/batch", crate::harness::lines(&orders)).ok();
    let lookup = |server: &Server, call: &str| server.get(&format!("/apps/Shop/procedures/Lookup/methods/{call}"));
    eventually(|| lookup(&server, "total?user=u1").json(), 42);
    assert_eq!(lookup(&server, "lastOrder?user=u1").json(), orders[2]);
    lookup(&server, "lastOrder?user=u2").fails(404, "u2 has no orders");
    lookup(&server, "total").fails(400, "missing field `user`");
    let error = &server.pluck("/apps/Shop/flows/Totals/flowlets/parse/dead-letters", "error")[0];
    assert!(
        error
            .as_str()
            .is_some_and(|error| error.contains("missing field `amount`") && error.contains("at examples/shop.rs:")),
        "{error}"
    );

    server.post("/apps/Shop/flows/Totals/stop", "").ok();
    server.crash();
    assert_eq!(server.status("/apps/Shop/flows/Totals"), "STOPPED");
    assert_eq!(lookup(&server, "total?user=u1").json(), 42);
    server.deploy("a.js", "export default { name: 'Shop' };").fails(409, "built into this server");
}

#[test]
fn rust_reads_and_writes_all_three_datasets() {
    assert_eq!(
        example("fixture", &[]).call("tour", json!({})).json(),
        json!({"rows": [["a", 1], ["c", 1]], "row": ["ay"], "counters": [5, -1], "swaps": [false, true], "values": ["z", "x"], "objects": ["x"]})
    );
}

#[test]
fn a_panic_or_an_error_fails_one_input_and_names_its_line() {
    let server = example("fixture", &[]);
    server
        .request("POST", "/streams/in/batch", &[("X-Event-Key", "k"), ("in.h", "v")], "a\nerror\nmisuse\nb\npanic\nc")
        .ok();
    // The instance outlives an error, and is built anew after a panic.
    let seen = [("a", 1), ("b", 4), ("c", 1)].map(|(text, calls)| json!([text, "k", {"h": "v"}, calls]).to_string());
    eventually(|| server.bodies("out"), Value::from(seen.to_vec()));
    assert_eq!(server.call("applied", json!({})).json(), 3);
    assert_eq!(server.metric("user/apps/A/ticked"), 1);
    let errors = server.pluck(&format!("{FLOW}/flowlets/f/dead-letters"), "error");
    for (index, cause) in
        ["on request", "dataset kv has the type keyValueTable, not table", "panic: on request"].iter().enumerate()
    {
        assert!(
            errors[index].as_str().unwrap().starts_with(&format!("{cause}\n    at tests/fixture/app.rs:")),
            "{errors}"
        );
    }
}

#[test]
fn an_input_that_never_returns_becomes_a_dead_letter_until_too_many_threads_are_stuck() {
    let server = example("fixture", &["--call-timeout-ms", "1", "--stall-timeout-ms", "1500"]);
    server.post("/streams/in/batch", "a\nhang\nb").ok();
    eventually(|| server.rows("kv", "&counter=true")["applied"]["c"].clone(), "2");
    let letters = server.get(&format!("{FLOW}/flowlets/f/dead-letters")).json();
    assert!(
        letters[0]["body"] == "hang" && letters[0]["error"].as_str().unwrap().contains("held its thread"),
        "{letters}"
    );
    server.post("/streams/in/batch", "hang\nhang").ok();
    eventually(|| server.status(FLOW), "FAILED");
    assert!(server.get(&format!("{FLOW}/status")).ok().text().contains("held its thread"));
    assert_eq!(server.status("/apps/A/procedures/P"), "RUNNING");
}

#[test]
fn rust_has_services_jobs_workflows_and_the_indexed_datasets() {
    let server = example("fixture", &[]);
    assert_eq!(
        server.post("/apps/B/services/Length/methods/a/b?q=1", "[1]").json(),
        json!(["POST", "a/b", {"q": "1"}, [1]])
    );
    assert_eq!(server.status("/apps/B/workflows/W"), "STOPPED");
    server.post("/streams/words/batch", "to\nbe\nor\nnot\nto\nbe\nto").ok();
    assert_eq!(server.run_to_end("/apps/B/workflows/W", "")["status"], "STOPPED");
    assert_eq!(server.bodies("report"), json!([r#"{"threes":["to"],"lengths":[[2,6],[3,1]]}"#]));
    assert!(server.log_of("/apps/B/workflows/W").contains("[step-report-0:tests/fixture/app.rs@"));
    assert_eq!(
        crate::lineage_fields::ends(&server.under("/v3/namespaces/default"), "/streams/report", "row", "incoming", 1),
        ["counts.row"]
    );
}

#[test]
fn rust_uses_a_kiji_table_and_its_binary_answers_sql() {
    let server = example("fixture", &[]);
    assert_eq!(server.call("kiji", json!({})).json(), json!([[[3, "at 3"], [2, "at 2"]], null, 2]));
    #[cfg(feature = "sql")]
    assert_eq!(server.sql("SELECT day, text['a'] FROM kiji WHERE user = 'u'"), json!([[1, "at 3"]]));
}

#[test]
fn windows_and_timers_work_from_rust() {
    let mut server = example("fixture", &[]);
    let events = window_model::events(&mut fastrand::Rng::with_seed(1), 3000, 60);
    for (round, piece) in events.chunks(1000).enumerate() {
        let panic = (round == 0).then(|| json!(["panic", -1000, 0]));
        server
            .post(
                "/streams/timed/batch",
                crate::harness::lines(panic.into_iter().chain(piece.iter().map(|event| json!(event)))),
            )
            .ok();
        server.crash();
    }
    window_model::check(
        &server,
        ["closed", "late"],
        window_model::expected(&events, window_model::WindowKind::Sessions(20), 5),
    );
    let errors = server.pluck("/apps/T/flows/F/flowlets/w/dead-letters", "error");
    assert!(errors[0].as_str().unwrap().starts_with("panic: on request") && errors[1].is_null(), "{errors}");
}

#[test]
fn a_flowlet_in_rust_reads_changes_and_keeps_its_position_when_it_is_registered_again() {
    let mut server = example("fixture", &[]);
    server.put("/tables/followed/rows/k", r#"{"c": "v"}"#).ok();
    server.post("/apps/Changes/flows/F/stop", "").ok();
    server.delete("/tables/followed/rows/k").ok();
    server.crash();
    server.post("/apps/Changes/flows/F/start", "").ok();
    eventually(|| server.bodies("changed"), json!([r#"["k","insert","v"]"#, r#"["k","delete",null]"#]));
}
