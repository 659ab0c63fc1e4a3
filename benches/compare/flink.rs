//! The orders as files, and the peers' jobs over them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::orders::{Orders, check};
use crate::process::{output, scratch};
use crate::{Result, peers};

/// The memory that Flink gives RocksDB, for its cache and its memtables, unless a benchmark sets another.
pub const MANAGED_MEMORY_BYTES: usize = 512 << 20;

/// Compiles the jobs into a directory. Returns the command that runs one, which still needs its class and arguments.
pub fn java(directory: &Path) -> Result<Command> {
    let jars = peers::from_pypi(peers::FLINK)?.join("pyflink/lib/*");
    let sources = ["KeyedSum.java", "LargeState.java", "Nexmark.java", "Profiles.java", "WindowedCount.java"];
    output(
        Command::new("javac")
            .args(["-proc:none", "-cp"])
            .arg(&jars)
            .arg("-d")
            .arg(directory)
            .args(sources.map(peers::source)),
    )?;
    let mut java = Command::new("java");
    java.args(["-Xms2g", "-Xmx2g", "-XX:+UseParallelGC", "-cp"]).arg(std::env::join_paths([&jars, directory])?);
    Ok(java)
}

pub struct Input {
    pub files: TempDir,
    events: usize,
    pub managed_memory_bytes: usize,
    /// Fewer events for the first run of a job, if that takes long.
    pub warm_up: Option<TempDir>,
    /// The totals that a job must arrive at.
    pub totals: BTreeMap<String, i64>,
}

impl Input {
    pub fn new(orders: Orders) -> Result<Self> {
        let directory = scratch()?;
        // Two files, since Flink reads each with one task.
        let mut files = [File::create(directory.path().join("a"))?, File::create(directory.path().join("b"))?];
        let totals = orders.generate(|lines| {
            files.reverse();
            Ok(files[0].write_all(lines)?)
        })?;
        Ok(Self {
            files: directory,
            events: orders.events,
            managed_memory_bytes: MANAGED_MEMORY_BYTES,
            warm_up: None,
            totals,
        })
    }

    /// A peer prints `user total` lines, and `seconds N` for each run from its first event to its last.
    /// For a run that it has cut short it prints `stopped EVENTS SECONDS`, and has no totals.
    pub fn rates(&self, command: &mut Command) -> Result<Vec<f64>> {
        let (printed, mut totals, mut rates) = (output(command)?, BTreeMap::new(), Vec::new());
        for line in printed.lines() {
            match line.split_once(' ') {
                Some(("seconds", seconds)) => {
                    check("totals", &std::mem::take(&mut totals), &self.totals)?;
                    rates.push(self.events as f64 / seconds.parse::<f64>()?);
                }
                Some(("stopped", progress)) => {
                    let (events, seconds) = progress.split_once(' ').ok_or("it printed no time")?;
                    let (events, seconds): (f64, f64) = (events.parse()?, seconds.parse()?);
                    let percent = 100.0 * events / self.events as f64;
                    println!(
                        "    ... stopped after {seconds:.0} s and {percent:.0}% of the events, so the next is the rate until then"
                    );
                    rates.push(events / seconds);
                }
                Some((user, total)) => drop(totals.insert(user.to_owned(), total.parse()?)),
                None => {}
            }
        }
        Ok(rates)
    }

    /// Runs the job twice in one JVM. Returns the second rate, and adds the first to `cold`.
    pub fn flink(&self, job: &str, backend: &str, cold: &RefCell<Vec<f64>>) -> Result<f64> {
        self.flink_with(job, backend, &[], None, cold)
    }

    /// [`Self::flink`] with further settings turned on. The jobs of LargeState.java can be given a time limit.
    pub fn flink_with(
        &self,
        job: &str,
        backend: &str,
        settings: &[&str],
        seconds_max: Option<u32>,
        cold: &RefCell<Vec<f64>>,
    ) -> Result<f64> {
        let directory = scratch()?;
        let mut java = java(directory.path())?;
        java.args(self.warm_up.iter().map(|files| format!("-DwarmUpEvents={}", files.path().display())));
        java.args(seconds_max.map(|seconds| format!("-DsecondsMax={seconds}")));
        java.args([job, backend]).arg(self.files.path()).arg(directory.path());
        let rates = self.rates(java.arg(self.managed_memory_bytes.to_string()).args(settings))?;
        check("number of measured runs", rates.len(), if self.warm_up.is_some() { 1 } else { 2 })?;
        let (warm, first) = rates.split_last().ok_or("it printed no time")?;
        cold.borrow_mut().extend(first);
        Ok(*warm)
    }
}
