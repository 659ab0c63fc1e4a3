//! Nexmark in Flink SQL: the same events in files, and the same queries in its dialect.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::Stdio;

use super::events::{Events, KINDS};
use super::queries::{COLUMNS, LATENESS_SECONDS, Query};
use crate::process::scratch;
use crate::{Result, flink};

const WARM_UP_EVENTS: i64 = 100_000;

/// Flink writes intervals and the arguments of windows differently.
fn in_dialect(select: &str) -> String {
    select
        .replace(" seconds'", "' SECOND")
        .replace("TUMBLE(", "TUMBLE(TABLE ")
        .replace("HOP(", "HOP(TABLE ")
        .replace(", date_time, INTERVAL", ", DESCRIPTOR(date_time), INTERVAL")
}

/// Writes the events into a directory, and beside them `tables.sql`, with a statement on each line.
fn write_tables(directory: &Path, events: i64) -> Result {
    let (mut files, mut statements) = (Vec::new(), String::new());
    for (kind, columns) in KINDS.into_iter().zip(COLUMNS) {
        let folder = directory.join(kind);
        fs::create_dir_all(&folder)?;
        // Two files, since Flink reads each with one task.
        files.push([File::create(folder.join("a"))?, File::create(folder.join("b"))?].map(BufWriter::new));
        statements += &format!(
            "CREATE TABLE {kind} ({}, WATERMARK FOR date_time AS date_time - INTERVAL '{LATENESS_SECONDS}' SECOND) WITH \
            ('connector' = 'filesystem', 'path' = '{}', 'format' = 'json', 'json.timestamp-format.standard' = 'ISO-8601')\n",
            columns.replace("TEXT", "STRING").replace("TIMESTAMP", "TIMESTAMP(3)"),
            folder.display()
        );
    }
    Events::generate(events, |kind, lines| {
        Ok(lines.lines().enumerate().try_for_each(|(number, line)| writeln!(files[kind][number % 2], "{line}"))?)
    })?;
    files.iter_mut().flatten().try_for_each(Write::flush)?;
    Ok(fs::write(directory.join("tables.sql"), statements)?)
}

/// Runs the queries in one JVM, and tells `take` the milliseconds or the failure of each as it ends.
pub fn run(queries: &[&Query], events: i64, mut take: impl FnMut(&str, Result<f64>)) -> Result {
    let directory = scratch()?;
    write_tables(&directory.path().join("warm-up"), WARM_UP_EVENTS)?;
    write_tables(&directory.path().join("measured"), events)?;
    for query in queries {
        fs::write(directory.path().join(format!("{}.sql", query.name)), in_dialect(query.select))?;
    }
    let mut java = flink::java(directory.path())?;
    java.arg("Nexmark").arg(directory.path()).arg(flink::MANAGED_MEMORY_BYTES.to_string());
    // SAFETY: sync takes no arguments. It keeps the writing of the files out of the queries' times.
    unsafe { libc::sync() };
    let log = directory.path().join("log");
    java.args(queries.iter().map(|query| query.name)).stdout(Stdio::piped()).stderr(File::create(&log)?);
    let mut child = java.spawn()?;
    for line in BufReader::new(child.stdout.take().ok_or("Flink has no output")?).lines().map_while(std::io::Result::ok)
    {
        match *line.splitn(3, ' ').collect::<Vec<_>>() {
            ["finished", name, ms] => take(name, ms.parse().map_err(Into::into)),
            ["failed", name, reason] => take(name, Err(reason.into())),
            _ => {}
        }
    }
    if child.wait()?.success() { Ok(()) } else { Err(format!("Flink failed: {}", fs::read_to_string(log)?).into()) }
}
