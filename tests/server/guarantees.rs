use serde_json::json;

use crate::harness::{Server, eventually, lines};
use crate::ledger::{self, LEDGER};
use crate::upgrades::upgrade;

#[test]
fn the_ledger_is_exact_and_in_order_through_kills_rescaling_and_upgrades() {
    let (mut rng, mut server, mut faults_in_flight) = (ledger::seeded(), Server::running(LEDGER), 0);
    let client = &server.client();
    ledger::stays_exact(&[server.client()], "entries", |load| {
        for round in 0..24 {
            // Waiting for progress also shows that the flow has resumed by itself.
            faults_in_flight += u32::from(load.wait_for_progress(client, rng.u64(100..400)));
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
                3 => drop(upgrade(client, version).ok()),
                step => {
                    // The kill lands somewhere inside the rescaling or the upgrade.
                    let (path, body, within_ms) =
                        if step == 4 { (path, scale, 15) } else { ("/apps/A?restart=true".to_owned(), version, 150) };
                    std::thread::scope(|scope| {
                        scope.spawn(|| drop(client.try_request("PUT", &path, &[], body.as_bytes())));
                        std::thread::sleep(std::time::Duration::from_millis(rng.u64(..within_ms)));
                        server.kill();
                    });
                    server.revive();
                }
            }
        }
    });
    assert!(faults_in_flight >= 12, "only {faults_in_flight} faults met events in flight");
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
