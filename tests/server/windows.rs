use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually, lines, now_seconds};

pub const WINDOW: &str = "/apps/A/flows/F/flowlets/w";

/// Events are `[key, time, id]`. Each window sends `[key, start, end, ids]` to `out`, and late events go to `late`.
/// `before` are flowlets, of which the last is `feed`.
pub fn app(window: &str, before: &str) -> String {
    let (from, read) = if before.is_empty() { ("stream:in", "input.json()") } else { ("feed", "input") };
    format!(
        r#"const read = (input) => {read};
export default {{ name: "A", streams: ["in", "other", "out", "late"], flows: {{ F: {{ flowlets: {{ {before}
  w: {{ from: "{from}", retries: 1, window: {{
    time: (input) => read(input)[1], key: (input) => read(input)[0], initial: () => [],
    add(ids, input) {{ const id = read(input)[2]; ids.push(id === "set" ? new Set() : id); if (id === "add") throw new Error("in add"); }},
    merge: (a, b) => [...a, ...b],
    close(key, ids, {{ start, end }}, ctx) {{
      ctx.send("out", [key, start, end, ids.sort((a, b) => a - b)]);
      if (ids.splice(0).includes("close") && !ctx.args.mended) throw new Error("in close");
    }},
    {window}
  }} }},
  tardy: {{ from: "w.late", process: (input, ctx) => ctx.send("late", read(input)) }},
}} }} }} }};"#
    )
}

pub fn values(server: &Client, stream: &str) -> Vec<Value> {
    let bodies = server.bodies(stream);
    bodies.as_array().unwrap().iter().map(|body| serde_json::from_str(body.as_str().unwrap()).unwrap()).collect()
}

fn send(server: &Server, stream: &str, events: Value) {
    server.post(&format!("/streams/{stream}/batch"), lines(events.as_array().unwrap())).ok();
}

fn out(server: &Server) -> Value {
    values(server, "out").into()
}

fn watermark(server: &Server) -> Value {
    server.get(&format!("{WINDOW}/windows")).json()["watermark"].clone()
}

fn letters(server: &Server, member: &str) -> Value {
    server.pluck(&format!("{WINDOW}/dead-letters"), member)
}

#[test]
fn a_window_closes_when_the_watermark_passes_and_later_events_are_late() {
    let server = Server::running(&app("sizeMs: 100, latenessMs: 20", ""));
    assert_eq!(server.get(&format!("{WINDOW}/windows")).json(), json!({"watermark": null, "open": 0, "next": null}));
    send(&server, "in", json!([["a", -1, 0], ["a", 10, 1], ["a", 119, 2], ["a", 99.9, 3]]));
    eventually(|| server.get(&format!("{WINDOW}/windows")).json(), json!({"watermark": 99, "open": 2, "next": 100}));
    send(&server, "in", json!([["b", 120, 4], ["a", 99, 5]]));
    eventually(|| values(&server, "late"), [json!(["a", 99, 5])]);
    assert_eq!(out(&server), json!([["a", -100, 0, [0]], ["a", 0, 100, [1, 3]]]));
    eventually(|| server.metric("reactor/apps/A/flows/F/flowlets/w/process.watermark"), 100);
    assert_eq!(server.metric("reactor/apps/A/process.events.late"), 1);
    server.get("/apps/A/flows/F/flowlets/tardy/windows").fails(404, "has no window");
}

#[test]
fn a_bad_time_makes_one_dead_letter_and_moves_no_watermark() {
    let server = Server::running(&app("sizeMs: 100", ""));
    server.put(&format!("{WINDOW}/instances"), r#"{"instances": 3}"#).ok();
    let ahead = (now_seconds() + 90_000) * 1000;
    send(
        &server,
        "in",
        json!([["a", 5, 0], ["a"], ["a", "7", 1], ["a", null, 2], ["a", ahead, 3], [{}, 900, 4], ["a", 6, 5]]),
    );
    eventually(|| server.metric("reactor/apps/A/process.events.pending"), 0);
    assert_eq!(watermark(&server), 6);
    let mut found = server.get(&format!("{WINDOW}/dead-letters")).json().as_array().unwrap().clone();
    found.sort_by_key(|letter| letter["offset"].as_u64());
    let causes =
        ["a number, not undefined", "a number, not a string", "not null", "ahead of the clock", "key must be a string"];
    assert_eq!(found.len(), causes.len());
    for (letter, cause) in found.iter().zip(causes) {
        assert!(letter["error"].as_str().unwrap().contains(cause), "{letter}");
    }
    send(&server, "in", json!([["a", 100, 6]]));
    eventually(|| out(&server), json!([["a", 0, 100, [0, 5]]]));
}

#[test]
fn a_failing_call_leaves_its_accumulator_as_it_was() {
    for (shape, end) in [("sizeMs: 100", 100), ("gapMs: 50", 55)] {
        let server = Server::running(&app(shape, ""));
        let events =
            json!([["a", 0, 1], ["a", 2, "add"], ["b", 0, "close"], ["a", 3, 2], ["a", 4, "set"], ["a", 5, 3]]);
        send(&server, "in", events);
        eventually(|| letters(&server, "offset"), json!([1, 4]));
        assert!(letters(&server, "error")[1].as_str().unwrap().contains("in place of a Map or Set"));
        send(&server, "in", json!([["c", 100, "close"], ["c", 200, 4]]));
        eventually(|| letters(&server, "source"), json!(["stream:in", "stream:in", "window", "window"]));
        assert_eq!(out(&server), json!([["a", 0, end, [1, 2, 3]]]));
        let body: Value = serde_json::from_str(letters(&server, "body")[2].as_str().unwrap()).unwrap();
        assert_eq!((&letters(&server, "key")[2], &body["accumulator"]), (&json!("b"), &json!(["close"])));

        server.post("/apps/A/flows/F/stop", "").ok();
        server.post("/apps/A/flows/F/start", r#"{"mended": "yes"}"#).ok();
        server.post(&format!("{WINDOW}/dead-letters/replay"), "").ok();
        eventually(
            || values(&server, "out").iter().map(|window| window[0].clone()).collect::<Value>(),
            json!(["a", "b", "c"]),
        );
        eventually(|| values(&server, "late").len(), 2);
    }
}

#[test]
fn the_slowest_input_sets_the_watermark_until_it_is_idle() {
    let two = |window| app(window, "").replace(r#"from: "stream:in""#, r#"from: ["stream:in", "stream:other"]"#);
    let server = Server::running(&two("sizeMs: 100"));
    send(&server, "in", json!([["a", 10, 0], ["a", 950, 1]]));
    eventually(|| server.get(&format!("{WINDOW}/windows")).json(), json!({"watermark": null, "open": 2, "next": 100}));
    send(&server, "other", json!([["a", 20, 2], ["a", 150, 3]]));
    eventually(|| out(&server), json!([["a", 0, 100, [0, 2]]]));
    assert_eq!(watermark(&server), 150);

    server.request("PUT", "/apps/A?restart=true", &[], two("sizeMs: 100, idleMs: 50")).ok();
    eventually(|| out(&server), json!([["a", 0, 100, [0, 2]], ["a", 100, 200, [3]], ["a", 900, 1000, [1]]]));
    assert_eq!(watermark(&server), 1000, "it goes no further than it must");

    let tomorrow = (now_seconds() + 80_000) * 1000;
    send(&server, "in", json!([["a", 1000, 4], ["a", tomorrow, 5]]));
    eventually(
        || server.get(&format!("{WINDOW}/windows")).json(),
        json!({"watermark": tomorrow, "open": 1, "next": tomorrow + 100}),
    );
}

#[test]
fn an_input_is_not_idle_while_a_flowlet_before_it_has_a_backlog() {
    let server = Server::start();
    let slow = r#"feed: { from: "stream:in", batch: 1, process(event, ctx) {
      for (const end = Date.now() + 150; Date.now() < end; ) {}
      ctx.emit(event.json());
    } },"#;
    server.deploy("app.js", app("sizeMs: 100, idleMs: 10", slow)).ok();
    send(&server, "in", json!([["a", 1, 0], ["a", 2, 1], ["a", 3, 2]]));
    server.post("/apps/A/flows/F/start", "").ok();
    eventually(|| out(&server), json!([["a", 0, 100, [0, 1, 2]]]));
}

#[test]
fn a_window_that_is_stored_and_due_in_one_batch_still_closes() {
    let server = Server::start();
    let slow_key = "key(input) { for (const end = Date.now() + 20; Date.now() < end; ) {} return read(input)[0]; }";
    server
        .deploy("app.js", app(&format!("sizeMs: 100, idleMs: 1, {slow_key}"), "").replace("retries: 1", "batch: 1"))
        .ok();
    send(&server, "in", json!([["a", 1, 0], ["a", 2, 1]]));
    server.post("/apps/A/flows/F/start", "").ok();
    eventually(|| out(&server), json!([["a", 0, 100, [0, 1]]]));
}

#[test]
fn a_mistake_in_a_window_fails_the_deploy() {
    let server = Server::start();
    for (window, cause) in [
        ("", "give `sizeMs`"),
        ("sizeMs: 5, gapMs: 5", "give `sizeMs`"),
        ("sizeMs: 0", "window.sizeMs must be from 1"),
        ("sizeMs: 5, slideMs: 6", "window.slideMs must be from 1 to 5"),
        ("sizeMs: 5000, slideMs: 1", "window.slideMs must be from 5 to 5000"),
        ("sizeMs: 5, latenessMs: -1", "window.latenessMs: expected a whole number"),
        ("gapMs: 5, merge: undefined", "`merge` is missing"),
        ("sizeMs: 5, time: 3", "window.time: expected a function"),
        ("size: 5", "unknown member"),
    ] {
        server.deploy("app.js", app(window, "")).fails(400, cause);
    }
    let with_process = app("sizeMs: 5", "").replace("retries: 1", "process() {}");
    server.deploy("app.js", with_process).fails(400, "takes the place of `process`");
}

#[test]
fn open_windows_keep_their_shape_and_a_replay_makes_them_anew() {
    let server = Server::running(&app("sizeMs: 100", ""));
    send(&server, "in", json!([["a", 10, 0], ["a", 160, 1], ["a", 210, 2]]));
    eventually(|| values(&server, "out").len(), 2);
    server.post("/apps/A/flows/F/stop", "").ok();
    server.deploy("app.js", app("sizeMs: 200", "")).fails(409, "flowlet w has open windows");
    server.post("/apps/A/flows/F/seek", r#"{"to": "start"}"#).ok();
    assert_eq!(server.get(&format!("{WINDOW}/windows")).json(), json!({"watermark": null, "open": 0, "next": null}));
    server.post("/streams/out/truncate", "").ok();
    server.launch(&app("sizeMs: 200", ""));
    eventually(|| out(&server), json!([["a", 0, 200, [0, 1]]]));

    server.post("/apps/A/flows/F/stop", "").ok();
    server.delete(&format!("{WINDOW}/windows")).ok();
    server.deploy("app.js", app("gapMs: 5", "")).ok();
}
