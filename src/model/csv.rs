//! A field of CSV, written so that a spreadsheet takes text for text.

use std::borrow::Cow;

/// With `guards`, text that a spreadsheet would run as a formula gets `'` before it. A quoted empty field tells "" from null.
pub fn field(text: &str, guards: bool) -> Cow<'_, str> {
    let is_formula = guards
        && (text.starts_with(['\t', '\r', '\n'])
            || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']));
    // Some spreadsheets also split at semicolons and tabs.
    let needs_quotes = is_formula || text.is_empty() || text.contains([',', ';', '"', '\t', '\r', '\n']);
    if needs_quotes {
        format!("\"{}{}\"", if is_formula { "'" } else { "" }, text.replace('"', "\"\"")).into()
    } else {
        text.into()
    }
}
