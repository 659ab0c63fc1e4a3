//! A cluster through the loss of nodes and of its store.

use serde_json::json;

use crate::broker_servers::Broker;
use crate::harness::{Server, eventually, lines, wait_for};
use crate::ledger::{self, LEDGER};
use crate::nodes::{Postgres, hosts, members, new_store, node, nodes, spreads_over};
use crate::registry::{self, heartbeat, register, token};
use crate::site::{Site, assert_each_once, numbered, published_rows};
use crate::upgrades::upgrade;

const FLOW: &str = "/apps/A/flows/F";

/// Puts the node that has the application's runs first, or last.
fn order(nodes: &mut [Server], is_home_first: bool) {
    let home = wait_for("a home", || hosts(&nodes[0], "/apps/A/procedures/P").pop_first());
    nodes.sort_by_key(|node| (node.url() == home) != is_home_first);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_ledger_is_exact_on_three_nodes_through_kills_freezes_and_restarts_of_the_store() {
    ledger_on_three_nodes(None);
}

#[test]
#[ignore = "needs PostgreSQL and the brokers"]
#[cfg(feature = "nats")]
fn the_ledger_is_exact_on_three_nodes_with_its_entries_on_jetstream_which_loses_its_leader() {
    ledger_on_three_nodes(Some(Broker::nats(3)));
}

/// Each fault strikes the node that has the runs, and then another.
fn ledger_on_three_nodes(mut broker: Option<Broker>) {
    let (mut rng, mut postgres, mut faults_in_flight) = (ledger::seeded(), Postgres::start(), 0);
    let mut nodes: [Server; 3] = nodes(&postgres.url(), &["--broker-timeout-ms", "2000"]);
    let (mut source, mut stream) = (LEDGER.to_owned(), "entries".to_owned());
    if let Some(broker) = &broker {
        let ohara = nodes[0].under("/v0");
        broker.register_with(&ohara);
        let topic = ohara.broker_topic("entries", json!({"numberOfPartitions": 3, "numberOfReplications": 3}));
        (source, stream) = (LEDGER.replace("stream:entries", "topic:entries"), topic.replace("/topics/", ""));
    }
    nodes[0].launch(&source);
    ledger::stays_exact(&nodes.each_ref().map(Server::client), &stream, |load| {
        for round in 0..10 {
            spreads_over(FLOW, nodes.each_ref());
            order(&mut nodes, round % 2 == 0);
            let [victim, witness, _] = &mut nodes;
            faults_in_flight += u32::from(load.wait_for_progress(witness, rng.u64(100..400)));
            if let Some(broker) = broker.as_mut().filter(|_| round == 5) {
                broker.kill_leader_of("entries");
            }
            match round / 2 {
                0 => {
                    victim.kill();
                    eventually(|| members(witness), 2);
                    load.wait_for_progress(witness, 2000);
                    victim.revive();
                }
                1 => {
                    victim.signal(libc::SIGSTOP);
                    eventually(|| members(witness), 2);
                    load.wait_for_progress(witness, 2000);
                    victim.signal(libc::SIGCONT);
                    eventually(|| members(witness), 3);
                }
                2 => {
                    postgres.kill();
                    postgres.revive();
                    for node in [victim, witness] {
                        eventually(|| node.get("/apps").status, 200);
                    }
                }
                3 => {
                    assert!(victim.terminate().success());
                    assert_eq!(members(witness), 2);
                    load.wait_for_progress(witness, 2000);
                    victim.revive();
                }
                _ => {
                    witness
                        .put(
                            &format!("{FLOW}/flowlets/book/instances"),
                            json!({"instances": rng.usize(3..=5)}).to_string(),
                        )
                        .ok();
                    upgrade(witness, source.replace("batch: 5", &format!("batch: {}", rng.u64(1..30)))).ok();
                    victim.crash();
                }
            }
            for node in &nodes {
                eventually(|| node.get("/apps").status, 200);
            }
        }
    });
    assert!(faults_in_flight >= 5, "only {faults_in_flight} faults met events in flight");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nothing_is_acknowledged_while_the_store_is_away_and_no_one_loses_a_lease() {
    let mut postgres = Postgres::start();
    let [one, two] = nodes(&postgres.url(), &[]);
    one.launch(LEDGER);
    one.put("/streams/s", "").ok();
    two.post("/streams/s", "before").ok();
    let lease = register(&one.under(""), "worker", 5);
    postgres.kill();
    for node in [&one, &two] {
        let refused = node.post("/streams/s", "during").fails(503, "the store is away");
        assert!(refused.header("retry-after").is_some());
        node.get("/streams/s/events").is(503);
        node.call("all", json!({})).is(503);
        node.under("").get("/healthz").ok();
        eventually(|| node.under("").get("/readyz").status, 503);
    }
    // The outage lasts longer than the nodes' leases, and than the service's.
    std::thread::sleep(std::time::Duration::from_secs(6));
    postgres.revive();
    for node in [&one, &two] {
        eventually(|| node.get("/apps").status, 200);
    }
    heartbeat(&two.under(""), "worker", &lease).ok();
    two.post("/streams/s", "after").ok();
    assert_eq!(one.bodies("s"), json!(["before", "after"]));
    for node in [&one, &two] {
        eventually(|| node.under("").get("/readyz").status, 200);
        assert!(!node.log().contains("lost its lease"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn deadlines_timers_and_schedules_outlive_their_node() {
    let [mut one, two] = nodes(&new_store(), &[]);
    one.launch(
        r#"export default { name: "A", streams: ["in", "out", "runs"],
          flows: { F: { flowlets: { f: { from: "stream:in", instances: 4,
            process: (event, ctx) => ctx.setTimer(event.text(), Date.now() + 3000), onTimer: (key, _, ctx) => ctx.send("out", key) } } } },
          workflows: Object.fromEntries(["V", "W", "X", "Y"].map((name) =>
            [name, { steps: [{ name: "s", run: (ctx) => ctx.send("runs", name) }], schedules: { S: { cron: "* * * * * ?" } } }])),
        };"#,
    );
    let (registry, ids) = (two.under(""), ["s00", "s01", "s02", "s03", "s04", "s05", "s06", "s07"]);
    let mut leases = ids.map(|id| register(&one.under(""), &format!("live-{id}"), 30));
    ids.iter().for_each(|id| drop(register(&one.under(""), &format!("dead-{id}"), 3)));
    one.post("/streams/in/batch", lines(0..50)).ok();
    one.kill();

    for _ in 0..2 {
        leases = std::array::from_fn(|n| token(heartbeat(&registry, &format!("live-{}", ids[n]), &leases[n]).ok()));
    }
    eventually(|| registry::members(&registry, "/services", "id"), json!(ids.map(|id| format!("live-{id}"))));
    let bodies = |stream| serde_json::from_value::<Vec<String>>(two.bodies(stream)).unwrap();
    eventually(|| bodies("out").len(), 50);
    assert_eq!(bodies("out").into_iter().collect::<std::collections::HashSet<_>>().len(), 50);
    let earlier = bodies("runs").len();
    eventually(|| ["V", "W", "X", "Y"].map(|name| bodies("runs")[earlier..].iter().any(|run| run == name)), [true; 4]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn connectors_move_each_row_once_while_nodes_come_and_go() {
    let (store, mut other) = (new_store(), None);
    let site = Site::with(|flags| {
        other = Some(node(&store, flags));
        node(&store, flags)
    });
    let mut other = other.unwrap();
    let topic = site.topic("t", 4);
    let source = site.connect(site.folder_source(&topic, json!({"numberOfTasks": 2})));
    let sink = site.connect(site.folder_sink(&topic, json!({"numberOfTasks": 2, "file.format": "jsonl"})));
    for round in 0..4 {
        for file in 4 * round..4 * (round + 1) {
            site.drop_file(&format!("{file}.jsonl"), lines(numbered(2000 * file..2000 * (file + 1))));
        }
        site.passes(&source, 8000 * round + 1);
        if round % 2 == 0 { other.kill() } else { other.revive() }
    }
    site.reaches(&source, 32_000);
    other.under("/v0").reaches(&sink, 32_000);
    eventually(|| published_rows(&site.path("out")).len(), 32_000);
    assert_each_once(&published_rows(&site.path("out")), 32_000);
}

/// Takes the store's commit lock, so that every commit waits. The connection works only while the runtime runs.
fn take_the_lock(store: &str) -> (tokio::runtime::Runtime, tokio_postgres::Client) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let client = runtime.block_on(async {
        let (client, connection) = tokio_postgres::connect(store, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client
            .batch_execute("BEGIN; UPDATE flowstead_marks SET value = value WHERE name = 'last commit'")
            .await
            .unwrap();
        client
    });
    (runtime, client)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn no_service_times_out_while_commits_hang() {
    let store = new_store();
    let server = node(&store, &[]);
    let lease = register(&server.under(""), "worker", 5);
    let (runtime, client) = take_the_lock(&store);
    // A connection that is at work keeps the lock, here until after the service's deadline.
    runtime.block_on(client.batch_execute("SELECT pg_sleep(6); ROLLBACK")).unwrap();
    server.put("/streams/s", "").ok();
    heartbeat(&server.under(""), "worker", &lease).ok();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_that_freezes_with_the_stores_lock_loses_it() {
    let store = new_store();
    let server = node(&store, &[]);
    server.put("/streams/s", "").ok();
    // This client takes the lock, and never reads an answer that fills its connection.
    let (runtime, client) = take_the_lock(&store);
    let frozen = runtime.block_on(async {
        let answer = client.simple_query_raw("SELECT repeat('x', 1000000) FROM generate_series(1, 500)").await.unwrap();
        tokio::task::yield_now().await;
        (client, answer)
    });
    eventually(|| server.post("/streams/s", "x").status, 200);
    drop(frozen);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_job_starts_over_after_a_restart_of_the_store_and_calls_wait_for_a_hand_over() {
    let mut postgres = Postgres::start();
    let mut nodes: [Server; 2] = nodes(&postgres.url(), &[]);
    nodes[0].launch(
        r#"export default { name: "A", streams: ["in"], datasets: { kv: "keyValueTable" },
          mapreduce: { M: { input: "stream:in", map(_, __, ctx) {
            for (const end = Date.now() + 10; Date.now() < end; );
            ctx.dataset("kv").increment("n");
          } } },
          procedures: { P: { methods: { count: (_, ctx) => ctx.dataset("kv").getCounter("n") } } } };"#,
    );
    nodes[0].post("/streams/in/batch", lines(0..200)).ok();
    nodes[0].post("/apps/A/mapreduce/M/start", "").ok();
    eventually(|| nodes[0].metric("reactor/apps/A/mapreduce/M/mappers/process.entries.in") > 0, true);
    postgres.kill();
    // This is longer than the job takes.
    std::thread::sleep(std::time::Duration::from_secs(3));
    postgres.revive();
    eventually(|| nodes.each_ref().map(|node| node.get("/apps").status), [200; 2]);
    assert_eq!(nodes[1].wait_for_end("/apps/A/mapreduce/M")["status"], "STOPPED");

    order(&mut nodes, true);
    let [home, other] = &mut nodes;
    home.signal(libc::SIGTERM);
    while members(other) == 2 {
        assert_eq!(other.call("count", json!({})).json(), 200);
    }
    assert_eq!(other.call("count", json!({})).json(), 200);
    assert!(home.wait_for_exit().success());
}
