//! Failing inputs share the pauses between their tries. The applications record their calls, from which these tests
//! count the pauses.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::flows::{FLOW, flow_app};
use crate::harness::{Server, eventually, lines, wait_for};
use crate::windows::values;

const INPUTS: u64 = 1000;

fn is_bad(n: &u64) -> bool {
    n % 5 == 2
}

/// `call(n)` records a call for the input `n`, and returns how many it has had. The event `calls` sends the record to
/// the stream `in2`.
fn recording(flowlet: &str) -> String {
    let record = r#"const calls = [], counts = {};
        const call = (n) => (calls.push(n), counts[n] = (counts[n] ?? 0) + 1), isBad = (n) => n % 5 === 2;
        const report = (ctx) => ctx.send("in2", calls);"#;
    format!("{record}\n{}", flow_app(flowlet))
}

fn with_process(settings: &str, body: &str) -> String {
    recording(&format!(
        r#"f: {{ from: "stream:in", {settings} async process(event, ctx) {{
             if (event.text() === "calls") return report(ctx);
             const n = event.json(), kv = ctx.dataset("kv");
             {body}
           }} }}"#
    ))
}

fn letters(server: &Server, count: u64) -> Vec<Value> {
    let path = format!("{FLOW}/flowlets/f/dead-letters?limit=1000");
    let list = || server.get(&path).json().as_array().cloned().unwrap();
    eventually(|| list().len() as u64, count);
    list()
}

/// The calls so far. `request` is the event that makes the flowlet report them.
fn calls(server: &Server, request: &str) -> Vec<u64> {
    server.post("/streams/in", request).ok();
    serde_json::from_value(wait_for("the calls", || values(server, "in2").pop())).unwrap()
}

/// An instance goes back to an input only after a pause, or to run a batch again.
fn pauses(calls: &[u64]) -> u64 {
    calls.windows(2).filter(|pair| pair[1] <= pair[0]).count() as u64
}

#[track_caller]
fn assert_shared(calls: &[u64]) {
    // On its own, each bad input has three pauses.
    assert!(pauses(calls) < INPUTS / 5, "{} pauses", pauses(calls));
}

#[track_caller]
fn assert_four_calls_for_each_bad_input(calls: &[u64]) {
    let mut counts = BTreeMap::new();
    calls.iter().for_each(|n| *counts.entry(*n).or_insert(0) += 1);
    assert_eq!(counts, (0..INPUTS).map(|n| (n, if is_bad(&n) { 4 } else { 1 })).collect());
}

fn good() -> Vec<u64> {
    (0..INPUTS).filter(|n| !is_bad(n)).collect()
}

#[test]
fn failing_inputs_share_their_pauses_and_each_retry_sees_only_the_writes_before_it() {
    let server = Server::running(&with_process(
        "",
        r#"const tries = call(n), seen = [kv.get("last"), kv.incrementAndGet("count"), kv.scan({ prefix: "row" }).map((e) => e.key)];
           kv.put("last", String(n));
           kv.put(`row${n}`, "");
           kv.delete(`row${seen[0]}`);
           ctx.metrics.count("seen");
           if (isBad(n)) throw new Error(`try ${tries} saw ${seen}.`);"#,
    ));
    server.post("/streams/in/batch", lines(0..INPUTS)).ok();
    for (letter, n) in letters(&server, INPUTS / 5).iter().zip((0..).filter(is_bad)) {
        assert_eq!((&letter["offset"], &letter["attempts"]), (&json!(n), &json!(4)));
        let expected = format!("Error: try 4 saw {},{},row{}.", n - 1, n - n / 5 + 1, n - 1);
        assert!(letter["error"].as_str().unwrap().starts_with(&expected), "{letter}");
    }
    let calls = calls(&server, "calls");
    assert_shared(&calls);
    assert_four_calls_for_each_bad_input(&calls);
    eventually(|| server.metric("user/apps/A/seen"), 800);
    eventually(|| server.metric("reactor/apps/A/process.errors"), 800);
    eventually(|| server.log().matches("is now a dead letter").count(), 200);
}

#[test]
fn an_input_that_succeeds_on_a_shared_retry_keeps_its_place() {
    let server = Server::running(&with_process(
        r#"onFailure: "skip","#,
        r#"const tries = call(n);
           ctx.send("out", n);
           ctx.metrics.count("seen");
           if (n === 803 && Date.now() < (this.mendedAt ??= Date.now() + 15)) throw new Error("too early");
           if (isBad(n) || n === 303 && tries < 2 || n === 603 && tries < 4) throw new Error("no");"#,
    ));
    server.post("/streams/in/batch", lines(0..INPUTS)).ok();
    assert_shared(&calls(&server, "calls"));
    assert_eq!(values(&server, "out"), good());
    eventually(|| server.metric("user/apps/A/seen"), 800);
    eventually(|| server.log().matches("is skipped").count(), 200);
}

/// Whether each bad input among the first 25 has had four calls in a row.
fn has_retried_alone(app: &str) -> bool {
    let server = Server::running(app);
    server.post("/streams/in/batch", lines(0..25)).ok();
    letters(&server, 5);
    let calls = calls(&server, "calls");
    (0..25).filter(is_bad).all(|n| calls.windows(4).any(|run| run == [n; 4]))
}

#[test]
fn an_input_that_may_depend_on_work_outside_its_batch_is_retried_alone() {
    let fail = r#"if (isBad(n)) throw new Error("no");"#;
    let service = r#"call(n); if (isBad(n)) await ctx.service("Missing").call("x");"#;
    assert!(has_retried_alone(&with_process("", service)));
    assert!(has_retried_alone(&with_process("", &format!(r#"call(n); kv.get("k"); ctx.send("out", n); {fail}"#))));
    let feedback = format!(r#"call(n); kv.get("k"); kv.put("other", ""); ctx.send("out", n); {fail}"#);
    assert!(has_retried_alone(&with_process("", &feedback)));
    let writer = with_process("", &format!(r#"call(n); kv.get("k"); kv.put("other", ""); {fail}"#));
    assert!(has_retried_alone(&writer.replace("f: { from:", r#"g: { from: "changes:kv", process() {} }, f: { from:"#)));
    let timer = format!(r#"call(n); ctx.setTimer("t", Date.now()); kv.get("k"); {fail}"#);
    assert!(has_retried_alone(&with_process("onTimer() {},", &timer)));
    let join = with_process("", &format!(r#"call(n); kv.get("k"); {fail}"#));
    assert!(has_retried_alone(&join.replace(r#"from: "stream:in""#, r#"from: ["stream:in", "stream:out"]"#)));
}

#[test]
fn inputs_that_only_look_something_up_share_their_pauses() {
    let server = Server::running(&with_process("", r#"call(n); kv.get("k"); if (isBad(n)) throw new Error("no");"#));
    server.post("/streams/in/batch", lines(0..INPUTS)).ok();
    letters(&server, INPUTS / 5);
    assert_shared(&calls(&server, "calls"));
}

#[test]
fn failing_timers_share_their_pauses() {
    let server = Server::running(&recording(
        r#"f: { from: "stream:in",
             process(event, ctx) {
               if (event.text() === "calls") report(ctx); else for (let n = 0; n < 1000; n++) ctx.setTimer(String(n), n);
             },
             onTimer(key, n, ctx) { call(n); ctx.send("out", n); if (isBad(n)) throw new Error("no"); } }"#,
    ));
    server.post("/streams/in", "set").ok();
    assert!(letters(&server, INPUTS / 5).iter().all(|letter| letter["attempts"] == 4 && letter["source"] == "timer"));
    eventually(|| values(&server, "out"), good());
    let calls = calls(&server, "calls");
    assert_shared(&calls);
    assert_four_calls_for_each_bad_input(&calls);
    assert_eq!(server.get(&format!("{FLOW}/flowlets/f/timers")).json()["pending"], 0);
}

#[test]
fn inputs_without_an_event_time_share_their_pauses() {
    let server = Server::running(&recording(
        r#"f: { from: "stream:in", window: { sizeMs: 5000, initial: () => 0, add: (count) => count + 1,
             time(event) { const n = event.json(); if (n < 5000) call(n); return isBad(n) ? undefined : n; },
             close(key, count, span, ctx) { ctx.send("out", count); report(ctx); } } }"#,
    ));
    server.post("/streams/in/batch", lines(0..INPUTS)).ok();
    assert!(letters(&server, INPUTS / 5).iter().all(|letter| letter["attempts"] == 4));
    let calls = calls(&server, "5000");
    assert_shared(&calls);
    assert_four_calls_for_each_bad_input(&calls);
    assert_eq!(values(&server, "out"), [800]);
}

#[test]
fn windows_that_fail_to_close_share_their_pauses() {
    for shape in ["sizeMs: 10", "gapMs: 10"] {
        let server = Server::running(&recording(&format!(
            r#"f: {{ from: "stream:in", window: {{ {shape}, initial: () => 0, add: (count) => count + 1, merge: (a, b) => a + b,
                 time: (event) => event.json()[1], key: (event) => String(event.json()[0]).padStart(4, "0"),
                 close(key, count, span, ctx) {{
                   if (span.start > 0) return report(ctx);
                   const n = Number(key), tries = call(n);
                   ctx.send("out", n);
                   if (isBad(n) || n === 503 && tries < 3) throw new Error("no");
                 }} }} }}"#
        )));
        server.post("/streams/in/batch", lines((0..INPUTS).map(|n| json!([n, 0])))).ok();
        eventually(|| server.get(&format!("{FLOW}/flowlets/f/windows")).json()["open"].clone(), INPUTS);
        server.post("/streams/in", "[2, 100]").ok();
        assert!(letters(&server, INPUTS / 5).iter().all(|letter| letter["attempts"] == 4));
        assert_shared(&calls(&server, "[0, 200]"));
        assert_eq!(values(&server, "out"), good());
    }
}
