//! Lineage as OpenLineage events.

use serde_json::{Value, json};

use crate::harness::{Server, eventually, wait_for};
use crate::lineage::ALWAYS;
use crate::lineage_fields::{DECLARER, operations};
use crate::metadata::NAMESPACE;
use crate::peers::Webhook;

const JOBS: &str = r#"export default { name: "B", streams: ["s"], datasets: { d: "keyValueTable" },
  mapreduce: { M: { input: "stream:s", map(_, __, ctx) { ctx.dataset("d").increment("n"); }, after(_, ctx) { if (ctx.args.fail) throw new Error("asked to"); } } },
  workflows: { W: { steps: ["mapreduce:M"] } } };"#;

fn named(name: &str) -> Value {
    json!({"namespace": "flowstead://default", "name": name})
}

fn summary(event: &Value) -> String {
    format!("{} {}", event["job"]["name"].as_str().unwrap(), event["eventType"].as_str().unwrap())
}

#[test]
fn the_route_gives_each_run_its_start_and_its_state() {
    let server = Server::running(DECLARER);
    server.call("declare", json!({"operations": operations()})).ok();
    server.deploy("b.js", JOBS).ok();
    server.post("/streams/s", "x").ok();
    let workflow = server.run_to_end("/apps/B/workflows/W", "");
    server.run_to_end("/apps/B/mapreduce/M", r#"{"fail": "yes"}"#);
    let events = server.under(NAMESPACE).get(&format!("/lineage/openlineage?{ALWAYS}")).json();
    let states: Vec<_> = events
        .as_array()
        .unwrap()
        .chunks(2)
        .map(|pair| (pair[0]["eventType"].as_str().unwrap(), summary(&pair[1])))
        .collect();
    let expected = [
        "apps/A/procedures/P RUNNING",
        "apps/B/workflows/W COMPLETE",
        "apps/B/mapreduce/M COMPLETE",
        "apps/B/mapreduce/M FAIL",
    ];
    assert_eq!(states, expected.map(|state| ("START", state.to_owned())));

    let item = &events[1]["outputs"][0]["facets"]["columnLineage"]["fields"]["item"];
    assert_eq!(
        item["inputFields"],
        json!([{"namespace": "flowstead://default", "name": "streams/raw", "field": "body"}])
    );
    let (job, failed) = (&events[5], &events[7]);
    assert_eq!((&job["inputs"], &job["outputs"]), (&json!([named("streams/s")]), &json!([named("datasets/d")])));
    assert_eq!(job["run"]["facets"]["parent"]["run"]["runId"], workflow["runid"]);
    assert_eq!((&failed["inputs"], &failed["outputs"]), (&job["inputs"], &json!([])), "its writes were discarded");
    assert!(failed["run"]["facets"]["errorMessage"]["message"].as_str().unwrap().contains("asked to"));
    assert!(chrono::DateTime::parse_from_rfc3339(job["eventTime"].as_str().unwrap()).is_ok());
}

#[test]
fn an_event_with_very_many_links_leaves_them_out() {
    let server = Server::running(DECLARER);
    let names: Vec<_> = (0..101).map(|number| format!("f{number}")).collect();
    let fields =
        |origin| json!({"fields": names.iter().map(|name| json!({"origin": origin, "name": name})).collect::<Value>()});
    let operations = json!([
        {"name": "read", "inputs": {"endPoint": {"name": "raw"}}, "outputs": {"fields": names}},
        {"name": "mix", "inputs": fields("read"), "outputs": {"fields": names}},
        {"name": "write", "inputs": fields("mix"), "outputs": {"endPoint": {"name": "out"}}},
    ]);
    server.call("declare", json!({"operations": operations})).ok();
    let events = server.under(NAMESPACE).get(&format!("/lineage/openlineage?{ALWAYS}")).json();
    assert_eq!(events[1]["outputs"], json!([named("datasets/out")]));
}

#[test]
fn events_wait_for_the_endpoint_through_an_outage_and_a_crash() {
    let endpoint = Webhook::start(|_| 503);
    let url = format!("http://127.0.0.1:{}/api/v1/lineage", endpoint.port);
    let mut server = Server::with(&["--openlineage-url", &url, "--openlineage-api-key", "hush"]);
    server.deploy("b.js", JOBS).ok();
    server.post("/streams/s", "x").ok();
    server.run_to_end("/apps/B/mapreduce/M", "");
    wait_for("a first attempt", || endpoint.posts().pop());
    server.crash();
    endpoint.judge_by(|events| if summary(&events[0]) == "apps/A/procedures/P START" { 422 } else { 200 });
    let accepted = || endpoint.accepted().iter().map(summary).collect::<Vec<_>>();
    eventually(accepted, ["apps/B/mapreduce/M START", "apps/B/mapreduce/M COMPLETE"]);
    assert_eq!(
        json!(endpoint.accepted()),
        server.under(NAMESPACE).get(&format!("/lineage/openlineage?{ALWAYS}")).json()
    );

    server.launch(DECLARER);
    server.call("declare", json!({"operations": operations()})).ok();
    eventually(|| accepted().split_off(2), ["apps/A/procedures/P RUNNING"]);
    assert!(endpoint.posts().iter().all(|post| post.authorization == "Bearer hush"));
    assert!(server.log().contains("is dropped") && !server.log().contains("hush"));
}
