//! The routes that every kind of program has.

use serde_json::json;

use crate::harness::{Server, eventually, now_seconds};

/// Each program notes its arguments. The job and the workflow then last until they are stopped.
const APP: &str = r#"
const note = (ctx, who) => ctx.log.info(who, ctx.args);
const pause = () => { for (const until = Date.now() + 100; Date.now() < until; ); };
export default {
  name: "A", streams: ["in", "long"], datasets: { kv: "keyValueTable" },
  flows: { F: { description: "flows", flowlets: { f: { from: "stream:in", instances: 2, init: (ctx) => note(ctx, "flows"), process() {} } } } },
  procedures: { P: { description: "procedures", methods: { note: (_, ctx) => note(ctx, "procedures") } } },
  mapreduce: { M: { description: "mapreduce", input: "stream:long", before: (ctx) => note(ctx, "mapreduce"), map: pause } },
  workflows: { W: { description: "workflows", steps: [{ name: "note", run: (ctx) => note(ctx, "workflows") }, "mapreduce:M"] } },
  services: { S: { description: "services", runnables: { r: { init: (ctx) => note(ctx, "services"), handle() {} }, q: { tick: { everyMs: 1000 }, onTick() {} } } } },
};"#;
const PROGRAMS: [(&str, &str, &str); 5] = [
    ("flows", "F", "Flow"),
    ("procedures", "P", "Procedure"),
    ("mapreduce", "M", "Mapreduce"),
    ("workflows", "W", "Workflow"),
    ("services", "S", "Service"),
];

fn deployed() -> Server {
    let server = Server::start();
    server.deploy("app.js", APP).ok();
    server.post("/streams/long/batch", "x\n".repeat(100_000)).ok();
    server
}

#[test]
fn the_parts_of_an_application_are_listed() {
    let server = deployed();
    server.put("/streams/other", "").ok();
    server.put("/tables/other", "").ok();
    for (kind, name, type_name) in PROGRAMS {
        let listed = json!([{"type": type_name, "app": "A", "id": name, "name": name, "description": kind}]);
        assert_eq!(server.get(&format!("/{kind}")).json(), listed);
        assert_eq!(server.get(&format!("/apps/A/{kind}")).json(), listed);
    }
    for part in ["flows", "mapreduce", "workflows", "services", "services/S", "streams", "datasets"] {
        server.get(&format!("/apps/B/{part}")).fails(404, "application B does not exist");
    }
    assert_eq!(
        server.get("/apps/A/services/S").json(),
        json!({"id": "S", "name": "S", "description": "services", "runnables": ["r", "q"]})
    );
    server.get("/apps/A/services/T").fails(404, "service A.T does not exist");
    assert_eq!(server.get("/apps/A/streams").json()[0], json!({"type": "Stream", "id": "in", "name": "in"}));
    assert_eq!(
        (server.pluck("/apps/A/streams", "id"), server.pluck("/apps/A/datasets", "id")),
        (json!(["in", "long"]), json!(["kv"]))
    );
    for data in ["streams/in", "datasets/kv"] {
        assert_eq!(server.get(&format!("/{data}/flows")).json(), server.get("/flows").json());
    }
    for data in ["streams", "datasets"] {
        assert_eq!(server.get(&format!("/{data}/other/flows")).json(), json!([]));
        server.get(&format!("/{data}/none/flows")).fails(404, "none does not exist");
    }
}

#[test]
fn every_kind_has_a_lifecycle_with_arguments_live_info_and_history() {
    let mut server = deployed();
    for (kind, name, type_name) in PROGRAMS {
        let (program, began) = (format!("/apps/A/{kind}/{name}"), now_seconds());
        let at = |route: &str| format!("{program}/{route}");
        let idle = json!({"app": "A", "type": type_name, "id": name});
        assert_eq!((server.get(&at("live-info")).json(), server.get(&at("history")).json()), (idle.clone(), json!([])));
        server.post(&at("stop"), "").fails(409, "is not running");
        assert_eq!(server.get(&at("runtimeargs")).json(), json!({}));
        server.put(&at("runtimeargs"), r#"{ "foo": "bar", "this": "that" }"#).ok();
        server.put(&at("runtimeargs"), "[]").fails(400, "JSON object");

        server.post(&at("start"), r#"{"this": "once"}"#).ok();
        server.post(&at("start"), "").fails(409, "already running");
        assert_eq!(server.status(&program), "RUNNING");
        if kind == "procedures" {
            server.call("note", json!({})).ok();
        }
        eventually(|| server.log_of(&program).contains(&format!(r#"{kind} {{"foo":"bar","this":"once"}}"#)), true);
        assert_eq!(server.get(&at("runtimeargs")).json(), json!({"foo": "bar", "this": "that"}));
        let live = server.get(&at("live-info")).json();
        assert_eq!(live["runtime"], "in-memory");
        server.delete("/apps/A").fails(409, "first stop");

        server.post(&at("stop"), "").ok();
        assert_eq!((server.status(&program).as_str(), server.get(&at("live-info")).json()), ("STOPPED", idle));
        let run = &server.get(&at("history")).json()[0];
        assert_eq!(
            run,
            &json!({"runid": live["runid"], "start": run["start"], "end": run["end"], "status": "STOPPED", "outcome": "stopped"})
        );
        assert!(
            [began, run["start"].as_u64().unwrap(), run["end"].as_u64().unwrap(), now_seconds()].is_sorted(),
            "{run}"
        );

        for (method, route) in [
            ("POST", "start"),
            ("POST", "stop"),
            ("GET", "status"),
            ("GET", "history"),
            ("GET", "live-info"),
            ("GET", "runtimeargs"),
        ] {
            server.request(method, &format!("/apps/A/{kind}/X/{route}"), &[], "").fails(404, "A.X does not exist");
        }
    }
    assert_eq!(server.status("/apps/A/mapreduce/M"), "STOPPED");

    let history = "/apps/A/flows/F/history";
    server.post("/apps/A/flows/F/start", "").ok();
    let mut live = server.get("/apps/A/flows/F/live-info").json();
    // In a cluster each names its node too.
    live["containers"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|one| drop(one.as_object_mut().unwrap().remove("node")));
    let container = |instance| json!({"type": "flowlet", "name": "f", "instance": instance, "host": "127.0.0.1"});
    assert_eq!(live["containers"], json!([container(0), container(1)]));
    server.crash();
    server.post("/apps/A/flows/F/stop", "").ok();
    let runs = server.pluck(history, "runid");
    assert_eq!((runs.as_array().unwrap().len(), &runs[0]), (2, &live["runid"]));
    assert_eq!(server.pluck(&format!("{history}?limit=1"), "runid"), json!([runs[0]]));
    assert_eq!(server.pluck(&format!("{history}?after=now-1h&before=now%2B1h"), "runid"), runs);
    assert_eq!(server.get(&format!("{history}?before=now-1h")).json(), json!([]));
    server.get(&format!("{history}?limit=many")).fails(400, "limit");

    server.delete("/apps/A").ok();
    server.deploy("app.js", APP).ok();
    assert_eq!((server.get(history).json(), server.log_of("/apps/A/flows/F").as_str()), (json!([]), ""));
}

#[test]
fn a_mistake_in_a_job_a_workflow_or_a_service_fails_the_deploy() {
    let server = Server::start();
    let job = "mapreduce: { M: { input: 'stream:s', map() {} } }";
    let scheduled = |schedule: &str| {
        format!("{job}, workflows: {{ W: {{ steps: ['mapreduce:M'], schedules: {{ D: {schedule} }} }} }}")
    };
    for (members, cause) in [
        ("mapreduce: { M: { input: 'stream:s' } }", "mapreduce.M: `map` is missing"),
        ("mapreduce: { M: { input: 's', map() {} } }", "mapreduce.M.input: \"s\" is not dataset:NAME or stream:NAME"),
        ("mapreduce: { M: { input: 'dataset:d', map() {} } }", "dataset d does not exist"),
        ("mapreduce: { M: { input: 'stream:s', map() {}, combine() {} } }", "`combine` but no `reduce`"),
        ("mapreduce: { M: { input: 'stream:s', map() {}, reducer() {} } }", "unknown member \"reducer\""),
        ("workflows: { W: { steps: [] } }", "the number of steps"),
        ("workflows: { W: { steps: ['mapreduce:X'] } }", "unknown mapreduce X"),
        ("workflows: { W: { steps: [{ name: 'a' }] } }", "workflows.W.steps[0]: `run` is missing"),
        (&scheduled("{ cron: 'daily' }"), "schedules.D: \"daily\" is not a cron expression"),
        (&scheduled("{ cron: '0 0 30 2 *' }"), "matches no date"),
        (&scheduled("{ cron: '0 4 * * *', timezone: 'Mars/Olympus' }"), "unknown time zone"),
        ("services: { S: { runnables: { r: {} } } }", "needs `handle` or `tick`"),
        ("services: { S: { runnables: { r: { tick: { everyMs: 1 } } } } }", "`tick` but no `onTick`"),
    ] {
        server.deploy("a.js", format!("export default {{ name: 'A', streams: ['s'], {members} }};")).fails(400, cause);
    }
    assert_eq!((server.get("/apps").json(), server.get("/streams").json()), (json!([]), json!([])));
}

#[test]
fn the_status_names_an_instance_that_cannot_start() {
    let server = Server::running(&crate::flows::flow_app(
        "f: { from: 'stream:in', init(ctx) { if (ctx.instance > 0) throw new Error('only one'); }, process() {} }",
    ));
    server.put("/apps/A/flows/F/flowlets/f/instances", r#"{"instances": 2}"#).ok();
    eventually(
        || server.get("/apps/A/flows/F/status").ok().text().contains("f #1: init failed: Error: only one"),
        true,
    );
    assert!(server.log_of("/apps/A/flows/F").contains("the instance restarts: init failed"));
    assert!(server.metric("reactor/apps/A/process.restarts") > 0);
    let page = server.under("").get("/metrics").ok().text();
    assert!(
        page.contains("flowstead_actor_restarts_total{role=\"flowlet\"}") && !page.contains("{role=\"flowlet\"} 0"),
        "{page}"
    );
    server.put("/apps/A/flows/F/flowlets/f/instances", r#"{"instances": 1}"#).ok();
    assert_eq!(server.get("/apps/A/flows/F/status").json(), json!({"status": "RUNNING"}));
}
