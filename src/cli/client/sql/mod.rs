//! `flowstead sql`: runs the statements of an argument, a file or a pipe, or those that are typed at a prompt.

mod interrupt;
mod shell;
mod statement;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use self::statement::Format;
use super::context::ClientContext;
use crate::cli::input::read_text;
use crate::model::error::Result;
use crate::model::sql_script;

/// Run SQL statements, or without any open a shell for them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  flowstead sql
  flowstead sql 'SHOW TABLES'
  flowstead sql 'SELECT key, value FROM totals ORDER BY value DESC LIMIT 10'
  flowstead sql < schema.sql
  flowstead sql --file report.sql --csv > report.csv")]
pub struct Sql {
    /// One statement, or several with ; between them, which run in turn until one fails
    statement: Option<String>,
    /// Read the statements from a file, or with - from standard input
    #[arg(long, conflicts_with = "statement")]
    file: Option<PathBuf>,
    /// Print all rows as CSV; a table shows the first 10,000
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Sql {
    pub fn run(self, client: &ClientContext) -> Result<()> {
        let format = Format { is_csv: self.csv, reports_aside: false };
        let text = match (self.statement, self.file) {
            (Some(text), _) => text,
            (None, None) if io::stdin().is_terminal() => return shell::run(client, format),
            (None, file) => read_text(file.as_deref().unwrap_or(Path::new("-")))?,
        };
        run_script(client, &text, format)
    }
}

fn run_script(client: &ClientContext, text: &str, format: Format) -> Result<()> {
    let sql_script::Script { mut ended, rest, .. } = sql_script::split(text);
    ended.extend(rest);
    if ended.len() < 2 {
        // The whole text is sent, so that the line and the column in an error are those of the file.
        return statement::run(client, text, format);
    }
    let format = Format { reports_aside: format.is_csv || client.is_json, ..format };
    ended.iter().try_for_each(|sql_script::Statement { text, line }| {
        let ran = interrupt::check().and_then(|()| statement::run(client, text, format));
        ran.map_err(|error| error.at(format_args!("the statement that begins in line {line}")))
    })
}

/// Runs one statement, and prints its rows as a table or as JSON.
pub fn query(client: &ClientContext, text: &str) -> Result<()> {
    statement::run(client, text, Format::default())
}
