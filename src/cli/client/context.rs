//! What every client command is given: the server's API, and the format in which to print the result.

use std::ops::Deref;

use serde::Serialize;
use serde_json::Value;

use super::api::Api;
use crate::cli::output::{self, print_data, value_text};
use crate::model::error::Result;
use crate::model::text::to_json;

/// A server's API, and the format in which to print its replies.
pub struct ClientContext {
    pub api: Api,
    pub is_json: bool,
}

impl Deref for ClientContext {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl ClientContext {
    /// Prints a command's result: `sentence`, or with `--json`, `json`.
    pub fn print_result(&self, sentence: impl AsRef<str>, json: impl Serialize) -> Result<()> {
        if self.is_json {
            print_data(to_json(&json))
        } else {
            print_data(output::escape_controls_per_line(sentence.as_ref()))
        }
        Ok(())
    }

    /// Prints objects as a table, with a column for each of `fields` that is set in any object. `if_empty` is the hint
    /// to print when there are no objects.
    pub fn print_list(&self, items: &[Value], fields: &[&str], if_empty: &str) -> Result<()> {
        if self.is_json {
            output::print_line(Value::from(items));
        } else if items.is_empty() {
            output::print_notice(if_empty);
        } else {
            let is_used = |field: &&&str| items.iter().any(|item| !value_text(&item[**field]).is_empty());
            let fields: Vec<_> = fields.iter().filter(is_used).collect();
            let header = fields.iter().map(|field| heading(field)).collect();
            let rows = items.iter().map(|item| fields.iter().map(|field| value_text(&item[**field])).collect());
            output::table(&[header].into_iter().chain(rows).collect::<Vec<_>>())
                .into_iter()
                .for_each(output::print_line);
        }
        Ok(())
    }
}

/// `deadLetters` becomes `DEAD LETTERS`.
fn heading(field: &str) -> String {
    let letter = |letter: char| letter.is_uppercase().then_some(' ').into_iter().chain(letter.to_uppercase());
    field.chars().flat_map(letter).collect()
}
