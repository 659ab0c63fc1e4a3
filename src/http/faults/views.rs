//! Runs materialized views on the store with faults.

use fastrand::Rng;
use serde_json::json;

use super::store::FAULTS;
use super::{Client, audits, wait_for, with_server};

const ORDERS: u64 = 300;

fn execute(client: &Client, sql: &str) {
    let handle = client.ask("POST", "/data/queries", &[], json!({"query": sql})).unwrap()["handle"].take();
    let status = || client.ask("GET", &format!("/data/queries/{}", handle.as_str().unwrap()), &[], "");
    wait_for(sql, || status().filter(|status| status["status"] == "FINISHED"));
}

#[test]
fn a_view_shows_only_whole_transactions_and_each_once_through_faults() {
    let seed = std::env::var("TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("TEST_SEED={seed}");
    with_server(move |client, store| {
        let mut rng = Rng::with_seed(seed);
        audits::STATEMENTS.split(";\n").chain(["FLUSH"]).for_each(|statement| execute(client, statement));
        client.ask("PUT", "/apps/Bank", &[], audits::APP).unwrap();
        client.ask("POST", "/apps/Bank/flows/Book/start", &[], "").unwrap();
        *store.rng.lock() = Some(rng.fork());
        for number in 0..ORDERS {
            let order = json!({"account": rng.u8(..5), "amount": rng.i32(1..100)});
            wait_for("a send", || {
                client.ask("POST", "/streams/orders", &[("Idempotency-Key", &number.to_string())], &order)
            });
        }
        *store.rng.lock() = None;
        assert!(FAULTS.iter().all(|fault| store.injected.lock().contains(fault)));
        let moves = || audits::check(client.bodies("audits").iter().map(|body| body.parse().unwrap()));
        wait_for("all moves", || {
            let views = client.ask("GET", "/data/views", &[], "")?;
            assert!(views.as_array()?.iter().all(|view| view["status"] != "FAILED"), "{views}");
            (moves() >= ORDERS).then_some(())
        });
        execute(client, "FLUSH");
        assert_eq!(client.ask("GET", "/data/views/moved", &[], "").unwrap()["inputs"][0]["read"], ORDERS);
        assert_eq!(moves(), ORDERS);
    });
}
