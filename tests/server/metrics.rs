use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{JsRepl, Server, eventually, now_seconds};
use crate::peers::provided;

const HELLO: &str = include_str!("../../examples/hello-world.js");
const SAVER: &str = "apps/HelloWorld/flows/WhoFlow/flowlets/saver";

/// HelloWorld after three names of 23 bytes in all, and one greeting.
fn greeted() -> Server {
    let server = Server::running(HELLO);
    server.post("/streams/who/batch", "Al\nA longer name\nJane Doe").ok();
    eventually(|| server.metric("reactor/process.events"), 3);
    server.get("/apps/HelloWorld/procedures/Greeting/methods/greet").ok();
    server
}

fn values(series: &Value) -> Vec<i64> {
    series["data"].as_array().unwrap().iter().map(|point| point["value"].as_i64().unwrap()).collect()
}

#[test]
fn every_metric_is_summed_over_each_enclosing_context() {
    let server = greeted();
    for context in [SAVER, "apps/HelloWorld/flows/WhoFlow", "apps/HelloWorld/flows", "apps/HelloWorld", ""] {
        for (metric, total) in
            [("events", 3), ("events.processed", 3), ("events.in", 3), ("events.out", 0), ("errors", 0), ("bytes", 23)]
        {
            eventually(|| server.metric(&format!("reactor/{context}/process.{metric}").replace("//", "/")), total);
        }
    }
    for (path, total) in [
        (format!("user/{SAVER}/names.bytes").as_str(), 23),
        ("user/apps/HelloWorld/names", 24),
        ("user/apps/HelloWorld/name", 0),
        ("user/apps/HelloWorld/procedures/greetings.count.jane_doe", 1),
        ("reactor/apps/HelloWorld/names.bytes", 0),
        ("reactor/apps/HelloWorld/procedures/Greeting/query.requests", 1),
        ("reactor/apps/HelloWorld/procedures/query.failures", 0),
        ("reactor/streams/who/collect.events", 3),
        ("reactor/streams/who/collect.bytes", 23),
        (&format!("reactor/{SAVER}/store.writes"), 3),
        (&format!("reactor/datasets/whom/{SAVER}/store.bytes"), 23),
        ("reactor/datasets/whom/apps/HelloWorld/flows/WhoFlow/store.reads", 0),
        ("reactor/datasets/whom/apps/HelloWorld/procedures/Greeting/store.reads", 1),
        ("reactor/datasets/whom/store.ops", 4),
        ("reactor/datasets/continuity.user.whom/store.ops", 4),
        ("reactor/datasets/continuuity.user.whom/apps/HelloWorld/store.ops", 4),
        ("reactor/datasets/other/store.ops", 0),
        ("reactor/store.ops", 4),
        ("reactor/apps/Unknown/flows/F/process.events", 0),
    ] {
        assert_eq!(server.metric(path), total, "{path}");
    }
    server.put("/tables/whom/rows/k", r#"{"c": "12345"}"#).ok();
    assert_eq!(["writes", "bytes"].map(|name| server.metric(&format!("reactor/datasets/whom/store.{name}"))), [4, 28]);
}

#[test]
fn a_series_has_a_point_for_every_second_and_survives_a_restart() {
    let start = now_seconds();
    let mut server = greeted();
    let end = now_seconds();
    assert!(server.terminate().success());
    server.revive();
    assert_eq!(server.metric("user/apps/HelloWorld/names.bytes"), 23);
    let client = server.client();
    let series = |query: &str| client.get(&format!("/metrics/reactor/{SAVER}/process.events?{query}")).json();
    let whole = series(&format!("start={start}&end={end}"));
    assert_eq!((&whole["start"], &whole["end"], values(&whole).iter().sum::<i64>()), (&json!(start), &json!(end), 3));
    let times: Vec<_> = whole["data"].as_array().unwrap().iter().map(|point| point["time"].as_u64().unwrap()).collect();
    assert_eq!(times, (start..=end).collect::<Vec<_>>());
    assert_eq!(series(&format!("start={start}&count={}", times.len())), whole);
    assert_eq!(series(&format!("end={end}&count={}&aggregate=true", times.len())), whole);
    for resolution in ["1m", "1h"] {
        assert_eq!(values(&series(&format!("start=now-1d&end=now&resolution={resolution}"))).iter().sum::<i64>(), 3);
    }
    for (query, count, from_now) in [
        ("start=now-5s&count=5", 5, 5),
        ("start=now-30s&end=now", 31, 30),
        ("start=now-5d-12h&count=1", 1, 475_200),
        ("count=3", 3, 4),
    ] {
        let (before, answer, after) = (now_seconds(), series(query), now_seconds());
        assert!(
            values(&answer).len() == count
                && (before..=after).contains(&(answer["start"].as_u64().unwrap() + from_now)),
            "{query}"
        );
    }
    assert_eq!(values(&series("start=1385625600&end=1385629200")), [0; 3601]);
    assert_eq!(values(&series("start=1385625600&count=3600")), [0; 3600]);

    server.post("/streams/who", "more").ok();
    eventually(|| server.metric("user/apps/HelloWorld/names.bytes"), 27);
    for program in ["flows/WhoFlow", "procedures/Greeting"] {
        server.post(&format!("/apps/HelloWorld/{program}/stop"), "").ok();
    }
    server.delete("/apps/HelloWorld").ok();
    server.crash();
    server.deploy("app.js", HELLO).ok();
    assert_eq!(
        (values(&series(&format!("start={start}&end=now"))).iter().sum::<i64>(), server.metric("user/names.bytes")),
        (0, 0)
    );
}

#[test]
fn a_bad_query_is_refused_with_its_cause() {
    let server = Server::start();
    for (path, status, cause) in [
        ("reactor/process.events", 400, "give start and end"),
        ("reactor/process.events?start=1", 400, "give start and end"),
        ("reactor/process.events?aggregate=false", 400, "give start and end"),
        ("reactor/process.events?start=2&end=1", 400, "start is after end"),
        ("reactor/process.events?start=now-5x&count=1", 400, "is not a time"),
        ("reactor/process.events?count=0", 400, "at least 1"),
        ("reactor/process.events?count=-1", 400, "whole number"),
        ("reactor/process.events?start=now-2d&end=now", 400, "172801 points, and the limit is 100000"),
        ("reactor/process.events?count=18446744073709551615", 400, "the limit is 100000"),
        ("reactor/process.events?count=1&resolution=2s", 400, "1s, 1m or 1h"),
        ("reactor/process.events?count=1&interpolate=cubic", 400, "step or linear"),
        ("reactor/process.busyness?aggregate=true", 400, "has no aggregate"),
        ("reactor/process.events.pending?count=1", 400, "aggregate=true"),
        ("system/process.events?aggregate=true", 404, "reactor or user"),
        ("reactor/apps/A/floes/F/process.events?aggregate=true", 404, "is not a context"),
        ("reactor?aggregate=true", 404, "SCOPE/CONTEXT/METRIC"),
    ] {
        server.get(&format!("/metrics/{path}")).fails(status, cause);
        server.post("/metrics", json!(["/reactor/x?aggregate=true", format!("/{path}")]).to_string()).fails(400, cause);
    }
    server.post("/metrics", "{}").fails(400, "JSON list");
    server.post("/metrics", json!(vec!["/reactor/x?count=60000"; 2]).to_string()).fails(400, "120000 points");
}

#[test]
fn a_batch_answers_in_the_order_asked() {
    let paths = [
        "/reactor/collect.events?aggregate=true",
        "/reactor/apps/HelloWorld/process.events?start=1380323712&count=6000",
        "/reactor/collect%2Eevents?aggregate=true",
    ];
    let answers = greeted().post("/metrics", json!(paths).to_string()).json();
    assert_eq!(answers[0], json!({"path": paths[0], "result": {"data": 3}, "error": null}));
    assert_eq!(
        (&answers[1]["path"], &answers[1]["result"]["end"], values(&answers[1]["result"])),
        (&json!(paths[1]), &json!(1_380_329_711), vec![0; 6000])
    );
    assert_eq!(answers[2]["result"], json!({"data": 3}));
}

#[test]
fn pending_is_what_waits_and_busyness_the_share_of_time_at_work() {
    let server = Server::running(&crate::flows::flow_app(
        "slow: { from: 'stream:in', process() { for (const until = Date.now() + 20; Date.now() < until; ); } }, idle: { from: 'stream:in2', process() {} }",
    ));
    server.post("/apps/A/flows/F/stop", "").ok();
    server.post("/streams/in/batch", "x\n".repeat(30)).ok();
    let pending = |context: &str| server.metric(&format!("reactor/apps/A{context}/process.events.pending"));
    assert_eq!(["", "/flows/F/flowlets/slow", "/flows/F/flowlets/idle"].map(pending), [30, 30, 0]);
    let start = now_seconds();
    server.post("/apps/A/flows/F/start", "").ok();
    eventually(|| (pending(""), server.metric("reactor/process.events")), (0, 30));
    let busyness = |flowlet: &str| {
        values(
            &server
                .get(&format!(
                    "/metrics/reactor/apps/A/flows/F/flowlets/{flowlet}/process.busyness?start={start}&end=now"
                ))
                .json(),
        )
    };
    eventually(|| busyness("slow").iter().sum::<i64>() >= 55, true);
    assert!(
        busyness("slow").iter().all(|percent| *percent <= 100) && busyness("idle").iter().all(|percent| *percent == 0)
    );
}

#[test]
fn a_gauge_keeps_its_last_value_and_gaps_can_be_interpolated() {
    let start = now_seconds();
    let repl = JsRepl::start(&[]);
    let series = |query: &str| {
        let values = values(&repl.0.get(&format!("/metrics/user/apps/A/level?start={start}&end=now{query}")).json());
        let known = |value: &i64| *value != 0;
        values[values.iter().position(known).unwrap()..=values.iter().rposition(known).unwrap()].to_vec()
    };
    repl.gives("ctx.metrics.gauge('level', 5); ctx.metrics.gauge('level', 1000)", "null");
    assert_eq!(series(""), [1000]);
    let first = now_seconds();
    eventually(|| now_seconds() >= first + 2, true);
    assert_eq!(series(""), [1000]);
    repl.gives("ctx.metrics.gauge('level', -1000)", "null");
    let (plain, step, linear) = (series(""), series("&interpolate=step"), series("&interpolate=linear"));
    assert!(plain[1] == 0 && step[1] == 1000 && linear.is_sorted_by(|a, b| a > b), "{plain:?} {step:?} {linear:?}");
    assert_eq!(repl.0.metric("user/apps/A/level"), -1000);
    repl.throws("ctx.metrics.count('n', -1)", "can't go down");
}

/// A server with user metrics, lag and a dead letter, and the id of its consumer.
fn with_every_kind_of_series() -> (Server, String) {
    let server = greeted();
    server.launch(&crate::flows::flow_app(
        "f: { from: 'stream:in', retries: 0, process: (event, ctx) => ctx.metrics.gauge('last', event.json()) }",
    ));
    server.post("/streams/in/batch", "7\nnot json").ok();
    eventually(|| server.metric("reactor/apps/A/process.dead.letters"), 1);
    server.post("/apps/A/flows/F/stop", "").ok();
    server.post("/streams/in", "8").ok();
    let consumer = server.post("/streams/who/consumer-id", "").text();
    server.request("POST", "/streams/who/dequeue", &[("X-Continuity-ConsumerId", &consumer)], "").ok();
    (server, consumer)
}

fn page_after_a_job() -> String {
    let history = Server::running(include_str!("../../examples/purchase-history.js"));
    history.post("/streams/purchaseStream", "joe bought 1 apple for $100").ok();
    eventually(|| history.metric("reactor/store.writes"), 1);
    history.run_to_end("/apps/PurchaseHistory/workflows/PurchaseHistoryWorkflow", "");
    history.under("").get("/metrics").ok().text()
}

#[test]
fn prometheus_gets_the_same_counters_with_lag_dead_letters_and_latencies() {
    let (server, consumer) = with_every_kind_of_series();
    let page = server.under("").get("/metrics").ok().text();
    let saver = r#"namespace="default",app="HelloWorld",kind="flows",program="WhoFlow",component="saver""#;
    let f = r#"namespace="default",app="A",kind="flows",program="F",component="f""#;
    for line in [
        format!("process_events_processed_total{{{saver}}} 3"),
        format!("store_bytes_total{{{saver},dataset=\"whom\"}} 23"),
        format!("user_total{{{saver},metric=\"names.bytes\"}} 23"),
        format!("user_value{{{f},metric=\"last\"}} 7"),
        format!("process_events_pending{{{f}}} 1"),
        format!("dead_letters{{{f}}} 1"),
        format!("consumer_lag{{namespace=\"default\",stream=\"who\",consumer=\"{consumer}\"}} 2"),
        r#"collect_events_total{namespace="default",stream="who"} 3"#.to_owned(),
        r#"actor_restarts_total{role="flowlet"} 0"#.to_owned(),
        r#"http_request_duration_seconds_count{method="POST",route="/v2/streams/{stream}/batch",status="2xx"} 2"#
            .to_owned(),
    ] {
        assert!(page.contains(&format!("\nflowstead_{line}\n")), "{line} is not in\n{page}");
    }
    for histogram in ["commit_duration", "end_to_end_latency"] {
        let count = page.lines().find_map(|line| line.strip_prefix(&format!("flowstead_{histogram}_seconds_count ")));
        assert!(count.is_some_and(|count| count != "0"), "{page}");
    }
    let with_jobs = page_after_a_job();
    assert!(with_jobs.contains("program=\"PurchaseHistoryBuilder\",component=\"reducers\"} 100\n"), "{with_jobs}");

    server.post("/apps/A/procedures/P/stop", "").ok();
    server.delete("/apps/A").ok();
    assert!(!server.under("").get("/metrics").ok().text().contains("app=\"A\""));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_prometheus_page() {
    let (promtool, (server, _)) = (provided("PROMTOOL"), with_every_kind_of_series());
    for page in [server.under("").get("/metrics").ok().text(), page_after_a_job()] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, page).unwrap();
        let output = Command::new(&promtool).args(["check", "metrics"]).stdin(file.reopen().unwrap()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}

#[test]
fn time_spent_is_no_part_of_a_sum_by_prefix() {
    let server = greeted();
    eventually(|| server.metric("reactor/process.bytes"), 23);
    eventually(|| server.metric(&format!("reactor/{SAVER}/process")), 3 + 3 + 23);
    assert_eq!(server.metric("reactor/process.busy"), 0);
}

#[test]
fn the_rows_that_a_mapper_is_given_count_as_reads() {
    let server = Server::running(
        r#"export default { name: "A", datasets: { d: "table" }, mapreduce: { M: { input: "dataset:d", map() {} } } };"#,
    );
    for row in ["a", "b", "c"] {
        server.put(&format!("/tables/d/rows/{row}"), r#"{"x": "1", "y": "2"}"#).ok();
    }
    server.run_to_end("/apps/A/mapreduce/M", "");
    let used = |name| server.metric(&format!("reactor/datasets/d/apps/A/mapreduce/M/mappers/store.{name}"));
    assert_eq!(["reads", "writes", "ops"].map(used), [3, 0, 3]);
}
