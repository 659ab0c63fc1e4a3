//! The SQL shell: reads statements at a prompt, and runs each once its semicolon is there.

use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use rustyline::error::ReadlineError;
use rustyline::{Behavior, Config, DefaultEditor};

use super::interrupt;
use super::statement::{self, Format};
use crate::cli::client::context::ClientContext;
use crate::cli::client::tokens;
use crate::cli::output::print_notice;
use crate::model::error::{Error, Result, quoted};
use crate::model::sql_script;

const HISTORY_ENTRIES_MAX: usize = 1000;
const HELP: &str = "\
A statement may take several lines, and ends with ;
  \\d         lists the tables, streams and views
  \\d NAME    lists the columns of one
  \\?         shows this help
  \\q         quits, and so does Ctrl-D
  Ctrl-C     cancels the running statement, or discards what you have typed
  Up, Ctrl-R find earlier statements";

#[derive(Debug, PartialEq, Eq)]
enum Action {
    Run(String),
    Help,
    Quit,
    Unknown(String),
}

/// The beginning of a statement whose semicolon is still to come.
#[derive(Default)]
struct Draft {
    text: String,
    is_unclosed: bool,
}

impl Draft {
    /// Takes what was typed or pasted at one prompt. Gives what to do, and the entry for the history.
    fn add(&mut self, input: &str) -> (Vec<Action>, String) {
        if let Some(command) = input.trim().strip_prefix('\\').filter(|_| !self.is_unclosed) {
            return (vec![parse_command(command)], input.trim().to_owned());
        }
        let text = format!("{}{input}\n", self.text);
        let sql_script::Script { ended, rest, is_unclosed } = sql_script::split(&text);
        let rest = rest.map_or("", |rest| rest.text);
        *self = Self { text: rest.to_owned(), is_unclosed };
        let entry = if ended.is_empty() { "" } else { text[..text.len() - rest.len()].trim_end() };
        (ended.iter().map(|statement| Action::Run(statement.text.to_owned())).collect(), entry.to_owned())
    }

    fn prompt(&self) -> &'static str {
        match (self.text.is_empty(), self.is_unclosed) {
            (true, _) => "sql> ",
            (false, false) => "  -> ",
            (false, true) => "  '> ",
        }
    }
}

/// `command` is what follows a backslash.
fn parse_command(command: &str) -> Action {
    let command = command.trim_end_matches([';', ' ']);
    match command.split_once(char::is_whitespace).unwrap_or((command, "")) {
        ("q", "") => Action::Quit,
        ("?", "") => Action::Help,
        ("d", "") => Action::Run("SHOW TABLES".to_owned()),
        ("d", name) => Action::Run(format!("DESCRIBE {}", name.trim())),
        _ => Action::Unknown(format!("\\{command}")),
    }
}

/// A line editor whose history outlasts the shell, in a file that only its user can read.
struct Terminal {
    editor: DefaultEditor,
    history: Option<PathBuf>,
}

fn terminal_error(error: ReadlineError) -> Error {
    Error::invalid(format!("can't read from the terminal: {error}"))
}

impl Terminal {
    fn open() -> Result<Self> {
        let config = Config::builder().max_history_size(HISTORY_ENTRIES_MAX).map_err(terminal_error)?;
        // The prompt goes to the terminal even if the results go to a file.
        let config = config.behavior(Behavior::PreferTerm).history_ignore_space(true).build();
        let mut editor = DefaultEditor::with_config(config).map_err(terminal_error)?;
        let create = |folder: &PathBuf| std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).is_ok();
        let history = tokens::folder().filter(create).map(|folder| folder.join("sql_history"));
        // The first shell finds no file.
        history.iter().for_each(|path| drop(editor.load_history(path)));
        Ok(Self { editor, history })
    }

    fn remember(&mut self, entry: String) {
        if self.editor.add_history_entry(entry).is_ok_and(|is_added| is_added)
            && let Some(path) = &self.history
            && let Err(error) = self.editor.append_history(path)
        {
            print_notice(format_args!("The history is not saved in {}: {error}", path.display()));
            self.history = None;
        }
    }
}

pub fn run(client: &ClientContext, format: Format) -> Result<()> {
    let _deferral = interrupt::defer();
    client.check_ready()?;
    let (mut terminal, mut draft) = (Terminal::open()?, Draft::default());
    print_notice(format_args!("Connected to {}. End a statement with ; or type \\? for help.", client.url));
    loop {
        let (actions, entry) = match terminal.editor.readline(draft.prompt()) {
            Ok(input) => draft.add(&input),
            Err(ReadlineError::Interrupted) => {
                draft = Draft::default();
                continue;
            }
            Err(ReadlineError::Eof) if draft.text.is_empty() => return Ok(()),
            Err(ReadlineError::Eof) => return Err(Error::invalid("the last statement has no ; and was not run")),
            Err(error) => return Err(terminal_error(error)),
        };
        interrupt::forget();
        terminal.remember(entry);
        for action in actions {
            let outcome = match action {
                Action::Quit => return Ok(()),
                Action::Help => {
                    print_notice(HELP);
                    Ok(())
                }
                Action::Run(text) => interrupt::check().and_then(|()| statement::run(client, &text, format)),
                Action::Unknown(command) => {
                    Err(Error::invalid(format!("there is no command {}; \\? lists them", quoted(command))))
                }
            };
            // What was entered together with a statement that fails may rely on it.
            if let Err(error) = outcome {
                print_notice(format_args!("error: {error}"));
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn running(text: &str) -> Action {
        Action::Run(text.to_owned())
    }

    #[test]
    fn a_statement_runs_once_its_semicolon_is_there() {
        let mut draft = Draft::default();
        assert_eq!((draft.add("-- a comment"), draft.prompt()), ((vec![], String::new()), "sql> "));
        assert_eq!((draft.add("SELECT 'a;").0, draft.prompt()), (vec![], "  '> "));
        assert_eq!((draft.add("\\q'").0, draft.prompt()), (vec![], "  -> "));
        assert_eq!(draft.add("\\d  \"a b\";").0, [running("DESCRIBE \"a b\"")]);
        let (actions, entry) = draft.add("; FLUSH; SELECT");
        assert_eq!(actions, [running("SELECT 'a;\n\\q'\n"), running("FLUSH")]);
        assert_eq!((entry.as_str(), draft.text.as_str()), ("SELECT 'a;\n\\q'\n; FLUSH;", "SELECT\n"));
    }
}
