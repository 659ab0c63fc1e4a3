//! A flow that notices any event that is lost, repeated or out of order, and producers that keep it busy through
//! faults.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::harness::{Client, lines, wait_for};

pub const LEDGER: &str = r#"
const check = (ctx, stage, { key, n }) => {
  const ledger = ctx.dataset("ledger");
  const expected = ledger.incrementAndGet(key, stage);
  if (n !== expected) ledger.put("faults", `${stage} ${key}: got ${n} as number ${expected}`, 1);
  const objects = ctx.dataset("objects"), { last } = objects.get(`${stage} ${key}`) ?? { last: 0 };
  if (n !== last + 1) ledger.put("faults", `${stage} ${key}: got ${n} after the object said ${last}`, 1);
  objects.put(`${stage} ${key}`, { last: n });
};
export default {
  name: "A",
  streams: ["entries"],
  datasets: { ledger: { type: "table", properties: { valueType: "counter" } }, objects: "objectStore" },
  flows: { F: { flowlets: {
    parse: { from: "stream:entries", partition: "hash", instances: 2, batch: 20, process(event, ctx) {
      const entry = { key: event.key, n: event.json() };
      check(ctx, "parsed", entry);
      ctx.emit(entry, { key: `another bucket for ${entry.key}` });
    } },
    book: { from: "parse", partition: "hash", instances: 3, batch: 5, process(entry, ctx) {
      check(ctx, "booked", entry);
      ctx.dataset("ledger").increment("all", "sum", entry.n);
      ctx.dataset("ledger").increment("all", "count");
    } },
  } } },
  procedures: { P: { methods: {
    all: (_, ctx) => Object.fromEntries(ctx.dataset("ledger").scan().map(({ row, columns }) => [row, columns])),
  } } },
};"#;

const KEYS: usize = 12;
const BATCH: u64 = 25;
/// Keeps a backlog for the faults to hit, but not an ever growing one.
const BACKLOG_MAX: u64 = 1500;

pub fn seeded() -> fastrand::Rng {
    let seed = std::env::var("TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("TEST_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

#[derive(Default)]
pub struct Load {
    sent: AtomicU64,
    booked: AtomicU64,
    is_done: AtomicBool,
}

/// Ends the producers even if the test fails.
struct Finish<'a>(&'a Load);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.is_done.store(true, SeqCst);
    }
}

/// Reads the ledger, or returns `None` while its procedure can't be reached.
fn read(client: &Client) -> Option<Value> {
    Some(client.call("all", json!({}))).filter(|response| response.status != 503).map(|response| response.json())
}

/// Whether the batch after `last` was stored. A producer without idempotency keys asks this after a lost answer.
fn has_arrived(client: &Client, key: &str, last: u64) -> bool {
    let events = wait_for("the server", || client.try_request("GET", "/streams/entries/events", &[], b"").ok()).json();
    let stored = events.as_array().unwrap().iter().filter(|event| event["key"] == key).count() as u64;
    assert!(stored == last || stored == last + BATCH, "{key} has {stored} events after {last} were acknowledged");
    stored > last
}

impl Load {
    /// Waits until so many more events are booked. Returns whether others are in flight then.
    pub fn wait_for_progress(&self, client: &Client, events: u64) -> bool {
        let mut goal = None;
        wait_for("progress", || {
            let booked = read(client)?["all"]["count"].as_u64().unwrap_or(0);
            self.booked.store(booked, SeqCst);
            (booked >= *goal.get_or_insert(booked + events)).then_some(())
        });
        self.sent.load(SeqCst) > self.booked.load(SeqCst)
    }

    /// Sends 1, 2, 3, ... under each key, and returns the last number of each. A batch whose answer is lost goes
    /// to the next node with its idempotency key. With one server, half of the keys do without those.
    fn produce(&self, clients: &[Client], stream: &str, mut turn: usize, keys: &[String]) -> Vec<u64> {
        let (mut last, is_done) = (vec![0; keys.len()], || self.is_done.load(SeqCst));
        while !is_done() {
            for (key, last) in keys.iter().zip(&mut last) {
                let has_capacity = || is_done() || self.sent.load(SeqCst) < self.booked.load(SeqCst) + BACKLOG_MAX;
                wait_for("the flow to catch up", || has_capacity().then_some(()));
                let batch = lines(*last + 1..=*last + BATCH);
                let headers = [("X-Event-Key", key.as_str()), ("Idempotency-Key", &format!("{key} {last}"))];
                let mut send = |headers| {
                    let sent = clients[turn % clients.len()].try_request(
                        "POST",
                        &format!("/streams/{stream}/batch"),
                        headers,
                        batch.as_bytes(),
                    );
                    let sent = sent.ok().filter(|response| clients.len() == 1 || response.status != 503);
                    turn += usize::from(sent.is_none());
                    sent.map(|response| drop(response.ok()))
                };
                if clients.len() > 1 || key.ends_with(['0', '2', '4', '6', '8']) {
                    wait_for("a server", || send(&headers));
                } else if send(&headers[..1]).is_none() && !has_arrived(&clients[0], key, *last) {
                    continue;
                }
                *last += BATCH;
                self.sent.fetch_add(BATCH, SeqCst);
            }
        }
        last
    }
}

/// Runs `faults` while [`LEDGER`] is under load, and then asserts that each server shows it exact.
pub fn stays_exact(clients: &[Client], stream: &str, faults: impl FnOnce(&Load)) {
    let (keys, load): (Vec<_>, _) = ((0..KEYS).map(|key| format!("key-{key}")).collect(), &Load::default());
    let last: Vec<u64> = std::thread::scope(|scope| {
        let producers: Vec<_> = keys
            .chunks(4)
            .enumerate()
            .map(|(turn, keys)| scope.spawn(move || load.produce(clients, stream, turn, keys)))
            .collect();
        let finish = Finish(load);
        faults(load);
        drop(finish);
        producers.into_iter().flat_map(|producer| producer.join().unwrap()).collect()
    });
    let mut expected: Value =
        keys.iter().zip(&last).map(|(key, last)| (key, json!({"booked": last, "parsed": last}))).collect();
    expected["all"] =
        json!({"count": last.iter().sum::<u64>(), "sum": last.iter().map(|n| n * (n + 1) / 2).sum::<u64>()});
    for client in clients {
        let is_drained = |ledger: &Value| ledger["all"]["count"].as_u64() >= expected["all"]["count"].as_u64();
        assert_eq!(wait_for("the flow to drain", || read(client).filter(is_drained)), expected);
        assert_eq!(client.status("/apps/A/flows/F"), "RUNNING");
    }
}
