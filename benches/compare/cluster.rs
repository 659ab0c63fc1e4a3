//! The PostgreSQL store beside the embedded one, and a CPU-heavy flow on one node and on two.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::client::{Flowstead, PROCEDURE};
use crate::ingest::Work;
use crate::orders::{Orders, check};
use crate::process::{Process, output, wait_for};
use crate::report::{self, Goal, Side};
use crate::{Options, Result, calls, peers, sums};

const NOBODY: u32 = 65534;
const HEAVY: Orders = Orders::skewed(40_000, 1000);

/// A PostgreSQL server with its default settings, so it syncs each commit.
struct Postgres {
    process: Process,
    _directory: TempDir,
}

impl Postgres {
    fn start() -> Result<Self> {
        // The directory must be on a disk, and in reach of another user, since PostgreSQL refuses to run as root.
        let directory = TempDir::new_in("/var/tmp")?;
        let program = |name| -> Result<Command> {
            let mut command = Command::new(peers::postgres()?.join(name));
            // SAFETY: it has no preconditions.
            if unsafe { libc::geteuid() } == 0 {
                std::os::unix::fs::chown(&directory, Some(NOBODY), None)?;
                command.uid(NOBODY).gid(NOBODY);
            }
            command.current_dir(&directory).env("LC_ALL", "C").args(["-D", "data"]);
            Ok(command)
        };
        output(program("initdb")?.args(["-U", "bench", "-A", "trust"]))?;
        let process = Process::start(program("postgres")?, |command, port, _| {
            command.args(["-h", "127.0.0.1", "-k", "", "-p", port]);
        })?;
        let state = directory.path().join("data/postmaster.pid");
        wait_for("PostgreSQL", Duration::from_millis(10), || Ok(std::fs::read_to_string(&state)?.contains("ready")))?;
        Ok(Self { process, _directory: directory })
    }

    fn node(&self, core: Option<usize>) -> Result<Flowstead> {
        Flowstead::on_core(core, &["--store", &format!("postgres://bench@127.0.0.1:{}/postgres", self.process.port)])
    }
}

impl Drop for Postgres {
    /// Unlike kill -9, this ends its child processes too.
    fn drop(&mut self) {
        let _ = self.process.end_with(libc::SIGQUIT);
    }
}

/// The events a second of the CPU-heavy flow, on `count` nodes.
fn heavy_flow(count: usize) -> Result<f64> {
    let (postgres, flow) = (Postgres::start()?, "/apps/Sums/flows/Heavy");
    let mut nodes = (0..count).map(|core| postgres.node(Some(core))).collect::<Result<Vec<_>>>()?;
    let server = nodes.remove(0).with_javascript_sums()?;
    let totals = HEAVY.generate(|lines| server.post("/streams/orders/batch", lines).map(drop))?;
    let began = Instant::now();
    server.post(&format!("{flow}/start"), "")?;
    server.drain_asking_every(Duration::from_millis(100), flow)?;
    let rate = HEAVY.events as f64 / began.elapsed().as_secs_f64();
    check("totals", server.counters("totals")?, totals).map(|()| rate)
}

pub fn two_nodes(options: &Options) -> Result {
    report::title("A CPU-heavy flow of two instances, each node pinned to a core");
    let sides: [Side; 2] = [("one node", &|| heavy_flow(1)), ("two nodes", &|| heavy_flow(2))];
    let rates = report::medians(options, "events/s", &sides)?;
    report::figure("two against one", rates[1] / rates[0], "x", Goal::AtLeast(1.6));
    Ok(())
}

/// Milliseconds from a signal to the node that has the application, until the other has counted events and answered a
/// call.
fn takeover(signal: libc::c_int) -> Result<f64> {
    const EVENTS: Orders = Orders::skewed(2000, 1000);
    let (postgres, flow) = (Postgres::start()?, "/apps/Sums/flows/Two");
    let mut first = postgres.node(None)?.with_javascript_sums()?;
    let second = postgres.node(None)?;
    first.post(&format!("{flow}/start"), "")?;
    let began = Instant::now();
    first.process.end_with(signal)?;
    let totals = EVENTS.generate(|lines| second.post("/streams/orders/batch", lines).map(drop))?;
    wait_for("the other node", Duration::from_millis(20), || Ok(second.counters("totals")? == totals))?;
    // The flow may not have depended on the lost node, but the procedure ran there.
    second.post(&format!("{PROCEDURE}/methods/total"), r#"{"user": "u1"}"#)?;
    Ok(began.elapsed().as_secs_f64() * 1000.0)
}

pub fn lost_node(options: &Options) -> Result {
    report::title("Until a node's work goes on on another");
    let sides: [Side; 2] = [("kill -9", &|| takeover(libc::SIGKILL)), ("SIGTERM", &|| takeover(libc::SIGTERM))];
    let times = report::medians(options, "ms", &sides)?;
    report::figure("after kill -9", times[0] / 1000.0, "s", Goal::AtMost(10.0));
    Ok(())
}

pub fn beside_embedded(options: &Options) -> Result {
    type Measure = fn(Flowstead) -> Result<f64>;
    let measures: [(&str, &str, Measure); 5] = [
        ("One event a request, 64 connections", "events/s", |server| Work::SINGLES.on(&server)),
        ("Batches of 1,000 events, 8 connections", "events/s", |server| Work::BATCHES.on(&server)),
        ("Keyed sum, one JavaScript flowlet", "events/s", |server| sums::rate(&server, "One", sums::ORDERS)),
        ("Keyed sum, two JavaScript flowlets", "events/s", |server| sums::rate(&server, "Two", sums::ORDERS)),
        ("From POST to the result at 100 events/s, median", "µs", |server| {
            Ok(report::percentile(&mut calls::result_times(&server, 10)?, 50))
        }),
    ];
    for (title, unit, measure) in measures {
        report::title(title);
        let shared = || {
            let postgres = Postgres::start()?;
            measure(postgres.node(None)?.with_javascript_sums()?)
        };
        let sides: [Side; 2] =
            [("embedded", &|| measure(Flowstead::empty()?.with_javascript_sums()?)), ("PostgreSQL", &shared)];
        let figures = report::medians(options, unit, &sides)?;
        report::figure("PostgreSQL against embedded", figures[1] / figures[0], "x", Goal::None);
    }
    Ok(())
}
