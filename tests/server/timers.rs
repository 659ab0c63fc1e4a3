use serde_json::{Value, json};

use crate::harness::{Server, eventually, lines, now_seconds};

const FLOWLET: &str = "/apps/A/flows/F/flowlets/f";

/// An event is `[key, delay]`, or `[key]` to clear. A timer sends its key and how late it is.
const TIMER_APP: &str = r#"export default { name: "A", streams: ["in", "out"], datasets: { kv: "keyValueTable" },
  flows: { F: { flowlets: { f: {
    from: "stream:in", instances: 3, retries: 1,
    process(event, ctx) {
      const [key, delay, fails] = event.json();
      if (delay === undefined) ctx.clearTimer(key); else ctx.setTimer(key, event.timestamp + delay);
      if (fails) throw new Error("after the timer");
    },
    onTimer(key, time, ctx) {
      ctx.send("out", Date.now() < time ? "early" : key);
      if (key === "bad" && !ctx.args.mended) throw new Error("bad timer");
      if (key === "again" && ctx.dataset("kv").incrementAndGet(key) < 3) ctx.setTimer(key, time + 1);
      if (key === "first") ctx.clearTimer("second");
    },
  } } } } };"#;

fn pending(server: &Server) -> Value {
    server.get(&format!("{FLOWLET}/timers")).json()["pending"].clone()
}

#[test]
fn a_timer_is_replaced_cleared_and_taken_back_with_its_call() {
    let server = Server::running(TIMER_APP);
    server.put(&format!("{FLOWLET}/instances"), r#"{"instances": 1}"#).ok();
    let events = [
        json!(["moved", 3_600_000]),
        json!(["cleared", 1]),
        json!(["failed", 1, true]),
        json!(["first", 20]),
        json!(["second", 21]),
        json!(["again", 40]),
        json!(["far", 3_600_000]),
        json!(["moved", 300]),
    ];
    server.post("/streams/in/batch", lines([json!(["cleared", 3_600_000])].iter().chain(&events[..1]))).ok();
    eventually(|| pending(&server), 2);
    assert!(server.get(&format!("{FLOWLET}/timers")).json()["next"].as_u64().unwrap() / 1000 > now_seconds() + 3000);
    server.post("/streams/in/batch", lines([json!(["cleared"]), events[2].clone()])).ok();
    eventually(|| server.pluck(&format!("{FLOWLET}/dead-letters"), "source"), json!(["stream:in"]));
    // Both of a pair are set before either is due.
    server.post("/apps/A/flows/F/stop", "").ok();
    server.post("/streams/in/batch", lines([&events[4], &events[3], &events[5], &events[6], &events[7]])).ok();
    server.post("/apps/A/flows/F/start", "").ok();
    eventually(|| server.bodies("out"), json!(["first", "again", "again", "again", "moved"]));
    assert_eq!(pending(&server), 1);
    eventually(|| server.metric("reactor/apps/A/process.timers.fired"), 5);

    server.delete(&format!("{FLOWLET}/timers")).fails(409, "is running");
    server.post("/apps/A/flows/F/stop", "").ok();
    let without = r#"export default { name: "A" };"#;
    server.delete(&format!("{FLOWLET}/dead-letters")).ok();
    server.deploy("app.js", without).fails(409, "flowlet f would be removed with pending timers");
    server.delete(&format!("{FLOWLET}/timers")).ok();
    assert_eq!(pending(&server), 0);
    server.deploy("app.js", without).ok();
}

#[test]
fn a_failing_timer_becomes_a_dead_letter_that_can_be_replayed() {
    let server = Server::running(TIMER_APP);
    server.post("/streams/in/batch", lines([json!(["bad", 0]), json!(["good", 5])])).ok();
    eventually(|| server.bodies("out"), json!(["good"]));
    eventually(|| server.pluck(&format!("{FLOWLET}/dead-letters"), "source"), json!(["timer"]));
    let letter = &server.get(&format!("{FLOWLET}/dead-letters")).json()[0];
    assert_eq!((&letter["key"], &letter["attempts"], pending(&server)), (&json!("bad"), &json!(2), json!(0)));
    assert!(letter["error"].as_str().unwrap().contains("app.js:11"), "{letter}");

    server.post("/apps/A/flows/F/stop", "").ok();
    server.post("/apps/A/flows/F/start", r#"{"mended": "yes"}"#).ok();
    server.post(&format!("{FLOWLET}/dead-letters/replay"), "").ok();
    eventually(|| server.bodies("out"), json!(["good", "bad"]));
}

#[test]
fn each_timer_fires_once_through_kills_and_rescaling() {
    const TIMERS: usize = 12_000;
    let mut server = Server::running(TIMER_APP);
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..6 {
        let keys = round * TIMERS / 6..(round + 1) * TIMERS / 6;
        server.post("/streams/in/batch", lines(keys.map(|key| json!([key, random.u64(..1500)])))).ok();
        server.put(&format!("{FLOWLET}/instances"), json!({"instances": random.usize(1..6)}).to_string()).ok();
        std::thread::sleep(std::time::Duration::from_millis(random.u64(..300)));
        server.crash();
    }
    eventually(|| (server.metric("reactor/apps/A/process.events.pending"), pending(&server)), (0, json!(0)));
    let fired = server.bodies("out");
    let mut fired: Vec<usize> =
        fired.as_array().unwrap().iter().map(|key| key.as_str().unwrap().parse().unwrap()).collect();
    fired.sort_unstable();
    assert_eq!(fired, Vec::from_iter(0..TIMERS));
}

#[test]
fn a_timer_that_could_never_fire_is_refused() {
    let server = Server::running(
        r#"export default { name: "A", streams: ["in"],
          flows: { F: { flowlets: {
            f: { from: "stream:in", retries: 0, process: (event, ctx) => ctx.setTimer("k", eval(event.text())), onTimer() {} },
            deaf: { from: "stream:in", retries: 0, process: (_, ctx) => ctx.setTimer("k", 1) },
          } } },
          procedures: { P: { methods: { set: (_, ctx) => ctx.setTimer("k", 1) } } } };"#,
    );
    server.call("set", json!({})).fails(500, "only a flowlet has timers");
    server.post("/streams/in/batch", "NaN\n'soon'\n1e16\n").ok();
    eventually(|| server.metric("reactor/apps/A/process.dead.letters"), 6);
    let errors = server.pluck(&format!("{FLOWLET}/dead-letters"), "error");
    for (error, cause) in errors.as_array().unwrap().iter().zip(["not NaN", "not a string", "may be up to"]) {
        assert!(error.as_str().unwrap().contains(cause), "{error}");
    }
    assert!(server.get("/apps/A/flows/F/flowlets/deaf/dead-letters").text().contains("needs `onTimer`"));
}
