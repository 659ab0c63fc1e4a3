//! What CDAP's own client sends and reads, and what becomes of the metadata that was stored before it was understood.

use serde_json::{Value, json};

use crate::harness::{Client, Server};
use crate::metadata::NAMESPACE;
use crate::metadata_search::assert_finds;
use crate::shell::Shell;

const FOR_EVER_MS: &str = "9223372036854775807";
const SERVICE: &str = "/apps/A/versions/-SNAPSHOT/type/Service/programs/S";

const APP: &str = r#"export default { name: "A", streams: ["in", "brief"],
  datasets: { people: { type: "objectStore", properties: { schema: { fullName: "string" } } }, plain: "table" },
  services: { S: { runnables: { r: { handle: () => "" } } } },
  mapreduce: { M: { input: "stream:in", map() {} } },
  workflows: { W: { steps: ["mapreduce:M"], schedules: { Yearly: { cron: "0 4 1 1 *", description: "At new year" } } } },
};"#;

fn deployed() -> (Server, Client) {
    let server = Server::start();
    server.deploy("a.js", APP).ok();
    let api = server.under(NAMESPACE);
    (server, api)
}

#[track_caller]
fn system_property(api: &Client, entity: &str, key: &str) -> Value {
    api.annotations(entity, "system")[0][key].take()
}

#[track_caller]
fn found_entities(api: &Client, query: &str) -> Vec<Value> {
    let found = api.get(&format!("/metadata/search?query={query}&showCustom=true")).json();
    found["results"].as_array().unwrap().iter().map(|result| result["metadataEntity"].clone()).collect()
}

#[test]
fn a_program_is_named_by_its_type_and_its_name() {
    let (_server, api) = deployed();
    for (by_type, plain) in [
        (SERVICE, "/apps/A/services/S"),
        ("/apps/A/versions/-SNAPSHOT/type/MapReduce/programs/M", "/apps/A/mapreduce/M"),
        ("/apps/A/type/Workflow/programs/W", "/apps/A/workflows/W"),
    ] {
        api.annotate(by_type, json!(["mine"]));
        assert_eq!(api.annotations(plain, "user")[1], json!(["mine"]));
        assert_eq!(api.get(&format!("{by_type}/metadata")).json(), api.get(&format!("{plain}/metadata")).json());
    }
    assert_finds(&api, "mine&target=PROGRAM", &["M", "S", "W"]);
}

#[test]
fn runs_and_views_are_named_as_the_client_reads_them() {
    let (server, api) = deployed();
    let id = server.run_to_end("/apps/A/mapreduce/M", "")["runid"].take();
    let run = format!("/apps/A/versions/-SNAPSHOT/type/MapReduce/programs/M/runs/{}", id.as_str().unwrap());
    api.annotate(&run, json!(["slow"]));
    let details = json!({"namespace": "default", "application": "A", "version": "-SNAPSHOT", "type": "Mapreduce", "program": "M", "program_run": id});
    assert_eq!(found_entities(&api, "slow"), [json!({"details": details, "type": "program_run"})]);
    let older_form = api.get(&format!("{run}/metadata?aggregateRun=false")).json()[0]["entityId"].take();
    assert_eq!([&older_form["entity"], &older_form["run"]], [&json!("PROGRAM_RUN"), &id]);

    api.put("/streams/in/views/lines", r#"{"format": "text"}"#).ok();
    let view = json!({"namespace": "default", "stream": "in", "view": "lines", "entity": "STREAM_VIEW"});
    assert_eq!(api.pluck("/streams/in/views/lines/metadata?scope=SYSTEM", "entityId"), json!([view]));
}

#[test]
fn a_schedule_shows_its_description_and_a_stream_without_a_ttl_the_largest_number() {
    let (_server, api) = deployed();
    assert_eq!(system_property(&api, "/apps/A", "schedule:Yearly"), "Yearly:At new year");
    assert_finds(&api, "schedule:year", &["A"]);
    assert_eq!(system_property(&api, "/streams/in", "ttl"), FOR_EVER_MS);
}

#[test]
fn the_key_schema_finds_what_has_a_schema_or_a_field_in_it() {
    let (_server, api) = deployed();
    api.put("/streams/in/views/log", r#"{"format": "clf"}"#).ok();
    api.annotate("/datasets/plain", json!(["fullName"]));
    api.annotate("/apps/A", json!({"schema": "star"}));
    for (query, expected) in [
        ("schema:*", &["A", "brief", "in", "log", "people"][..]),
        ("schema:*&target=dataset", &["people"]),
        ("SCHEMA:fullname", &["people"]),
        ("schema:fullName:string", &["people"]),
        ("schema:full*", &["people"]),
        ("schema:full", &[]),
        ("schema:fullName:long", &[]),
        ("schema:star", &["A"]),
        ("schema:", &[]),
    ] {
        assert_finds(&api, query, expected);
    }
}

/// The backup is of a server that took the client's path of a program for a custom entity. Its namespace `team` has
/// an application like [`APP`], and the topic `rows`. The service `S` has the owner `ann` and the tag `direct`, and
/// under the client's path the owner `bob`, a tier, the tag `moved`, a run and a route. The workflow `W` has 10,000
/// bytes of properties under each path.
#[test]
fn stored_metadata_is_upgraded_with_its_index_and_nothing_is_lost() {
    let (shell, backup) = (Shell::new(""), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/2/metadata.backup.gz"));
    shell.run(&format!("restore '{backup}' --data-dir data")).ok();
    let mut server = Server::embedded(&["--data-dir", shell.path("data").to_str().unwrap()]);
    let api = server.under("/v3/namespaces/team");
    for _ in 0..2 {
        let merged = [json!({"owner": "ann", "owner_2": "bob", "tier": "gold"}), json!(["direct", "moved"])];
        assert_eq!(api.annotations(SERVICE, "user"), merged);
        assert_eq!(api.annotations("/apps/A/services/S", "user"), merged);
        assert_eq!(api.annotations(&format!("{SERVICE}/runs/1"), "user")[1], json!(["slow"]));
        assert_eq!(api.annotations(&format!("{SERVICE}/route/r/verb/get"), "user")[1], json!(["public"]));
        for (query, kind) in [("moved", "program"), ("bob", "program"), ("slow", "program_run"), ("public", "route")] {
            assert_eq!(found_entities(&api, query).iter().map(|it| &it["type"]).collect::<Vec<_>>(), [kind]);
        }
        assert_finds(&api, &format!("ttl:{FOR_EVER_MS}"), &["in", "rows"]);
        assert_finds(&api, "ttl:9223372036854775000 programs:*&showCustom=true", &[]);
        assert_eq!(system_property(&api, "/streams/brief", "ttl"), "60000");
        assert_finds(&api, "schema:*", &["brief", "in", "people"]);
        server.crash();
    }

    let count = || api.annotations("/apps/A/workflows/W", "user")[0].as_object().unwrap().len();
    assert_eq!(count(), 200);
    api.delete(&format!("/apps/A/workflows/W/metadata/properties/b{:049}", 0)).ok();
    api.post("/apps/A/workflows/W/metadata/tags", r#"["more"]"#).fails(400, "the limit is 10240");
    assert_eq!(count(), 199);

    assert_eq!(system_property(&api, "/apps/A", "schedule:Yearly"), "Yearly:0 4 1 1 *");
    api.deploy("a.js", APP).ok();
    assert_eq!(system_property(&api, "/apps/A", "schedule:Yearly"), "Yearly:At new year");
    api.delete("/apps/A").ok();
    assert_finds(&api, "moved slow public&showCustom=true", &[]);
}
