//! Dry runs of deploys, renamed flows and flowlets, and the positions that a rollback finds.

use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually};
use crate::nodes::{new_store, nodes};
use crate::shell::Shell;
use crate::upgrades::upgrade;

/// One flowlet adds up the numbers in a stream. `flow` and `flowlet` are each a name, a colon and an opening brace,
/// which further members may follow.
fn app(version: &str, flow: &str, flowlet: &str) -> String {
    format!(
        r#"export default {{ name: "A", version: "{version}", streams: ["in"], datasets: {{ sums: "keyValueTable" }},
  flows: {{ {flow} flowlets: {{ {flowlet} from: "stream:in", retries: 0,
    process: (event, ctx) => ctx.dataset("sums").increment("total", JSON.parse(event.text())) }} }} }} }},
  procedures: {{ P: {{ methods: {{ total: (_, ctx) => ctx.dataset("sums").getCounter("total") }} }} }},
}};"#
    )
}

fn first() -> String {
    app("1", "F: {", "sum: {")
}

fn unannounced() -> String {
    app("2", "F: {", "summer: {")
}

fn with_total_of_30(server: &Client) {
    server.launch(&first());
    server.post("/streams/in/batch", "10\n20\n").ok();
    settles_at(server, "F", 30);
}

/// Waits until the flow has nothing left to read, so that a total which would go on growing is not taken for right.
#[track_caller]
fn settles_at(server: &Client, flow: &str, total: u64) {
    eventually(|| server.get(&format!("/apps/A/flows/{flow}")).json()["flowlets"][0]["lag"].take(), 0);
    assert_eq!(server.call("total", json!({})).json(), total);
}

fn plan(server: &Client, source: &str) -> Value {
    server.put("/apps/A?restart=true&dryRun=true", source).json()
}

fn reads(flowlet: &str, events: u64) -> Value {
    json!([{ "flowlet": flowlet, "stream": "in", "events": events }])
}

#[test]
fn a_dry_run_tells_what_would_be_read_again_and_changes_nothing() {
    let server = Server::start();
    let new = plan(&server, &first());
    assert_eq!((&new["current"], &new["readsFromStart"]), (&Value::Null, &reads("F.sum", 0)));
    assert_eq!(new["added"].as_array().unwrap().len(), 5);
    assert_eq!([server.get("/apps").json(), server.get("/streams").json()], [json!([]), json!([])]);

    with_total_of_30(&server);
    let run = server.get("/apps/A/flows/F/live-info").json()["runid"].take();
    let next = unannounced().replace("P: {", "Q: {").replace(r#"["in"]"#, r#"["in", "more"]"#);
    assert_eq!(
        plan(&server, &next),
        json!({
            "application": "A",
            "current": { "revision": 1, "version": "1", "archive": "app.js" },
            "next": { "revision": 2, "version": "2", "archive": "app.js" },
            "restarts": [{ "type": "flow", "name": "F" }],
            "stops": [{ "type": "procedure", "name": "P" }],
            "added": [
                { "type": "procedure", "name": "Q" }, { "type": "flowlet", "name": "F.summer" },
                { "type": "stream", "name": "more" },
            ],
            "removed": [{ "type": "procedure", "name": "P" }, { "type": "flowlet", "name": "F.sum" }],
            "renamed": [], "readsFromStart": reads("F.summer", 2), "resumes": [],
        })
    );
    server.put("/apps/A?dryRun=true", &next).fails(409, "?restart=true");
    for misspelt in ["dryrun=true", "dry_run=1", "dryRun"] {
        server.put(&format!("/apps/A?restart=true&{misspelt}"), &next).fails(400, "write dryRun=true");
    }
    server.post("/apps/A/rollback?dryRun=true", "").fails(409, "no earlier version");
    server.get("/streams/more/info").is(404);
    assert_eq!(server.pluck("/apps/A/versions", "revision"), json!([1]));
    assert_eq!(server.get("/apps/A/flows/F/live-info").json()["runid"], run);
    settles_at(&server, "F", 30);
}

#[test]
fn a_deploy_is_refused_if_the_application_has_changed_since_its_dry_run() {
    let server = Server::start();
    server.put("/apps/A?ifRevision=1", first()).fails(409, "at revision 0, not 1");
    server.put("/apps/A?ifRevision=0", first()).ok();
    server.put("/apps/A?ifRevision=0", first()).fails(409, "at revision 1, not 0");
    server.post("/apps/A/flows/F/start", "").ok();
    server.put("/apps/A?restart=true&ifRevision=1", first()).ok();
    server.put("/apps/A?restart=true&ifRevision=1", first()).fails(409, "changed meanwhile");
    server.post("/apps/A/rollback?ifRevision=1", "").fails(409, "changed meanwhile");
    server.post("/apps/A/rollback?ifRevision=2", "").ok();
    assert_eq!(server.pluck("/apps/A/versions", "revision"), json!([3, 2, 1]));
}

fn rolls_back_to_old_positions(server: &Client) {
    upgrade(server, unannounced()).ok();
    settles_at(server, "F", 60);
    server.post("/streams/in", "1").ok();
    settles_at(server, "F", 61);
    let plan = server.post("/apps/A/rollback?dryRun=true", "").json();
    assert_eq!((&plan["readsFromStart"], &plan["resumes"]), (&json!([]), &reads("F.sum", 1)));
    server.post("/apps/A/rollback", "").ok();
    settles_at(server, "F", 62);
    server.post("/apps/A/rollback", "").ok();
    settles_at(server, "F", 62);
}

#[test]
fn a_rollback_finds_the_positions_of_a_removed_flowlet() {
    let mut server = Server::start();
    with_total_of_30(&server);
    rolls_back_to_old_positions(&server);

    upgrade(&server, app("3", "G: {", "other: {")).ok();
    server.crash();
    server.post("/apps/A/rollback", r#"{"revision": 1}"#).ok();
    server.post("/apps/A/flows/F/start", "").ok();
    settles_at(&server, "F", 62);

    // A deploy is no rollback: what it adds is new.
    assert_eq!(plan(&server, &unannounced())["readsFromStart"], reads("F.summer", 3));
    upgrade(&server, unannounced()).ok();
    settles_at(&server, "F", 93);
}

#[test]
fn a_rollback_finds_the_very_flowlet_that_its_version_had() {
    let server = Server::start();
    with_total_of_30(&server);
    let without_sum = first().replace(r#"increment("total""#, r#"increment("other""#).replace("sum: {", "other: {");
    upgrade(&server, &without_sum).ok();
    upgrade(&server, first()).ok();
    settles_at(&server, "F", 60);
    upgrade(&server, app("4", "F: {", r#"summer: { renamedFrom: "sum","#)).ok();
    server.post("/streams/in", "1").ok();
    settles_at(&server, "F", 61);
    upgrade(&server, &without_sum).ok();
    server.post("/apps/A/rollback", r#"{"revision": 3}"#).ok();
    settles_at(&server, "F", 61);
    // The first `sum` has read less than the one that took its place.
    server.post("/apps/A/rollback", r#"{"revision": 1}"#).ok();
    settles_at(&server, "F", 61);
}

#[test]
fn a_rollback_undoes_a_deploy_that_added_a_flow_again_by_mistake() {
    let server = Server::start();
    with_total_of_30(&server);
    upgrade(&server, app("2", "G: {", "other: {")).ok();
    upgrade(&server, first()).ok();
    server.post("/apps/A/rollback", r#"{"revision": 1}"#).ok();
    server.post("/apps/A/flows/F/start", "").ok();
    server.post("/streams/in", "1").ok();
    settles_at(&server, "F", 31);

    upgrade(&server, app("5", "F: {", r#"summer: { renamedFrom: "sum","#)).ok();
    server.post("/apps/A/rollback", r#"{"revision": 1}"#).ok();
    settles_at(&server, "F", 31);
}

#[test]
fn a_rollback_keeps_the_open_windows_of_a_later_flowlet_with_the_same_name() {
    let app = |name: &str, stream: &str| {
        format!(
            r#"export default {{ name: "A", streams: ["s", "t", "out"], flows: {{ F: {{ flowlets: {{ {name}: {{
  from: "stream:{stream}", window: {{ sizeMs: 1000, time: (event) => event.json(), initial: () => [],
    add: (times, event) => [...times, event.json()], close: (_, times, __, ctx) => ctx.send("out", times) }},
}} }} }} }} }};"#
        )
    };
    let server = Server::running(&app("a", "s"));
    upgrade(&server, app("b", "t")).ok();
    upgrade(&server, app("a", "t")).ok();
    server.post("/streams/t/batch", "100\n200\n").ok();
    eventually(|| server.get("/apps/A/flows/F").json()["flowlets"][0]["lag"].take(), 0);
    server.post("/apps/A/rollback", r#"{"revision": 1}"#).ok();
    server.post("/streams/s/batch", "300\n5000\n").ok();
    eventually(|| server.bodies("out"), json!(["[100,200,300]"]));
}

#[test]
fn a_name_that_is_used_again_belongs_to_a_new_flowlet() {
    let server = Server::start();
    with_total_of_30(&server);
    upgrade(&server, app("2", "F: {", r#"summer: { renamedFrom: "sum","#)).ok();
    let shown = plan(&server, &first());
    assert_eq!((&shown["renamed"], &shown["readsFromStart"]), (&json!([]), &reads("F.sum", 2)));

    upgrade(&server, app("3", "F: {", "sum: { tick: { everyMs: 1000 }, onTick() {} }, summer: {")).ok();
    for path in ["rollback?dryRun=true", "rollback"] {
        server.post(&format!("/apps/A/{path}"), r#"{"revision": 1}"#).fails(409, "summer was called sum");
    }
    for revision in [2, 1] {
        server.post("/apps/A/rollback", json!({ "revision": revision }).to_string()).ok();
        settles_at(&server, "F", 30);
    }
}

#[test]
fn a_dry_run_tells_of_a_stream_app_that_would_go_with_its_flow() {
    let (server, flow) = (Server::start(), json!({ "name": "Sums", "app": "A", "flow": "F" }));
    server.deploy("app.js", first()).ok();
    let ohara = server.under("/v0");
    ohara.post("/stream", flow.to_string()).ok();
    let removed = plan(&server, &app("2", "G: {", "sum: {"))["removed"].take();
    assert_eq!(removed[2], json!({ "type": "stream app", "name": "Sums" }));
    ohara.post(&format!("/stream/jars/{}?dryRun=true", uuid::Uuid::nil()), "").fails(400, "has no dry run");
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn a_rollback_finds_old_positions_through_any_node() {
    let [first, second] = nodes(&new_store(), &[]);
    with_total_of_30(&first);
    upgrade(&first, unannounced()).ok();
    for node in [&first, &second, &second, &first] {
        settles_at(node, "F", 60);
        node.post("/apps/A/rollback?ifRevision=99", "").fails(409, "changed meanwhile");
        node.post("/apps/A/rollback", "").ok();
    }
    settles_at(&second, "F", 60);
}

#[test]
fn a_renamed_flow_and_flowlet_keep_all_that_they_had_and_so_does_a_rollback() {
    let server = Server::start();
    with_total_of_30(&server);
    server.post("/streams/in", "no number").ok();
    server.put("/apps/A/flows/F/flowlets/sum/instances", r#"{"instances": 2}"#).ok();
    server.put("/apps/A/flows/F/runtimeargs", r#"{"a": "b"}"#).ok();
    server.under("/v3/namespaces/default").post("/apps/A/flows/F/metadata/tags", r#"["prod"]"#).ok();
    eventually(|| server.log_of("/apps/A/flows/F").contains("dead letter"), true);
    let keeps_all = |flow: &str, flowlet: &str, total: u64, runs: usize| {
        server.post("/streams/in", "1").ok();
        settles_at(&server, flow, total);
        let flow = format!("/apps/A/flows/{flow}");
        assert_eq!(server.get(&format!("{flow}/flowlets/{flowlet}/instances")).json()["instances"], 2);
        assert_eq!(server.pluck(&format!("{flow}/flowlets/{flowlet}/dead-letters"), "body"), json!(["no number"]));
        assert_eq!(server.get(&format!("{flow}/runtimeargs")).json(), json!({"a": "b"}));
        assert_eq!(server.pluck(&format!("{flow}/history"), "outcome"), json!(vec!["stopped"; runs]));
        assert!(server.log_of(&flow).contains("dead letter"));
        let tags = server.under("/v3/namespaces/default").get(&format!("{flow}/metadata/tags?scope=user"));
        assert_eq!(tags.json(), json!(["prod"]));
    };

    let renamed = app("2", r#"G: { renamedFrom: "F","#, r#"summer: { renamedFrom: ["old", "sum"],"#);
    let shown = plan(&server, &renamed);
    assert_eq!(
        shown["renamed"],
        json!([{ "type": "flow", "name": "G", "from": "F" }, { "type": "flowlet", "name": "G.summer", "from": "F.sum" }])
    );
    assert!(["added", "removed", "stops", "readsFromStart"].iter().all(|list| shown[list] == json!([])), "{shown}");
    upgrade(&server, renamed).ok();
    keeps_all("G", "summer", 31, 1);
    server.get("/apps/A/flows/F/status").is(404);

    upgrade(&server, app("3", "G: {", r#"total: { renamedFrom: "summer","#)).ok();
    keeps_all("G", "total", 32, 2);
    server.post("/apps/A/rollback", r#"{"version": "1"}"#).ok();
    keeps_all("F", "sum", 33, 3);

    upgrade(&server, app("4", "F: {", r#"sum: { renamedFrom: "sum","#)).fails(400, "which this version still has");
}

#[test]
fn what_waits_in_queues_timers_and_windows_follows_a_rename() {
    let app = |first: &str, second: &str, was: [&str; 2], process: &str| {
        format!(
            r#"export default {{ name: "A", streams: ["in", "out"], flows: {{ F: {{ flowlets: {{
  {first}: {{ renamedFrom: {:?}, from: "stream:in", onTimer() {{}},
    process(event, ctx) {{ ctx.emit(event.text()); ctx.setTimer(event.text(), Date.now() + 3600000); }} }},
  {second}: {{ renamedFrom: {:?}, from: "{first}", retries: 1000, process: (text, ctx) => {process} }},
  {first}Counts: {{ renamedFrom: "{0}Counts", from: "stream:in",
    window: {{ sizeMs: 1000, time: () => 0, initial: () => 0, add: (count) => count + 1, close() {{}} }} }},
}} }} }} }};"#,
            was[0], was[1]
        )
    };
    let server = Server::running(&app("a", "b", ["x", "y"], "ctx.fail(500)"));
    server.post("/streams/in/batch", "1\n2\n").ok();
    let lags = || {
        server.get("/apps/A/flows/F").json()["flowlets"]
            .as_array()
            .unwrap()
            .iter()
            .map(|flowlet| flowlet["lag"].clone())
            .collect::<Value>()
    };
    eventually(lags, json!([0, 2, 0]));
    let state = |name: &str| {
        [format!("{name}/timers"), format!("{name}Counts/windows")]
            .map(|path| server.get(&format!("/apps/A/flows/F/flowlets/{path}")).json())
    };
    let before = state("a");
    assert_eq!((&before[0]["pending"], &before[1]["open"]), (&json!(2), &json!(1)));
    upgrade(&server, app("c", "d", ["a", "b"], r#"ctx.send("out", text)"#)).ok();
    eventually(lags, json!([0, 0, 0]));
    assert_eq!((server.bodies("out"), state("c")), (json!(["1", "2"]), before));
}

#[test]
fn the_command_line_shows_the_plan_first() {
    let server = Server::start();
    with_total_of_30(&server);
    let shell = Shell::new(server.url());
    shell.write("app.js", unannounced());
    let plan = "A goes from revision 1 (version 1, app.js) to revision 2 (version 2, app.js)
  adds flowlet F.summer
  removes flowlet F.sum
  restarts flow F
  restarts procedure P
  F.summer reads in from its start, which is 2 events
If a flow or a flowlet was only renamed, declare `renamedFrom`, or its events count twice.
";
    assert_eq!(shell.run("deploy app.js --restart --dry-run").ok(), plan);
    assert_eq!(shell.run("deploy app.js --restart --dry-run --json").json()["readsFromStart"], reads("F.summer", 2));
    let on_terminal = |answer: &[u8]| shell.line("script -qec 'flowstead deploy app.js --restart' /dev/null", answer);
    let declined = on_terminal(b"n\n");
    assert!(declined.code == 1 && declined.out.contains("nothing was changed"), "{declined:?}");
    assert_eq!(server.pluck("/apps/A/versions", "revision"), json!([1]));

    let deployed = shell.run("deploy app.js --restart");
    assert_eq!((&*deployed.err, &*deployed.out), (plan, "Deployed A\n"));
    settles_at(&server, "F", 60);
    assert!(
        shell.run("apps rollback A --dry-run").ok().contains("F.sum reads in from where it was, which is 0 events")
    );
    server.post("/streams/in", "1").ok();
    let declined = shell.line("script -qec 'flowstead apps rollback A' /dev/null", b"\n");
    assert!(declined.code == 1 && declined.out.contains("from where it was, which is 1 event"), "{declined:?}");
    assert_eq!(shell.run("apps rollback A").ok(), "Rolled A back, as revision 3\n");
    assert!(on_terminal(b"y\n").ok().contains("Deployed A"));
}
