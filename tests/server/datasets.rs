use crate::harness::JsRepl;

#[test]
fn a_key_value_table_reads_its_own_and_committed_writes() {
    let mut repl = JsRepl::start(&[]);
    repl.gives("[kv.get('a'), kv.getBytes('a'), kv.getCounter('a')]", "[null,null,0]");
    repl.gives("kv.put('a', 'é'); kv.put('', 'empty'); kv.put(7, new Uint8Array([255])); kv.get('a')", r#""é""#);
    repl.0.crash();
    repl.gives("[kv.get('a'), kv.get(''), [...kv.getBytes('7')]]", r#"["é","empty",[255]]"#);
    repl.throws("kv.get(7)", "dataset kv, key \"7\": the value is not UTF-8 text");
    repl.gives(
        "[kv.compareAndSwap('a', 'x', 'y'), kv.compareAndSwap('a', 'é', 'y'), kv.get('a')]",
        r#"[false,true,"y"]"#,
    );
    repl.gives(
        "[kv.compareAndSwap('b', null, 'z'), kv.compareAndSwap('b', 'z', null), kv.get('b')]",
        "[true,true,null]",
    );
    repl.gives("kv.delete('a'); kv.get('a')", "null");
    repl.gives("kv.get('a')", "null");
}

#[test]
fn counters_are_exact_to_64_bits() {
    let repl = JsRepl::start(&[]);
    repl.gives("[kv.increment('n', 40), kv.increment('n'), kv.incrementAndGet('n', 1)]", "[null,null,42]");
    repl.gives("[...kv.getBytes('n')]", "[0,0,0,0,0,0,0,42]");
    repl.gives("kv.increment('big', 2 ** 53 - 1); typeof kv.getCounter('big')", r#""number""#);
    repl.gives(
        "kv.increment('big', 2); [typeof kv.getCounter('big'), kv.getCounter('big')]",
        r#"["bigint",9007199254740993]"#,
    );
    repl.gives("kv.incrementAndGet('min', -(2n ** 63n))", "-9223372036854775808");
    repl.throws(
        "kv.increment('n'); kv.increment('min', -1)",
        "key \"min\": adding -1 to -9223372036854775808 overflows",
    );
    for amount in ["2 ** 53", "2n ** 63n", "1.5", "NaN", "'1'", "undefined"] {
        repl.throws(&format!("kv.increment('n', {amount})"), "the amount must be an integer");
    }
    repl.gives("kv.getCounter('n')", "42");
    repl.gives(
        "counters.put('c', 5); [counters.get('c'), counters.compareAndSwap('c', 5, 6), counters.scan()]",
        r#"["5",true,[{"key":"c","value":6}]]"#,
    );
    repl.throws("counters.put('c', 'five')", "a counter must be an integer");
}

#[test]
fn scans_merge_stored_and_pending_writes_in_key_order() {
    let repl = JsRepl::start(&[]);
    repl.gives("for (const key of ['a', 'b1', 'b3', 'b5', 'c']) kv.put(key, 'old')", "null");
    let keys = |options| format!("kv.scan({options}).map((e) => e.key).join()");
    repl.gives(&keys("{ start: 'b1', stop: 'b5' }"), r#""b1,b3""#);
    repl.gives(&keys("{ start: 'c', stop: 'a' }"), r#""""#);
    repl.gives(&keys("{ limit: 0 }"), r#""""#);
    repl.gives(
        &format!("kv.put('b2', ''); kv.delete('b3'); kv.put('b9', ''); {}", keys("{ prefix: 'b' }")),
        r#""b1,b2,b5,b9""#,
    );
    repl.gives(
        "kv.put('a', 'new'); kv.scan({ limit: 2 })",
        r#"[{"key":"a","value":"new"},{"key":"b1","value":"old"}]"#,
    );
    repl.gives(
        "kv.put(new Uint8Array([255, 0]), ''); [...kv.scan({ start: 'd', keyType: 'bytes' })[0].key]",
        "[255,0]",
    );
    repl.throws("kv.scan()", "is not UTF-8 text; scan with keyType");
    repl.throws("kv.scan({ end: 'x' })", "unknown option \"end\"");
}

#[test]
fn a_table_has_rows_of_columns() {
    let repl = JsRepl::start(&[]);
    repl.gives("table.put('r', { x: 'y', z: '1' }); table.put('r', '__proto__', 'p'); table.put('r\\0', 'x', 'other'); table.put('s', 'x', 's')", "null");
    repl.gives(
        "[table.getRow('r'), table.getRow('none'), table.get('r', 'x')]",
        r#"[{"__proto__":"p","x":"y","z":"1"},{},"y"]"#,
    );
    repl.gives("table.getRow('r', { start: 'x', limit: 1 })", r#"{"x":"y"}"#);
    repl.gives(
        "table.scan({ limit: 2 }).map(({ row, columns }) => [row, Object.keys(columns).length])",
        r#"[["r",3],["r\u0000",1]]"#,
    );
    repl.gives("table.increment('n', 'a', 2); [table.incrementAndGet('n', 'a', 3), table.getRow('n', { valueType: 'counter' })]", r#"[5,{"a":5}]"#);
    repl.gives("table.delete('r', 'x'); table.compareAndSwap('r', 'x', null, 'again')", "true");
    repl.gives(
        "table.put('r', 'new', ''); table.delete('r'); table.scan({ prefix: 'r' })",
        r#"[{"row":"r\u0000","columns":{"x":"other"}}]"#,
    );
    repl.throws("table.delete('s', undefined)", "the column must be");
    repl.throws("table.put('s', { a: 'fine', b: 2 })", "the value must be a string or a Uint8Array, not a number");
    repl.gives("table.getRow('s')", r#"{"x":"s"}"#);
}

#[test]
fn an_object_store_keeps_json_and_checks_its_schema() {
    let repl = JsRepl::start(&[]);
    repl.gives("objects.put('a', { n: 2n ** 62n, f: 0.1234567890123456, list: [null, 'é'] }); objects.put('b', 'text \"quoted\"')", "null");
    repl.gives("[typeof objects.get('a').n, objects.get('none')]", r#"["bigint",null]"#);
    repl.gives(
        "objects.scan()",
        r#"[{"key":"a","value":{"n":4611686018427387904,"f":0.1234567890123456,"list":[null,"é"]}},{"key":"b","value":"text \"quoted\""}]"#,
    );
    repl.gives("objects.delete('a'); objects.get('a')", "null");
    repl.throws("objects.put('a', undefined)", "must be a JSON value");
    repl.gives("orders.put('o', { user: 'u', amount: 1, extra: true }); orders.get('o').extra", "true");
    repl.throws("orders.put('o', { user: 'u', amount: '1' })", "key \"o\": field amount: expected a long, found \"1\"");
}

#[test]
fn a_failed_call_writes_nothing() {
    let repl = JsRepl::start(&[]);
    let writes = "kv.put('k', 'v'); ctx.send('out', 'event'); ctx.metrics.count('calls');";
    repl.throws(&format!("{writes} throw new Error('late')"), "Error: late");
    repl.eval(&format!("{writes} ctx.fail(409, 'taken')")).fails(409, "taken");
    repl.eval(&format!("{writes} try {{ ctx.fail(409, 'taken') }} catch {{}}")).fails(409, "taken");
    repl.gives("kv.get('k')", "null");
    assert_eq!((repl.0.bodies("out"), repl.0.metric("user/apps/A/calls")), (serde_json::json!([]), 0));
}

#[test]
fn misuse_is_named() {
    let repl = JsRepl::start(&["--event-bytes-max", "1000", "--call-bytes-max", "100000"]);
    repl.throws("ctx.dataset('nope')", "dataset nope does not exist");
    repl.throws("kv.get(undefined)", "the key must be a string or a Uint8Array, not undefined");
    repl.throws("kv.get('\\ud800')", "unpaired surrogate");
    repl.gives("kv.put('\\0'.repeat(16384), ''); table.put('\\0'.repeat(16384), 'c'.repeat(16384), '')", "null");
    repl.throws("kv.get('k'.repeat(16385))", "has 16385 bytes; the limit is 16384");
    repl.throws("kv.put('k', 'v'.repeat(1001))", "event_bytes_max");
    repl.throws("'v'.repeat(1001)", "the reply has 1003 bytes");
    repl.throws("for (let i = 0; i < 1000; i++) try { kv.put(i, 'v'.repeat(1000)) } catch {}", "call_bytes_max");
    repl.throws("ctx.emit(1)", "only a flowlet can emit");
    repl.throws("ctx.send('nope', '')", "stream nope does not exist");
    repl.throws("ctx.send('out', '', { headers: { a: 'x\\r\\nSet-Cookie: y' } })", "control character");
    repl.throws("ctx.metrics.count('a b')", "not a valid metric name");
    repl.throws("ctx.fail(200)", "from 400 to 599");
}
