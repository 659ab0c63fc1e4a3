//! State that outgrows the cache, against Flink on RocksDB: deduplication, and profiles of users who seldom return.

use std::time::Instant;

use flowstead::{Application, Context, DatasetType, Flow, Flowlet, FlowletDef, Input};

use crate::client::{Flowstead, Language};
use crate::orders::{Orders, Users, check};
use crate::profiles::{Order, Profile};
use crate::report::{self, Goal, Side};
use crate::{Options, Result, flink, roles};

const MIB: usize = 1 << 20;
/// The embedded store's memtable for state, and the one before it that is being flushed. Flink's budget includes its own.
const MEMTABLES_BYTES: usize = 2 * 32 * MIB;

const WARM_UP: Orders = Orders { events: 600_000, keys: 300_000, users: Users::InTurn };

/// Flink's Bloom filters. They are in parts, since with whole ones it is slower than with none.
const BLOOM_FILTERS: [&str; 2] =
    ["state.backend.rocksdb.use-bloom-filter", "state.backend.rocksdb.memory.partitioned-index-filters"];
/// After these times Flink's rate so far counts. The goal is set against the filters, so they get the time to finish.
const DEFAULTS_SECONDS_MAX: u32 = 15;
const BLOOM_FILTERS_SECONDS_MAX: u32 = 45;

struct Deduplicate;

impl Flowlet for Deduplicate {
    fn process(&mut self, input: &Input, ctx: &Context) -> flowstead::Result {
        let (order, seen): (Order, _) = (input.json()?, ctx.key_value_table("seen")?);
        if seen.get(order.user)?.is_some() {
            return Ok(());
        }
        seen.put(order.user, "1")?;
        ctx.key_value_table("checks")?.increment("visits", 1)
    }
}

struct Update;

impl Flowlet for Update {
    fn process(&mut self, input: &Input, ctx: &Context) -> flowstead::Result {
        let order: Order = input.json()?;
        let visits = ctx.object_store("profiles")?.update(order.user, |profile: &mut Profile| profile.add(&order))?;
        ctx.key_value_table("checks")?.increment("visits", visits)
    }
}

pub fn rust_application() -> Application {
    Application::new("State")
        .stream("orders")
        .dataset("seen", DatasetType::KeyValueTable, &[])
        .dataset("profiles", DatasetType::ObjectStore, &[])
        .dataset("checks", DatasetType::KeyValueTable, &[])
        .flow(Flow::new("Deduplicate").flowlet(FlowletDef::new("filter", || Deduplicate).from("stream:orders")))
        .flow(Flow::new("Profiles").flowlet(FlowletDef::new("update", || Update).from("stream:orders")))
}

struct Job {
    flow: &'static str,
    java_class: &'static str,
    orders: Orders,
    cache_bytes: usize,
    flink_memory_bytes: usize,
    goal: f64,
}

impl Job {
    /// Events a second, from the request that starts the flow until its last commit.
    fn rate(&self, language: Language) -> Result<f64> {
        let cache_flag = format!("--cache-bytes-max={}", self.cache_bytes);
        let server = match language {
            Language::Rust => {
                Flowstead::in_role_with_flags(roles::RUST_STATE, &[&cache_flag])?.with_flows_stopped("State")?
            }
            Language::JavaScript => Flowstead::with_flags(&[&cache_flag])?,
        };
        if matches!(language, Language::JavaScript) {
            server.request("PUT", "/apps/State", include_bytes!("state.js"))?;
        }
        let flow = format!("/apps/State/flows/{}", self.flow);
        let visits = self.orders.generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
        let began = Instant::now();
        server.post(&format!("{flow}/start"), "")?;
        server.drain(&flow)?;
        let rate = self.orders.events as f64 / began.elapsed().as_secs_f64();
        if self.flow == "Deduplicate" {
            // These users have been seen, so they add no visit.
            let repeats = Orders { events: 10_000, ..self.orders };
            repeats.generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
            server.drain(&flow)?;
        }
        check("visits", server.counters("checks")?, visits).map(|()| rate)
    }

    fn against_flink(&self, options: &Options) -> Result {
        let mut input = flink::Input::new(self.orders)?;
        input.managed_memory_bytes = self.flink_memory_bytes;
        input.warm_up = Some(flink::Input::new(WARM_UP)?.files);
        let flink = |settings: &[&str], seconds_max| {
            input.flink_with(self.java_class, "rocksdb", settings, Some(seconds_max), &Default::default())
        };
        let sides: [Side; 4] = [
            ("Flowstead, Rust, one instance", &|| self.rate(Language::Rust)),
            ("Flowstead, JavaScript, one instance", &|| self.rate(Language::JavaScript)),
            ("Flink, RocksDB, warm JVM", &|| flink(&[], DEFAULTS_SECONDS_MAX)),
            ("Flink, RocksDB with Bloom filters, warm JVM", &|| flink(&BLOOM_FILTERS, BLOOM_FILTERS_SECONDS_MAX)),
        ];
        let rates = report::medians(options, "events/s", &sides[..if options.with_peers { 4 } else { 2 }])?;
        let [rust, javascript, plain, filtered] = *rates else { return Ok(()) };
        for (language, rate) in [("Rust", rust), ("JavaScript", javascript)] {
            report::figure(&format!("{language} against Flink's defaults"), rate / plain, "x", Goal::None);
            let name = format!("{language} against Flink with Bloom filters");
            report::figure(&name, rate / filtered, "x", Goal::AtLeast(self.goal));
        }
        Ok(())
    }
}

pub fn deduplication(options: &Options) -> Result {
    report::title("Deduplication: 12 million 95-byte JSON events, every key new");
    let job = Job {
        flow: "Deduplicate",
        java_class: "LargeState$Deduplicate",
        orders: Orders { events: 12_000_000, keys: 12_000_000, users: Users::InTurn },
        cache_bytes: 128 * MIB,
        flink_memory_bytes: flink::MANAGED_MEMORY_BYTES,
        goal: 3.0,
    };
    job.against_flink(options)
}

pub fn ten_times_the_cache(options: &Options) -> Result {
    report::title(
        "State ten times the cache: 2 million profiles of 90 bytes, each changed twice, and a cache of 16 MiB",
    );
    let job = Job {
        flow: "Profiles",
        java_class: "LargeState$Update",
        orders: Orders { events: 4_000_000, keys: 2_000_000, users: Users::InTurn },
        cache_bytes: 16 * MIB,
        flink_memory_bytes: 16 * MIB + MEMTABLES_BYTES,
        goal: 1.0,
    };
    job.against_flink(options)
}
