use serde_json::json;

use crate::harness::{JsRepl, eventually};

#[test]
fn the_documented_globals_exist_and_nothing_reaches_outside() {
    let repl = JsRepl::start(&[]);
    repl.gives("[...new TextEncoder().encode('é\\ud800')]", "[195,169,239,191,189]");
    repl.gives("new TextDecoder().decode(new Uint8Array([0, 239, 187, 191, 195, 169]).subarray(1))", r#""é""#);
    repl.gives("new TextDecoder('latin1').decode(new Uint8Array([233]).buffer)", r#""é""#);
    repl.throws("new TextDecoder('utf-8', { fatal: true }).decode(new Uint8Array([233]))", "not valid UTF-8");
    repl.gives("[btoa('a:b'), atob('YTpi')]", r#"["YTpi","a:b"]"#);
    repl.gives("['require', 'process', 'fetch', 'std', 'os', 'setTimeout'].filter((name) => name in globalThis)", "[]");
    repl.throws("import('qjs:os')", "only files of the archive");
}

#[test]
fn large_integers_cross_as_bigint() {
    let repl = JsRepl::start(&[]);
    let call = |arguments: &str| repl.0.post("/apps/A/procedures/P/methods/run", arguments).ok().text();
    assert_eq!(
        call(r#"{"code": "[typeof args.n, args.n + 1n]", "n": 9007199254740993}"#),
        r#"["bigint",9007199254740994]"#
    );
    assert_eq!(
        call(r#"{"code": "args.n.map((n) => typeof n)", "n": [9007199254740991, 1e300, "9007199254740993"]}"#),
        r#"["number","number","string"]"#
    );
}

#[test]
fn the_transaction_ends_when_all_that_the_call_started_has_settled() {
    let repl = JsRepl::start(&[]);
    repl.gives("(async () => { await null; kv.put('awaited', '1'); return 'done'; })()", r#""done""#);
    repl.gives(
        "void Promise.resolve().then(() => {}).then(() => {}).then(() => {}).then(() => kv.put('floating', '1'))",
        "null",
    );
    repl.gives("(async () => { try { await Promise.reject(1); } catch { return 'caught'; } })()", r#""caught""#);
    repl.throws("kv.put('lost', '1'); void (async () => { throw new Error('forgot to await'); })()", "forgot to await");
    repl.throws("kv.put('lost', '1'); new Promise(() => {})", "nothing will settle");
    repl.gives("kv.scan().map((e) => e.key)", r#"["awaited","floating"]"#);
}

#[test]
fn passing_a_limit_fails_that_call_alone_even_if_it_is_caught() {
    let repl = JsRepl::start(&["--call-timeout-ms", "1000", "--js-memory-bytes-max", "8000000"]);
    let runaways = [
        ("for (;;) try { for (;;) {} } catch {}", "time limit"),
        ("(async () => { for (;;) await null; })()", "time limit"),
        ("/^(a+)+$/.test('a'.repeat(60) + 'b')", "time limit"),
        ("const big = 'x'.repeat(1e6); for (;;) big.toUpperCase()", "time limit"),
        ("try { 'x'.repeat(1e8).toUpperCase() } catch {}", "memory limit"),
        ("new ArrayBuffer(1e9)", "memory limit"),
        ("let list = null; for (;;) list = { list }", "memory limit"),
        ("(function down() { down(); })()", "call stack"),
        ("JSON.parse('['.repeat(1e6))", "stack"),
        ("throw { get message() { for (;;) {} } }", "time limit"),
    ];
    for (code, cause) in runaways {
        repl.throws(&format!("kv.put('k', 'v'); {code}"), cause);
        repl.gives("kv.get('k')", "null");
    }
}

#[test]
fn a_host_call_works_at_the_full_depth_of_the_stack() {
    let repl = JsRepl::start(&[]);
    repl.gives("(function down() { try { return down(); } catch { return table.scan().length; } })()", "0");
}

#[test]
fn log_lines_name_their_instance_and_stay_one_line() {
    let repl = JsRepl::start(&[]);
    repl.gives("console.log('a', 1, { b: 2n }); ctx.log.warn('two\\nlines\\x1b[31m')", "null");
    repl.throws("throw new TypeError('logged too')", "logged too");
    let log = repl.0.log();
    for line in [
        r#"INFO procedure A.P #0: a 1 {"b":2}"#,
        r"WARN procedure A.P #0: two\nlines\u{1b}[31m",
        "run failed: TypeError: logged too",
    ] {
        assert!(log.contains(line), "{line} is not in {log}");
    }
    repl.gives("for (let i = 0; i < 5000; i++) console.log(i)", "null");
    repl.0.post("/apps/A/procedures/P/stop", "").ok();
    eventually(|| repl.0.log().contains("log lines were dropped"), true);
}

#[test]
fn user_metrics_count_gauge_and_are_capped() {
    let repl = JsRepl::start(&[]);
    repl.gives("ctx.metrics.count('a.b'); ctx.metrics.count('a.b', 4); ctx.metrics.gauge('level', 9); ctx.metrics.gauge('level', 7)", "null");
    assert_eq!(["a.b", "level"].map(|name| repl.0.metric(&format!("user/apps/A/procedures/P/{name}"))), [5, 7]);
    repl.gives("for (let i = 0; i < 1100; i++) ctx.metrics.count(`m${i}`)", "null");
    assert_eq!(["m997", "m998"].map(|name| repl.0.metric(&format!("user/apps/A/{name}"))), [1, 0]);
}

#[test]
fn one_value_under_many_names_cannot_fill_the_servers_memory() {
    let repl = JsRepl::start(&["--call-timeout-ms", "120000"]);
    let many = |value: &str| {
        format!(
            "(() => {{ const value = {value}; return Object.fromEntries(Array.from({{length: 1e4}}, (_, i) => [`n${{i}}`, value])); }})()"
        )
    };
    repl.throws(&format!("table.put('r', {})", many("new Uint8Array(1e7)")), "call_bytes_max");
    repl.throws(&format!("ctx.send('out', '', {{headers: {}}})", many("'x'.repeat(1e7)")), "the event's headers");
    let doubling: Vec<_> =
        (1..60).map(|n| format!("f{n}: {{type: 'array', name: 'a{n}', items: ['a{0}', 'a{0}']}}", n - 1)).collect();
    let schema = format!("{{ f0: {{type: 'array', name: 'a0', items: 'int'}}, {} }}", doubling.join(", "));
    let app = format!(
        "export default {{ name: 'B', datasets: {{ d: {{ type: 'objectStore', properties: {{ schema: {schema} }} }} }} }};"
    );
    repl.0.deploy("b.js", app).fails(400, "unknown type \"a0\"");
}

#[test]
fn what_json_would_turn_into_an_empty_object_is_refused() {
    let repl = JsRepl::start(&[]);
    for value in ["new Map([['a', 'b']])", "new Set([1])", "new ArrayBuffer(2)", "new Int32Array(2)"] {
        repl.throws(&format!("ctx.send('out', {value})"), "must be a JSON value");
        repl.throws(&format!("objects.put('k', {value})"), "must be a JSON value");
        repl.throws(&format!("table.put('r', {value})"), "not bytes, a Map or a Set");
    }
    let forgotten =
        "Promise.reject(new Error('forgotten')); for (let i = 0; i < 99; i++) Promise.reject(i).catch(() => {})";
    repl.throws(forgotten, "forgotten");
}

#[test]
fn json_crosses_the_boundary_exactly_as_the_language_reads_and_writes_it() {
    let repl = JsRepl::start(&["--call-timeout-ms", "120000"]);
    // Each text goes through an event, and each value through an object store. Both must match the built-in JSON.
    let server = &repl.0;
    let pieces = [
        "{",
        "}",
        "[",
        "]",
        ",",
        ":",
        " ",
        "\t",
        "\"a\"",
        "\"__proto__\"",
        "\"7\"",
        "\"é\\n\\u00e9\\\"\"",
        "\"\\ud800\"",
        "\"\\x\"",
        "\"",
        "\\",
        "0",
        "-0",
        "-",
        "01",
        "12",
        "1.5e3",
        "1.",
        "1e400",
        "0.1",
        "-2147483649",
        "true",
        "nul",
        "null",
        "{\"a\":1}",
        "{\"a\":[],\"b\":{},\"a\":2}",
        "[1,2]",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let mut texts: Vec<String> =
        (0..3000).map(|_| (0..random.usize(1..5)).map(|_| random.choice(pieces).unwrap()).collect()).collect();
    texts.extend(pieces.iter().flat_map(|a| pieces.map(|b| format!("{{{a}:{b},\"z\":[{b},{a}]}}"))));
    texts.push(format!("{}1{}", "[".repeat(100), "]".repeat(100)));
    texts.push(
        json!((0..700).map(|n| (format!("k{n}"), json!({format!("j{n}"): n}))).collect::<serde_json::Map<_, _>>())
            .to_string(),
    );
    server.launch(
        r#"const show = (read) => { try { return JSON.stringify([read()], (_, v) => (Object.is(v, -0) ? "-0" : v)); } catch (error) { return error.name; } };
        export default { name: "B", streams: ["texts", "wrong"], datasets: { echo: "objectStore" }, flows: { F: { flowlets: { f: {
          from: "stream:texts",
          process(event, ctx) {
            if (show(() => event.json()) !== show(() => JSON.parse(event.text()))) ctx.send("wrong", event.text());
            try { JSON.parse(event.text()); } catch { return; }
            ctx.dataset("echo").put("k", event.json());
            if (JSON.stringify(ctx.dataset("echo").get("k")) !== JSON.stringify(event.json())) ctx.send("wrong", event.text());
          },
        } } } } };"#,
    );
    server.post("/streams/texts/batch", crate::harness::lines(&texts)).ok();
    crate::harness::eventually(|| server.metric("reactor/apps/B/process.events"), texts.len() as i64);
    assert_eq!((server.bodies("wrong"), server.metric("reactor/apps/B/process.errors")), (json!([]), 0));

    for value in [
        "[1e21, 1e15, 1.5e-7, -0, NaN, 2 ** 53, 'a'.repeat(40) + 'b'.repeat(900), '\\x7f\\0\\u2028\\ud800']",
        "({b: undefined, 2: [undefined, , () => 1], a: '[', 1: {}, get c() { return '{'; }, [Symbol()]: 1})",
        "[new Date(0), {toJSON: (key) => key}, new Number(1), new (class { x = 1; })(), Object.create(null), new Proxy([1], {}), 5n]",
    ] {
        assert_eq!(repl.eval(value).ok().text(), repl.eval(&format!("JSON.stringify({value})")).json(), "{value}");
    }
    repl.throws("const a = []; a.push(a); a", "circular");
    repl.throws("({ get a() { throw new Error('in a getter'); } })", "in a getter");
}
