use std::io::{Cursor, Write};

use serde_json::json;
use zip::write::SimpleFileOptions;

use crate::harness::{Server, eventually, gzip, procedure_app, utf16};

const HELLO: &str = include_str!("../../examples/hello-world.js");
const FLOW: &str = "/apps/HelloWorld/flows/WhoFlow";
const GREETING: &str = "/apps/HelloWorld/procedures/Greeting";

pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        zip.start_file(*name, SimpleFileOptions::default().compression_method(zip::CompressionMethod::Deflated))
            .unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

#[test]
fn an_application_is_deployed_listed_and_deleted() {
    let server = Server::start();
    assert_eq!(server.deploy("hello.js", HELLO).ok().text(), "Deploy Complete");
    let app = json!({"type": "App", "id": "HelloWorld", "name": "HelloWorld", "description": "Greets the last name it was sent"});
    assert_eq!(server.get("/apps").json(), json!([app]));
    assert_eq!(server.get("/apps/HelloWorld").json(), app);
    assert_eq!(
        server.get("/apps/HelloWorld/flows").json(),
        json!([{"type": "Flow", "app": "HelloWorld", "id": "WhoFlow", "name": "WhoFlow", "description": "Saves each name"}])
    );
    server.put("/apps/HelloWorld", HELLO).ok();
    server.put("/apps/Other", HELLO).fails(400, "declares the name HelloWorld");
    server.post("/apps", HELLO).fails(400, "X-Archive-Name");

    server.launch(HELLO);
    server.post("/streams/who", "Ada").ok();
    eventually(|| server.post(&format!("{GREETING}/methods/greet"), "").json(), "Hello Ada!");
    server.deploy("hello.js", HELLO).fails(409, "flow HelloWorld.WhoFlow, procedure HelloWorld.Greeting");
    server.delete("/apps/HelloWorld").fails(409, "flow HelloWorld.WhoFlow");
    server.delete("/apps").fails(409, "is running");
    server.delete("/streams/who").fails(409, "flow HelloWorld.WhoFlow");
    for program in [FLOW, GREETING] {
        server.post(&format!("{program}/stop"), "").ok();
    }
    server.delete("/apps/HelloWorld").ok();
    server.get("/apps/HelloWorld").fails(404, "application HelloWorld does not exist");
    server.delete("/apps/HelloWorld").fails(404, "does not exist");
    assert_eq!(server.metric("user/apps/HelloWorld/names.bytes"), 0);

    // The stream and the dataset stay; the flow's position does not.
    server.deploy("hello.js", HELLO).ok();
    server.post(&format!("{GREETING}/start"), "").ok();
    assert_eq!(server.get(&format!("{GREETING}/methods/greet")).json(), "Hello Ada!");
    server.post(&format!("{FLOW}/start"), "").ok();
    eventually(|| server.metric("user/apps/HelloWorld/names.bytes"), 3);
}

#[test]
fn programs_start_and_stop_once() {
    let server = Server::start();
    server.deploy("hello.js", HELLO).ok();
    for program in [FLOW, GREETING] {
        assert_eq!(server.get(&format!("{program}/status")).json(), json!({"status": "STOPPED"}));
        server.post(&format!("{program}/stop"), "").fails(409, "is not running");
        server.post(&format!("{program}/start"), "{").fails(400, "JSON object");
        server.post(&format!("{program}/start"), "").ok();
        assert_eq!(server.status(program), "RUNNING");
        server.post(&format!("{program}/start"), "").fails(409, "already running");
        server.post(&format!("{program}/stop"), "").ok();
        assert_eq!(server.status(program), "STOPPED");
    }
    for program in ["/apps/Nope/flows/WhoFlow", "/apps/HelloWorld/flows/Nope", "/apps/HelloWorld/procedures/WhoFlow"] {
        for (method, route) in
            [("POST", "start"), ("POST", "stop"), ("GET", "status"), ("GET", "runtimeargs"), ("PUT", "runtimeargs")]
        {
            server
                .request(method, &format!("{program}/{route}"), &[], if method == "PUT" { "{}" } else { "" })
                .fails(404, "does not exist");
        }
    }
    server.delete("/streams/who").ok();
    server.post(&format!("{FLOW}/start"), "").fails(422, "stream who does not exist");
}

#[test]
fn procedure_calls_answer_with_the_documented_statuses() {
    let server = Server::start();
    server.deploy("app.js", procedure_app("if (args.fail) ctx.fail(418, 'no tea'); return args;")).ok();
    assert_eq!(server.call("run", json!({})).fails(503, "is not running").header("retry-after"), Some("1"));
    server.call("nope", json!({})).fails(404, "has no method \"nope\"; it has run");
    server.post("/apps/A/procedures/P/start", "").ok();

    let arguments = json!({"word": "é", "nested": {"n": [1, 2.5, null]}});
    assert_eq!(server.call("run", arguments.clone()).json(), arguments);
    assert_eq!(server.get("/apps/A/procedures/P/methods/run?a=1&b=x+%C3%A9").json(), json!({"a": "1", "b": "x é"}));
    assert_eq!(server.post("/apps/A/procedures/P/methods/run", "").json(), json!({}));
    server.call("run", json!({"fail": true})).fails(418, "no tea");
    server.call("toString", json!({})).fails(404, "has no method");
    server.call("run", json!([1])).fails(400, "JSON object");
    server.post("/apps/A/procedures/P/methods/run", "{\"a\":").fails(400, "line 1");
    server.post("/apps/A/procedures/Q/methods/run", "").fails(404, "procedure A.Q does not exist");
    server.post("/apps/B/procedures/P/methods/run", "").fails(404, "application B does not exist");
}

#[test]
fn start_arguments_overlay_saved_ones_for_one_run_and_survive_a_crash() {
    let mut server = Server::start();
    let program = "/apps/A/procedures/P";
    server.deploy("app.js", procedure_app("return ctx.args;")).ok();
    assert_eq!(server.get(&format!("{program}/runtimeargs")).json(), json!({}));
    server.put(&format!("{program}/runtimeargs"), r#"{"foo": "bar", "n": 1.50}"#).ok();
    server.put(&format!("{program}/runtimeargs"), r#"{"foo": {}}"#).fails(400, "\"foo\" must be a string");
    let saved = json!({"foo": "bar", "n": "1.50"});

    server.post(&format!("{program}/start"), r#"{"foo": "once", "this": "that"}"#).ok();
    server.crash();
    assert_eq!(server.call("run", json!({})).json(), json!({"foo": "once", "n": "1.50", "this": "that"}));
    assert_eq!(server.get(&format!("{program}/runtimeargs")).json(), saved);
    server.post(&format!("{program}/stop"), "").ok();
    server.crash();
    assert_eq!(server.status(program), "STOPPED");
    server.post(&format!("{program}/start"), "").ok();
    assert_eq!(server.call("run", json!({})).json(), saved);
}

#[test]
fn instances_are_checked_saved_and_applied_live() {
    let mut server = Server::running(&procedure_app("return ctx.instance;"));
    server.deploy("hello.js", HELLO).ok();
    for path in [format!("{FLOW}/flowlets/saver/instances"), "/apps/A/procedures/P/instances".to_owned()] {
        assert_eq!(server.get(&path).json(), json!({"instances": 1}));
        server.put(&path, r#"{"instances": 3}"#).ok();
        for count in ["0", "-1", "129", "1.5", "\"2\""] {
            server.put(&path, format!(r#"{{"instances": {count}}}"#)).fails(400, "from 1 to 128");
        }
        server.put(&path, "{}").fails(400, "missing field `instances`");
        assert_eq!(server.get(&path).json(), json!({"instances": 3}));
    }
    server
        .put(&format!("{FLOW}/flowlets/nope/instances"), r#"{"instances": 2}"#)
        .fails(404, "flowlet HelloWorld.WhoFlow.nope");
    eventually(|| server.call("run", json!({})).json(), 2);
    server.put("/apps/A/procedures/P/instances", r#"{"instances": 1}"#).ok();
    (0..20).for_each(|_| assert_eq!(server.call("run", json!({})).json(), 0));
    server.crash();
    assert_eq!(server.get(&format!("{FLOW}/flowlets/saver/instances")).json(), json!({"instances": 3}));
}

#[test]
fn an_archive_may_be_a_zip_of_modules_saved_any_way() {
    let server = Server::start();
    let app = format!("import {{ word }} from './lib/word.js';\r\n{}", procedure_app("return word;"));
    let word = "import data from '../data.json' with { type: 'json' };\nexport const word = data.word + 'é';";
    let (app, data) = (app.as_bytes(), br#"{"word": "caf"}"#.as_slice());
    let archives = [
        zip(&[("app.js", app), ("lib/word.js", word.as_bytes()), ("data.json", data), ("META-INF/MANIFEST.MF", b"")]),
        zip(&[
            ("shop/app.js", app),
            ("shop/lib/word.js", word.as_bytes()),
            ("shop/data.json", data),
            ("__MACOSX/shop/._app.js", b"\xff"),
        ]),
        zip(&[("app.js", &[b"\xef\xbb\xbf", app].concat()), ("lib\\word.js", &utf16(word)), ("data.json", data)]),
        utf16(&procedure_app("return 'café';")),
    ];
    for archive in archives {
        server.deploy("shop.jar", archive).ok();
        server.post("/apps/A/procedures/P/start", "").ok();
        assert_eq!(server.call("run", json!({})).json(), "café");
        server.post("/apps/A/procedures/P/stop", "").ok();
    }
}

#[test]
fn a_bad_archive_is_refused_with_its_cause() {
    let server = Server::with(&["--archive-bytes-max", "10000", "--call-timeout-ms", "1000"]);
    let good = zip(&[("app.js", HELLO.as_bytes())]);
    let refused: [(&str, Vec<u8>, &str); 14] = [
        (
            "a.jar",
            zip(&[("META-INF/MANIFEST.MF", b""), ("com/A.class", b"\xca\xfe")]),
            "JVM jar, and Flowstead runs no Java; send one JavaScript",
        ),
        ("a.zip", zip(&[("main.js", b"")]), "no app.js"),
        ("a.zip", good[..good.len() - 30].to_vec(), "can't be read"),
        ("a.zip", b"\x00\xff\x01".to_vec(), "not a zip file"),
        ("a.tgz", gzip(HELLO), "gzip"),
        ("a.js", Vec::new(), "is empty"),
        ("a.js", b"// ok\n// caf\xe9".to_vec(), "a.js: line 2 is not valid UTF-8"),
        ("shop.js", b"export default {\n  name: 'A',,\n};".to_vec(), "shop.js:2"),
        ("a.zip", zip(&[("app.js", b"import './b.js';"), ("b.js", b"\n\nthrow new Error('boom');")]), "b.js:3"),
        ("a.zip", zip(&[("app.js", b"import '../outside.js';")]), "not in the archive"),
        ("a.js", b"import fs from 'node:fs';".to_vec(), "only files of the archive"),
        ("a.js", b"export const name = 'A';".to_vec(), "default export: expected an object, found undefined"),
        ("a.js", b"for (;;) {}".to_vec(), "time limit"),
        ("a.js", b"await new Promise(() => {});".to_vec(), "nothing will settle"),
    ];
    for (name, archive, cause) in refused {
        server.deploy(name, archive).fails(400, cause);
    }
    server.deploy("a.js", [b' '; 10_001]).fails(413, "archive_bytes_max");
    server.deploy("a.zip", zip(&[("app.js", &[b' '; 10_001])])).fails(413, "unpacks to more than 10000 bytes");
    assert_eq!(server.get("/apps").json(), json!([]));
}

#[test]
fn a_mistake_in_the_definition_names_its_member_and_deploys_nothing() {
    let server = Server::start();
    let flowlets = [
        ("a: { from: 'b', process() {} }", "flows.F.flowlets.a: `from` names the unknown flowlet b"),
        ("a: { from: 'stream:t', process() {} }", "flows.F.flowlets.a: `from` names the unknown stream t"),
        ("a: { from: 'stream:s', proces() {} }", "flows.F.flowlets.a: unknown member \"proces\""),
        ("a: { from: 'stream:s' }", "has `from` but no `process`"),
        ("a: { onTick() {} }", "has `onTick` but no `tick`"),
        ("a: {}", "needs `from` or `tick`"),
        ("a: { from: 'stream:s', process: 1 }", "flows.F.flowlets.a.process: expected a function"),
        ("a: { from: ['stream:s', 'stream:s'], process() {} }", "twice"),
        ("a: { from: 'stream:s', partition: 'hashed', process() {} }", "a.partition: unknown value `hashed`"),
        ("a: { from: 'stream:s', instances: 0, process() {} }", "instances must be from 1 to 128, not 0"),
        ("a: { tick: { everyMs: 0.5 }, onTick() {} }", "a.tick.everyMs: expected a whole number"),
        ("'a b': { from: 'stream:s', process() {} }", "not a valid flowlet name"),
        (
            "a: { from: 'b', process() {} }, b: { from: ['stream:s', 'c.x'], process() {} }, c: { from: 'b', process() {} }",
            "cycle: b, c",
        ),
    ];
    let flowlets =
        flowlets.map(|(flowlets, cause)| (format!("flows: {{ F: {{ flowlets: {{ {flowlets} }} }} }}"), cause));
    let others = [
        ("flow: {}", "unknown member \"flow\""),
        ("name: 'a/b'", "name: \"a/b\" is not a valid application name"),
        ("datasets: { d: 'tabel' }", "datasets.d: unknown value `tabel`"),
        ("datasets: { d: { type: 'table', properties: { valueType: 'int' } } }", "datasets.d: valueType: \"int\""),
        (
            "datasets: { d: { type: 'objectStore', properties: { schema: { n: 'integer' } } } }",
            "schema: field n: unknown type",
        ),
        ("procedures: { P: { method: {} } }", "procedures.P: unknown member \"method\""),
    ];
    for (members, cause) in flowlets.into_iter().chain(others.map(|(members, cause)| (members.to_owned(), cause))) {
        server.deploy("a.js", format!("export default {{ name: 'A', streams: ['s'], {members} }};")).fails(400, cause);
    }
    assert_eq!([server.get("/apps").json(), server.get("/streams").json()], [json!([]), json!([])]);

    server.deploy("a.js", "export default { name: 'A', datasets: { d: 'table' } };").ok();
    server
        .deploy("b.js", "export default { name: 'B', streams: ['s'], datasets: { d: 'objectStore' } };")
        .fails(409, "datasets.d: it exists with the type table");
    assert_eq!(server.get("/streams").json(), json!([]));
}
