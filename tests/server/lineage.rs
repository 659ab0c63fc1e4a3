//! Which runs have read and written which data.

use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually, now_seconds};
use crate::metadata::{NAMESPACE, PURCHASES};

pub const ALWAYS: &str = "start=0&end=now";
const APP: &str = "/apps/PurchaseHistory";

/// As in the API's document: the collector reads and writes in each run, and the reader reads only when it is told to.
const COLLECTOR: &str = r#"export default { name: "A", streams: ["s"], datasets: { purchases: "keyValueTable" },
  flows: { F: { flowlets: {
    reader: { from: "stream:s", process(event, ctx) { if (ctx.args.peek) ctx.dataset("purchases").getCounter("n"); ctx.emit(1); } },
    collector: { from: "reader", process: (_, ctx) => ctx.dataset("purchases").incrementAndGet("n") },
  } } },
  mapreduce: {
    first: { input: "dataset:purchases", map() {} },
    second: { input: "stream:s", map: (_, __, ctx) => ctx.dataset("purchases").put("last", "x") },
  },
  workflows: { W: { steps: ["mapreduce:first", "mapreduce:second"] } },
  procedures: { P: { methods: { run: (args, ctx) => eval(args.code) } } },
};"#;

/// The lineage relations, each as `data program accesses components runs`, where a run shows as its index in `runs`.
#[track_caller]
pub fn relations(api: &Client, data: &str, query: &str, runs: &[Value]) -> Vec<String> {
    let show = |relation: &Value| {
        let list = |member: &str| relation[member].as_array().unwrap().iter();
        let words = |member| list(member).map(|word| word.as_str().unwrap()).collect::<Vec<_>>().join("+");
        let mut places: Vec<_> =
            list("runs").filter_map(|run| Some(runs.iter().position(|known| known == run)?.to_string())).collect();
        places.sort();
        let [data, program] =
            ["data", "program"].map(|member| relation[member].as_str().unwrap().replace(".default", ""));
        [data, program, words("accesses"), words("components"), places.join("+")].join(" ").trim_end().to_owned()
    };
    let mut relations: Vec<_> =
        api.get(&format!("{data}/lineage?{query}")).json()["relations"].as_array().unwrap().iter().map(show).collect();
    relations.sort();
    relations
}

/// Runs the flow for one event, and returns the id of that run.
fn collect(server: &Server, arguments: &str, count: u64) -> Value {
    server.post("/apps/A/flows/F/start", arguments).ok();
    server.post("/streams/s", "x").ok();
    eventually(|| server.rows("purchases", "&counter=true")["n"]["c"].take(), count.to_string());
    server.post("/apps/A/flows/F/stop", "").ok();
    server.pluck("/apps/A/flows/F/history", "runid")[0].take()
}

#[test]
fn purchase_history_has_its_true_graph_also_after_a_restart() {
    let mut server = Server::running(PURCHASES);
    let api = server.under(NAMESPACE);
    assert_eq!(relations(&api, "/datasets/history", ALWAYS, &[]), [""; 0]);
    server.post("/streams/purchaseStream/batch", "joe bought 1 apple for $1\njoe bought 2 pears for $2").ok();
    eventually(|| server.rows("purchases", "").as_object().unwrap().len(), 2);
    server.run_to_end(&format!("{APP}/workflows/PurchaseHistoryWorkflow"), "");
    server.post(&format!("{APP}/procedures/PurchaseProcedure/methods/history"), r#"{"customer": "joe"}"#).ok();
    let graph = [
        "dataset.history mapreduce.PurchaseHistory.PurchaseHistoryBuilder write reducers",
        "dataset.history procedures.PurchaseHistory.PurchaseProcedure read",
        "dataset.purchases flows.PurchaseHistory.PurchaseFlow write collector",
        "dataset.purchases mapreduce.PurchaseHistory.PurchaseHistoryBuilder read mappers",
        "stream.purchaseStream flows.PurchaseHistory.PurchaseFlow read reader",
    ];
    assert_eq!(relations(&api, "/datasets/history", ALWAYS, &[]), graph);
    server.crash();
    server.post("/streams/purchaseStream", "ann bought 1 fig for $3").ok();
    eventually(|| server.rows("purchases", "").as_object().unwrap().len(), 3);
    assert_eq!(relations(&api, "/streams/purchaseStream", ALWAYS, &[]), graph);
    assert_eq!(relations(&api, "/streams/purchaseStream", &format!("{ALWAYS}&levels=1"), &[]), [graph[2], graph[4]]);
    assert_eq!(
        relations(&api, "/streams/purchaseStream", &format!("{ALWAYS}&levels=2"), &[]),
        [graph[0], graph[2], graph[3], graph[4]]
    );
    assert_eq!(relations(&api, "/datasets/frequentCustomers", ALWAYS, &[]), [""; 0]);

    // The job has ended by then, and the flow has not.
    let later = format!("start={}&end=now%2B1h", now_seconds() + 60);
    assert_eq!(relations(&api, "/datasets/purchases", &later, &[]), [graph[2], graph[4]]);
    assert_eq!(relations(&api, "/datasets/purchases", "start=0&end=now-1h", &[]), [""; 0]);
    let answer = api.get(&format!("/streams/purchaseStream/lineage?{later}")).json();
    assert_eq!(
        answer["data"]["stream.default.purchaseStream"],
        json!({"entityId": {"entity": "STREAM", "namespace": "default", "stream": "purchaseStream"}})
    );
    assert_eq!(answer["programs"]["flows.default.PurchaseHistory.PurchaseFlow"]["entityId"]["type"], "Flow");

    for (query, cause) in [
        ("start=0", "end is missing"),
        ("start=-1&end=now", "start"),
        ("start=now&end=5", "is after end"),
        ("start=0&end=now&levels=0", "levels"),
        ("start=0&end=now&collapse=all", "collapse"),
    ] {
        api.get(&format!("/datasets/history/lineage?{query}")).fails(400, cause);
    }
    api.get(&format!("/datasets/absent/lineage?{ALWAYS}")).fails(404, "dataset \"absent\" does not exist");
}

#[test]
fn relations_collapse_by_run_access_and_component_and_roll_up_into_workflows() {
    let server = Server::start();
    let api = server.under(NAMESPACE);
    server.deploy("app.js", COLLECTOR).ok();
    let mut runs = vec![collect(&server, r#"{"peek": "yes"}"#, 1), collect(&server, "", 2)];
    let of_purchases = |runs: &[Value], program: &str, query: &str| -> Vec<String> {
        let all = relations(&api, "/datasets/purchases", &format!("{ALWAYS}&{query}"), runs);
        all.iter()
            .filter_map(|relation| {
                Some(relation.strip_prefix(&format!("dataset.purchases {program}"))?.trim().to_owned())
            })
            .collect()
    };
    for (query, expected) in [
        ("", &["read collector 0", "read collector 1", "read reader 0", "write collector 0", "write collector 1"][..]),
        ("collapse=run", &["read collector 0+1", "read reader 0", "write collector 0+1"]),
        ("collapse=access", &["read reader 0", "read+write collector 0", "read+write collector 1"]),
        (
            "collapse=component",
            &["read collector 1", "read collector+reader 0", "write collector 0", "write collector 1"],
        ),
        ("collapse=run&collapse=ACCESS&collapse=component", &["read+write collector+reader 0+1"]),
    ] {
        assert_eq!(of_purchases(&runs, "flows.A.F", query), expected, "{query}");
    }

    runs.push(server.run_to_end("/apps/A/workflows/W", "")["runid"].take());
    assert_eq!(of_purchases(&runs, "mapreduce.A.", ""), ["first read mappers", "second write mappers"]);
    runs.push(server.run_to_end("/apps/A/mapreduce/first", "")["runid"].take());
    assert_eq!(of_purchases(&runs, "workflows.A.W", "rollup=workflow"), ["read+write  2"]);
    assert_eq!(of_purchases(&runs, "mapreduce.A.", "rollup=workflow"), ["first read mappers 3"]);
    let programs = api.get(&format!("/datasets/purchases/lineage?{ALWAYS}&rollup=workflow")).json()["programs"].take();
    assert_eq!(programs["workflows.default.A.W"]["entityId"]["type"], "Workflow");
    assert_eq!(programs.get("mapreduce.default.A.second"), None);
}

#[test]
fn only_what_was_really_read_or_written_is_recorded() {
    const SERVICE: &str = r#"export default { name: "B", services: { S: { runnables: { r: { handle: (_, ctx) => ctx.send("s", "x") } } } } };"#;
    let server = Server::start();
    let api = server.under(NAMESPACE);
    server.launch(SERVICE);
    server.deploy("app.js", COLLECTOR).ok();
    server.post("/apps/A/procedures/P/start", "").ok();
    let call = |code: &str| server.call("run", json!({"code": format!("const kv = ctx.dataset('purchases'); {code}")}));
    let seen = || relations(&api, "/datasets/purchases", ALWAYS, &[]);
    call("1").ok();
    call("kv.put('a', 'b'); ctx.send('s', 'x'); ctx.fail(409)").is(409);
    assert_eq!(seen(), [""; 0]);
    call("kv.put('a', 'b'); kv.get('a'); ctx.fail(404)").is(404);
    assert_eq!(seen(), ["dataset.purchases procedures.A.P read"]);
    call("kv.put('a', 'b'); ctx.send('s', 'x')").ok();
    server.get("/apps/B/services/S/methods/x").ok();
    let all = [
        "dataset.purchases procedures.A.P read",
        "dataset.purchases procedures.A.P write",
        "stream.s procedures.A.P write",
        "stream.s services.B.S write r",
    ];
    assert_eq!(seen(), all);
    server.post("/apps/A/procedures/P/stop", "").ok();
    server.delete("/apps/A").ok();
    assert_eq!(seen(), all);
}

#[test]
fn a_run_shows_the_metadata_that_there_was_when_it_began() {
    let mut server = Server::start();
    let api = server.under(NAMESPACE);
    server.deploy("app.js", COLLECTOR).ok();
    api.annotate("/apps/A", json!(["app"]));
    api.annotate("/datasets/purchases", json!(["before"]));
    server.post("/apps/A/flows/F/start", "").ok();
    api.delete("/datasets/purchases/metadata/tags").ok();
    ["/datasets/purchases", "/streams/s", "/apps/A/flows/F"]
        .iter()
        .for_each(|entity| api.annotate(entity, json!(["during"])));
    server.post("/streams/s", "x").ok();
    eventually(|| server.rows("purchases", "").as_object().unwrap().len(), 1);
    let id = api.get(&format!("/streams/s/lineage?{ALWAYS}")).json()["relations"][0]["runs"][0].take();
    let run = format!("/apps/A/flows/F/runs/{}", id.as_str().unwrap());
    let tags = || {
        let records = api.get(&format!("{run}/metadata")).json();
        records
            .as_array()
            .unwrap()
            .iter()
            .map(|record| (record["entityId"]["entity"].as_str().unwrap(), record["tags"].clone()))
            .collect::<Value>()
    };
    let then = json!({"APPLICATION": ["app"], "PROGRAM": [], "DATASET": ["before"], "STREAM": []});
    assert_eq!(tags(), then);
    server.post("/apps/A/flows/F/stop", "").ok();
    api.annotate("/apps/A", json!(["after"]));
    api.annotate(&run, json!(["own"]));
    server.crash();
    assert_eq!(tags(), then);
    let own = api.get(&format!("{run}/metadata?aggregateRun=false")).json();
    assert_eq!(
        (&own[0]["tags"], &own[1]["properties"]["entity-name"], &own[0]["entityId"]["run"]),
        (&json!(["own"]), &id, &id)
    );
    api.get("/apps/A/flows/F/runs/other/metadata").fails(404, "no run \"other\"");
}

#[test]
fn lineage_is_kept_within_its_limits() {
    let server = Server::with(&["--lineage-runs-max", "1"]);
    server.deploy("app.js", COLLECTOR).ok();
    let runs = [collect(&server, "", 1), collect(&server, "", 2)];
    eventually(
        || relations(&server.under(NAMESPACE), "/streams/s", &format!("{ALWAYS}&collapse=access"), &runs),
        ["dataset.purchases flows.A.F read+write collector 1", "stream.s flows.A.F read reader 1"],
    );

    let server = Server::with(&["--lineage-retention-ms", "1"]);
    server.deploy("app.js", COLLECTOR).ok();
    collect(&server, "", 1);
    server.delete("/streams/s").ok();
    server.post("/apps/A/procedures/P/start", "").ok();
    eventually(|| server.under(NAMESPACE).get(&format!("/streams/s/lineage?{ALWAYS}")).status, 404);
}

#[test]
fn a_run_that_only_replays_a_dead_letter_has_read_its_stream() {
    let server = Server::running(
        r#"export default { name: "A", streams: ["s"], datasets: { d: "keyValueTable" }, flows: { F: { flowlets: {
          f: { from: "stream:s", retries: 0, process: (_, ctx) => ctx.dataset("d").put("k", ctx.args.value.trim()) } } } } };"#,
    );
    let (flow, letters) = ("/apps/A/flows/F", "/apps/A/flows/F/flowlets/f/dead-letters");
    server.post("/streams/s", "x").ok();
    eventually(|| server.pluck(letters, "body"), json!(["x"]));
    server.post(&format!("{flow}/stop"), "").ok();
    server.post(&format!("{flow}/start"), r#"{"value": "v"}"#).ok();
    server.post(&format!("{letters}/replay"), "").ok();
    eventually(|| server.rows("d", "")["k"]["c"].take(), "v");
    let run = server.get(&format!("{flow}/live-info")).json()["runid"].take();
    let all = relations(&server.under(NAMESPACE), "/streams/s", ALWAYS, &[run]);
    assert!(all.contains(&"stream.s flows.A.F read f 0".to_owned()), "{all:?}");
}

#[test]
fn a_workflow_that_is_rolled_up_brings_the_accesses_of_all_its_steps() {
    const CHAIN: &str = r#"const copy = (from, to) => ({ input: `dataset:${from}`, map: (_, __, ctx) => ctx.dataset(to).put("k", "v") });
export default { name: "A", datasets: { a: "keyValueTable", b: "keyValueTable", c: "keyValueTable" },
  mapreduce: { M1: copy("a", "b"), M2: copy("b", "c") },
  workflows: { W: { steps: ["mapreduce:M1", "mapreduce:M2", { name: "look", run(ctx) { ctx.dataset("c").get("k"); } }] } },
};"#;
    let server = Server::running(CHAIN);
    server.put("/tables/a/rows/k", r#"{"c": "v"}"#).ok();
    server.run_to_end("/apps/A/workflows/W", "");
    server.run_to_end("/apps/A/mapreduce/M2", "");
    let query = format!("{ALWAYS}&rollup=workflow&collapse=run&levels=1");
    let around = |data| relations(&server.under(NAMESPACE), data, &query, &[]);
    let [a, b, c] =
        ["dataset.a workflows.A.W read", "dataset.b workflows.A.W read+write", "dataset.c workflows.A.W read+write"];
    assert_eq!(around("/datasets/a"), [a, b, c]);
    assert_eq!(
        around("/datasets/b"),
        [a, "dataset.b mapreduce.A.M2 read mappers", b, "dataset.c mapreduce.A.M2 write mappers", c]
    );
}
