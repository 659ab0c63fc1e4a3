//! Topics on a broker stay exact and in order through crashes and outages.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::broker_servers::Broker;
use crate::harness::{Client, eventually, lines, wait_for};
use crate::site::{Site, numbered};

const LEDGER: &str = r#"
const check = (ctx, stage, event) => {
  const [ledger, { n }] = [ctx.dataset("ledger"), event.json()];
  const expected = ledger.incrementAndGet(event.key, stage);
  if (n !== expected) ledger.put("faults", `${stage} ${event.key}: got ${n} as number ${expected}`, 1);
  ledger.increment("all", stage);
};
export default {
  name: "A",
  datasets: { ledger: { type: "table", properties: { valueType: "counter" } } },
  flows: { F: { flowlets: {
    pass: { from: "topic:entries", partition: "hash", instances: 2, process(event, ctx) {
      check(ctx, "passed", event);
      ctx.send("topic:booked", event.json(), { key: event.key });
    } },
    book: { from: "topic:booked", partition: "hash", instances: 2, process: (event, ctx) => check(ctx, "booked", event) },
  } } },
  procedures: { P: { methods: {
    all: (_, ctx) => Object.fromEntries(ctx.dataset("ledger").scan().map(({ row, columns }) => [row, columns])),
  } } },
};"#;

const KEYS: usize = 6;
const BATCH: u64 = 25;
/// The backlog that keeps records in flight for the faults to hit, without growing for ever.
const BACKLOG_MAX: u64 = 1500;
const OUTSIDE: u64 = 200;

#[derive(Default)]
struct Progress {
    sent: AtomicU64,
    allowed: AtomicU64,
    is_done: AtomicBool,
}

struct Finish<'a>(&'a Progress);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.is_done.store(true, SeqCst);
    }
}

/// Sends 1, 2, 3, ... under each key, and returns the last number.
fn produce(client: &Client, progress: &Progress) -> u64 {
    let (mut last, is_done) = (0, || progress.is_done.load(SeqCst));
    while !is_done() {
        for key in (0..KEYS).map(|key| format!("k{key}")) {
            wait_for("room", || {
                (is_done() || progress.sent.load(SeqCst) < progress.allowed.load(SeqCst)).then_some(())
            });
            let batch = lines(numbered(last + 1..=last + BATCH));
            let headers = [("X-Event-Key", key.as_str()), ("Idempotency-Key", &format!("{key} {last}"))];
            wait_for("the server", || {
                client.try_request("POST", "/topics/entries/events", &headers, batch.as_bytes()).ok()
            })
            .ok();
            progress.sent.fetch_add(BATCH, SeqCst);
        }
        last += BATCH;
    }
    last
}

fn booked(site: &Site) -> u64 {
    let ledger = site.server.call("all", json!({})).json();
    assert_eq!(ledger["faults"], Value::Null);
    ledger["all"]["booked"].as_u64().unwrap_or(0)
}

/// Waits until more than a whole backlog has been booked, and leaves the producer free to send another.
fn wait_for_progress(site: &Site, progress: &Progress) {
    let goal = booked(site) + BACKLOG_MAX + 500;
    wait_for("the ledger to get on", || {
        let booked = booked(site);
        progress.allowed.store(booked + BACKLOG_MAX, SeqCst);
        (booked >= goal).then_some(())
    });
}

fn write_from_outside(broker: &Broker, from: u64) {
    let records = numbered(from + 1..=from + OUTSIDE).map(|row| json!({"key": "outside", "body": row.to_string()}));
    broker.ask("write", "entries", records.collect());
}

/// Asserts that the ledger stays exact through faults, which with replicas include the loss of the leader. Returns how
/// many repeats an outside consumer sees.
fn stays_exact(mut broker: Broker, replications: u32) -> usize {
    let (mut site, progress) = (broker.site(&[]), Progress::default());
    let shape = json!({"numberOfPartitions": 3, "numberOfReplications": replications});
    let topics = ["entries", "booked"].map(|name| site.broker_topic(name, shape.clone()));
    site.server.launch(LEDGER);
    let client = Client::clone(&site);
    let last = std::thread::scope(|scope| {
        let (producer, finish) = (scope.spawn(|| produce(&client, &progress)), Finish(&progress));
        std::thread::scope(|scope| {
            let outsider = scope.spawn(|| write_from_outside(&broker, 0));
            while !outsider.is_finished() {
                wait_for_progress(&site, &progress);
            }
        });
        for _ in 0..3 {
            wait_for_progress(&site, &progress);
            site.server.crash();
        }
        if replications > 1 {
            wait_for_progress(&site, &progress);
            broker.kill_leader_of("entries");
        }
        wait_for_progress(&site, &progress);
        broker.go_down();
        progress.allowed.fetch_add(BACKLOG_MAX, SeqCst);
        wait_for("the outage to show", || site.get(&topics[0]).json()["error"].is_string().then_some(()));
        site.server.crash();
        broker.come_back();
        wait_for_progress(&site, &progress);
        drop(finish);
        producer.join().unwrap()
    });
    write_from_outside(&broker, OUTSIDE);

    let counts: BTreeMap<_, _> =
        (0..KEYS).map(|key| (format!("k{key}"), last)).chain([("outside".to_owned(), 2 * OUTSIDE)]).collect();
    let total = counts.values().sum::<u64>();
    eventually(|| booked(&site), total);
    for topic in &topics {
        let standing =
            || ["outboxLag", "mirrorLag", "deadLetters", "error"].map(|member| site.get(topic).json()[member].clone());
        eventually(standing, [json!(0), json!(0), json!(0), Value::Null]);
    }
    let expected = counts
        .iter()
        .chain([(&"all".to_owned(), &total)])
        .map(|(key, n)| (key.clone(), json!({"booked": n, "passed": n})))
        .collect::<Value>();
    assert_eq!(site.server.call("all", json!({})).json(), expected);

    let (records, mut ids, mut seen) = (broker.read("booked"), HashSet::new(), BTreeMap::new());
    for record in records.iter().filter(|record| ids.insert(record["headers"][broker.id_header()].as_str().unwrap())) {
        let count = seen.entry(record["key"].as_str().unwrap().to_owned()).or_insert(0);
        *count += 1;
        assert_eq!(record["body"], json!({"n": count}).to_string(), "{record}");
    }
    assert_eq!(seen, counts);
    println!("{total} records, and {} repeats on the broker", records.len() - ids.len());
    records.len() - ids.len()
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn the_ledger_is_exact_on_kafka_through_crashes_and_an_outage() {
    stays_exact(Broker::kafka(), 1);
}

#[test]
#[ignore = "needs the servers of scripts/test-integration"]
fn the_ledger_is_exact_on_jetstream_through_crashes_a_lost_leader_and_an_outage() {
    assert_eq!(stays_exact(Broker::nats(3), 3), 0);
}
