//! State that is read, changed and written back for each event, against Flink.

use std::time::Instant;

use flowstead::{Application, Context, DatasetType, Flow, Flowlet, FlowletDef, Input};
use serde::{Deserialize, Serialize};

use crate::client::Flowstead;
use crate::orders::check;
use crate::report::{self, Goal, Side};
use crate::sums::ORDERS;
use crate::{Options, Result, flink, roles};

#[derive(Deserialize)]
struct Order<'a> {
    user: &'a str,
    amount: i64,
    time: i64,
    item: &'a str,
}

#[derive(Default, Serialize, Deserialize)]
struct Profile {
    count: i64,
    total: i64,
    max: i64,
    last: i64,
    item: String,
}

struct Update;

impl Flowlet for Update {
    fn process(&mut self, input: &Input, ctx: &Context) -> flowstead::Result {
        let (order, store): (Order, _) = (input.json()?, ctx.object_store("profiles")?);
        let mut profile: Profile = store.get(order.user)?.unwrap_or_default();
        profile.count += 1;
        profile.total += order.amount;
        profile.max = profile.max.max(order.amount);
        profile.last = order.time;
        order.item.clone_into(&mut profile.item);
        store.put(order.user, &profile)
    }
}

pub fn rust_application() -> Application {
    let flow = Flow::new("One").flowlet(FlowletDef::new("update", || Update).from("stream:orders"));
    Application::new("Profiles").stream("orders").dataset("profiles", DatasetType::ObjectStore, &[]).flow(flow)
}

/// Events a second, from the request that starts the flow until its last commit.
fn rate(server: &Flowstead, flow: &str) -> Result<f64> {
    let flow = format!("/apps/Profiles/flows/{flow}");
    let totals = ORDERS.generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
    let began = Instant::now();
    server.post(&format!("{flow}/start"), "")?;
    server.drain(&flow)?;
    let rate = ORDERS.events as f64 / began.elapsed().as_secs_f64();
    let found = server.values("profiles", "", |json| Ok(serde_json::from_str::<Profile>(json)?.total))?;
    check("totals", found, totals).map(|()| rate)
}

fn javascript(flow: &str) -> Result<f64> {
    let server = Flowstead::empty()?;
    server.request("PUT", "/apps/Profiles", include_bytes!("profiles.js"))?;
    rate(&server, flow)
}

fn rust() -> Result<f64> {
    let server = Flowstead::in_role(roles::RUST_PROFILES)?;
    server.post("/apps/Profiles/flows/One/stop", "")?;
    rate(&server, "One")
}

pub fn against_flink(options: &Options) -> Result {
    report::title("Read, change and write back: 3 million 95-byte JSON events, 100,000 skewed keys");
    let (input, cold) = (flink::Input::new(ORDERS)?, Default::default());
    let sides: [Side; 6] = [
        ("Flowstead, Rust, one instance", &rust),
        ("Flowstead, JavaScript, one instance", &|| javascript("One")),
        ("Flowstead, JavaScript, two that contend", &|| javascript("Contending")),
        ("Flowstead, JavaScript, two by key", &|| javascript("ByKey")),
        ("Flink, heap state, warm JVM", &|| input.flink("Profiles", "hashmap", &cold)),
        ("Flink, RocksDB state, warm JVM", &|| input.flink("Profiles", "rocksdb", &cold)),
    ];
    let rates = report::medians(options, "events/s", &sides[..if options.with_peers { 6 } else { 4 }])?;
    report::figure("two that contend against one", rates[2] / rates[1], "x", Goal::AtLeast(0.95));
    let [rust, one, _, by_key, heap, rocks] = *rates else { return Ok(()) };
    for (name, ratio, goal) in [
        ("Rust against warm Flink on the heap", rust / heap, 1.2),
        ("one in JavaScript, warm Flink on RocksDB", one / rocks, 1.5),
        ("two by key, warm Flink on RocksDB", by_key / rocks, 2.5),
    ] {
        report::figure(name, ratio, "x", Goal::AtLeast(goal));
    }
    Ok(())
}
