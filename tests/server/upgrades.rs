use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::harness::{Client, Response, Server, eventually};

const FLOW: &str = "/apps/A/flows/F";

/// An application that names its version in everything that it answers or sends.
fn app(version: &str, init: &str) -> String {
    format!(
        r#"const version = "{version}";
export default {{ name: "A", version, streams: ["in", "out"], datasets: {{ ["of" + version]: "keyValueTable" }},
  flows: {{ F: {{ flowlets: {{
    first: {{ from: "stream:in", instances: 2, init(ctx) {{ ctx.dataset("of" + version).increment("inits"); {init} }},
      process: (event, ctx) => ctx.emit(event.text()) }},
    second: {{ from: "first", process: (text, ctx) => ctx.send("out", `${{text}} ${{version}} ${{ctx.args.given}}`) }},
  }} }}, Stopped: {{ flowlets: {{ f: {{ from: "stream:in", process() {{}} }} }} }} }},
  services: {{ S: {{ runnables: {{ r: {{ handle: () => version }} }} }} }},
  procedures: {{ P: {{ methods: {{ which: async (_, ctx) => [version, await ctx.service("S").call()] }} }} }},
  mapreduce: {{ M: {{ input: "stream:in", before() {{ for (const end = Date.now() + 4000; Date.now() < end; ) {{}} }}, map() {{}} }} }},
}};"#
    )
}

fn running() -> Server {
    let server = Server::start();
    server.deploy("app.js", app("1", "")).ok();
    for program in ["flows/F", "services/S", "procedures/P"] {
        server.post(&format!("/apps/A/{program}/start"), r#"{"given": "kept"}"#).ok();
    }
    server
}

pub fn upgrade(server: &Client, source: impl AsRef<[u8]>) -> Response {
    server.request("PUT", "/apps/A?restart=true", &[], source)
}

#[track_caller]
fn runs_version(server: &Server, version: &str) {
    assert_eq!(server.call("which", json!({})).json(), json!([version, version]));
    server.post("/streams/out/truncate", "").ok();
    server.post("/streams/in", "event").ok();
    eventually(|| server.bodies("out"), json!([format!("event {version} kept")]));
    assert_eq!(server.status("/apps/A/flows/Stopped"), "STOPPED");
}

#[test]
fn calls_wait_through_an_upgrade_and_none_fails() {
    let server = running();
    server.deploy("app.js", app("2", "")).fails(409, "?restart=true");
    let (client, done) = (server.client(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let call = || {
            let mut versions = Vec::new();
            while !done.load(Ordering::SeqCst) {
                let answer = client.call("which", json!({})).json();
                assert_eq!(answer[0], answer[1], "a call met two versions");
                versions.push(answer[0].as_str().unwrap().to_owned());
            }
            assert!(versions.is_sorted());
        };
        let _callers = [scope.spawn(call), scope.spawn(call)];
        let statuses = ["2", "3", "4"].map(|version| upgrade(&client, app(version, "")).status);
        done.store(true, Ordering::SeqCst);
        assert_eq!(statuses, [200; 3]);
    });
    runs_version(&server, "4");
    assert_eq!(server.pluck(&format!("{FLOW}/history"), "status"), json!(["STOPPED", "STOPPED", "STOPPED"]));
    assert_eq!(server.rows("of4", "&counter=true")["inits"]["c"], "2", "a trial writes nothing");
}

#[test]
fn the_old_version_goes_on_if_the_new_one_can_not_start() {
    let server = running();
    let run = || server.get(&format!("{FLOW}/live-info")).json()["runid"].clone();
    let first_run = run();
    upgrade(&server, "export default {").fails(400, "app.js:1");
    upgrade(&server, app("2", r#"throw new Error("not today");"#))
        .fails(422, "the old version goes on")
        .fails(422, "not today");
    assert_eq!(run(), first_run, "it was never stopped");
    server.get("/data/datasets/of2").is(404);
    runs_version(&server, "1");

    upgrade(&server, app("3", r#"if (ctx.instance) throw new Error("not here");"#)).fails(422, "#1 can't start");
    assert_eq!(server.pluck("/apps/A/versions", "version"), json!(["1"]));

    let second_fails = r#"if (ctx.dataset("of3").getCounter("inits") > 1) throw new Error("too many");"#;
    upgrade(&server, app("3", second_fails)).fails(422, "the old version goes on").fails(422, "too many");
    assert_eq!(run(), first_run);
    runs_version(&server, "1");

    server.post("/apps/A/mapreduce/M/start", "").ok();
    upgrade(&server, app("4", "")).fails(409, "can't go on with other code");
}

#[test]
fn the_old_version_goes_on_if_what_it_leaves_behind_stops_the_new_one() {
    let destroy = r#"destroy: (ctx) => ctx.dataset("of1").increment("ends"), init(ctx)"#;
    let server = running();
    upgrade(&server, app("1", "").replace("init(ctx)", destroy)).ok();
    let picky = r#"if (ctx.dataset("of1").getCounter("ends")) throw new Error("not after that");"#;
    upgrade(&server, app("2", picky)).fails(422, "the old version goes on").fails(422, "not after that");
    runs_version(&server, "1");
}

#[test]
fn a_version_that_fails_after_its_init_checks_is_undone_unless_that_would_repeat_events() {
    // The init check can only call the old version's service.
    let asking = |version| {
        let init = r#"if (await ctx.service("S").call() === version) throw new Error("only now");"#;
        app(version, init).replace("init(ctx)", "async init(ctx)")
    };
    let server = running();
    upgrade(&server, asking("2")).fails(422, "the old version is back").fails(422, "only now");
    assert_eq!(server.pluck("/apps/A/versions", "version"), json!(["1"]));
    runs_version(&server, "1");

    let renamed = asking("3").replace("second:", "other:");
    upgrade(&server, renamed).fails(422, "keeps trying").fails(422, "it has replaced flowlet F.second");
}

#[test]
fn a_change_that_would_strand_events_is_refused_and_names_them() {
    let stuck =
        app("1", "").replace("process: (text, ctx) =>", "retries: 1000, process: (text, ctx) => ctx.fail(500) ??");
    let server = Server::running(&stuck);
    server.post("/streams/in/batch", "a\nb\n").ok();
    eventually(|| server.metric("reactor/apps/A/flows/F/flowlets/first/process.events"), 2);
    let renamed = app("2", "").replace("second:", "other:");
    upgrade(&server, renamed).fails(409, "flowlet second would no longer read first, where 2 events wait");
    assert_eq!(server.status(FLOW), "RUNNING");
    upgrade(&server, app("2", "")).ok();
    eventually(|| server.bodies("out").as_array().unwrap().len(), 2);
}

#[test]
fn earlier_versions_are_listed_and_rolled_back_to() {
    let mut server = running();
    server.post("/apps/A/rollback", "").fails(409, "no earlier version");
    ["2", "3"].into_iter().for_each(|version| drop(upgrade(&server, app(version, "")).ok()));
    server.crash();
    for (body, version) in [("", "2"), (r#"{"revision": 1}"#, "1"), (r#"{"version": "3"}"#, "3")] {
        server.post("/apps/A/rollback", body).ok();
        runs_version(&server, version);
    }
    assert_eq!(server.pluck("/apps/A/versions", "version"), json!(["3", "1", "2", "3", "2", "1"]));
    assert_eq!(server.pluck("/apps/A/versions", "current"), json!([true, false, false, false, false, false]));
    (0..5).for_each(|_| drop(server.post("/apps/A/rollback", "").ok()));
    assert_eq!(server.pluck("/apps/A/versions", "revision"), (2..=11).rev().collect::<Value>());
    server.post("/apps/A/rollback", r#"{"revision": 1}"#).fails(404, "it has the revisions 11, 10");

    upgrade(&server, r#"export default { name: "A" };"#).ok();
    server.call("which", json!({})).is(404);
    server.delete("/apps/A").ok();
    server.get("/apps/A/versions").is(404);
}
