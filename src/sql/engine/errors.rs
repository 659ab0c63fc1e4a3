//! The errors of a query, in the words that its user gets.

use datafusion::common::Diagnostic;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;

use crate::model::error::Error;
use crate::sql::worker_protocol::{QueryFailure, QuerySpec, out_of_memory};

/// The parser's recursion limit, which the message about a query that passes it states.
pub const NESTING_MAX: usize = 100;
const MESSAGE_CHARS_MAX: usize = 2000;

/// An error whose message is for the user as it stands.
pub fn user_error(message: impl Into<String>) -> DataFusionError {
    DataFusionError::External(message.into().into())
}

pub fn panic_message(panic: &(dyn std::any::Any + Send)) -> String {
    let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
    format!("the SQL engine failed: {}", message.unwrap_or("a panic"))
}

/// An error of our own code, for the user.
pub fn explained(error: Error) -> DataFusionError {
    user_error(error.to_string())
}

pub fn refused() -> DataFusionError {
    user_error(
        "only SELECT, INSERT INTO, UPDATE, DELETE, CREATE, ALTER, DROP, TRUNCATE, FLUSH, EXPLAIN, SHOW TABLES, \
         SHOW CREATE and DESCRIBE are supported",
    )
}

pub fn failure(error: &DataFusionError, query: &QuerySpec) -> QueryFailure {
    let error = error.iter().next().unwrap_or(error);
    let (mut message, is_limit) = match error.find_root() {
        DataFusionError::ResourcesExhausted(_) => (out_of_memory(query.memory_bytes_max), true),
        DataFusionError::SQL(cause, _) => match &**cause {
            ParserError::RecursionLimitExceeded => (
                format!(
                    "the query is nested too deeply; the limit is {NESTING_MAX} levels, of which a subquery takes two"
                ),
                true,
            ),
            ParserError::ParserError(message) | ParserError::TokenizerError(message)
                if message.contains(" at Line: ") =>
            {
                (message.clone(), false)
            }
            ParserError::ParserError(message) | ParserError::TokenizerError(message) if message.ends_with("EOF") => {
                let (line, column) = (
                    query.sql.split('\n').count(),
                    query.sql.rsplit('\n').next().unwrap_or_default().chars().count() + 1,
                );
                (format!("{message} at Line: {line}, Column: {column}"), false)
            }
            other => (other.to_string(), false),
        },
        DataFusionError::NotImplemented(message) if message.starts_with("Physical plan does not support") => (
            "this kind of correlated subquery is not supported; write it as a join, or put unnest in the select list"
                .to_owned(),
            false,
        ),
        root => (root.message().into_owned(), false),
    };
    if let Some(Diagnostic { span: Some(span), .. }) =
        error.diagnostic().filter(|_| !is_limit && !message.contains(" at Line: "))
    {
        message = format!("at Line: {}, Column: {}: {message}", span.start.line, span.start.column);
    }
    QueryFailure { message: format!("{message:.MESSAGE_CHARS_MAX$}"), is_limit }
}
