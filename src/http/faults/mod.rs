//! Runs a whole server on a store with seeded faults, and checks from outside what its users have seen. The seed fixes
//! the faults and the requests, but not how the threads interleave.

#[cfg(feature = "sql")]
mod audits;
mod history;
mod partitions;
mod store;
#[cfg(feature = "sql")]
mod views;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::{Value, json};

use self::history::Transaction;
use self::store::{FAULTS, FaultyStore};
use crate::control::Control;
use crate::model::clock::Clock;
use crate::model::settings::Settings;
use crate::storage::engine::embedded::EmbeddedStore;
use crate::storage::engine::store::Store;

const FLOW: &str = "/apps/A/flows/F";
const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
const BALANCE: i64 = 100;
const BATCHES: usize = 25;
const BATCH: usize = 4;
const CALLS: usize = 100;

struct Client {
    url: String,
    agent: ureq::Agent,
    ticks: AtomicU64,
}

fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(began.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Client {
    /// Sends a request, and returns the reply's JSON. `None` if the request's outcome is unknown.
    fn ask(&self, method: &str, path: &str, headers: &[(&str, &str)], body: impl ToString) -> Option<Value> {
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let mut response = self.agent.run(request.body(body.to_string()).unwrap()).ok()?;
        let text = response.body_mut().read_to_string().ok()?;
        assert!(response.status() == 200 || response.status().is_server_error(), "{path}: {text}");
        (response.status() == 200).then(|| serde_json::from_str(&text).unwrap_or_default())
    }

    fn call(&self, method: &str, arguments: Value) -> Option<Value> {
        self.ask("POST", &format!("/apps/A/procedures/P/methods/{method}"), &[], arguments)
    }

    fn bodies(&self, stream: &str) -> Vec<String> {
        let events = self.ask("GET", &format!("/streams/{stream}/events"), &[], "").unwrap();
        events.as_array().unwrap().iter().map(|event| event["body"].as_str().unwrap().to_owned()).collect()
    }

    fn produce(&self, keys: &[&str], mut rng: Rng) {
        for (batch, key) in (0..BATCHES).flat_map(|batch| keys.iter().map(move |key| (batch, key))) {
            let line = |number| format!("{}\n", random_transfer(&mut rng, format!("{key} {number}")));
            let (lines, id): (String, _) =
                ((batch * BATCH..(batch + 1) * BATCH).map(line).collect(), format!("{key} {batch}"));
            wait_for("a send", || {
                self.ask("POST", "/streams/in/batch", &[("X-Event-Key", key), ("Idempotency-Key", &id)], &lines)
            });
        }
    }

    fn check_balances(&self) -> Option<()> {
        let balances: Vec<i64> = serde_json::from_value(self.call("balances", json!({}))?).unwrap();
        assert!(
            balances.iter().sum::<i64>() == BALANCE * NAMES.len() as i64
                && balances.iter().all(|balance| *balance >= 0),
            "{balances:?}"
        );
        Some(())
    }

    fn transact(&self, history: &Mutex<Vec<Transaction>>, mut rng: Rng) {
        for _ in 0..CALLS {
            let [reads, appends] =
                [rng.usize(1..=3), rng.usize(..=2)].map(|count| rng.choose_multiple(NAMES.map(str::to_owned), count));
            let number = {
                let mut history = history.lock();
                history.push(Transaction { appends: appends.clone(), seen: None });
                history.len() - 1
            };
            let began = self.ticks.fetch_add(1, SeqCst);
            let seen = self.call("append", json!({"reads": reads, "appends": appends, "number": number}));
            let time = began..self.ticks.fetch_add(1, SeqCst);
            history.lock()[number].seen = seen.map(|seen| (serde_json::from_value(seen).unwrap(), time));
            self.call("transfer", random_transfer(&mut rng, String::new()));
            self.check_balances();
        }
    }

    /// The lists as their changes leave them. Each change must begin where the last one of its list ended.
    fn lists_from_changes(&self) -> Value {
        let mut rows = json!({});
        for change in self.bodies("changed").iter().map(|body| body.parse::<Value>().unwrap()) {
            let row = &mut rows[change["after"]["key"].as_str().unwrap()];
            assert_eq!(std::mem::replace(row, change["after"].clone()), change["before"]);
        }
        let list = |name: &str| rows[name]["value"].as_str().unwrap_or("[]").parse::<Value>().unwrap();
        NAMES.iter().map(|name| (*name, list(name))).collect()
    }

    /// Rescaling also spares the test the growing backoff of instances that keep crashing.
    fn rescale(&self, rng: &mut Rng) {
        let path = format!("{FLOW}/flowlets/{}/instances", rng.choice(["parse", "book", "follow"]).unwrap());
        self.ask("PUT", &path, &[], json!({"instances": rng.usize(1..=4)}));
    }
}

fn random_transfer(rng: &mut Rng, id: String) -> Value {
    json!({"id": id, "from": rng.choice(NAMES), "to": rng.choice(NAMES), "amount": rng.i64(1..BALANCE)})
}

fn drive(client: &Client, store: &FaultyStore, seed: u64) {
    let (mut rng, history, is_done) = (Rng::with_seed(seed), Mutex::default(), AtomicBool::new(false));
    client.ask("PUT", "/apps/A", &[], include_str!("app.js")).unwrap();
    for program in [FLOW, "/apps/A/procedures/P"] {
        client.ask("POST", &format!("{program}/start"), &[], "").unwrap();
    }
    NAMES.iter().for_each(|account| drop(client.call("open", json!({"account": account, "amount": BALANCE})).unwrap()));
    *store.rng.lock() = Some(rng.fork());
    let count = NAMES.len() * BATCHES * BATCH;
    let has_all = || ["out", "fired"].iter().all(|stream| client.bodies(stream).len() >= count).then_some(());
    std::thread::scope(|scope| {
        let (history, is_done, mut own) = (&history, &is_done, rng.fork());
        scope.spawn(move || {
            for partitions in (1..=128).chain(std::iter::repeat(128)).take_while(|_| !is_done.load(SeqCst)) {
                client.rescale(&mut own);
                client.ask("PUT", "/streams/in/config", &[], json!({"partitions": partitions}));
                std::thread::sleep(Duration::from_millis(own.u64(50..250)));
            }
        });
        let mut users = Vec::new();
        for keys in NAMES.chunks(2) {
            let (one, other) = (rng.fork(), rng.fork());
            users.extend([
                scope.spawn(move || client.produce(keys, one)),
                scope.spawn(move || client.transact(history, other)),
            ]);
        }
        users.push(scope.spawn(|| wait_for("the flow", has_all)));
        let ends: Vec<_> = users.into_iter().map(|user| user.join()).collect();
        is_done.store(true, SeqCst);
        ends.into_iter().for_each(Result::unwrap);
    });
    *store.rng.lock() = None;
    assert!(FAULTS.iter().all(|fault| store.injected.lock().contains(fault)));
    // This is longer than any commit is applied late.
    std::thread::sleep(Duration::from_millis(200));
    let lag = || {
        Some(
            client.ask("GET", FLOW, &[], "")?["flowlets"].as_array()?.iter().find(|it| it["name"] == "follow")?["lag"]
                .clone(),
        )
    };
    wait_for("the changes", || lag().filter(|lag| *lag == 0));
    client.ask("POST", &format!("{FLOW}/stop"), &[], "").unwrap();

    let expected = BTreeMap::from(NAMES.map(|key| (key.to_owned(), Vec::from_iter(0..BATCHES * BATCH))));
    let by_key = |stream| {
        let mut numbers = BTreeMap::<_, Vec<usize>>::new();
        for body in client.bodies(stream) {
            let (key, number) = body.split_once(' ').unwrap();
            numbers.entry(key.to_owned()).or_default().push(number.parse().unwrap());
        }
        numbers
    };
    assert_eq!(by_key("out"), expected, "each event once, and in order per key");
    let mut fired = by_key("fired");
    fired.values_mut().for_each(|numbers| numbers.sort_unstable());
    assert_eq!(fired, expected, "each timer once");
    wait_for("the balances", || client.check_balances());
    let lists = wait_for("the lists", || client.call("append", json!({"reads": NAMES, "appends": []})));
    assert_eq!(client.lists_from_changes(), lists, "each change once");
    let history = history.into_inner();
    assert!(history.iter().filter(|transaction| transaction.seen.is_some()).count() > history.len() / 2);
    history::check(&history, &serde_json::from_value(lists).unwrap()).unwrap();
}

fn run(seed: u64) {
    println!("TEST_SEED={seed}");
    with_server(move |client, store| drive(client, store, seed));
}

/// Runs a test against a whole server, whose store has no faults until the test gives it some.
fn with_server(test: impl FnOnce(&Client, &FaultyStore) + Send + 'static) {
    let (directory, runtime) = (tempfile::tempdir().unwrap(), tokio::runtime::Runtime::new().unwrap());
    let inner = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
    let store = Arc::new(FaultyStore {
        inner,
        runtime: runtime.handle().clone(),
        rng: Mutex::default(),
        injected: Mutex::default(),
    });
    actix::System::new().block_on(async {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/v2", listener.local_addr().unwrap());
        let control = Arc::new(
            Control::start(Arc::new(Settings::from_flags(&[])), store.clone(), Clock::system(), Vec::new())
                .await
                .unwrap(),
        );
        let (end, ended) = tokio::sync::oneshot::channel::<()>();
        let server = actix::spawn(super::serve(listener, None, control.clone(), async { drop(ended.await) }).unwrap());
        let (store, agent) = (store.clone(), crate::connectors::web::agent(Duration::from_secs(120)));
        let driven =
            tokio::task::spawn_blocking(move || test(&Client { url, agent, ticks: AtomicU64::new(0) }, &store)).await;
        drop(end);
        server.await.unwrap().unwrap();
        control.root.drain().await;
        driven.unwrap();
    });
    store.close();
}

#[test]
fn events_money_and_histories_stay_right_through_failed_late_and_unknown_commits_and_panics() {
    match std::env::var("TEST_SEED") {
        Ok(seed) => run(seed.parse().unwrap()),
        Err(_) => [1, 2].into_iter().for_each(run),
    }
}
