//! The health report, and `flowstead status`, which says the same.

use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually, wait_for};
use crate::nodes::{new_store, nodes, spreads_over};
use crate::shell::Shell;
use crate::site::{Site, merged, settings};

const APP: &str = r#"const check = (ctx) => { if (!ctx.dataset("d").get("mended")) throw new Error("broken"); };
export default { name: "A", streams: ["in"], datasets: { d: "keyValueTable" },
  flows: {
    Ticks: { flowlets: { f: { instances: 2, tick: { everyMs: 20 }, onTick: check } } },
    Skips: { flowlets: { f: { from: "stream:in", retries: 0, onFailure: "skip", process: (_, ctx) => check(ctx) } } },
    Keeps: { flowlets: { f: { from: "stream:in", retries: 0, process: (_, ctx) => check(ctx) } } },
  },
  procedures: { P: { methods: {
    check: (_, ctx) => check(ctx), refuse: (_, ctx) => ctx.fail(404, "no"), mend: (_, ctx) => ctx.dataset("d").put("mended", "yes"),
  } } },
  mapreduce: { M: { input: "stream:in", map() {}, before(ctx) {
    for (const end = Date.now() + Number(ctx.args.waitMs ?? 0); Date.now() < end; );
    check(ctx);
  } } },
};"#;

fn started(server: &Client, programs: &[&str]) {
    server.deploy("app.js", APP).ok();
    programs.iter().for_each(|program| drop(server.post(&format!("/apps/A/{program}/start"), "").ok()));
}

/// The status, and then each problem's severity, code and subject.
fn health(server: &Client) -> Vec<String> {
    let report = server.get("/health").json();
    let words =
        |problem: &Value| ["severity", "code", "subject"].map(|member| problem[member].as_str().unwrap()).join(" ");
    let problems = report["problems"].as_array().unwrap().iter().map(words);
    [report["status"].as_str().unwrap().to_owned()].into_iter().chain(problems).collect()
}

#[test]
fn ticks_that_throw_are_a_failure_until_one_succeeds_and_gone_with_their_run() {
    let server = Server::start();
    started(&server, &["procedures/P"]);
    assert_eq!(health(&server), ["ok"]);
    server.post("/apps/A/flows/Ticks/start", "").ok();
    eventually(|| health(&server), ["failure", "failure tickFailing flowlet A.Ticks.f"]);
    let problem = server.get("/health").json()["problems"][0].take();
    assert_eq!(problem["program"], json!({"app": "A", "type": "flows", "name": "Ticks", "flowlet": "f"}));
    assert!(problem["message"].as_str().unwrap().contains("it keeps failing: Error: broken"), "{problem}");

    let shell = Shell::new(server.url());
    assert!(shell.run("status").fails(1, "flowlet A.Ticks.f").out.contains("failure: flowlet A.Ticks.f: "));
    let rows: Value = shell.run("status A.Ticks --json").fails(1, "broken").out.parse().unwrap();
    assert_eq!(rows[0]["problems"][0]["code"], "tickFailing");
    shell.run("status A.P").ok();
    server.under("/v3").put("/namespaces/other", "").ok();
    assert_eq!(health(&server.under("/v3/namespaces/other")), ["ok"]);

    server.call("mend", json!({})).ok();
    eventually(|| health(&server), ["warning", "warning tickFailing flowlet A.Ticks.f"]);
    assert!(shell.run("status").ok().contains("warning: flowlet A.Ticks.f: "));
    server.post("/apps/A/flows/Ticks/stop", "").ok();
    assert_eq!(health(&server), ["ok"]);
}

#[test]
fn every_problem_of_the_programs_is_listed_with_the_failures_first() {
    let server = Server::start();
    started(&server, &["flows/Skips", "flows/Keeps", "procedures/P"]);
    server.post("/streams/in", "one").ok();
    server.call("refuse", json!({})).is(404);
    let letters = "warning deadLetters flowlet A.Keeps.f";
    eventually(|| health(&server), ["warning", letters, "warning inputsSkipped flowlet A.Skips.f"]);

    server.post("/streams/in/batch", "two\nthree\n").ok();
    server.call("check", json!({})).is(500);
    assert_eq!(server.run_to_end("/apps/A/mapreduce/M", "")["outcome"], "failed");
    let all = [
        "failure",
        "failure programFailed mapreduce A.M",
        "failure inputsSkipped flowlet A.Skips.f",
        letters,
        "warning callsFailing procedure A.P",
    ];
    eventually(|| health(&server), all);
}

#[test]
fn skips_are_a_failure_exactly_while_the_latest_inputs_or_timers_all_fail() {
    let server = Server::start();
    let app = r#"export default { name: "A", streams: ["in"], flows: { F: { flowlets: { f: {
  from: "stream:in", retries: 0, onFailure: "skip", onTimer() { throw new Error("timer"); },
  process(event, ctx) { if (event.json()) ctx.setTimer(event.text(), 0); },
} } } } };"#;
    server.deploy("app.js", app).ok();
    server.post("/streams/in/batch", "0\nx\nx\nx\n").ok();
    server.post("/apps/A/flows/F/start", "").ok();
    let becomes = |severity: &str| {
        eventually(|| health(&server), [severity.to_owned(), format!("{severity} inputsSkipped flowlet A.F.f")]);
    };
    becomes("failure");
    server.post("/streams/in/batch", "x\nx\nx\n0\n").ok();
    becomes("warning");
    for number in 1..=3 {
        server.post("/streams/in", number.to_string()).ok();
        eventually(|| server.log_of("/apps/A/flows/F").matches("Error: timer").count(), number);
    }
    becomes("failure");
}

#[test]
fn instances_that_contend_take_turns_stay_exact_and_advise_a_key() {
    let server = Server::embedded(&[]);
    server.launch(
        r#"export default { name: "A", streams: ["in"], datasets: { d: "objectStore" },
          flows: { F: { flowlets: { f: { from: "stream:in", instances: 3, process(_, ctx) {
            ctx.dataset("d").put("n", (ctx.dataset("d").get("n") ?? 0) + 1);
          } } } } },
          procedures: { P: { methods: { count: (_, ctx) => ctx.dataset("d").get("n") } } } };"#,
    );
    let mut sent = 0;
    let mut send = || {
        server.post("/streams/in/batch", "x\n".repeat(2000)).ok();
        sent += 2000;
    };
    wait_for("the warning", || {
        send();
        (health(&server) == ["warning", "warning instancesContend flowlet A.F.f"]).then_some(())
    });
    send();
    assert!(server.get("/health").text().contains("key the inputs"));
    eventually(|| server.call("count", json!({})).json(), sent);
}

#[test]
fn events_that_were_removed_unread_are_a_problem() {
    let server = Server::start();
    started(&server, &[]);
    server.post("/streams/in/batch", "one\ntwo\n").ok();
    server.post("/apps/A/flows/Skips/seek", r#"{"offset": 0}"#).ok();
    server.post("/streams/in/truncate", "").ok();
    server.post("/apps/A/flows/Skips/start", "").ok();
    eventually(|| health(&server), ["warning", "warning eventsMissed flowlet A.Skips.f"]);
}

#[test]
fn a_disk_that_refuses_writes_is_a_failure() {
    let server = Server::embedded(&["--disk-reserve-bytes", "1000000000000000000"]);
    assert_eq!(health(&server), ["failure", "failure diskFull server"]);
    assert!(Shell::new(server.url()).run("status").fails(1, "server").out.contains("writes are refused"));
}

#[test]
fn connectors_that_retry_or_reject_files_are_problems_under_their_names() {
    let site = Site::start();
    let topic = site.topic("rows", 1);
    site.connect(site.folder_source(&topic, json!({"connector.name": "files"})));
    site.drop_file("bad.json", "{");
    eventually(|| health(&site.server), ["warning", "warning rejectedFiles connector files"]);

    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let hook = json!({"connector.name": "hook", "webhook.url": format!("http://{closed}/")});
    site.connect(merged([settings("webhook-sink", &topic), hook]));
    site.produce(&topic, [json!({"n": 1})]);
    let both = ["failure", "failure connectorRetrying connector hook", "warning rejectedFiles connector files"];
    eventually(|| health(&site.server), both);
    Shell::new(site.server.url()).run("status").fails(1, "connector hook");
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn any_node_reports_what_fails_on_another() {
    let [first, second] = nodes(&new_store(), &[]);
    started(&first, &["flows/Ticks", "procedures/P"]);
    spreads_over("/apps/A/flows/Ticks", [&first, &second]);
    first.call("check", json!({})).is(500);
    for node in [&first, &second] {
        let both = ["failure", "failure tickFailing flowlet A.Ticks.f", "warning callsFailing procedure A.P"];
        eventually(|| health(node), both);
    }
}

#[test]
fn a_job_that_was_stopped_is_told_from_one_that_completed() {
    let server = Server::start();
    started(&server, &["procedures/P"]);
    server.call("mend", json!({})).ok();
    assert_eq!(server.run_to_end("/apps/A/mapreduce/M", "")["outcome"], "completed");
    let shell = Shell::new(server.url());
    let waiting = shell.background("start A.M --wait --arg waitMs=4000");
    wait_for("the job to run", || (server.status("/apps/A/mapreduce/M") == "RUNNING").then_some(()));
    server.post("/apps/A/mapreduce/M/stop", "").ok();
    waiting.prints("A.M was stopped before it had completed");
    assert_eq!(server.pluck("/apps/A/mapreduce/M/history", "outcome"), json!(["stopped", "completed"]));
}

#[test]
fn starting_an_application_goes_on_after_a_program_that_fails() {
    let server = Server::start();
    server.deploy("app.js", APP.replace("instances: 2,", "init: check,")).ok();
    Shell::new(server.url()).run("start A").fails(1, "broken").fails(1, "Started A.Skips, A.Keeps, A.P all the same");
}
