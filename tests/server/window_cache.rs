//! The accumulators that an instance keeps decoded between batches.

use serde_json::{Value, json};

use crate::harness::{Server, eventually, lines};
use crate::windows::values;

/// Events are `[key, time, argument]`, and each is a batch of its own unless `flowlet` says otherwise. `copies` counts,
/// by key, the different objects that `track` has seen: one from `initial`, and one more for each decoding.
fn app(flowlet: &str, window: &str) -> String {
    format!(
        r#"const seen = new WeakSet(), copies = {{}};
const track = (key, acc) => {{ if (!seen.has(acc)) copies[key] = (copies[key] ?? 0) + 1; seen.add(acc); }};
export default {{ name: "A", streams: ["in", "out"], datasets: {{ kv: "keyValueTable" }}, flows: {{ F: {{ flowlets: {{
  w: {{ from: "stream:in", retries: 0, batch: 1, {flowlet} window: {{
    time: (event) => event.json()[1], key: (event) => event.json()[0], {window}
  }} }},
}} }} }} }};"#
    )
}

/// Sends the events, and then one that closes their windows. Returns what `count` windows have sent, by key.
fn results(server: &Server, events: impl IntoIterator<Item = Value>, count: usize) -> Value {
    server.post("/streams/in/batch", lines(events.into_iter().chain([json!(["end", 1000])]))).ok();
    eventually(|| values(server, "out").len(), count);
    values(server, "out").into_iter().map(|pair| (pair[0].as_str().unwrap().to_owned(), pair[1].clone())).collect()
}

#[test]
fn an_instance_decodes_nothing_that_it_wrote() {
    for shape in ["sizeMs: 100", "gapMs: 50, merge() {}"] {
        let window = r#"initial: () => ({ ids: {}, events: [], least: Infinity, sum: 0n }),
          add(acc, event) { const [key, id] = event.json(); track(key, acc); acc.ids[id] = true; acc.events.push(event.json()); },
          close(key, acc, _, ctx) { track(key, acc); ctx.send("out", [key, [copies[key], Object.keys(acc.ids).length]]); },"#;
        let server = Server::running(&app("", &format!("{window} {shape}")));
        let events = (0..10).flat_map(|id| [json!(["a", id]), json!(["b", id])]);
        assert_eq!(results(&server, events, 2), json!({"a": [1, 10], "b": [1, 10]}));
    }
}

#[test]
fn an_accumulator_comes_back_as_its_json_says() {
    // Each is a value, and what holds of a decoded copy of it but not of the value itself.
    let cases = [
        ("new Date(0)", "typeof v === 'string'"),
        ("({ a: undefined })", "!('a' in v)"),
        ("({ f() {} })", "!v.f"),
        ("-0", "Object.is(v, 0)"),
        ("[1, , 2]", "v[1] === null"),
        ("Object.assign([1], { x: 1 })", "!v.x"),
        ("Object.assign([1, , 2], { x: 1 })", "!v.x"),
        ("new (class { f() {} })()", "!v.f"),
        ("Object.create(null)", "v instanceof Object"),
        ("Object.preventExtensions({})", "Object.isExtensible(v)"),
        ("Object.defineProperty({}, 'x', { value: 1 })", "!v.x"),
        ("({ get x() { return 1; } })", "Object.getOwnPropertyDescriptor(v, 'x').writable"),
        ("({ [Symbol.for('s')]: 1 })", "!v[Symbol.for('s')]"),
        ("new Uint8Array(1)", "!(v instanceof Uint8Array)"),
        ("new Proxy({}, { has: () => true })", "!('x' in v)"),
        ("((one) => [one, one])({})", "v[0] !== v[1]"),
        ("globalThis.shared ??= []", "v !== shared"),
        ("(BigInt.prototype.toJSON = () => 'big', 1n)", "v === 'big'"),
        ("(Array.prototype.toJSON = function () { return this[0] === 7 ? 7 : this; }, [7])", "v === 7"),
    ];
    let server = Server::running(&app(
        "",
        r#"sizeMs: 100, initial: () => ({}),
           add(acc, event) { const code = event.json()[2], { v } = acc; acc.v = (0, eval)(`(v) => ${code}`)(v); },
           close: (key, { v }, _, ctx) => ctx.send("out", [key, v]),"#,
    ));
    let events = cases.iter().flat_map(|(value, check)| [json!([value, 0, value]), json!([value, 0, check])]);
    let expected: Value = cases.iter().map(|(value, _)| (*value, true)).collect();
    assert_eq!(results(&server, events, cases.len()), expected);
}

#[test]
fn windows_that_share_an_event_do_not_see_each_others_changes() {
    let server = Server::running(&app(
        "",
        r#"sizeMs: 100, slideMs: 50, initial: () => ({}),
           add(acc, event) { if (acc.first) acc.first[2]++; else acc.first = event.json(); },
           close: (key, { first }, { end }, ctx) => ctx.send("out", [`${end}`, first[2]]),"#,
    ));
    assert_eq!(results(&server, vec![json!(["a", 0, 0]); 4], 2), json!({"50": 3, "100": 3}));
}

#[test]
fn a_batch_that_conflicts_leaves_nothing_in_the_cache() {
    // The first `close` reads a cell and has a service change it, so the batch that adds 151 runs again.
    let window = r#"sizeMs: 100, latenessMs: 50, initial: () => [], add(ids, event) { ids.push(event.json()[1]); },
      async close(key, ids, _, ctx) {
        if (!ctx.dataset("kv").get("k")) await ctx.service("S").call();
        ctx.send("out", [`${ids[0]}`, ids]);
      },"#;
    let service =
        r#"services: { S: { runnables: { r: { handle(_, ctx) { ctx.dataset("kv").put("k", "v"); } } } } }, flows:"#;
    let server = Server::start();
    server.deploy("app.js", app("", window).replace("batch: 1,", "").replace("flows:", service)).ok();
    server.post("/apps/A/services/S/start", "").ok();
    server.post("/apps/A/flows/F/start", "").ok();
    for time in [1, 101, 151] {
        server.post("/streams/in", json!(["a", time]).to_string()).ok();
        eventually(|| server.metric("reactor/apps/A/process.events.pending"), 0);
    }
    assert_eq!(results(&server, [], 2), json!({"1": [1], "101": [101, 151]}));
}

#[test]
fn accumulators_may_be_larger_than_the_heap_together() {
    let window = r#"sizeMs: 100, initial: () => ({ text: "x".repeat(400_000), count: 0 }), add(acc) { acc.count++; },
      close: (key, { count }, _, ctx) => ctx.send("out", [key, count]),"#;
    let server = Server::with(&["--js-memory-bytes-max=8000000"]);
    server.launch(&app(r#"init: (ctx) => ctx.send("out", ["init", 0]),"#, window).replace("batch: 1,", ""));
    let found = results(&server, (0..60).map(|index| json!([(index % 30).to_string(), 0])), 31);
    assert!((0..30).all(|key| found[key.to_string()] == 2), "{found}");
    assert_eq!(values(&server, "out").len(), 31, "the handler was never rebuilt");
}

#[test]
fn the_cache_gives_way_to_a_call_that_needs_the_heap() {
    let flowlet = r#"onTimer(key, _, ctx) { const large = new Uint8Array(6_000_000); ctx.send("out", [key, [{ large }].length]); },"#;
    let window = r#"sizeMs: 100, latenessMs: 900, initial: () => ["x".repeat(400_000)], add() {},
      close: (key, acc, _, ctx) => ctx.setTimer(key, 0),"#;
    let server = Server::with(&["--js-memory-bytes-max=8000000"]);
    server.launch(&app(flowlet, window));
    let events = (0..8).map(|key| json!([key.to_string(), 500])).chain([json!(["timer", 0])]);
    assert_eq!(results(&server, events, 1), json!({"timer": 1}));
}
