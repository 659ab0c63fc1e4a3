use serde_json::{Value, json};

use crate::harness::{JsRepl, Server, eventually, now_seconds};

const PROCEDURE: &str = "/apps/A/procedures/P";

fn messages(lines: Value) -> Vec<String> {
    let message = |line: &Value| line["log"].as_str().unwrap().split_once("] - ").unwrap().1.trim_end().to_owned();
    lines.as_array().unwrap().iter().map(message).collect()
}

#[test]
fn a_line_has_the_documented_form_and_is_escaped_unless_asked_not_to_be() {
    let mut server = Server::running(&crate::flows::flow_app(
        "source: { from: 'stream:in', process(event, ctx) {\n ctx.log.info('Emitting line:', event.text()); } }",
    ));
    let before = now_seconds();
    server.post("/streams/in", "this is an & character <b>\"'\n2013-10-23 forged").ok();
    // A line shows before its batch commits, and a crash between the two would have the event logged again.
    eventually(|| server.metric("reactor/apps/A/flows/F/flowlets/source/process.events.processed"), 1);
    eventually(|| server.log_of("/apps/A/flows/F").is_empty(), false);
    let after = now_seconds() + 1;
    server.crash();

    let logs = |query: &str| server.get(&format!("/apps/A/flows/F/logs?{query}"));
    let response = logs(&format!("start={before}&stop={after}")).ok();
    assert_eq!(response.header("content-type"), Some("text/plain; charset=utf-8"));
    let (time, rest) = (&response.text()[..23], &response.text()[23..]);
    let seconds = chrono::NaiveDateTime::parse_from_str(time, "%Y-%m-%d %H:%M:%S,%3f").unwrap().and_utc().timestamp();
    assert!((before..after).contains(&seconds.cast_unsigned()), "{time}");
    let context = " - INFO  [FlowletProcessDriver-source-0-executor:app.js@3] - Emitting line: ";
    assert_eq!(rest, format!("{context}this is an &amp; character &lt;b&gt;&quot;&#39;\\n2013-10-23 forged\n"));
    assert_eq!(
        logs("start=now-1h&stop=now+1h&escape=false").text(),
        format!("{time}{context}this is an & character <b>\"'\\n2013-10-23 forged\n")
    );
    for range in [
        "start=1382576400&stop=1382576700".to_owned(),
        format!("start=0&stop={before}"),
        format!("start={after}&stop={}", after + 9),
    ] {
        assert_eq!(logs(&range).ok().text(), "", "{range}");
    }
    for (query, cause) in [
        ("", "give start and stop"),
        ("start=1", "give start and stop"),
        ("start=2&stop=2", "stop must be after start"),
        ("start=x&stop=2", "start: \"x\" is not a time"),
        ("start=1&stop=2&escape=no", "true or false"),
        ("start=1&stop=2&filter=x", "loglevel="),
    ] {
        logs(query).fails(400, cause);
    }
    server.get("/apps/A/flows/X/logs?start=1&stop=2").fails(404, "flow A.X does not exist");
}

#[test]
fn lines_are_paged_in_both_directions_and_filtered_by_level() {
    let repl = JsRepl::start(&[]);
    let page = |route: &str| repl.0.get(&format!("{PROCEDURE}/logs/{route}"));
    assert_eq!(page("prev").json(), json!([]));
    repl.gives("for (let n = 0; n < 60; n++) console[['debug', 'info', 'warn', 'error'][n % 4]](n)", "null");
    repl.throws("throw new Error('<oops>')", "oops");
    assert_eq!((messages(page("prev").json()).len(), page("prev").json()), (50, page("next?fromOffset=-1").json()));
    assert!(messages(page("prev?max=1").json())[0].starts_with("run failed: Error: &lt;oops&gt;"));
    assert_eq!(messages(page("prev?fromOffset=10&max=3").json()), ["7", "8", "9"]);
    assert_eq!(messages(page("next?fromOffset=10&max=3").json()), ["11", "12", "13"]);
    assert_eq!(repl.0.pluck(&format!("{PROCEDURE}/logs/prev?fromOffset=2"), "offset"), json!([0, 1]));
    assert_eq!(page("next?fromOffset=60").json(), json!([]));
    assert_eq!(messages(page("next?fromOffset=0&max=3&filter=loglevel=WARN").json()), ["2", "3", "6"]);
    assert_eq!(
        repl.0.get(&format!("{PROCEDURE}/logs?start=0&stop=now+1m&filter=loglevel%3DERROR")).text().lines().count(),
        16
    );
    for query in ["max=0", "max=10001", "fromOffset=-2", "fromOffset=x"] {
        assert_eq!(page(&format!("next?{query}")).status, 400, "{query}");
    }
}

#[test]
fn a_noisy_program_is_throttled_and_what_it_lost_is_counted() {
    let repl = JsRepl::start(&["--log-lines-per-second-max", "10"]);
    repl.gives("for (let n = 0; n < 1000; n++) ctx.log.info('noise')", "null");
    let log = repl.0.log_of(PROCEDURE);
    let counts = log
        .lines()
        .filter_map(|line| line.split_once("] - ")?.1.split_once(" log lines were dropped")?.0.parse::<i64>().ok());
    let (kept, dropped) = (log.matches("noise").count() as i64, counts.sum::<i64>());
    assert!(kept >= 10 && dropped > 0 && kept + dropped == 1000, "{log}");
    assert_eq!(repl.0.metric("reactor/apps/A/log.lines.dropped"), dropped);
}

#[test]
fn old_lines_are_trimmed_by_size_and_by_age() {
    let repl = JsRepl::start(&["--log-bytes-max", "4096"]);
    for round in 0..20 {
        repl.gives(&format!("ctx.log.info('round {round}', 'x'.repeat(500))"), "null");
        assert!(repl.0.log_of(PROCEDURE).contains(&format!("round {round} ")));
    }
    assert!((4..9).contains(&repl.0.log_of(PROCEDURE).lines().count()));

    let repl = JsRepl::start(&["--log-retention-ms", "500"]);
    repl.gives("ctx.log.info('brief')", "null");
    eventually(|| repl.0.log_of(PROCEDURE), "");
    assert_eq!(repl.0.get(&format!("{PROCEDURE}/logs/prev")).json(), json!([]));
}

#[test]
fn an_end_of_now_takes_in_the_second_that_is_under_way() {
    let repl = JsRepl::start(&[]);
    repl.eval("ctx.log.info('just now'); 1").ok();
    assert!(repl.0.get(&format!("{PROCEDURE}/logs?start=0&stop=now")).ok().text().contains("just now"));
    repl.0.get(&format!("{PROCEDURE}/logs?start=now&stop=now")).ok();
    repl.0.post(&format!("{PROCEDURE}/stop"), "").ok();
    assert_eq!(repl.0.pluck(&format!("{PROCEDURE}/history?before=now"), "status"), json!(["STOPPED"]));
}
