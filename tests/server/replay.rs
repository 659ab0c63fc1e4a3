use serde_json::json;

use crate::harness::{Server, eventually, lines};
use crate::windows;

const FLOW: &str = "/apps/A/flows/F";

#[test]
fn a_stopped_flow_moves_within_its_streams() {
    let server = Server::running(
        r#"const copy = (event, ctx) => ctx.send("out", event.text());
        export default { name: "A", streams: ["one", "two", "out"], flows: { F: { flowlets: {
          shared: { from: "stream:one", instances: 3, process: copy },
          keyed: { from: ["stream:one", "stream:two"], partition: "hash", instances: 2, process: copy },
        } } } };"#,
    );
    server.post("/streams/one/batch", lines(["a", "b"])).ok();
    server.post("/streams/two", "x").ok();
    std::thread::sleep(std::time::Duration::from_millis(2));
    server.post("/streams/one", "c").ok();
    let time = &server.pluck("/streams/one/events", "timestamp")[2];
    server.post(&format!("{FLOW}/seek"), r#"{"to": "start"}"#).fails(409, "first stop it");
    let drain = || {
        eventually(|| server.metric("reactor/apps/A/process.events.pending"), 0);
        server.post(&format!("{FLOW}/stop"), "").ok();
        let mut bodies: Vec<_> =
            server.bodies("out").as_array().unwrap().iter().map(|body| body.as_str().unwrap().to_owned()).collect();
        bodies.sort();
        server.post("/streams/out/truncate", "").ok();
        bodies.concat()
    };
    assert_eq!(drain(), "aabbccx");

    server.post(&format!("{FLOW}/seek"), r#"{"offset": 1}"#).fails(400, "which are stream:one, stream:two");
    server.post(&format!("{FLOW}/seek"), r#"{"to": "end", "from": "stream:out"}"#).fails(400, "`from` must name");
    let moved = server.post(&format!("{FLOW}/seek"), r#"{"to": "start"}"#).json();
    assert_eq!(moved, json!([{"from": "stream:one", "offset": 0}, {"from": "stream:two", "offset": 0}]));
    assert_eq!(server.metric("reactor/apps/A/process.events.pending"), 7);
    for (seek, expected) in [
        (json!({"to": "start"}), "aabbccx"),
        (json!({"offset": 1, "from": "stream:one"}), "bbcc"),
        (json!({"time": time}), "cc"),
        (json!({"to": "end"}), ""),
    ] {
        server.post(&format!("{FLOW}/seek"), seek.to_string()).ok();
        server.post(&format!("{FLOW}/start"), "").ok();
        assert_eq!(drain(), expected, "{seek}");
    }
}

#[test]
fn a_replay_into_windows_waits_for_their_queues() {
    let feed = r#"feed: { from: "stream:in", process: (event, ctx) => ctx.emit(event.json()) },"#;
    let server =
        Server::running(&windows::app("sizeMs: 10", feed).replace("retries: 1", r#"retries: 0, onFailure: "stop""#));
    server.post("/streams/in", r#"["a", "no time", 0]"#).ok();
    eventually(|| server.status(FLOW), "FAILED");
    server.post(&format!("{FLOW}/seek"), r#"{"to": "start"}"#).fails(409, "1 events of feed wait for w");
    server.delete(&format!("{FLOW}/queues")).ok();
    server.post(&format!("{FLOW}/seek"), r#"{"to": "start"}"#).ok();
}
