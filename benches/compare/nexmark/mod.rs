//! Nexmark: the time that a materialized view takes over a backlog of events, against Flink SQL and at ten times the
//! events. A query that fails is reported, the others go on, and the benchmark fails at its end.

mod answers;
mod checksum;
mod events;
mod peer;
mod queries;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use self::checksum::Checksum;
use self::events::{Events, KINDS};
use self::queries::{QUERIES, Query};
use crate::client::{Flowstead, integer};
use crate::orders::check;
use crate::report::{self, Goal, percentile};
use crate::{Options, Result};

const EVENTS: i64 = 1_000_000;
/// A view that takes longer than this for each [`EVENTS`] has failed.
const PATIENCE: Duration = Duration::from_secs(60);
/// Asking more often whether `FLUSH` has finished would take CPU time from the view.
const FLUSH_PAUSE: Duration = Duration::from_millis(5);

/// The times of one side's queries over all rounds.
struct Times {
    side: &'static str,
    ms: BTreeMap<String, Vec<f64>>,
    peak_megabytes: f64,
    failed: Vec<String>,
}

impl Times {
    fn new(side: &'static str) -> Self {
        Self { side, ms: BTreeMap::new(), peak_megabytes: 0.0, failed: Vec::new() }
    }

    fn record(&mut self, query: &str, ms: Result<f64>, remark: &str) {
        let name = format!("{query}, {}", self.side);
        match ms {
            Ok(ms) => {
                report::progress(&name, ms, &format!("ms{remark}"));
                self.ms.entry(query.to_owned()).or_default().push(ms);
            }
            Err(error) => {
                println!("  {name} FAILED: {error}");
                self.failed.push(name);
            }
        }
    }

    fn median(&self, query: &Query) -> Option<f64> {
        self.ms.get(query.name).map(|ms| percentile(&mut ms.clone(), 50))
    }

    /// Loads the events into a new server, and runs each query over them.
    fn run_flowstead(&mut self, queries: &[&Query], count: i64) -> Result {
        let server = Flowstead::empty()?;
        queries::create_streams().try_for_each(|statement| server.sql(&statement).map(drop))?;
        let events = Events::generate(count, |kind, lines| {
            server.post(&format!("/streams/{}/batch", KINDS[kind]), lines).map(drop)
        })?;
        for query in queries {
            let (ms, remark) = match run_view(&server, query, &events, PATIENCE * (count / EVENTS) as u32) {
                Ok((ms, megabytes)) => {
                    self.peak_megabytes = self.peak_megabytes.max(megabytes);
                    (Ok(ms), format!(", peak {megabytes:.0} MB"))
                }
                Err(error) => (Err(error), String::new()),
            };
            self.record(query.name, ms, &remark);
            if let Err(error) = server.sql(&format!("DROP MATERIALIZED VIEW IF EXISTS {}", query.name)) {
                self.record(query.name, Err(error), "");
            }
        }
        Ok(())
    }
}

/// The milliseconds from `CREATE` until `FLUSH` has finished, and the server's peak megabytes meanwhile.
fn run_view(server: &Flowstead, query: &Query, events: &Events, patience: Duration) -> Result<(f64, f64)> {
    let expected = (query.answer)(events);
    server.process.rest()?;
    server.process.forget_peak_memory()?;
    let began = Instant::now();
    server.sql(&format!("CREATE MATERIALIZED VIEW {} AS {}", query.name, query.select))?;
    server.sql_within(patience, FLUSH_PAUSE, "FLUSH")?;
    let measured = (began.elapsed().as_secs_f64() * 1e3, server.process.megabytes("VmHWM")?);
    let row = server.sql(&Checksum::query(query.name, query.checked))?.pop().unwrap_or_default();
    let found = Checksum { rows: integer(&row[0])?, sum: integer(&row[1]).unwrap_or_default() };
    check("rows", found, expected).map(|()| measured)
}

fn chosen(options: &Options) -> Result<Vec<&'static Query>> {
    let all: &'static [Query] = &QUERIES;
    let Some(names) = &options.queries else { return Ok(all.iter().collect()) };
    let unknown = |name| format!("Nexmark has no {name:?}; give some of {:?}", QUERIES.map(|query| query.name)).into();
    names.split(',').map(|name| all.iter().find(|query| query.name == name).ok_or_else(|| unknown(name))).collect()
}

/// Prints how many times as fast `ours` is as `other`, which has `1 / scale` of the events, and fails if a query has.
fn compare(queries: &[&Query], ours: &Times, other: &Times, scale: f64, [each_goal, mean_goal]: [f64; 2]) -> Result {
    let mut logarithms = Vec::new();
    for query in queries {
        match (ours.median(query), other.median(query)) {
            (Some(ms), Some(other_ms)) => {
                let (name, ratio) =
                    (format!("{}: {ms:.0} ms against {other_ms:.0} ms", query.name), scale * other_ms / ms);
                report::figure(&name, ratio, "x", Goal::AtLeast(each_goal));
                logarithms.push(ratio.ln());
            }
            (Some(ms), None) => report::figure(query.name, ms, "ms", Goal::None),
            (None, _) => {}
        }
    }
    if !logarithms.is_empty() {
        let name = format!("geometric mean of {} of the {} queries", logarithms.len(), QUERIES.len());
        let mean = (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp();
        report::figure(&name, mean, "x", Goal::AtLeast(mean_goal));
    }
    let failed = [&ours.failed[..], &other.failed].concat();
    if failed.is_empty() { Ok(()) } else { Err(format!("these have failed: {}", failed.join("; ")).into()) }
}

pub fn against_flink(options: &Options) -> Result {
    report::title("Nexmark: 1 million JSON events, and the speed against Flink SQL on RocksDB in a warm JVM");
    let (queries, mut ours, mut flink) = (chosen(options)?, Times::new("Flowstead"), Times::new("Flink"));
    for _ in 0..options.rounds {
        ours.run_flowstead(&queries, EVENTS)?;
        if options.with_peers {
            peer::run(&queries, EVENTS, |name, ms| flink.record(name, ms, ""))?;
        }
    }
    compare(&queries, &ours, &flink, 1.0, [1.0, 3.0])
}

pub fn ten_times_larger(options: &Options) -> Result {
    report::title("Nexmark at ten times the events, and its rate against that with 1 million");
    let (queries, mut small, mut large) = (chosen(options)?, Times::new("1 million"), Times::new("10 million"));
    for _ in 0..options.rounds {
        small.run_flowstead(&queries, EVENTS)?;
        large.run_flowstead(&queries, 10 * EVENTS)?;
    }
    report::figure("peak memory with 10 million", large.peak_megabytes, "MB", Goal::AtMost(1000.0));
    compare(&queries, &large, &small, 10.0, [0.7, 0.7])
}
