use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually, lines, wait_for};
use crate::upgrades::upgrade;

const LEDGER: &str = r#"
const check = (ctx, stage, { key, n }) => {
  const ledger = ctx.dataset("ledger");
  const expected = ledger.incrementAndGet(key, stage);
  if (n !== expected) ledger.put("faults", `${stage} ${key}: got ${n} as number ${expected}`, 1);
};
export default {
  name: "A",
  streams: ["entries"],
  datasets: { ledger: { type: "table", properties: { valueType: "counter" } } },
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

/// Sends 1, 2, 3, ... under each of its keys until `done`, and returns the last number of each. When an
/// answer is lost, it looks whether the batch arrived, or for an even key sends it again with its idempotency key.
fn produce(client: &Client, keys: &[String], sent: &AtomicU64, booked: &AtomicU64, done: &AtomicBool) -> Vec<u64> {
    let mut last = vec![0; keys.len()];
    while !done.load(Ordering::SeqCst) {
        for (key, last) in keys.iter().zip(&mut last) {
            // Keeps a backlog for the faults to hit, but not an ever growing one.
            let has_room =
                || done.load(Ordering::SeqCst) || sent.load(Ordering::SeqCst) < booked.load(Ordering::SeqCst) + 1500;
            wait_for("the flow to catch up", || has_room().then_some(()));
            let batch = lines(*last + 1..=*last + BATCH);
            let headers = [("X-Event-Key", key.as_str()), ("Idempotency-Key", &format!("{key} {last}"))];
            let send = |headers| client.try_request("POST", "/streams/entries/batch", headers, batch.as_bytes());
            if key.ends_with(['0', '2', '4', '6', '8']) {
                wait_for("the server", || send(&headers).ok()).ok();
            } else if send(&headers[..1]).map(|response| response.ok()).is_err() {
                let events =
                    wait_for("the server", || client.try_request("GET", "/streams/entries/events", &[], b"").ok())
                        .json();
                let stored = events.as_array().unwrap().iter().filter(|event| event["key"] == *key).count() as u64;
                assert!(
                    stored == *last || stored == *last + BATCH,
                    "{key} has {stored} events after {last} were acknowledged"
                );
                if stored == *last {
                    continue;
                }
            }
            *last += BATCH;
            sent.fetch_add(BATCH, Ordering::SeqCst);
        }
    }
    last
}

/// Ends the producers even if the test fails.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

#[test]
fn the_ledger_is_exact_and_in_order_through_kills_rescaling_and_upgrades() {
    let seed = std::env::var("TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("TEST_SEED={seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut server = Server::running(LEDGER);
    let keys: Vec<String> = (0..KEYS).map(|key| format!("key-{key}")).collect();
    let (client, sent, booked, done) = (server.client(), AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    let ledger = || client.call("all", json!({})).json();
    let mut faults_in_flight = 0;

    let last: Vec<u64> = std::thread::scope(|scope| {
        let producers: Vec<_> =
            keys.chunks(4).map(|keys| scope.spawn(|| produce(&client, keys, &sent, &booked, &done))).collect();
        let finish = Finish(&done);
        for round in 0..24 {
            // Waiting for progress also shows that the flow has resumed by itself.
            let goal = booked.load(Ordering::SeqCst) + rng.u64(100..400);
            wait_for("progress", || {
                booked.store(ledger()["all"]["count"].as_u64().unwrap_or(0), Ordering::SeqCst);
                (booked.load(Ordering::SeqCst) >= goal).then_some(())
            });
            faults_in_flight += u32::from(sent.load(Ordering::SeqCst) > booked.load(Ordering::SeqCst));
            let path = format!("/apps/A/flows/F/flowlets/{}/instances", rng.choice(["parse", "book"]).unwrap());
            let scale = json!({"instances": rng.usize(1..=5)}).to_string();
            let version = LEDGER.replace("batch: 5", &format!("batch: {}", rng.u64(1..30)));
            match round % 6 {
                0 => server.crash(),
                1 => drop(client.put(&path, scale).ok()),
                2 => {
                    client.put(&path, scale).ok();
                    server.crash();
                }
                3 => drop(upgrade(&client, version).ok()),
                step => {
                    // The kill lands somewhere inside the rescaling or the upgrade.
                    let (client, (path, body, within_ms)) = (
                        &client,
                        if step == 4 { (path, scale, 15) } else { ("/apps/A?restart=true".to_owned(), version, 150) },
                    );
                    let change = scope.spawn(move || drop(client.try_request("PUT", &path, &[], body.as_bytes())));
                    std::thread::sleep(std::time::Duration::from_millis(rng.u64(..within_ms)));
                    server.kill();
                    change.join().unwrap();
                    server.revive();
                }
            }
        }
        drop(finish);
        producers.into_iter().flat_map(|producer| producer.join().unwrap()).collect()
    });

    assert!(faults_in_flight >= 12, "only {faults_in_flight} faults met events in flight");
    let mut expected: Value =
        keys.iter().zip(&last).map(|(key, last)| (key, json!({"booked": last, "parsed": last}))).collect();
    expected["all"] =
        json!({"count": last.iter().sum::<u64>(), "sum": last.iter().map(|n| n * (n + 1) / 2).sum::<u64>()});
    wait_for("the flow to drain", || {
        (ledger()["all"]["count"].as_u64() >= expected["all"]["count"].as_u64()).then_some(())
    });
    assert_eq!(ledger(), expected);
    assert_eq!(server.status("/apps/A/flows/F"), "RUNNING");
}

#[test]
fn read_modify_write_from_two_flows_and_a_procedure_loses_nothing() {
    let server = Server::running(
        r#"const bump = (_, ctx) => { const kv = ctx.dataset("kv"); kv.put("n", String(Number(kv.get("n")) + 1)); };
        const flow = (from) => ({ flowlets: { f: { from, instances: 2, batch: 10, retries: 0, process: bump } } });
        export default {
          name: "A", streams: ["one", "two"], datasets: { kv: "keyValueTable" },
          flows: { One: flow("stream:one"), Two: flow("stream:two") },
          procedures: { P: { instances: 3, methods: { bump, read: (_, ctx) => Number(ctx.dataset("kv").get("n")) } } },
        };"#,
    );
    let client = &server.client();
    std::thread::scope(|scope| {
        for stream in ["one", "two"] {
            scope.spawn(move || {
                (0..30).for_each(|_| drop(client.post(&format!("/streams/{stream}/batch"), lines(0..50)).ok()))
            });
        }
        for _ in 0..3 {
            scope.spawn(|| (0..100).for_each(|_| drop(client.call("bump", json!({})).ok())));
        }
    });
    eventually(|| server.metric("reactor/apps/A/process.events"), 3000);
    assert_eq!(server.call("read", json!({})).json(), 3300);
    assert_eq!(server.metric("reactor/apps/A/process.errors"), 0, "a conflict is no failure");
}

#[test]
fn a_scanned_range_admits_no_phantom() {
    // Each call adds a new key only if its scan found fewer than ten, so keys alone would never conflict.
    let server = Server::running(
        r#"export default { name: "A", datasets: { seats: "keyValueTable" }, procedures: { P: { instances: 6, methods: {
          book({ show, guest }, ctx) {
            const seats = ctx.dataset("seats");
            if (seats.scan({ prefix: `${show}/` }).length >= 10) return false;
            seats.put(`${show}/${guest}`, "");
            return true;
          },
        } } } };"#,
    );
    let client = &server.client();
    let book = |thread| {
        (0..60)
            .filter(|n| client.call("book", json!({"show": n / 6, "guest": format!("{thread}-{n}")})).json() == true)
            .count()
    };
    let booked: usize = std::thread::scope(|scope| {
        [0, 1, 2, 3, 4, 5].map(|n| scope.spawn(move || book(n))).map(|t| t.join().unwrap()).iter().sum()
    });
    assert_eq!(booked, 10 * 10);
}

#[test]
fn a_slow_transaction_on_a_hot_key_gets_through() {
    let server = Server::running(
        r#"export default { name: "A", datasets: { kv: "keyValueTable" },
          flows: { F: { flowlets: { f: { tick: { everyMs: 1 }, instances: 2, onTick: (ctx) => ctx.dataset("kv").increment("hot") } } } },
          procedures: { P: { methods: { slow(_, ctx) {
            const seen = ctx.dataset("kv").getCounter("hot");
            for (const end = Date.now() + 300; Date.now() < end; ) {}
            ctx.dataset("kv").put("seen", String(seen));
            return seen;
          } } } } };"#,
    );
    let [first, second] = [(); 2].map(|()| server.call("slow", json!({})).json().as_u64().unwrap());
    assert!(second > first, "the writers go on after each priority");
}
