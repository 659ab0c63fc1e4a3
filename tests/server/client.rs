//! The commands that talk to a server.

use std::io::Write;

use serde_json::{Value, json};

use crate::harness::{Server, eventually, gzip, lines, utf16};
use crate::shell::Shell;

const APP: &str = r#"export default { name: "A", streams: ["s"], datasets: { d: "keyValueTable" },
  flows: { F: { flowlets: { f: { from: "stream:s", retries: 0,
    process(event, ctx) { ctx.log.warn(event.text()); ctx.dataset("d").put(event.text(), ctx.args.value.trim()); } } } } },
  procedures: { P: { methods: { echo: (args) => args } } },
  mapreduce: { P: { input: "stream:s", map() {}, before(ctx) { if (ctx.args.fails) throw new Error("as asked"); } } },
};"#;

fn start() -> (Server, Shell) {
    let server = Server::start();
    let shell = Shell::new(server.url());
    shell.write("app.js", APP);
    shell.run("deploy app.js").ok();
    (server, shell)
}

#[test]
fn programs_are_started_scaled_called_and_stopped() {
    let (server, shell) = start();
    assert_eq!(shell.run("apps").ok(), "NAME\nA\n");
    assert_eq!(shell.run("start A --json").json(), json!({"started": ["A.F", "A.P"]}));
    assert_eq!(shell.run("start A --json").json(), json!({"started": []}));
    shell.run("start A.F --arg a=b").fails(1, "running already");
    shell.run("deploy app.js").fails(1, "--restart");
    shell.run("deploy app.js --restart").ok();
    assert_eq!(shell.run("apps rollback A --json").json()["revision"], 3);

    shell.run("scale A.F.f 3").ok();
    shell.run("scale A/P 2").ok();
    assert_eq!(server.get("/apps/A/flows/F").json()["flowlets"][0]["instances"], 3);
    assert_eq!(server.get("/apps/A/procedures/P/instances").json()["instances"], 2);
    shell.run("scale A.F 2").fails(1, "APP.FLOW.FLOWLET");
    shell.run("scale A.F.g 2").fails(3, "g");

    assert_eq!(
        shell.run("call A.P.echo a=1 b:=9007199254740993 c==").ok(),
        "{\"a\":\"1\",\"b\":9007199254740993,\"c\":\"=\"}\n"
    );
    assert_eq!(shell.run(r#"call A.P.echo '{"a": [1]}'"#).json(), json!({"a": [1]}));
    shell.run("call A.P.echo b:=x").fails(1, "b:=x");
    shell.run("call 'A.P.e/../?'").fails(3, "it has echo");

    shell.run("start A.P").fails(1, "--kind");
    shell.run("start A.P --kind mapreduce --wait").ok();
    shell.run("start A.P --kind mapreduce --wait --arg fails=yes").fails(1, "as asked");
    assert!(shell.run("status A").fails(1, "A.P").out.contains("FAILED"));
    shell.run("status A.Q").fails(3, "it has F, P");
    shell.run("apps delete A").fails(1, "is running");
    assert_eq!(shell.run("stop A").ok(), "Stopped A.F\nStopped A.P\n");
    shell.run("apps delete A").ok();
    assert_eq!(shell.run("apps --json").json(), json!([]));
}

#[test]
fn logs_and_dead_letters_show_text_as_text() {
    let (server, shell) = start();
    shell.run("start A.F").ok();
    let log = shell.background("logs A -f --level warn");
    server.post("/streams/s", "<\x1b[2J>").ok();
    log.prints(r"WARN  [A.F app.js:3] <\u{1b}[2J>");
    log.prints("is now a dead letter");
    eventually(|| shell.run("status A.F --json").json()[0]["deadLetters"].take(), 1);
    assert!(shell.run("dead-letters A").ok().contains(r"<\u{1b}[2J>  TypeError"));
    assert_eq!(shell.run("dead-letters A.F.f --json").json()[0]["body"], "<\x1b[2J>");
    assert_eq!(shell.run("logs A.F -n 1 --json").json()[0]["level"], "ERROR");
    shell.run("dead-letters A.F.g").fails(3, "it has f");
    assert_eq!(shell.run("dead-letters A --delete").ok(), "Deleted 1 dead letter\n");
}

#[test]
fn a_file_sends_the_same_events_however_it_was_saved() {
    let (server, shell) = start();
    let files = [
        "één\ntwo".into(),
        "\u{feff}één\r\n\r\ntwo\r\n".into(),
        "één\rtwo\r".into(),
        utf16("één\r\ntwo\r\n"),
        gzip(utf16("één\ntwo\n")),
    ];
    for file in files {
        shell.run("streams truncate s").ok();
        shell.write("file", &file);
        assert_eq!(shell.run("streams send s file").ok(), "Sent 2 events to s\n");
        assert_eq!(shell.line("flowstead streams send s --json", &file).json(), json!({"events": 2}));
        assert_eq!(server.bodies("s"), json!(["één", "two", "één", "two"]), "{file:?}");
    }
    shell.write("file", b"\xe9\n\x1f\x8b\n");
    shell.run("streams send s - --key 'é' --header a=b < file").ok();
    assert_eq!(shell.run("streams view s --last 2").bytes, b"\xe9\n\x1f\x8b\n");
    let last = shell.run("streams view s --last 1 --json").json();
    assert_eq!((&last["key"], &last["headers"]), (&json!("é"), &json!({"a": "b"})));
}

#[test]
fn a_bad_file_sends_nothing_and_a_long_one_sends_all() {
    let (server, shell) = start();
    let text = lines((0..6000).map(|n| format!("{n:01000}")));
    shell.write("long", format!("{text}\n{}", "x".repeat(2000)));
    shell.run("streams send s long --event-bytes-max 1999").fails(1, "long: line 600");
    shell.write("cut", &gzip(&text)[..5000]);
    shell.run("streams send s cut").fails(1, "can't be read");
    shell.run("streams send s nothing").fails(1, "nothing: No such file");
    shell.run("streams send nothing long").fails(3, "nothing");
    assert_eq!(server.bodies("s"), json!([]));
    shell.run("streams send s long").ok();
    assert!(shell.run("streams view s").ok().lines().eq(text.lines().chain([&*"x".repeat(2000)])));
    assert_eq!(shell.line("set -o pipefail; flowstead streams view s | head -c 3", b"").ok(), "000");
}

#[test]
fn a_file_is_sent_in_batches_that_the_server_takes() {
    let server = Server::with(&["--batch-bytes-max", "100", "--event-bytes-max", "50"]);
    let shell = Shell::new("");
    shell.write("file", format!("{}\n{}", lines(0..500).trim(), "x".repeat(51)));
    shell.run(&format!("--url {} --json streams create s", server.url())).json();
    shell
        .run(&format!("--url={} streams send s file", server.url()))
        .fails(1, "after 500 events: the next line is longer");
    assert_eq!(server.bodies("s"), (0..500).map(|n| n.to_string()).collect::<Value>());
}

#[test]
fn streams_are_viewed_in_part_and_followed() {
    let (_server, shell) = start();
    shell.run("streams create t --ttl 3600").ok();
    shell.line("seq 5 | flowstead streams send t", b"").ok();
    for (flags, shown) in
        [("", "1 2 3 4 5 "), ("--first 2", "1 2 "), ("--last 2", "4 5 "), ("--last 9", "1 2 3 4 5 "), ("--last 0", "")]
    {
        assert_eq!(shell.run(&format!("streams view t {flags}")).ok().replace('\n', " "), shown);
    }
    assert_eq!(shell.run("streams").ok(), "NAME  EVENTS   TTL\ns          0\nt          5  3600\n");
    let (tail, mut pipe) = (shell.background("streams view t --last 1 -f"), shell.background("streams send t"));
    assert_eq!(tail.prints("5"), "5\n");
    for line in ["six\n", "seven\n"] {
        pipe.process.stdin.as_mut().unwrap().write_all(line.as_bytes()).unwrap();
        assert_eq!(tail.prints(line.trim()), line);
    }
    shell.run("streams delete t").ok();
    tail.prints("does not exist");
}

#[test]
fn a_folder_is_deployed_without_what_only_its_author_needs() {
    let (server, shell) = start();
    shell.write("b/app.js", utf16("import n from './lib/n.json';\r\nexport default { name: 'B', version: `${n}` };"));
    shell.write("b/lib/n.json", "\u{feff}7\r\n");
    assert_eq!(shell.run("deploy b --json").json(), json!({"app": "B", "started": []}));
    assert_eq!(server.get("/apps/B").json()["version"], "7");
    for private in ["node_modules/x.js", ".secret.json", "app.test.js"] {
        shell.write(&format!("b/{private}"), "");
        shell.write("b/app.js", format!("import './{private}'; export default {{ name: 'B' }};"));
        shell.run("deploy b").fails(1, "not in the archive");
    }
}

#[cfg(feature = "sql")]
#[test]
fn sql_gives_a_table_csv_or_json() {
    let (_server, shell) = start();
    shell.run("datasets create n.1 --type keyValueTable --property valueType=counter").ok();
    assert_eq!(shell.run("datasets").ok(), "NAME  TYPE\nd     keyValueTable\nn.1   keyValueTable\n");
    shell.write("insert.sql", utf16("-- two rows\r\nINSERT INTO n_1 VALUES ('=é', 9007199254740993), ('b', 1);\r\n"));
    assert_eq!(shell.run("sql --file insert.sql").ok(), "Wrote 2 rows\n");
    assert_eq!(
        shell.run("datasets view n.1").ok(),
        "key             value\n=é   9007199254740993\nb                   1\n"
    );
    assert_eq!(shell.run("sql 'SELECT key FROM n_1' --csv").ok(), "key\r\n\"'=é\"\r\nb\r\n");
    assert_eq!(
        shell.run("sql 'SELECT value, NULL AS n FROM n_1' --json").json()[0],
        json!({"value": 9007199254740993u64, "n": null})
    );
    assert_eq!(shell.run("sql 'SELECT * FROM d' --json").json(), json!([]));
    shell.run("sql 'SELECT nothing FROM d'").fails(1, "nothing");
    shell.run("sql 'SELECT 1 / (value - value) FROM n_1'").fails(1, "zero");
    let long = shell.run("sql 'SELECT * FROM range(10001)'");
    assert!(long.out.lines().count() == 10_001 && long.err.contains("10,001 rows, of which"), "{}", long.err);
}

#[test]
fn connectors_are_known_by_their_names_and_found_by_search() {
    let (server, shell) = start();
    let settings = json!({"connector.name": "made up", "connector.class": "perf-source", "topics": ["t"], "columns": [{"name": "n", "dataType": "LONG"}]});
    shell.write("c.json", utf16(&settings.to_string()));
    shell.run("connectors create c.json --start").ok();
    eventually(|| shell.run("connectors --json").json()[0]["rows"].as_u64() > Some(0), true);
    assert_eq!(shell.run("connectors pause 'made up' --json").json()["state"], "PAUSED");
    assert_eq!(shell.run("search made --target connector").ok(), "KIND       NAME\nconnector  made up\n");
    assert_eq!(shell.run("search f --target program").ok(), "KIND  NAME\nflow  A.F\n");
    shell.run("connectors stop other").fails(3, "there are made up");
    shell.run("connectors stop 'made up'").ok();
    shell.run("connectors delete 'made up'").ok();
    shell.line("flowstead connectors create -", br#"{"topics": ["u"], "workerClusterName": "none"}"#).fails(1, "none");
    assert_eq!(server.under("/v0").pluck("/topics", "name"), json!(["t"]));
}

#[test]
fn a_log_in_is_kept_for_its_server_alone() {
    let mut server = Server::with(&["--secure"]);
    server.terminate();
    let mut shell = Shell::new("");
    let [flag, place] = server.store_flags();
    let add = format!("flowstead user add r --role reader --password-stdin {} '{}'", flag.display(), place.display());
    shell.line(&add, "pass: wörd\n".as_bytes()).ok();
    server.revive();
    shell.url = server.url();
    shell.run("ping").ok();
    shell.run("apps").fails(4, "flowstead login");
    shell.line("flowstead login r --password-stdin", b"wrong password").fails(4, "password");
    shell.line("flowstead login r --password-stdin", &utf16("pass: wörd\r\n")).ok();
    assert_eq!(shell.line("stat -c %a .config/flowstead/tokens.json", b"").ok(), "600\n");
    shell.run("apps").ok();
    shell.run("streams create s").fails(4, "writer");
    shell.run(&format!("apps --url {}", server.url().replace("127.0.0.1", "localhost"))).fails(4, "log");

    let tokens: Value = std::fs::read_to_string(shell.path(".config/flowstead/tokens.json")).unwrap().parse().unwrap();
    let with_token = format!("XDG_CONFIG_HOME=/nowhere FLOWSTEAD_TOKEN={} flowstead apps", tokens[server.url()]);
    shell.line(&with_token, b"").ok();
    shell.run("logout").ok();
    shell.line(&with_token, b"").fails(4, "flowstead login");
}

#[test]
fn exit_codes_tell_the_kinds_of_failure_apart() {
    let (mut server, shell) = start();
    server.under("/v3/namespaces").put("/other", "").ok();
    assert_eq!(shell.run("apps --namespace other --json").json(), json!([]));
    shell.run("apps --namespace nothing").fails(3, "nothing");
    shell.run("streams view s --first 1 --last 1").fails(2, "cannot be used with");
    shell.run("apps --url ftp://localhost").fails(1, "must be like");
    shell.line("source <(flowstead completions bash) && complete -p flowstead", b"").ok();
    server.kill();
    shell.run("apps").fails(5, "flowstead serve");
    shell.run("ping").fails(5, "no server answers");
}
