//! Search among many entities, and what recording lineage costs a flow.

use std::time::Instant;

use crate::client::Flowstead;
use crate::load::in_parallel;
use crate::orders::{Orders, check};
use crate::report::{self, Goal, Side};
use crate::{Options, Result};

const NAMESPACE: &str = "/v3/namespaces/default";
const WRITERS: usize = 50;
const SEARCHES: usize = 2000;
const MATCHES: usize = 10;

/// A server with `count` entities, each with a tag that nine others have, and properties that many share.
fn with_entities(count: usize) -> Result<Flowstead> {
    let server = Flowstead::empty()?;
    let annotate = |number: usize| {
        let path = format!("{NAMESPACE}/datasets/d{number}/metadata");
        let properties = format!(r#"{{"stage": "production", "owner": "team {}"}}"#, number % 20);
        server.at_root("POST", &format!("{path}/properties"), properties.as_bytes())?;
        server
            .at_root("POST", &format!("{path}/tags"), format!(r#"["group{}x"]"#, number % (count / MATCHES)).as_bytes())
            .map(drop)
    };
    in_parallel(0..WRITERS, |first| (first..count).step_by(WRITERS).try_for_each(annotate))?;
    Ok(server)
}

/// The median time of a search, in microseconds. Every other term is a prefix.
fn search_time(server: &Flowstead, count: usize) -> Result<f64> {
    let (mut random, mut times) = (fastrand::Rng::with_seed(1), Vec::new());
    for end in ["", "*"].into_iter().cycle().take(SEARCHES) {
        let path = format!("{NAMESPACE}/metadata/search?query=tags:group{}x{end}", random.usize(..count / MATCHES));
        let began = Instant::now();
        let answer = server.at_root("GET", &path, &[])?;
        times.push(began.elapsed().as_secs_f64() * 1e6);
        check("number of results", answer["results"].as_array().map(Vec::len), Some(MATCHES))?;
    }
    Ok(report::percentile(&mut times, 50))
}

pub fn search(options: &Options) -> Result {
    report::title("A search that finds ten entities");
    let (small, large) = (with_entities(10_000)?, with_entities(100_000)?);
    let sides: [Side; 2] =
        [("among 10,000", &|| search_time(&small, 10_000)), ("among 100,000", &|| search_time(&large, 100_000))];
    let times = report::medians(options, "µs", &sides)?;
    report::figure("of the time", times[1] / times[0], "x", Goal::AtMost(2.0));
    Ok(())
}

/// The server's CPU time for each event, in nanoseconds.
fn keyed_sum(flags: &[&str]) -> Result<f64> {
    const ORDERS: Orders = Orders::skewed(1_000_000, 100_000);
    const FLOW: &str = "/apps/Sums/flows/One";
    let server = Flowstead::with_flags(flags)?;
    server.request("PUT", "/apps/Sums", include_str!("keyed-sum.js").as_bytes())?;
    let totals = ORDERS.generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
    let before = server.process.cpu_time()?;
    server.post(&format!("{FLOW}/start"), "")?;
    server.drain(FLOW)?;
    let time = server.process.cpu_time()?.saturating_sub(before).as_nanos() as f64 / ORDERS.events as f64;
    let relations =
        server.at_root("GET", &format!("{NAMESPACE}/datasets/totals/lineage?start=0&end=now"), &[])?["relations"]
            .take();
    check("number of relations", relations.as_array().map(Vec::len), Some(if flags.is_empty() { 2 } else { 0 }))?;
    check("totals", server.counters("totals")?, totals).map(|()| time)
}

/// Lineage costs far less than rounds differ, so this takes many rounds, in pairs whose order alternates.
pub fn lineage(options: &Options) -> Result {
    report::title("CPU time of the keyed sum in JavaScript, with lineage and without");
    let (mut with, mut without, mut costs) = (Vec::new(), Vec::new(), Vec::new());
    for round in 0..10 * options.rounds {
        for is_recorded in [round % 2 == 0, round % 2 == 1] {
            if is_recorded { with.push(keyed_sum(&[])?) } else { without.push(keyed_sum(&["--lineage=false"])?) }
        }
        costs.push(100.0 * (with[round] / without[round] - 1.0));
    }
    report::rounds("with", "ns an event", with);
    report::rounds("without", "ns an event", without);
    report::figure("cost, median of the pairs", report::percentile(&mut costs, 50), "%", Goal::AtMost(2.0));
    report::figure("their lower quartile", report::percentile(&mut costs, 25), "%", Goal::None);
    report::figure("their upper quartile", report::percentile(&mut costs, 75), "%", Goal::None);
    Ok(())
}
