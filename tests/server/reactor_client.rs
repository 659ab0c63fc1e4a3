//! Requests that Reactor takes beyond what its document describes.

use serde_json::json;

use crate::harness::Server;

const APP: &str = r#"export default { name: "A", streams: ["in"], datasets: { d: "table" },
  mapreduce: {
    M: { description: "Reads events", input: "stream:in", map() {} },
    N: { input: "dataset:d", map() {} },
  },
  workflows: { W: {
    description: "Does both",
    steps: ["mapreduce:M", { name: "tell", run() {} }],
    schedules: { Yearly: { cron: "0 4 1 1 *", description: "At new year" } },
  } },
};"#;

fn deployed() -> Server {
    let server = Server::start();
    server.deploy("a.js", APP).ok();
    server
}

#[test]
fn saving_no_arguments_clears_them() {
    let (server, arguments) = (deployed(), "/apps/A/workflows/W/runtimeargs");
    for nothing in ["", "null", "{}"] {
        server.put(arguments, r#"{"a": "b"}"#).ok();
        server.put(arguments, nothing).ok();
        assert_eq!(server.get(arguments).json(), json!({}), "{nothing}");
    }
    assert_eq!(server.run_to_end("/apps/A/workflows/W", "null")["status"], "STOPPED");
}

#[test]
fn a_semicolon_separates_the_parameters_of_a_row_and_columns_may_be_repeated() {
    let (server, row) = (deployed(), "/tables/d/rows/r");
    let columns = |query: &str| {
        server.get(&format!("{row}?{query}")).json().as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" ")
    };
    server.put(row, r#"{"a;b": "", "a;limit=1": "", "c1": "", "c2": "", "c3": ""}"#).ok();
    for (query, chosen) in [
        ("columns=c1;columns=c2", "c1 c2"),
        ("columns=c1,c3&columns=c2", "c1 c2 c3"),
        ("start=c1;stop=c3", "c1 c2"),
        ("start=c2;limit=1", "c2"),
        ("columns=c1;encoding=url;columns=%633", "c1 c3"),
        ("columns=a;b", "a;b"),
        ("columns=a%3Blimit=1", "a;limit=1"),
    ] {
        assert_eq!(columns(query), chosen, "{query}");
    }
    server.delete(&format!("{row}?columns=c1;columns=")).fails(400, "a name is empty");
    server.delete(&format!("{row}?columns=c1;columns=c2")).ok();
    assert_eq!(columns("start=c"), "c3");
}

#[test]
fn a_job_a_workflow_and_a_dataset_can_each_be_read() {
    let server = deployed();
    let job = json!({"className": "M", "name": "M", "description": "Reads events", "inputDataSet": "stream://in"});
    assert_eq!(server.get("/apps/A/mapreduce/M").json(), job);
    assert_eq!(server.get("/apps/A/mapreduce/N").json()["inputDataSet"], "d");
    let workflow = json!({
        "className": "W", "name": "W", "description": "Does both",
        "actions": [
            {"className": "M", "name": "M", "description": "Reads events", "type": "Mapreduce"},
            {"className": "tell", "name": "tell", "description": "", "type": "Action"},
        ],
        "mapReduces": {"M": job},
        "schedules": [{"name": "Yearly", "description": "At new year", "cronEntry": "0 4 1 1 *", "timezone": "UTC", "action": "START"}],
    });
    assert_eq!(server.get("/apps/A/workflows/W").json(), workflow);
    assert_eq!(json!([server.get("/datasets/d").json()]), server.get("/datasets").json());
    for absent in ["/apps/A/mapreduce/W", "/apps/A/workflows/M", "/apps/B/workflows/W", "/datasets/e"] {
        server.get(absent).fails(404, "does not exist");
    }
}
