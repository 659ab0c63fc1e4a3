//! What commands print. Results go to standard output, and all else to standard error. Control characters in text from
//! a user or a server are escaped before they reach a terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

pub use crate::model::error::{counted, grouped};

/// The widest that a column is padded. A longer cell overflows its column.
const COLUMN_WIDTH_MAX: usize = 60;

/// Prints a line on standard output. Errors are ignored, since a closed pipe is no reason to stop serving.
pub fn print_line(line: impl Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// Prints a line of a result that may have no end, and exits the process once the pipe is closed. Control characters
/// are escaped on a terminal, and kept for a pipe.
pub fn print_data(line: impl AsRef<[u8]>) {
    let mut stdout = io::stdout().lock();
    static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| io::stdout().is_terminal());
    let shown =
        IS_TERMINAL.then(|| escape_controls_per_line(String::from_utf8_lossy(line.as_ref()).trim_end_matches('\r')));
    match stdout
        .write_all(shown.as_ref().map_or(line.as_ref(), String::as_bytes))
        .and_then(|()| stdout.write_all(b"\n"))
    {
        Ok(()) => {}
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(0),
        Err(error) => {
            print_notice(format_args!("error: can't write the output: {error}"));
            std::process::exit(1);
        }
    }
}

pub fn print_notice(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", escape_controls_per_line(&message.to_string()));
}

pub fn escape_controls(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() { shown.extend(character.escape_default()) } else { shown.push(character) }
    }
    shown
}

pub fn escape_controls_per_line(text: &str) -> String {
    text.lines().map(escape_controls).collect::<Vec<_>>().join("\n")
}

/// A JSON value as text: a string without its quotes, and nothing for `null`.
pub fn value_text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Formats milliseconds since the epoch as a time in UTC.
pub fn format_time(time_ms: &Value) -> String {
    let time = time_ms.as_i64().and_then(chrono::DateTime::from_timestamp_millis);
    time.map(|time| time.format("%F %T UTC").to_string()).unwrap_or_default()
}

/// The lines of a table whose first row is its header. A column of numbers is aligned to the right.
pub fn table(rows: &[Vec<String>]) -> Vec<String> {
    let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(|cell| escape_controls(cell)).collect()).collect();
    let layout = |column: usize| {
        let cells = || rows.iter().filter_map(move |row| row.get(column));
        let is_numeric =
            cells().skip(1).all(|cell| ["", "NULL"].contains(&cell.as_str()) || cell.parse::<f64>().is_ok());
        let has_number = cells().skip(1).any(|cell| cell.parse::<f64>().is_ok());
        (cells().map(|cell| cell.width().min(COLUMN_WIDTH_MAX)).max().unwrap_or(0), is_numeric && has_number)
    };
    let layouts: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(layout).collect();
    let pad = |(cell, (width, is_numeric)): (&String, &(usize, bool))| {
        let space = " ".repeat(width.saturating_sub(cell.width()));
        if *is_numeric { space + cell } else { format!("{cell}{space}") }
    };
    rows.iter()
        .map(|row| row.iter().zip(&layouts).map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned())
        .collect()
}

fn animated(bar: ProgressBar, template: &str, message: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    let bar = bar.with_style(style).with_message(escape_controls(message)).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

/// A spinner. Like a [`bytes_bar`], it shows only on a terminal, and is cleared when it is dropped.
pub fn spinner(message: &str) -> ProgressBar {
    animated(ProgressBar::new_spinner(), "{spinner} {msg} {elapsed}", message)
}

pub fn bytes_bar(message: &str, total_bytes: Option<u64>) -> ProgressBar {
    match total_bytes {
        Some(total) => animated(ProgressBar::new(total), "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left", message),
        None => animated(ProgressBar::no_length(), "{spinner} {msg} {bytes}, {bytes_per_sec}", message),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_table_aligns_by_width_and_shows_no_control_character() {
        let rows = [["key", "n"], ["日本", "7"], ["\x1b[2J", "120"]].map(|row| row.map(str::to_owned).to_vec());
        assert_eq!(super::table(&rows), ["key          n", "日本         7", "\\u{1b}[2J  120"]);
    }
}
