//! Dates, numbers and memory in JavaScript.

use std::process::Command;

use serde_json::json;

use crate::harness::{BINARY, JsRepl, Server, eventually, procedure_app};

/// Asserts what both ways of parsing make of each text.
#[track_caller]
fn assert_dates(repl: &JsRepl, dates: &[(&str, Option<&str>)]) {
    for (text, expected) in dates {
        let code = format!("[new Date({0}), new Date(Date.parse({0}))]", json!(text));
        assert_eq!(repl.eval(&code).json(), json!([expected, expected]), "{text}");
    }
}

#[test]
fn a_date_is_read_as_node_reads_it() {
    let mut command = Command::new(BINARY);
    command.arg("serve").env("TZ", "CET-1CEST,M3.5.0,M10.5.0/3");
    let repl = JsRepl(Server::spawn(command));
    repl.0.launch(&procedure_app("return await eval(args.code);"));
    let five = Some("2024-06-01T17:00:00.000Z");
    // The values are those of Node.js 20 in Europe/Berlin.
    assert_dates(
        &repl,
        &[
            ("2024-06-01 12:00:00-05:00", five),
            ("2024-06-01 12:00:00-05", five),
            ("2024-06-01 12:00-0500", five),
            ("2024-06-01 22:30:00 +05:30", five),
            ("2024-06-01t17:00:00z", five),
            ("2024-06-01 19:00", five),
            ("2024/06/01 12:00:00 CDT", five),
            ("6/1/24, 7:00:00\u{202f}PM", five),
            ("Sat, 01 Jun 2024 12:00:00 -0500", five),
            ("Sat Jun 01 2024 12:00:00 GMT-0500 (Central Daylight Time)", five),
            ("Sat Jun  1 17:00:00 UTC 2024", five),
            ("01-Jun-2024 09:00 GMT-8", five),
            ("2024-06-01 12:00:00.123456-05", Some("2024-06-01T17:00:00.123Z")),
            ("2024-06-01", Some("2024-06-01T00:00:00.000Z")),
            ("2024-6-1", Some("2024-05-31T22:00:00.000Z")),
            ("-000001-03-01T24:00Z", Some("-000001-03-02T00:00:00.000Z")),
            ("2024-03-31T01:30", Some("2024-03-31T00:30:00.000Z")),
            ("2024-03-31T02:30", Some("2024-03-31T01:30:00.000Z")),
            ("2024-10-27T02:30", Some("2024-10-27T00:30:00.000Z")),
            ("2024-13-01", None),
            ("13/06/2024", None),
            ("2024-06-01 12:60", None),
            ("2024-06-01 12:00 IST", None),
            ("1717261200", None),
            ("+275760-09-13T00:00:00.001Z", None),
            ("", None),
        ],
    );
    // Node.js refuses these, and takes the last for 2001.
    let further =
        ["2024-06-01 19:00 CEST", "2024-06-01T12:00:00,0\u{2212}05", "2024-06-01-17:00", "6/1/2024 7:00:00pm"];
    assert_dates(&repl, &further.map(|text| (text, five)));
    let first_day = Some("0001-01-01T00:00:00.000Z");
    assert_dates(&repl, &[("0001-01-01 00:00:00Z", first_day), ("Mon, 01 Jan 0001 00:00:00 GMT", first_day)]);
    assert_eq!(
        repl.eval("[new Date(2024, 2, 31, 1, 30), new Date(2024, 9, 27, 1, 30), new Date(99, 0), new Date(NaN, 0)]")
            .json(),
        json!(["2024-03-31T00:30:00.000Z", "2024-10-26T23:30:00.000Z", "1998-12-31T23:00:00.000Z", null])
    );
}

#[test]
fn date_is_otherwise_the_class_of_the_language() {
    let repl = JsRepl::start(&[]);
    repl.gives(
        "[Date.name, Date.length, Date.parse.length, typeof Date(), Date.UTC(1970)]",
        r#"["Date",7,1,"string",0]"#,
    );
    repl.gives(
        "class Day extends Date {}; const day = new Day('1970-01-01 00:00-01');
         [day instanceof Day, day instanceof Date, +day, new Date().constructor === Date]",
        "[true,true,3600000,true]",
    );
    repl.gives(
        "[['1970-01-01 00:00-01'], { valueOf: () => 7 }, new Date(8), 9, null, undefined].map((from) => +new Date(from))",
        "[3600000,7,8,9,0,null]",
    );
    repl.gives("new Date(2024, 5, 3).getDate()", "3");
    repl.throws("new Date({ valueOf() { throw new Error('mine'); } })", "mine");
}

#[test]
fn a_number_and_a_bigint_each_come_back_from_a_dataset_as_they_were() {
    let repl = JsRepl::start(&[]);
    // A Date takes the value off the fast path.
    for other in ["0", "new Date(0)"] {
        repl.eval(&format!("objects.put('k', [2 ** 53, -1e16, 9e20, 1e21, 10n ** 16n, {other}])")).ok();
        repl.gives(
            "objects.get('k').slice(0, 5).map((n) => `${typeof n} ${n}`).join()",
            r#""number 9007199254740992,number -10000000000000000,number 900000000000000000000,number 1e+21,bigint 10000000000000000""#,
        );
    }
    repl.gives("orders.put('k', { user: 'u', amount: 1e16 }); orders.get('k').amount + 4", "10000000000000004");
    repl.throws("orders.put('k', { user: 'u', amount: 1e19 })", "expected a long");
    #[cfg(feature = "sql")]
    assert_eq!(repl.0.sql("SELECT amount FROM orders"), json!([[10_000_000_000_000_000_i64]]));
    #[cfg(feature = "sql")]
    assert_eq!(
        repl.0.sql("SELECT CAST(get_json_object(value, '$[1]') AS BIGINT) FROM objects"),
        json!([[-10_000_000_000_000_000_i64]])
    );
    // What leaves for other programs is as JSON.stringify writes it.
    repl.eval("ctx.send('out', [1e16])").ok();
    assert_eq!(repl.0.bodies("out"), json!(["[10000000000000000]"]));
}

#[test]
fn values_keep_their_types_through_queues_windows_and_timers() {
    let server = Server::running(
        r#"const show = (values) => values.map((n) => `${typeof n} ${n}`).join();
export default { name: "A", streams: ["in", "out"], flows: { F: { flowlets: {
  feed: { from: "stream:in", process: (event, ctx) => ctx.emit({ time: event.json()[0], amount: Number(event.json()[1]) }) },
  sum: { from: "feed", window: {
    sizeMs: 100, time: (input) => input.time, initial: () => 0, add: (sum, input) => sum + input.amount,
    close: (key, sum, span, ctx) => ctx.emit([sum]),
  } },
  codes: { from: "feed", window: {
    sizeMs: 100, time: (input) => input.time, initial: () => ({ values: [0n, 2n ** 70n, 1e16, Infinity, -Infinity, NaN, "1E0"] }),
    add({ values }) { values[0] += 1n; },
    close: (key, { values }, span, ctx) => ctx.send("out", show(values)),
  } },
  report: { from: "sum",
    process(values, ctx) { ctx.send("out", show(values)); ctx.setTimer("k", 5n); },
    onTimer: (key, time, ctx) => ctx.send("out", show([time])),
  },
} } } };"#,
    );
    for event in ["[1, 1e16]", "[2, 4]", "[100, 0]"] {
        server.post("/streams/in", event).ok();
        eventually(|| server.metric("reactor/apps/A/process.events.pending"), 0);
    }
    let sorted = || {
        let mut bodies: Vec<String> = serde_json::from_value(server.bodies("out")).unwrap();
        bodies.sort();
        bodies
    };
    let codes = "bigint 2,bigint 1180591620717411303424,number 10000000000000000,number Infinity,number -Infinity,number NaN,string 1E0";
    eventually(sorted, [codes, "number 10000000000000004", "number 5"]);
}

#[test]
fn a_number_stays_one_through_the_shuffle_of_a_job() {
    let server = Server::running(
        r#"export default { name: "A", streams: ["in", "out"], mapreduce: { M: {
  input: "stream:in",
  map(offset, event, ctx) { ctx.emit(1e16, 1e16); },
  reduce(key, values, ctx) { ctx.send("out", [key, ...values].map((n) => typeof n).join()); },
} } };"#,
    );
    server.post("/streams/in", "x").ok();
    server.run_to_end("/apps/A/mapreduce/M", "");
    assert_eq!(server.bodies("out"), json!(["number,number"]));
}

#[test]
fn garbage_is_collected_before_memory_is_refused() {
    let repl = JsRepl::start(&["--js-memory-bytes-max", "16000000"]);
    repl.eval("globalThis.live = new ArrayBuffer(12e6); 0").ok();
    for garbage in [
        "const a = { bytes: new ArrayBuffer(1e6) }; a.self = a",
        "for (let i = 0; i < 10000; i++) { const a = {}; a.self = a; }",
        // No object is made between the last garbage and the allocation that does not fit beside it.
        "let a = { text: 'x'.repeat(2.5e6) }; a.self = a; a = null; 'y'.repeat(2.5e6)",
        "for (let i = 0; i < 30; i++) { const a = { bytes: new ArrayBuffer(1e6) }; a.self = a; }",
    ] {
        (0..12).for_each(|_| repl.gives(&format!("{{ {garbage} }}; live.byteLength"), "12000000"));
    }
    // The call that passes the limit is the one that fails, even if it makes nothing after that.
    repl.throws("globalThis.more = 'x'.repeat(5e6); 0", "memory limit");
}
