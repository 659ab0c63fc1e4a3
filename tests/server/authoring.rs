//! `flowstead new`, `test` and `dev`.

use serde_json::{Value, json};

use crate::harness::{eventually, utf16, wait_for};
use crate::shell::Shell;

/// Each test's error, or `null`.
#[track_caller]
fn errors(app: &str, tests: &str, flags: &str) -> Value {
    let shell = Shell::new("");
    shell.write("app.js", app);
    shell.write("deep/a.test.js", format!("export default {{ {tests} }};"));
    let ran = shell.run(&format!("test --json {flags}"));
    let report: Value = ran.out.parse().unwrap_or_else(|_| panic!("{}", ran.err));
    assert_eq!(ran.code, i32::from(report["failed"] != 0));
    let tests = report["tests"].as_array().unwrap().iter();
    tests.map(|test| (test["name"].as_str().unwrap(), test["error"].clone())).collect()
}

#[test]
fn new_makes_an_application_whose_tests_pass_and_overwrites_nothing() {
    let shell = Shell::new("");
    assert!(shell.run("new 'my shop'").ok().contains("flowstead test 'my shop'"));
    let source = std::fs::read_to_string(shell.path("my shop/app.js")).unwrap();
    assert!(source.contains(r#"name: "MyShop""#) && source.contains(r#"import("./flowstead")"#));
    shell.write("my shop/app.js", utf16(&source.replace('\n', "\r\n")));
    assert!(shell.run("test 'my shop'").ok().ends_with("3 passed, 0 failed\n"));
    assert_eq!(shell.run("test 'my shop' --filter reminds --json").json()["passed"], 1);
    shell.run("test 'my shop' --filter nothing").fails(1, "has no test with");
    shell.run("new 'my shop'").fails(1, "app.js exists already");
    shell.run("test").fails(1, "has no app.js");
    assert_eq!(std::fs::read_dir(shell.path("")).unwrap().count(), 1, "no data directory is left");
}

const CLOCKWORK: &str = r#"const note = (ctx, what) => ctx.send("out", `${what} ${new Date().toISOString().slice(11, 19)}`);
export default { name: "A", streams: ["in", "out"],
  flows: {
    Chain: { flowlets: { f: { from: "stream:in", instances: 2,
      process: (_, ctx) => ctx.setTimer("k", Date.now() + 25 * 60_000),
      onTimer(_, __, ctx) { note(ctx, "timer"); ctx.setTimer("k", Date.now() + 25 * 60_000); } } } },
    Count: { flowlets: {
      pass: { from: "stream:in", instances: 3, process: (event, ctx) => ctx.emit(event.timestamp) },
      w: { from: "pass", instances: 2, window: { sizeMs: 60_000, idleMs: 5000, time: (time) => time, initial: () => 0,
        add: (n) => n + 1, close: (_, n, __, ctx) => note(ctx, `window of ${n}`) } } } },
  },
  services: { S: { runnables: { r: { tick: { everyMs: 40 * 60_000 }, onTick: (ctx) => note(ctx, "tick") } } } },
  workflows: { W: { steps: [{ name: "s", run: (ctx) => note(ctx, ctx.args.who ?? "schedule") }], schedules: { half: { cron: "30 * * * *" } } } },
};"#;

#[test]
fn all_that_waits_for_a_time_follows_the_clock_of_a_test() {
    let tests = r#"steps(t) {
        t.send("in", "a");
        t.send("in", "b");
        t.advance(60 * 60_000);
        t.start("W", { who: "by hand" });
        t.equal(t.events("out").map((event) => event.body), ["tick 00:00:00", "window of 2 00:01:00", "timer 00:25:00",
          "schedule 00:30:00", "tick 00:40:00", "timer 00:50:00", "by hand 01:00:00"]);
      },
      jumps(t) {
        t.equal(Date.now(), Date.UTC(2020, 0, 1));
        t.request("PUT", "/v2/streams/in/config", { ttl: 60 });
        t.send("in", "a");
        t.setTime("2031-05-06T07:08:09Z");
        t.equal(t.events("in"), []);
        t.equal(t.events("out").slice(1).map((event) => event.body).sort(),
          ["schedule 07:08:09", "tick 07:08:09", "timer 07:08:09", "window of 1 07:08:09"]);
        t.throws(() => t.advance(-1), "only goes forward");
      }"#;
    assert_eq!(errors(CLOCKWORK, tests, ""), json!({"steps": null, "jumps": null}));
}

#[test]
fn a_test_fails_with_its_cause_and_its_line() {
    let tests = r#"differs: (t) => t.equal({ b: [1, 2], a: 1 }, { a: 1, b: [1, 3] }),
      unseen: (t) => t.send("orders", "no JSON"),
      async rejects(t) { await null; t.call("Lookup.nothing"); },
      silent: (t) => t.throws(() => 1, "any"),
      same: (t) => t.equal({ b: new Set([2n ** 60n]), a: NaN }, { a: NaN, b: new Set([2n ** 60n]) }),"#;
    let app = include_str!("../../examples/starter/app.js");
    let found = errors(app, tests, "");
    for (name, cause) in [
        ("differs", "differ at .b[1]"),
        ("differs", "deep/a.test.js:1"),
        ("unseen", "an input failed in Totals.sum"),
        ("rejects", "no method"),
        ("silent", "got none"),
    ] {
        assert!(found[name].as_str().is_some_and(|error| error.contains(cause)), "{found}");
    }
    assert_eq!(found["same"], Value::Null);
    let endless = errors(app, "endless() { for (;;) {} }", "--timeout-ms 3000");
    assert!(endless["endless"].as_str().unwrap().contains("--timeout-ms"));
}

#[test]
fn a_test_fails_with_the_programs_unless_it_expects_that() {
    let app = r#"export default { name: "A", streams: ["s"],
      flows: { F: { flowlets: { f: { from: "stream:s", onFailure: "stop", retries: 0, process() { throw new Error("no"); } } } } },
      services: { S: { runnables: { r: { tick: { everyMs: 1000 }, onTick() { if (new Date().getUTCSeconds()) throw new Error("late"); } } } } },
      workflows: { W: { steps: [{ name: "s", run() { throw new Error("never"); } }] } } };"#;
    let tests = r#"flow: (t) => t.send("s", "x"), tick: (t) => t.advance(1000), *lazy() {},
      errors: (t) => t.equal(new Error("a"), new Error("b")),
      expects(t) { t.throws(() => t.start("W"), "never"); t.advance(2000); t.equal(t.failures().length, 3); },"#;
    let found = errors(app, tests, "");
    for (name, cause) in
        [("flow", "F: the run failed"), ("tick", "S: a tick failed"), ("lazy", "generator"), ("errors", "differ")]
    {
        assert!(found[name].as_str().is_some_and(|error| error.contains(cause)), "{found}");
    }
    assert_eq!(found["expects"], Value::Null);
}

#[cfg(feature = "sql")]
#[test]
fn a_test_reads_datasets_with_sql() {
    let tests = r#"rows(t) {
        t.send("orders", { user: "u1", amount: 2n ** 60n });
        t.equal(t.sql("SELECT * FROM totals"), [{ key: "u1", value: 2n ** 60n }]);
        t.equal(t.throws(() => t.sql("SELECT * FROM nothing"), "nothing").status, 400);
      }"#;
    assert_eq!(errors(include_str!("../../examples/starter/app.js"), tests, ""), json!({"rows": null}));
}

#[test]
fn dev_deploys_each_save_and_outlasts_a_mistake() {
    let mut shell = Shell::new("http://127.0.0.1:1");
    shell.write("app.js", r#"import word from "./lib/word.js";
      export default { name: "A", procedures: { P: { methods: { m() { console.log("asked for", word); return word; } } } } };"#);
    shell.write("lib/word.js", "export default 1;");
    let mut dev = shell.background("dev");
    shell.url = dev.prints("listening on ").rsplit(' ').next().unwrap().trim().to_owned();
    dev.prints("Deployed A");
    assert_eq!(shell.run("call A.P.m").ok(), "1\n");
    dev.prints("[A.P app.js:2] asked for 1");

    shell.write("lib/word.js", "export default {");
    dev.prints("lib/word.js:1");
    assert_eq!(shell.run("call A.P.m").ok(), "1\n");
    shell.write("lib/word.js", "export default 2;");
    eventually(|| shell.run("call A.P.m").ok(), "2\n");
    dev.prints("asked for 2");

    shell.line(&format!("kill -INT {}", dev.process.id()), b"").ok();
    assert!(wait_for("its end", || dev.process.try_wait().unwrap()).success());
    assert_eq!(std::fs::read_dir(shell.path("")).unwrap().count(), 2, "no data directory is left");
}
