//! What every client command is given: the server's API, and the format in which to print the result.

use std::ops::Deref;

use serde::Serialize;
use serde_json::Value;

use super::api::Api;
use crate::cli::output::{self, cell, emit};
use crate::model::error::Result;
use crate::model::text::to_json;

/// A server, and how to show what it says.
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
    /// Ends a command with a sentence, or with the same as JSON.
    pub fn done(&self, sentence: impl AsRef<str>, json: impl Serialize) -> Result<()> {
        if self.is_json {
            emit(to_json(&json))
        } else {
            emit(output::harmless_lines(sentence.as_ref()))
        }
        Ok(())
    }

    /// Shows objects as a table of those of these members that any has. `none` says what to do if there is no object.
    pub fn list(&self, items: &[Value], members: &[&str], none: &str) -> Result<()> {
        if self.is_json {
            output::say(Value::from(items));
        } else if items.is_empty() {
            output::note(none);
        } else {
            let is_used = |member: &&&str| items.iter().any(|item| !cell(&item[**member]).is_empty());
            let members: Vec<_> = members.iter().filter(is_used).collect();
            let head = members.iter().map(|member| heading(member)).collect();
            let rows = items.iter().map(|item| members.iter().map(|member| cell(&item[**member])).collect());
            output::table(&[head].into_iter().chain(rows).collect::<Vec<_>>()).into_iter().for_each(output::say);
        }
        Ok(())
    }
}

/// `deadLetters` becomes `DEAD LETTERS`.
fn heading(member: &str) -> String {
    let letter = |letter: char| letter.is_uppercase().then_some(' ').into_iter().chain(letter.to_uppercase());
    member.chars().flat_map(letter).collect()
}
