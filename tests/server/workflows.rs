use serde_json::json;

use crate::harness::{Server, eventually, now_seconds, wait_for};

const WORKFLOW: &str = "/apps/A/workflows/W";
const JOB: &str = "/apps/A/mapreduce/M";

/// Each step sends its name to `out`. The job first waits while the table `gates` has the row `closed`.
fn workflow_app(schedules: &str) -> String {
    format!(
        r#"const step = (name) => ({{ name, run(ctx) {{ ctx.send("out", name); if (ctx.args.fail === name) throw new Error("on request"); }} }});
export default {{
  name: "A", streams: ["in", "out"], datasets: {{ gates: "table" }},
  services: {{ Gates: {{ runnables: {{ r: {{ handle: (_, ctx) => ctx.dataset("gates").get("closed", "x") }} }} }} }},
  mapreduce: {{ M: {{ input: "stream:in", map() {{}}, async before(ctx) {{
    while (await ctx.service("Gates").call());
    step("job").run(ctx);
  }} }} }},
  workflows: {{ W: {{ steps: [step("first"), "mapreduce:M", step("last")], schedules: {{ {schedules} }} }} }},
}};"#
    )
}

fn serve(schedules: &str, is_closed: bool) -> Server {
    let server = Server::with(&["--call-timeout-ms", "120000"]);
    server.launch(&workflow_app(""));
    if is_closed {
        server.put("/tables/gates/rows/closed", r#"{"x": "yes"}"#).ok();
    }
    server.post("/apps/A/services/Gates/stop", "").ok();
    server.launch(&workflow_app(schedules));
    server
}

#[test]
fn steps_run_in_order_and_once_through_a_crash() {
    let mut server = serve("", true);
    server.get(&format!("{WORKFLOW}/current")).fails(404, "is not running");
    server.post(&format!("{WORKFLOW}/start"), "").ok();
    let current = json!({"state": "RUNNING", "currentAction": {"name": "M", "type": "Mapreduce"}, "currentStep": 1});
    eventually(|| server.status(JOB), "RUNNING");
    server.crash();
    assert_eq!((server.get(&format!("{WORKFLOW}/current")).json(), server.bodies("out")), (current, json!(["first"])));
    server.post(&format!("{JOB}/start"), "").fails(409, "already running");
    server.delete("/tables/gates/rows/closed").ok();
    assert_eq!(server.wait_for_end(WORKFLOW)["status"], "STOPPED");
    assert_eq!(server.bodies("out"), json!(["first", "job", "last"]));
    assert_eq!(server.pluck(&format!("{JOB}/history"), "status"), json!(["STOPPED"]));
    server.get(&format!("{WORKFLOW}/current")).fails(404, "is not running");
}

#[test]
fn the_first_failure_ends_the_workflow() {
    let server = serve("", false);
    for (step, sent, cause) in [
        ("first", json!([]), "step A.W.first failed: Error: on request"),
        ("job", json!(["first"]), "mapreduce A.M failed"),
        ("last", json!(["first", "job"]), "step A.W.last failed"),
    ] {
        server.post("/streams/out/truncate", "").ok();
        let run = server.run_to_end(WORKFLOW, &json!({"fail": step}).to_string());
        assert!(run["status"] == "ERROR" && run["error"].as_str().unwrap().contains(cause), "{run}");
        assert_eq!((server.status(WORKFLOW).as_str(), server.bodies("out")), ("FAILED", sent));
        assert!(server.log_of(WORKFLOW).contains("on request"));
    }
}

#[test]
fn a_schedule_has_a_next_time_in_its_zone_and_can_be_suspended() {
    const SCHEDULES: &str = r#"Daily: { cron: "0 4 1 1 *" }, Delhi: { cron: "0 4 1 1 *", timezone: "Asia/Kolkata" }"#;
    let mut server = serve(SCHEDULES, false);
    let ids = ["Daily", "Delhi"].map(|name| format!("WORKFLOW:developer:A:W:0:{name}"));
    assert_eq!(server.get(&format!("{WORKFLOW}/schedules")).json(), json!(ids));
    let next = server.get(&format!("{WORKFLOW}/nextruntime")).json();
    for (index, minute_of_day) in [4 * 60, 22 * 60 + 30].into_iter().enumerate() {
        let time_ms = next[index]["time"].as_u64().unwrap();
        assert!(
            next[index]["id"] == ids[index]
                && time_ms % 86_400_000 == minute_of_day * 60_000
                && time_ms / 1000 > now_seconds(),
            "{next}"
        );
    }

    let schedule = |id: &str, route: &str| format!("{WORKFLOW}/schedules/{id}/{route}");
    server.post(&schedule("Daily", "resume"), "").fails(409, "active already");
    assert_eq!(server.post(&schedule(&ids[0], "suspend"), "").json(), "OK");
    server.post(&schedule("Daily", "suspend"), "").fails(409, "suspended already");
    server.post(&schedule("Weekly", "suspend"), "").fails(404, "no schedule \"Weekly\"");
    server.post("/apps/A/services/Gates/stop", "").ok();
    server.deploy("app.js", workflow_app(SCHEDULES)).ok();
    server.crash();
    for (id, status) in [("Daily", "SUSPENDED"), (&ids[1], "SCHEDULED"), ("Weekly", "NOT_FOUND")] {
        assert_eq!(server.get(&schedule(id, "status")).json(), json!({"status": status}));
    }
    assert_eq!(server.get(&format!("{WORKFLOW}/nextruntime")).json(), json!([next[1]]));
    assert_eq!(server.post(&schedule("Daily", "resume"), "").json(), "OK");
    assert_eq!(server.get(&format!("{WORKFLOW}/nextruntime")).json(), next);
    for route in ["schedules", "nextruntime", "current", "schedules/Daily/status"] {
        server.get(&format!("/apps/A/workflows/X/{route}")).fails(404, "workflow A.X does not exist");
    }
}

#[test]
fn a_schedule_fires_through_a_restart_and_never_overlaps() {
    let mut server = serve(r#"Often: { cron: "* * * * * ?" }"#, true);
    // A firing before the service had started has failed.
    wait_for("two skipped firings", || {
        (server.log_of(WORKFLOW).matches("schedule Often skipped a run").count() >= 2).then_some(())
    });
    let runs = |server: &Server| {
        server
            .pluck(&format!("{WORKFLOW}/history"), "status")
            .as_array()
            .unwrap()
            .iter()
            .filter(|status| *status == "STOPPED")
            .count()
    };
    assert_eq!(runs(&server), 0);
    server.post("/streams/out/truncate", "").ok();
    server.crash();
    server.delete("/tables/gates/rows/closed").ok();
    eventually(|| runs(&server) >= 3, true);
    server.post(&format!("{WORKFLOW}/schedules/Often/suspend"), "").ok();
    server.wait_for_end(WORKFLOW);
    assert_eq!(server.bodies("out"), json!(["first", "job", "last"].repeat(runs(&server))[1..]));
}
