use std::collections::{BTreeMap, BTreeSet};
use std::io::BufRead;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{BINARY, Server, eventually, utf16, wait_for};

const WORD_COUNT: &str = include_str!("../../examples/word-count.js");
/// Real prose that every checkout has.
const TEXT: &str = include_str!("../../LICENSE-APACHE");

/// Deploys an application that lists a dataset of counters, and returns a function that calls it.
fn inspector<'a>(server: &'a Server, dataset: &str) -> impl Fn() -> Value + use<'a> {
    server.launch(&format!(
        r#"export default {{ name: "A", procedures: {{ P: {{ methods: {{
             all: (_, ctx) => Object.fromEntries(ctx.dataset("{dataset}").scan().map((e) => [e.key ?? e.row, e.value ?? e.columns])),
           }} }} }} }};"#
    ));
    || server.call("all", json!({})).json()
}

fn retrieve(server: &Server, method: &str, arguments: Value) -> crate::harness::Response {
    server.post(&format!("/apps/WordCount/procedures/RetrieveCounts/methods/{method}"), arguments.to_string())
}

fn words_of(line: &str) -> Vec<String> {
    let words =
        line.split_ascii_whitespace().map(|word| word.chars().filter(char::is_ascii_alphabetic).collect::<String>());
    words.filter(|word| !word.is_empty()).collect()
}

fn counts_of(text: &str) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    words_of(text).into_iter().for_each(|word| *counts.entry(word).or_default() += 1);
    counts
}

#[test]
fn hello_world_greets_the_last_name() {
    let server = Server::running(include_str!("../../examples/hello-world.js"));
    let greet = || server.post("/apps/HelloWorld/procedures/Greeting/methods/greet", "").json();
    assert_eq!(greet(), "Hello World!");
    for name in ["1", "a very long name", "5", ""] {
        server.post("/streams/who", name).ok();
    }
    eventually(|| server.metric("reactor/apps/HelloWorld/flows/WhoFlow/flowlets/saver/process.events"), 4);
    assert_eq!(greet(), "Hello 5!");
    assert_eq!(
        ["bytes", "longnames"].map(|name| server.metric(&format!("user/apps/HelloWorld/names.{name}"))),
        [18, 1]
    );
    server.post("/streams/who", "Jane Doe").ok();
    eventually(greet, "Hello Jane Doe!");
    assert_eq!(server.metric("user/apps/HelloWorld/greetings.count.jane_doe"), 1);
}

#[test]
fn word_count_answers_as_documented() {
    let server = Server::running(WORD_COUNT);
    server.post("/streams/wordStream/batch", "hello world\na wonderful world\nthe world says hello").ok();
    eventually(
        || retrieve(&server, "getStats", json!({})).json(),
        json!({"averageLength": 42.0 / 9.0, "totalWords": 9, "uniqueWords": 6}),
    );
    eventually(
        || retrieve(&server, "getCount", json!({"word": "world", "limit": "1"})).json(),
        json!({"assocs": {"hello": 2}, "count": 3, "word": "world"}),
    );
    let pair = retrieve(&server, "getAssoc", json!({"word1": "hello", "word2": "world"}));
    assert_eq!(pair.json(), json!({"count": 2, "word1": "hello", "word2": "world"}));
    retrieve(&server, "getCount", json!({})).fails(400, "\"word\" is required");
    retrieve(&server, "getAssoc", json!({"word1": "a"})).fails(400, "\"word2\" is required");
}

#[test]
fn word_count_over_a_real_text_agrees_with_an_independent_count() {
    let server = Server::running(WORD_COUNT);
    for flowlet in ["splitter", "counter", "unique", "associator"] {
        server
            .put(&format!("/apps/WordCount/flows/WordCounter/flowlets/{flowlet}/instances"), r#"{"instances": 2}"#)
            .ok();
    }
    server.post("/streams/wordStream/batch", TEXT).ok();

    let counts = counts_of(TEXT);
    let total: u64 = counts.values().sum();
    let length: u64 = counts.iter().map(|(word, count)| word.len() as u64 * count).sum();
    assert!(total > 1400, "the text has {total} words");
    let stats =
        json!({"averageLength": length as f64 / total as f64, "totalWords": total, "uniqueWords": counts.len()});
    eventually(|| retrieve(&server, "getStats", json!({})).json(), stats);
    assert_eq!(inspector(&server, "wordCounts")(), json!(counts));

    let mut pairs = BTreeMap::<String, BTreeMap<String, u64>>::new();
    for words in TEXT.lines().map(|line| BTreeSet::from_iter(words_of(line))) {
        for (word, other) in
            words.iter().flat_map(|word| words.iter().map(move |other| (word, other))).filter(|(a, b)| a != b)
        {
            *pairs.entry(word.clone()).or_default().entry(other.clone()).or_default() += 1;
        }
    }
    server.post("/apps/A/procedures/P/stop", "").ok();
    eventually(inspector(&server, "wordAssocs"), json!(pairs));
}

#[test]
fn count_random_counts_each_number_four_ways() {
    let server = Server::running(include_str!("../../examples/count-random.js"));
    let (table, flow) = (inspector(&server, "randomTable"), "apps/CountRandom/flows/CountRandomFlow");
    let counted = || server.metric(&format!("reactor/{flow}/flowlets/counter/process.events"));
    wait_for("some numbers", || (counted() >= 200).then_some(()));
    server.post(&format!("/{flow}/stop"), "").ok();
    let counts: Vec<(u64, i64)> =
        table().as_object().unwrap().iter().map(|(key, n)| (key.parse().unwrap(), n.as_i64().unwrap())).collect();
    let below = |bound| counts.iter().filter(|(key, _)| *key < bound).map(|(_, n)| n).sum::<i64>();
    assert_eq!(below(10_000), counted());
    assert!(below(10) >= counted() / 4 && below(1000) < below(10_000));
}

#[test]
fn count_tokens_keeps_empty_tokens_except_trailing_ones() {
    let server = Server::running(include_str!("../../examples/count-tokens.js"));
    assert_eq!(server.status("/apps/CountTokens/flows/CountTokensFlow"), "RUNNING");
    server.post("/streams/text/batch", " a-b. a..\nb").ok();
    eventually(inspector(&server, "tokenCountTable"), json!({"": 2, "a": 2, "b": 2}));
}

/// Runs the demo until it has printed its hints; returns the server and what it printed.
fn demo(file: Option<&std::path::Path>) -> (Server, Vec<String>) {
    let mut command = Command::new(BINARY);
    command.arg("demo").args(file);
    let mut server = Server::spawn(command);
    let output =
        (&mut server.stdout).lines().map(Result::unwrap).take_while(|line| !line.contains("getStats")).collect();
    (server, output)
}

#[test]
fn the_demo_prints_the_top_counts_and_keeps_serving() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, utf16(&TEXT.replace('\n', "\r\n"))).unwrap();
    for (file, text) in [(None, include_str!("../../examples/sample.txt")), (Some(file.path()), TEXT)] {
        let (mut server, output) = demo(file);
        let mut counts = Vec::from_iter(counts_of(text));
        counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        let top: Vec<String> = counts[..10].iter().map(|(word, count)| format!("{count:>12}  {word}")).collect();
        assert!(output.windows(10).any(|printed| printed == top), "{output:#?}");
        assert!(
            output
                .iter()
                .any(|line| line.contains(&format!("curl -d 'hello the' {}/v2/streams/wordStream", server.url())))
        );
        assert_eq!(retrieve(&server, "getCount", json!({"word": "the"})).json()["count"], counts[0].1);
        assert!(server.terminate().success());
    }
}

#[test]
fn the_demo_keeps_flows_a_connector_and_the_registry_busy() {
    let (mut server, _) = demo(None);
    for _ in 0..2 {
        let (views, root) = (server.metric("reactor/apps/WebAnalytics/process.events"), server.under(""));
        eventually(|| server.metric("reactor/apps/WebAnalytics/process.events") > views + 100, true);
        eventually(|| root.get("/services").json()["values"].as_array().unwrap().len(), 3);
        assert_eq!(root.pluck("/v0/connectors", "state"), json!(["RUNNING"]));
        let calls = server.metric("reactor/query.requests");
        eventually(|| server.metric("reactor/query.requests") > calls, true);
        assert_eq!(server.metric("reactor/query.failures"), 0);
        eventually(|| server.rows("demoLastOrders", "") != json!({}), true);
        assert!(server.terminate().success());
        assert!(!server.log().contains("no traffic"), "{}", server.log());
        server.revive();
    }
}

#[test]
fn purchase_history_uses_every_kind_of_program() {
    const APP: &str = "/apps/PurchaseHistory";
    let server = Server::running(include_str!("../../examples/purchase-history.js"));
    let purchases = "bob bought 3 apples for $30\njoe bought 1 apple for $100\njoe bought 10 pineapples for $20\n\
        cat bought 3 bottles for $12\ncat bought 2 pops for $14\nnot a purchase\nann bought some pears for $1\n";
    server
        .post("/streams/purchaseStream/batch", format!("{purchases}{}", "max bought 1 yacht for $200000\n".repeat(11)))
        .ok();
    let stored = || server.rows("purchases", "").as_object().unwrap().len();
    eventually(stored, 16);
    assert_eq!(
        server.pluck(&format!("{APP}/flows/PurchaseFlow/flowlets/reader/dead-letters"), "body"),
        json!(["ann bought some pears for $1"])
    );
    server.post(&format!("{APP}/services/CatalogLookupService/stop"), "").ok();
    server.post("/streams/purchaseStream", "eve bought 2 kiwis for $5").ok();
    eventually(stored, 17);

    let history =
        |arguments: &str| server.post(&format!("{APP}/procedures/PurchaseProcedure/methods/history"), arguments);
    history(r#"{"customer": "joe"}"#).fails(404, "joe has no history");
    history("{}").fails(400, "give a customer");
    let workflow = format!("{APP}/workflows/PurchaseHistoryWorkflow");
    assert_eq!(
        server.get(&format!("{workflow}/nextruntime")).json()[0]["time"].as_u64().unwrap() % 86_400_000,
        4 * 3_600_000
    );
    assert_eq!(server.run_to_end(&workflow, "")["status"], "STOPPED");

    let bought = |customer: &str| {
        let purchases = history(&json!({"customer": customer}).to_string()).json()["purchases"].clone();
        let summary = |purchase: &serde_json::Value| {
            json!(["quantity", "product", "price", "catalogId"].map(|field| &purchase[field])).to_string()
        };
        purchases
            .as_array()
            .unwrap()
            .iter()
            .map(summary)
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect::<Vec<_>>()
    };
    assert_eq!(bought("joe"), [r#"[1,"apple",100,"Cat-apple"]"#, r#"[10,"pineapple",20,"Cat-pineapple"]"#]);
    assert_eq!(bought("eve"), [r#"[2,"kiwi",5,""]"#]);
    assert_eq!(server.rows("frequentCustomers", "&counter=true"), json!({"max": {"c": "11"}}));
    let metrics = ["mappers/purchases.large", "reducers/customers.rare", "customers.frequent"];
    assert_eq!(
        metrics.map(|metric| server.metric(&format!("user{APP}/mapreduce/PurchaseHistoryBuilder/{metric}"))),
        [11, 2, 1]
    );
}

#[test]
fn web_analytics_finds_visits_top_pages_and_silence() {
    let server = Server::start();
    server
        .deploy("app.js", include_str!("../../examples/web-analytics.js").replace("idleMs: 5000", "idleMs: 100"))
        .ok();
    let line = |address, clock, page, status, agent| {
        format!(r#"{address} - - [05/Mar/2021:{clock}] "GET {page} HTTP/1.1" {status} 12 "-" "{agent}""#)
    };
    let log = [
        line("192.0.2.1", "10:00:05 +0000", "/", 200, "Firefox"),
        line("192.0.2.1", "10:00:06 +0000", "/style.css", 200, "Firefox"),
        line("192.0.2.2", "11:01:10 +0100", "/a?from=mail", 200, r#"An \"odd\" one"#),
        line("192.0.2.1", "10:00:50 +0000", "/a", 304, "Firefox"),
        line("192.0.2.3", "10:00:51 +0000", "/", 200, "Examplebot/2.1"),
        line("192.0.2.1", "10:00:55 +0000", "/a", 200, "Firefox"),
        line("192.0.2.1", "10:00:56 +0000", "/gone", 404, "Firefox"),
        "not a log line".to_owned(),
        r#"192.0.2.1 - - [05/Mar/2021:12:00:00 +0000] "GET / HTTP/1.0" 200 -"#.to_owned(),
        line("192.0.2.4", "10:00:00 +0000", "/late", 200, "Firefox"),
    ];
    let send = |text: String| server.request("POST", "/streams/access/batch", &[("X-Event-Key", "shop")], text).ok();
    send(log.join("\r\n"));
    server.post("/apps/WebAnalytics/flows/Analyze/start", r#"{"quietMs": 300}"#).ok();
    server.post("/apps/WebAnalytics/procedures/Report/start", "").ok();
    let report =
        |method: &str| server.get(&format!("/apps/WebAnalytics/procedures/Report/methods/{method}?site=shop")).json();
    let minute = |clock: &str, pages: Value| json!({"site": "shop", "minute": format!("2021-03-05T{clock}:00.000Z"), "pages": pages});
    let top = [
        minute("12:00", json!([{"page": "/", "views": 1}])),
        minute("10:01", json!([{"page": "/a", "views": 1}])),
        minute("10:00", json!([{"page": "/a", "views": 2}, {"page": "/", "views": 1}])),
    ];
    eventually(|| report("topPages"), json!(top));
    eventually(
        || report("visits"),
        json!([{"day": "2021-03-05", "visits": 3, "views": 5, "bounces": 2, "seconds": 50}]),
    );
    eventually(|| server.bodies("lateHits").to_string().contains("/late"), true);
    assert_eq!(server.pluck("/apps/WebAnalytics/flows/Analyze/flowlets/hits/dead-letters", "offset"), json!([7]));

    eventually(|| report("quietSites"), json!(["shop"]));
    send(log[0].clone());
    let states =
        || crate::windows::values(&server, "alerts").iter().map(|alert| alert["state"].clone()).collect::<Value>();
    eventually(states, json!(["quiet", "back", "quiet"]));
}
