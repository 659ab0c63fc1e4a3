//! Runs a SQL statement, and shows its rows.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::context::ClientContext;
use crate::cli::input::read_text;
use crate::cli::output::{self, counted, print_data, print_notice, spinner, value_text};
use crate::model::error::{Error, Result};

/// The most rows that a table shows, since all must be in memory to align its columns.
const TABLE_ROWS_MAX: usize = 10_000;

/// Run a SQL statement over datasets and streams
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  flowstead sql 'SHOW TABLES'
  flowstead sql 'SELECT key, value FROM totals ORDER BY value DESC LIMIT 10'
  flowstead sql --file report.sql --csv > report.csv")]
pub struct Sql {
    #[arg(required_unless_present = "file")]
    statement: Option<String>,
    /// Read the statement from a file, or with - from standard input
    #[arg(long, conflicts_with = "statement")]
    file: Option<PathBuf>,
    /// Print all rows as CSV; a table shows the first 10,000
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Sql {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let statement = self.file.as_deref().map_or_else(|| Ok(self.statement.unwrap_or_default()), read_text)?;
        query(client, &statement, self.csv)
    }
}

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Makes Ctrl-C set [`IS_INTERRUPTED`] if `catches` is true, and otherwise end the process as usual.
fn catch_interrupt(catches: bool) {
    extern "C" fn catch(_: libc::c_int) {
        IS_INTERRUPTED.store(true, Ordering::SeqCst);
    }
    // SAFETY: the handler only stores to an atomic.
    unsafe {
        libc::signal(libc::SIGINT, if catches { catch as *const () as libc::sighandler_t } else { libc::SIG_DFL })
    };
}

/// Polls a query until it finishes, and returns its status. Ctrl-C cancels the query, so that an insert does not go on
/// unseen.
fn wait(client: &ClientContext, path: &str) -> Result<Value> {
    let (_spinner, mut pause) = (spinner("Running"), Duration::from_millis(2));
    loop {
        if IS_INTERRUPTED.swap(false, Ordering::SeqCst) {
            catch_interrupt(false);
            // The query may have just ended, which its status will say.
            drop(client.send("POST", &format!("{path}/cancel"), Value::Null));
        }
        let status = client.get(path)?;
        match status["status"].as_str() {
            Some("PENDING" | "RUNNING") => std::thread::sleep(pause),
            Some("FINISHED") => return Ok(status),
            _ => return Err(Error::invalid(status["error"].as_str().unwrap_or("the query was cancelled"))),
        }
        pause = (2 * pause).min(Duration::from_millis(100));
    }
}

fn show_table(client: &ClientContext, path: &str, total: u64) -> Result<()> {
    #[derive(Deserialize)]
    struct Row {
        columns: Vec<Box<RawValue>>,
    }
    // Values stay raw JSON, so that a number keeps all its digits.
    let show = |value: &RawValue| match value.get() {
        "null" => "NULL".to_owned(),
        json => serde_json::from_str(json).unwrap_or_else(|_| json.to_owned()),
    };
    let mut rows =
        vec![client.get_list(&format!("{path}/schema"))?.iter().map(|column| value_text(&column["name"])).collect()];
    while rows.len() <= TABLE_ROWS_MAX {
        let size = json!({ "size": TABLE_ROWS_MAX + 1 - rows.len() }).to_string();
        let page: Vec<Row> = client.parse(client.request("POST", &format!("{path}/next"), &[], size)?)?;
        if page.is_empty() {
            break;
        }
        rows.extend(page.iter().map(|row| row.columns.iter().map(|value| show(value)).collect()));
    }
    output::table(&rows).into_iter().for_each(print_data);
    let rest =
        if total > TABLE_ROWS_MAX as u64 { ", of which these are the first; --csv and --json print all" } else { "" };
    print_notice(format_args!("{}{rest}", counted(total, "row")));
    Ok(())
}

fn download(client: &ClientContext, path: &str, is_csv: bool) -> Result<()> {
    let response =
        client.request("GET", &format!("{path}/download?format={}", if is_csv { "csv" } else { "jsonl" }), &[], ())?;
    let mut lines = BufReader::new(response.into_body().into_reader()).split(b'\n').peekable();
    let (open, comma, close) = if is_csv { (None, "", None) } else { (Some("["), ",", Some("]")) };
    open.into_iter().for_each(print_data);
    while let Some(line) = lines.next() {
        let line = line.map_err(|error| client.incomplete_reply(error))?;
        print_data([&line, if lines.peek().is_some() { comma } else { "" }.as_bytes()].concat());
    }
    close.into_iter().for_each(print_data);
    Ok(())
}

pub fn query(client: &ClientContext, statement: &str, is_csv: bool) -> Result<()> {
    let handle = client.send("POST", "/v2/data/queries", json!({ "query": statement }))?["handle"].take();
    let path = format!("/v2/data/queries/{}", value_text(&handle));
    catch_interrupt(true);
    let status = wait(client, &path);
    catch_interrupt(false);
    let shown = status.and_then(|status| match status["rows"].as_u64().unwrap_or(0) {
        rows if status["hasResults"] != true => {
            client.print_result(format!("Wrote {}", counted(rows, "row")), json!({ "rows": rows }))
        }
        _ if is_csv || client.is_json => download(client, &path, is_csv),
        rows => show_table(client, &path, rows),
    });
    // A handle that is left open expires by itself.
    drop(client.send("DELETE", &path, Value::Null));
    shown
}
