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
pub struct Order<'a> {
    pub user: &'a str,
    amount: i64,
    time: i64,
    item: &'a str,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Profile {
    count: i64,
    total: i64,
    max: i64,
    last: i64,
    item: String,
}

impl Profile {
    /// Returns the new count.
    pub fn add(&mut self, order: &Order) -> i64 {
        self.count += 1;
        self.total += order.amount;
        self.max = self.max.max(order.amount);
        self.last = order.time;
        order.item.clone_into(&mut self.item);
        self.count
    }
}

struct GetAndPut;

impl Flowlet for GetAndPut {
    fn process(&mut self, input: &Input, ctx: &Context) -> flowstead::Result {
        let (order, store): (Order, _) = (input.json()?, ctx.object_store("profiles")?);
        let mut profile: Profile = store.get(order.user)?.unwrap_or_default();
        profile.add(&order);
        store.put(order.user, &profile)
    }
}

struct Update;

impl Flowlet for Update {
    fn process(&mut self, input: &Input, ctx: &Context) -> flowstead::Result {
        let order: Order = input.json()?;
        ctx.object_store("profiles")?.update(order.user, |profile: &mut Profile| profile.add(&order)).map(drop)
    }
}

pub fn rust_application() -> Application {
    let update = || FlowletDef::new("update", || Update).from("stream:orders");
    Application::new("Profiles")
        .stream("orders")
        .dataset("profiles", DatasetType::ObjectStore, &[])
        .flow(Flow::new("GetAndPut").flowlet(FlowletDef::new("update", || GetAndPut).from("stream:orders")))
        .flow(Flow::new("One").flowlet(update()))
        .flow(Flow::new("ByMember").flowlet(update().key_member("user").instances(2)))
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

fn rust(flow: &str) -> Result<f64> {
    rate(&Flowstead::in_role(roles::RUST_PROFILES)?.with_flows_stopped("Profiles")?, flow)
}

pub fn against_flink(options: &Options) -> Result {
    report::title("Read, change and write back: 3 million 95-byte JSON events, 100,000 skewed keys");
    let (input, cold) = (flink::Input::new(ORDERS)?, Default::default());
    let sides: [Side; 9] = [
        ("Flowstead, Rust, one with get and put", &|| rust("GetAndPut")),
        ("Flowstead, Rust, one with update", &|| rust("One")),
        ("Flowstead, Rust, two by a member", &|| rust("ByMember")),
        ("Flowstead, JavaScript, one instance", &|| javascript("One")),
        ("Flowstead, JavaScript, two that contend", &|| javascript("Contending")),
        ("Flowstead, JavaScript, two by a member", &|| javascript("ByMember")),
        ("Flowstead, JavaScript, two by a function", &|| javascript("ByFunction")),
        ("Flink, heap state, warm JVM", &|| input.flink("Profiles", "hashmap", &cold)),
        ("Flink, RocksDB state, warm JVM", &|| input.flink("Profiles", "rocksdb", &cold)),
    ];
    let rates = report::medians(options, "events/s", &sides[..if options.with_peers { 9 } else { 7 }])?;
    report::figure("two that contend against one", rates[4] / rates[3], "x", Goal::AtLeast(0.95));
    let [_, rust_one, rust_two, one, _, by_member, by_function, heap, rocks] = *rates else { return Ok(()) };
    for (name, ratio, goal) in [
        ("one in Rust, warm Flink on the heap", rust_one / heap, 1.2),
        ("two in Rust, warm Flink on the heap", rust_two / heap, 1.2),
        ("one in JavaScript, warm Flink on RocksDB", one / rocks, 1.5),
        ("two by a member, warm Flink on RocksDB", by_member / rocks, 2.5),
        ("two by a function, warm Flink on RocksDB", by_function / rocks, 2.5),
    ] {
        report::figure(name, ratio, "x", Goal::AtLeast(goal));
    }
    Ok(())
}
