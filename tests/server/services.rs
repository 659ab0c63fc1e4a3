use serde_json::json;

use crate::harness::{Server, eventually, lines};

const SERVICE: &str = "/apps/A/services/S";

/// The service `S` with these runnables, a flowlet with this body, and a procedure that evaluates `args.code`.
fn service_app(runnables: &str, process: &str) -> String {
    format!(
        r#"export default {{
  name: "A", streams: ["in"], datasets: {{ kv: {{ type: "keyValueTable", properties: {{ valueType: "counter" }} }} }},
  services: {{ S: {{ runnables: {{ {runnables} }} }} }},
  flows: {{ F: {{ flowlets: {{ f: {{ from: "stream:in", instances: 3, retries: 0, async process(event, ctx) {{ {process} }} }} }} }} }},
  procedures: {{ P: {{ methods: {{ run: async (args, ctx) => await eval(args.code) }} }} }},
}};"#
    )
}

fn counter(server: &Server, key: &str) -> i64 {
    server.rows("kv", "&counter=true")[key]["c"].as_str().map_or(0, |count| count.parse().unwrap())
}

const ECHO: &str = r#"r: { handle(request, ctx) {
  ctx.dataset("kv").increment("handled");
  if (request.path === "teapot") ctx.fail(418, "short and stout");
  if (request.path === "broken") throw new Error("on request");
  const { method, path, query, headers } = request;
  return { method, path, query, body: request.text(), seen: [headers["x-a"], headers.authorization] };
} }"#;

#[test]
fn a_runnable_answers_any_method_and_path_in_a_transaction() {
    let server = Server::running(&service_app(ECHO, ""));
    let headers = [("X-A", "1"), ("Authorization", "Bearer secret")];
    assert_eq!(
        server.request("PATCH", &format!("{SERVICE}/methods/a/b%20c%2Fd%2541?x=1+2"), &headers, "é").json(),
        json!({"method": "PATCH", "path": "a/b c/d%41", "query": {"x": "1 2"}, "body": "é", "seen": ["1", null]})
    );
    assert_eq!(server.get(&format!("{SERVICE}/methods")).json()["path"], "");
    server.get(&format!("{SERVICE}/methods/teapot")).fails(418, "short and stout");
    server.get(&format!("{SERVICE}/methods/broken")).fails(500, "on request\n    at handle (app.js:");
    assert!(server.log_of(SERVICE).contains("a request failed: Error: on request"));
    assert_eq!(counter(&server, "handled"), 2);
    assert_eq!(
        ["requests", "failures"].map(|name| server.metric(&format!("reactor{SERVICE}/runnables/r/query.{name}"))),
        [4, 2]
    );
    server.post(&format!("{SERVICE}/stop"), "").ok();
    server.get(&format!("{SERVICE}/methods/a")).fails(503, "is not running");
    server.get("/apps/A/services/T/methods/a").fails(404, "service A.T does not exist");
}

#[test]
fn escapes_that_are_not_utf8_are_refused_and_not_read_as_another_name() {
    let server = Server::running(&service_app(ECHO, ""));
    for (path, part) in [
        (&*format!("{SERVICE}/methods/a/caf%E9"), "caf%E9"),
        (&format!("{SERVICE}/methods/a?x=1&user=caf%E9"), "user=caf%E9"),
        ("/apps/A/procedures/P/methods/run?code=%27%FF%27", "code=%27%FF%27"),
    ] {
        server.get(path).fails(400, &format!("{part}\" are not UTF-8"));
    }
    server.get(&format!("{SERVICE}/methods/%%34%31")).fails(400, "a % that starts no escape");
    let api = server.under("/v3/namespaces/default");
    api.post("/file/caf%E9/metadata/tags", r#"["latin"]"#).fails(400, "not UTF-8");
    assert_eq!(api.get("/file/caf%EF%BF%BD/metadata/tags").json(), json!([]));
    assert_eq!(counter(&server, "handled"), 0);

    let echo = server.get(&format!("{SERVICE}/methods/caf%C3%A9%25E9?user=caf%C3%A9")).json();
    assert_eq!((&echo["path"], &echo["query"]), (&json!("café%E9"), &json!({"user": "café"})));
}

#[test]
fn runnables_are_scaled_live_and_each_has_its_own_routes() {
    let mut server = Server::running(&service_app(
        r#"one: { init: (ctx) => ctx.dataset("kv").increment("alive"), destroy: (ctx) => ctx.dataset("kv").increment("alive", -1),
                  handle: (request) => `one ${request.path}` },
           two: { handle(request, ctx) { ctx.log.info("from two"); return "two"; } },
           clock: { tick: { everyMs: 5 }, onTick: (ctx) => ctx.metrics.count("ticks") }"#,
        "",
    ));
    assert_eq!(server.get(&format!("{SERVICE}/methods/one/a/b")).json(), "one a/b");
    assert_eq!(server.get(&format!("{SERVICE}/methods/two")).json(), "two");
    server.get(&format!("{SERVICE}/methods/clock")).fails(404, "must begin with one of one, two");
    eventually(|| server.metric(&format!("user{SERVICE}/runnables/clock/ticks")) > 3, true);

    let one = |route: &str| format!("{SERVICE}/runnables/one/{route}");
    for count in [3, 2] {
        server.put(&one("instances"), json!({"instances": count}).to_string()).ok();
        assert_eq!(server.get(&one("instances")).json(), json!({"requested": count, "provisioned": count}));
        eventually(|| counter(&server, "alive"), count);
    }
    server.put(&one("instances"), r#"{"instances": 0}"#).fails(400, "from 1 to 128");
    let containers = |path: String| server.get(&path).json()["containers"].as_array().unwrap().len();
    assert_eq!((containers(one("live-info")), containers(format!("{SERVICE}/live-info"))), (2, 4));
    assert!(server.log_of(&format!("{SERVICE}/runnables/two")).contains("[runnable-two-0:app.js@5] - from two"));
    assert_eq!(server.log_of(&format!("{SERVICE}/runnables/one")), "");

    server.post(&format!("{SERVICE}/stop"), "").ok();
    server.crash();
    assert_eq!(
        (counter(&server, "alive"), server.get(&one("instances")).json()),
        (0, json!({"requested": 2, "provisioned": 0}))
    );
    assert_eq!(server.pluck(&one("history"), "status"), json!(["STOPPED"]));
    for route in ["instances", "history", "live-info", "logs?start=1&stop=2", "logs/prev"] {
        server.get(&format!("{SERVICE}/runnables/none/{route}")).fails(404, "runnable A.S.none does not exist");
    }
}

#[test]
fn a_call_from_a_program_is_a_promise_and_holds_no_thread() {
    // The caller and the service share the one thread.
    let server = Server::with(&["--threads-max", "1"]);
    server.launch(&service_app(ECHO, ""));
    let run = |code: &str| server.call("run", json!({"code": code}));
    assert_eq!(
        run("Promise.all([ctx.service('S').call('/a', {n: 1}), ctx.service('A.S').call(7)]).then((all) => all.map((r) => [r.method, r.path, r.body]))").json(),
        json!([["POST", "a", "{\"n\":1}"], ["GET", "7", ""]])
    );
    for (call, status, cause) in [
        ("'S').call('teapot'", 418, "short and stout"),
        ("'S').call('broken'", 500, "on request"),
        ("'T').call(", 404, "does not exist"),
    ] {
        let caught = run(&format!("ctx.service({call}).catch((error) => [error.status, error.message])")).json();
        assert!(caught[0] == status && caught[1].as_str().unwrap().contains(cause), "{caught}");
    }
    // A call that nobody awaits still ends within its caller's, and its failure is not lost.
    assert_eq!(run("ctx.service('S').call().then(() => ctx.dataset('kv').increment('late')); 1").json(), 1);
    assert_eq!(counter(&server, "late"), 1);
    run("ctx.dataset('kv').increment('late'); ctx.service('S').call('teapot'); 1").fails(500, "short and stout");
    assert_eq!(counter(&server, "late"), 1);
    server.post(&format!("{SERVICE}/stop"), "").ok();
    assert_eq!(run("ctx.service('S').call().catch((error) => error.status)").json(), 503);
}

#[test]
fn a_service_that_waits_for_itself_runs_into_the_time_limit() {
    let server = Server::with(&["--call-timeout-ms", "1000"]);
    server.launch(&service_app("r: { handle: (request, ctx) => request.path ? ctx.service('S').call() : 'fine' }", ""));
    server.get(&format!("{SERVICE}/methods/again")).fails(500, "time limit");
    assert_eq!(server.get(&format!("{SERVICE}/methods")).json(), "fine");
}

#[test]
fn callers_that_fight_over_a_key_make_progress_while_their_service_writes_the_same_dataset() {
    let process = r#"const kv = ctx.dataset("kv"), count = kv.getCounter("hot");
        await ctx.service("S").call();
        kv.put("hot", count + 1);"#;
    let server = Server::running(&service_app(ECHO, process));
    server.post("/streams/in/batch", lines(0..300)).ok();
    eventually(|| counter(&server, "hot"), 300);
    assert!(counter(&server, "handled") >= 300);
    assert_eq!(server.metric("reactor/apps/A/flows/process.errors"), 0);
}

#[test]
fn an_input_whose_service_writes_what_it_read_becomes_a_dead_letter_alone() {
    let process = r#"const kv = ctx.dataset("kv");
        if (event.text() === "bad") kv.getCounter("handled");
        await ctx.service("S").call();
        kv.increment("done");"#;
    let server = Server::running(&service_app(ECHO, process));
    server.put("/apps/A/flows/F/flowlets/f/instances", r#"{"instances": 1}"#).ok();
    server.post("/streams/in/batch", "a\nb\nbad\nc\nd").ok();
    eventually(|| counter(&server, "done"), 4);
    let letters = server.get("/apps/A/flows/F/flowlets/f/dead-letters").json();
    assert!(
        letters[0]["body"] == "bad"
            && letters[0]["error"].as_str().unwrap().contains("may be writing what its caller reads"),
        "{letters}"
    );
}
