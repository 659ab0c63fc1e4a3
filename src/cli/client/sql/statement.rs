//! Runs one SQL statement, and shows its rows or what it did.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::interrupt;
use crate::cli::client::context::ClientContext;
use crate::cli::output::{self, counted, print_data, print_notice, spinner, value_text};
use crate::model::error::{Error, Result};
use crate::model::sql_script;

/// The most rows that a table shows, since all must be in memory to align its columns.
const TABLE_ROWS_MAX: usize = 10_000;
/// Looking for Ctrl-C takes a system call.
const LINES_BETWEEN_CHECKS: usize = 1000;

#[derive(Clone, Copy, Default)]
pub struct Format {
    pub is_csv: bool,
    /// Whether a statement without rows reports on standard error, which keeps it out of other statements' CSV or JSON.
    pub reports_aside: bool,
}

/// Polls a query until it finishes, and returns its status. Ctrl-C cancels the query, so that an insert does not go on
/// unseen.
fn wait(client: &ClientContext, path: &str) -> Result<Value> {
    let mut deferral = Some(interrupt::defer());
    let (_spinner, mut pause) = (spinner("Running"), Duration::from_millis(2));
    loop {
        // Outside the shell, a second Ctrl-C then ends the process.
        if deferral.take_if(|_| interrupt::has_come()).is_some() {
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
    let mut count = 0_usize;
    while let Some(line) = lines.next() {
        count += 1;
        if count.is_multiple_of(LINES_BETWEEN_CHECKS) {
            interrupt::check()?;
        }
        let line = line.map_err(|error| client.incomplete_reply(error))?;
        print_data([&line, if lines.peek().is_some() { comma } else { "" }.as_bytes()].concat());
    }
    close.into_iter().for_each(print_data);
    Ok(())
}

/// What a statement without rows has done. One that changes no rows is named by its command, as psql does.
fn outcome(statement: &str, rows: u64) -> String {
    let is_modifier = |word: &String| ["OR", "REPLACE", "UNIQUE"].contains(&word.as_str());
    let words: Vec<_> = sql_script::leading_words(statement).filter(|word| !is_modifier(word)).take(3).collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [verb @ ("CREATE" | "ALTER" | "DROP"), "MATERIALIZED", ..] => format!("{verb} MATERIALIZED VIEW"),
        [verb @ ("CREATE" | "ALTER" | "DROP"), kind, ..] => format!("{verb} {kind}"),
        [verb @ ("TRUNCATE" | "FLUSH"), ..] => verb.to_owned(),
        ["UPDATE", ..] => format!("Updated {}", counted(rows, "row")),
        ["DELETE", ..] => format!("Deleted {}", counted(rows, "row")),
        _ => format!("Wrote {}", counted(rows, "row")),
    }
}

pub fn run(client: &ClientContext, statement: &str, format: Format) -> Result<()> {
    let handle = client.send("POST", "/v2/data/queries", json!({ "query": statement }))?["handle"].take();
    let path = format!("/v2/data/queries/{}", value_text(&handle));
    let status = wait(client, &path);
    if let Some(count) = status.as_ref().ok().and_then(|status| status["skippedEvents"].as_u64()) {
        print_notice(format_args!(
            "Left out {} whose members do not fit the stream's columns",
            counted(count, "event")
        ));
    }
    let shown = status.and_then(|status| match status["rows"].as_u64().unwrap_or(0) {
        rows if status["hasResults"] != true && format.reports_aside => {
            print_notice(outcome(statement, rows));
            Ok(())
        }
        rows if status["hasResults"] != true => client.print_result(outcome(statement, rows), json!({ "rows": rows })),
        _ if format.is_csv || client.is_json => download(client, &path, format.is_csv),
        rows => show_table(client, &path, rows),
    });
    // A handle that is left open expires by itself.
    drop(client.send("DELETE", &path, Value::Null));
    shown
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_statement_without_rows_is_told_by_its_command() {
        for (statement, told) in [
            ("insert into t values (1)", "Wrote 2 rows"),
            ("-- DELETE\nUpdate t SET a = 1", "Updated 2 rows"),
            ("DELETE FROM t", "Deleted 2 rows"),
            ("create or replace /* v2 */ materialized view v AS SELECT 1", "CREATE MATERIALIZED VIEW"),
            ("CREATE UNIQUE INDEX ON t (a)", "CREATE INDEX"),
            ("DROP TABLE materialized", "DROP TABLE"),
            ("flush;", "FLUSH"),
        ] {
            assert_eq!(super::outcome(statement, 2), told);
        }
    }
}
