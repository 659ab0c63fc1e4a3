//! Rewrites the tokens of a statement so that the relation is where a table's name belongs, and is found like any
//! other. Each token keeps its position in the text, for the messages of errors.
//!
//! | Written | Parsed |
//! |---|---|
//! | `TUMBLE(s, c, size)`, and Flink's `TABLE(TUMBLE(TABLE s, DESCRIPTOR(c), size))` | `s('TUMBLE', c, size)` |
//! | `t FOR SYSTEM_TIME AS OF PROCTIME() x`, also with the alias first | `t('PROCTIME') x` |

use std::ops::Range;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::sql::engine::errors::{NESTING_MAX, user_error};

pub const WINDOW_FUNCTIONS: [&str; 3] = ["TUMBLE", "HOP", "SESSION"];
pub const PROCTIME: &str = "PROCTIME";
/// After these words, a comma no longer begins a relation.
const OTHER_CLAUSES: [&str; 9] =
    ["SELECT", "WHERE", "GROUP", "HAVING", "WINDOW", "QUALIFY", "ORDER", "SET", "RETURNING"];

/// Parses one statement, which may have the time constructs.
pub fn parse(session: &SessionState, sql: &str) -> Result<Statement> {
    let has_word = |word: &str| sql.as_bytes().windows(word.len()).any(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    if WINDOW_FUNCTIONS.into_iter().chain(["SYSTEM_TIME"]).any(has_word) {
        let mut tokens = Tokenizer::new(&GenericDialect, sql).tokenize_with_location().map_err(ParserError::from)?;
        tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        let (rewritten, is_changed) = rewrite(&tokens)?;
        if is_changed {
            let mut parser = DFParserBuilder::new(rewritten).with_recursion_limit(NESTING_MAX).build()?;
            let mut statements = parser.parse_statements()?;
            let only = statements.pop_front().filter(|_| statements.is_empty());
            return only.ok_or_else(|| user_error("send one statement at a time"));
        }
    }
    session.sql_to_statement(sql, &session.config_options().sql_parser.dialect)
}

/// Whether the tokens from `start` on are these unquoted words and signs.
fn is_at(tokens: &[TokenWithSpan], start: usize, wanted: &[&str]) -> bool {
    wanted.iter().enumerate().all(|(index, wanted)| match tokens.get(start + index).map(|it| &it.token) {
        Some(Token::Word(word)) => word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted),
        Some(Token::LParen) => *wanted == "(",
        Some(Token::RParen) => *wanted == ")",
        Some(Token::Comma) => *wanted == ",",
        Some(Token::Period) => *wanted == ".",
        _ => false,
    })
}

/// The tokens of the name, with any periods, that begins at `start`.
fn name_at(tokens: &[TokenWithSpan], start: usize) -> Option<Range<usize>> {
    let is_word = |index: usize| matches!(tokens.get(index), Some(TokenWithSpan { token: Token::Word(_), .. }));
    let mut end = is_word(start).then_some(start + 1)?;
    while is_at(tokens, end, &["."]) && is_word(end + 1) {
        end += 2;
    }
    Some(start..end)
}

/// What is known within one pair of parentheses.
#[derive(Default)]
struct Level {
    is_query: bool,
    is_in_from: bool,
    /// Whether the parentheses are those of Flink's `TABLE(…)`, which are left out.
    is_dropped: bool,
}

/// The new tokens, and whether they differ. `tokens` has no blanks or comments.
fn rewrite(tokens: &[TokenWithSpan]) -> Result<(Vec<TokenWithSpan>, bool)> {
    let (mut rewriter, mut outer) = (Rewriter { tokens, next: 0, output: Vec::new() }, Vec::new());
    let (mut level, mut is_relation_next) = (Level::default(), false);
    while let Some(token) = tokens.get(rewriter.next) {
        let start = rewriter.next;
        let (is, is_relation) = (|word: &str| is_at(tokens, start, &[word]), std::mem::take(&mut is_relation_next));
        if is_relation && is_at(tokens, start, &["TABLE", "("]) && rewriter.window_function(start + 2).is_some() {
            outer.push(std::mem::replace(&mut level, Level { is_dropped: true, ..Level::default() }));
            (rewriter.next, is_relation_next) = (start + 2, true);
            continue;
        }
        if is_relation && rewriter.take_window()? {
            outer.push(std::mem::take(&mut level));
            continue;
        }
        if is_relation && rewriter.take_lookup()? {
            continue;
        }
        rewriter.next += 1;
        if is("(") {
            outer.push(std::mem::replace(&mut level, Level { is_in_from: is_relation, ..Level::default() }));
            is_relation_next = is_relation;
        } else if is(")") {
            if std::mem::replace(&mut level, outer.pop().unwrap_or_default()).is_dropped {
                continue;
            }
        } else if is("FROM") && level.is_query && !is_at(tokens, start - 1, &["DISTINCT"]) {
            (level.is_in_from, is_relation_next) = (true, true);
        } else if is("WITH") || OTHER_CLAUSES.into_iter().any(is) {
            (level.is_query, level.is_in_from) = (true, false);
        } else {
            is_relation_next = is("JOIN") || (is(",") && level.is_in_from);
        }
        rewriter.output.push(token.clone());
    }
    let is_changed = rewriter.output != tokens;
    Ok((rewriter.output, is_changed))
}

struct Rewriter<'a> {
    tokens: &'a [TokenWithSpan],
    next: usize,
    output: Vec<TokenWithSpan>,
}

impl Rewriter<'_> {
    fn window_function(&self, start: usize) -> Option<&'static str> {
        WINDOW_FUNCTIONS.into_iter().find(|function| is_at(self.tokens, start, &[function, "("]))
    }

    /// Writes `name('MARK'`.
    fn push_marked(&mut self, name: Range<usize>, mark: &str) {
        let span = self.tokens[name.start].span;
        self.output.extend_from_slice(&self.tokens[name]);
        self.output
            .extend([Token::LParen, Token::SingleQuotedString(mark.into())].map(|it| TokenWithSpan::new(it, span)));
    }

    /// Takes a window function up to its relation, if one comes next.
    fn take_window(&mut self) -> Result<bool> {
        let Some(function) = self.window_function(self.next) else { return Ok(false) };
        let first = self.next + 2;
        let first =
            first + usize::from(is_at(self.tokens, first, &["TABLE"]) && name_at(self.tokens, first + 1).is_some());
        if name_at(self.tokens, first).is_some_and(|name| is_at(self.tokens, name.end, &["PARTITION", "BY"])) {
            return Err(user_error("in place of PARTITION BY, write SESSION(relation, column, gap, key…)"));
        }
        let Some(name) = name_at(self.tokens, first).filter(|name| is_at(self.tokens, name.end, &[","])) else {
            return Err(user_error(format!(
                "the first argument of {function}{} must be the name of a stream, a table, a view or a CTE",
                self.tokens[self.next].span.start
            )));
        };
        self.next = name.end;
        self.push_marked(name, function);
        Ok(true)
    }

    /// Takes a table with `FOR SYSTEM_TIME`, if one comes next.
    fn take_lookup(&mut self) -> Result<bool> {
        let Some(name) = name_at(self.tokens, self.next) else { return Ok(false) };
        let alias_tokens_max = if is_at(self.tokens, name.end, &["AS"]) { 2 } else { 1 };
        let is_clause = |start: &usize| is_at(self.tokens, *start, &["FOR", "SYSTEM_TIME"]);
        let Some(clause) = (name.end..=name.end + alias_tokens_max).find(is_clause) else { return Ok(false) };
        if !is_at(self.tokens, clause + 2, &["AS", "OF", PROCTIME, "(", ")"]) {
            return Err(user_error(format!(
                "FOR SYSTEM_TIME{} takes only AS OF PROCTIME(), since a table keeps no earlier versions",
                self.tokens[clause].span.start
            )));
        }
        self.next = clause + 7;
        self.push_marked(name.clone(), PROCTIME);
        self.output.push(self.tokens[clause + 6].clone());
        self.output.extend_from_slice(&self.tokens[name.end..clause]);
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::execution::SessionStateBuilder;

    use super::*;

    fn parsed(sql: &str) -> String {
        parse(&SessionStateBuilder::new().build(), sql).map_or_else(|error| error.to_string(), |it| it.to_string())
    }

    #[test]
    fn a_relation_moves_to_where_tables_are_named() {
        for (written, expected) in [
            ("tumble(ns.s, t, 1) w", "ns.s('TUMBLE', t, 1) w"),
            ("a, HOP /* ( */ (\"S\", t, 1, 2)", "a, \"S\"('HOP', t, 1, 2)"),
            ("(SESSION(session, t, 1) JOIN b ON f(x, y))", "(session('SESSION', t, 1) JOIN b ON f(x, y))"),
            ("TABLE(TUMBLE(TABLE s, DESCRIPTOR(t), 1)) w, b", "s('TUMBLE', DESCRIPTOR(t), 1) w, b"),
            ("a JOIN t FOR SYSTEM_TIME AS OF PROCTIME() AS x ON true", "a JOIN t('PROCTIME') AS x ON true"),
            ("a JOIN t AS x FOR SYSTEM_TIME AS OF proctime() ON true", "a JOIN t('PROCTIME') AS x ON true"),
        ] {
            assert_eq!(parsed(&format!("SELECT * FROM {written}")), format!("SELECT * FROM {expected}"));
        }
    }

    #[test]
    fn strings_and_other_uses_of_the_words_stay() {
        for sql in [
            "SELECT 'FROM TUMBLE(s, t, 1)', hop(a, b) FROM session GROUP BY a, tumble(a, b)",
            "WITH a AS (SELECT 1), session (x, y) AS (SELECT 1, 2) SELECT * FROM session",
            "SELECT * FROM (WITH a AS (SELECT 1), hop (x, y) AS (SELECT 1, 2) SELECT * FROM hop)",
            "SELECT EXTRACT(YEAR FROM hop(a, b)), a IS DISTINCT FROM hop(a, b) FROM t session (a, b)",
        ] {
            assert_eq!(parsed(sql), sql);
        }
    }

    #[test]
    fn a_mistake_is_reported_at_its_position() {
        assert!(parsed("SELECT * FROM TUMBLE((SELECT 1), t, 1)").contains("TUMBLE at Line: 1, Column: 15 must be"));
        assert!(parsed("SELECT * FROM t FOR SYSTEM_TIME AS OF now()").contains("takes only AS OF PROCTIME()"));
        assert!(parsed("SELECT * FROM TUMBLE(s, t, 1) WHERE )").contains("Line: 1, Column: 37"));
    }
}
