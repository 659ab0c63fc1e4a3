//! Parses the statements that are not queries or writes: those that define, show and flush. Their grammar is spelt out
//! here, so a clause that Flowstead does not carry out is an error and is never passed over.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::planner::{IdentNormalizer, object_name_to_table_reference};
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use crate::sql::definition::{IfExists, ObjectKind};
use crate::sql::engine::errors::{NESTING_MAX, user_error};

/// As in PostgreSQL, an operator that binds no tighter than this ends a default, or `NOT NULL` would be part of it.
const COMPARISON_PRECEDENCE: u8 = 20;
const EMIT: [&str; 4] = ["EMIT", "ON", "WINDOW", "CLOSE"];
/// The words that begin a constraint of a table or of a column, other than a primary key.
const CONSTRAINTS: [&str; 8] =
    ["UNIQUE", "CHECK", "FOREIGN", "REFERENCES", "EXCLUDE", "GENERATED", "COLLATE", "AUTO_INCREMENT"];

pub enum Command {
    Define(DefinitionSyntax),
    ShowCreate(ObjectKind, String),
    ExplainCreate(ViewSyntax),
    ExplainView(String),
    Flush,
}

pub enum DefinitionSyntax {
    CreateStream {
        name: String,
        columns: ColumnList,
        options: Vec<(String, String)>,
        if_exists: IfExists,
    },
    CreateTable {
        name: String,
        columns: ColumnList,
        if_exists: IfExists,
    },
    CreateIndex {
        name: Option<String>,
        table: String,
        columns: Vec<String>,
        is_unique: bool,
        if_exists: IfExists,
    },
    CreateView(ViewSyntax),
    /// Each column comes with what to do if it exists.
    AddColumns {
        kind: ObjectKind,
        name: String,
        may_be_missing: bool,
        columns: Vec<(ColumnSyntax, IfExists)>,
    },
    Drop {
        kind: ObjectKind,
        names: Vec<String>,
        may_be_missing: bool,
        cascades: bool,
    },
    Truncate(Vec<String>),
}

#[derive(Default)]
pub struct ColumnList {
    pub columns: Vec<ColumnSyntax>,
    pub primary_keys: Vec<Vec<String>>,
}

pub struct ColumnSyntax {
    pub name: String,
    pub data_type: ast::DataType,
    pub is_not_null: bool,
    pub is_primary_key: bool,
    pub default: Option<ast::Expr>,
}

pub struct ViewSyntax {
    pub name: String,
    pub is_materialized: bool,
    pub column_names: Vec<String>,
    /// The query as it was written, and where in the statement it begins.
    pub query: String,
    pub query_start: Location,
    pub emits_on_close: bool,
    pub if_exists: IfExists,
}

/// A name as SQL means it: in lower case, unless it is quoted.
pub fn normalized(name: &ast::Ident) -> String {
    IdentNormalizer::new(true).normalize(name.clone())
}

/// The name of a relation without its namespace, which must be the session's.
pub fn relation_name(session: &SessionState, name: &ast::ObjectName) -> Result<String> {
    let reference = object_name_to_table_reference(name.clone(), true)?;
    match session.schema_for_ref(reference.clone()) {
        Ok(_) => Ok(reference.table().to_owned()),
        Err(_) => Err(user_error(format!("{reference} is not in this namespace"))),
    }
}

/// `None` for a statement that is DataFusion's to parse.
pub fn parse(session: &SessionState, sql: &str) -> Result<Option<Command>> {
    // The longest statements begin like this, and are spared a second pass over their text.
    let beginning = sql.trim_start().get(..6).unwrap_or_default();
    if beginning.eq_ignore_ascii_case("INSERT") || beginning.eq_ignore_ascii_case("SELECT") {
        return Ok(None);
    }
    let parser = Parser::new(&GenericDialect).with_recursion_limit(NESTING_MAX).try_with_sql(sql)?;
    let mut parser = CommandParser { session, sql, parser };
    let Some(command) = parser.command()? else { return Ok(None) };
    while parser.parser.consume_token(&Token::SemiColon) {}
    if parser.parser.peek_token().token == Token::EOF { Ok(Some(command)) } else { parser.expected("end of statement") }
}

fn is_word(token: &TokenWithSpan, wanted: &str) -> bool {
    matches!(&token.token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted))
}

/// The offset in bytes of a line and a column, which count from 1 and in characters.
fn offset(sql: &str, location: Location) -> usize {
    let line: usize = sql.split_inclusive('\n').take(location.line.saturating_sub(1) as usize).map(str::len).sum();
    line + sql[line..].chars().take(location.column.saturating_sub(1) as usize).map(char::len_utf8).sum::<usize>()
}

struct CommandParser<'a> {
    session: &'a SessionState,
    sql: &'a str,
    parser: Parser<'a>,
}

impl CommandParser<'_> {
    fn expected<T>(&self, what: &str) -> Result<T> {
        Ok(self.parser.expected(what, self.parser.peek_token())?)
    }

    /// Takes these words, which spaces divide, if they all come next.
    fn takes(&mut self, words: &str) -> bool {
        let are_next = words.split(' ').enumerate().all(|(n, word)| is_word(&self.parser.peek_nth_token(n), word));
        if are_next {
            words.split(' ').for_each(|_| self.parser.advance_token());
        }
        are_next
    }

    fn expect(&mut self, words: &str) -> Result<()> {
        if self.takes(words) { Ok(()) } else { self.expected(words) }
    }

    fn identifier(&mut self) -> Result<String> {
        Ok(normalized(&self.parser.parse_identifier()?))
    }

    fn name(&mut self) -> Result<String> {
        relation_name(self.session, &self.parser.parse_object_name(false)?)
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.parser.consume_token(&Token::Comma) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn parenthesized<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.parser.expect_token(&Token::LParen)?;
        let items = self.list(item)?;
        self.parser.expect_token(&Token::RParen)?;
        Ok(items)
    }

    fn text(&self, start: Location, end: Location) -> String {
        self.sql.get(offset(self.sql, start)..offset(self.sql, end)).unwrap_or_default().to_owned()
    }

    fn kind(&mut self) -> Option<ObjectKind> {
        ObjectKind::ALL.into_iter().find(|kind| self.takes(kind.keyword()))
    }

    fn expect_kind(&mut self) -> Result<ObjectKind> {
        self.kind().map_or_else(|| self.expected("TABLE, STREAM, VIEW, MATERIALIZED VIEW or INDEX"), Ok)
    }

    fn if_not_exists(&mut self) -> IfExists {
        if self.takes("IF NOT EXISTS") { IfExists::Keep } else { IfExists::Fail }
    }

    fn command(&mut self) -> Result<Option<Command>> {
        Ok(Some(if self.takes("CREATE") {
            Command::Define(self.create()?)
        } else if self.takes("ALTER") {
            Command::Define(self.alter()?)
        } else if self.takes("DROP") {
            let (kind, may_be_missing, names) = (self.expect_kind()?, self.takes("IF EXISTS"), self.list(Self::name)?);
            let cascades = !self.takes("RESTRICT") && self.takes("CASCADE");
            Command::Define(DefinitionSyntax::Drop { kind, names, may_be_missing, cascades })
        } else if self.takes("TRUNCATE") {
            self.takes("TABLE");
            Command::Define(DefinitionSyntax::Truncate(self.list(Self::name)?))
        } else if self.takes("SHOW CREATE") {
            Command::ShowCreate(self.expect_kind()?, self.name()?)
        } else if self.takes("EXPLAIN MATERIALIZED VIEW") {
            Command::ExplainView(self.name()?)
        } else if self.takes("EXPLAIN CREATE") {
            match self.create()? {
                DefinitionSyntax::CreateView(view) if view.is_materialized => Command::ExplainCreate(view),
                _ => return Err(user_error("EXPLAIN takes a query or a materialized view")),
            }
        } else if self.takes("FLUSH") {
            Command::Flush
        } else {
            return Ok(None);
        }))
    }

    fn create(&mut self) -> Result<DefinitionSyntax> {
        let (replaces, is_unique) = (self.takes("OR REPLACE"), self.takes("UNIQUE INDEX"));
        let kind = if is_unique { ObjectKind::Index } else { self.expect_kind()? };
        let if_exists = match (replaces, self.if_not_exists()) {
            (false, if_exists) => if_exists,
            (true, IfExists::Fail) if matches!(kind, ObjectKind::View | ObjectKind::MaterializedView) => {
                IfExists::Replace
            }
            (true, _) => return Err(user_error("OR REPLACE is only for views, and does not go with IF NOT EXISTS")),
        };
        if kind == ObjectKind::Index {
            return self.index(is_unique, if_exists);
        }
        let name = self.name()?;
        Ok(match kind {
            ObjectKind::Table if self.takes("AS") => {
                return Err(user_error("CREATE TABLE AS is not supported; list the columns, then INSERT … SELECT"));
            }
            ObjectKind::Table => DefinitionSyntax::CreateTable { name, columns: self.column_list()?, if_exists },
            ObjectKind::Stream => {
                let columns = self.column_list()?;
                let options = if self.takes("WITH") { self.parenthesized(Self::option)? } else { Vec::new() };
                DefinitionSyntax::CreateStream { name, columns, options, if_exists }
            }
            _ => DefinitionSyntax::CreateView(self.view(name, kind == ObjectKind::MaterializedView, if_exists)?),
        })
    }

    fn index(&mut self, is_unique: bool, if_exists: IfExists) -> Result<DefinitionSyntax> {
        let name = if is_word(&self.parser.peek_token(), "ON") { None } else { Some(self.name()?) };
        self.expect("ON")?;
        let table = self.name()?;
        self.takes("USING BTREE");
        let columns = self.parenthesized(|parser| {
            let column = parser.identifier()?;
            parser.takes("ASC");
            match parser.parser.peek_token().token {
                Token::Comma | Token::RParen => Ok(column),
                _ => parser.expected("the next column, as an index has only plain columns in ascending order"),
            }
        })?;
        Ok(DefinitionSyntax::CreateIndex { name, table, columns, is_unique, if_exists })
    }

    fn option(&mut self) -> Result<(String, String)> {
        let name = self.identifier()?;
        self.parser.expect_token(&Token::Eq)?;
        self.takes("INTERVAL");
        match self.parser.peek_token().token {
            Token::SingleQuotedString(value) | Token::Number(value, _) => {
                self.parser.advance_token();
                Ok((name, value))
            }
            _ => Ok((name, self.identifier()?)),
        }
    }

    fn refuse_constraint(&self) -> Result<()> {
        let token = self.parser.peek_token();
        let Some(word) = CONSTRAINTS.into_iter().find(|word| is_word(&token, word)) else { return Ok(()) };
        let instead = match word {
            "UNIQUE" => "use CREATE UNIQUE INDEX",
            _ => "a table has PRIMARY KEY, NOT NULL and DEFAULT",
        };
        let word = if word == "FOREIGN" { "FOREIGN KEY" } else { word };
        Err(user_error(format!("{word} is not supported{}; {instead}", token.span.start)))
    }

    fn skip_constraint_name(&mut self) -> Result<()> {
        if self.takes("CONSTRAINT") { self.identifier().map(drop) } else { Ok(()) }
    }

    fn column_list(&mut self) -> Result<ColumnList> {
        let mut list = ColumnList::default();
        self.parenthesized(|parser| {
            parser.skip_constraint_name()?;
            if parser.takes("PRIMARY KEY") {
                list.primary_keys.push(parser.parenthesized(Self::identifier)?);
                return Ok(());
            }
            let column = parser.column()?;
            list.primary_keys.extend(column.is_primary_key.then(|| vec![column.name.clone()]));
            list.columns.push(column);
            Ok(())
        })?;
        Ok(list)
    }

    fn column(&mut self) -> Result<ColumnSyntax> {
        // A column may be named like a constraint, and then has a type behind its name.
        if self.parser.peek_nth_token(1).token == Token::LParen || is_word(&self.parser.peek_nth_token(1), "KEY") {
            self.refuse_constraint()?;
        }
        let (name, data_type) = (self.identifier()?, self.parser.parse_data_type()?);
        let mut column = ColumnSyntax { name, data_type, is_not_null: false, is_primary_key: false, default: None };
        loop {
            self.skip_constraint_name()?;
            if self.takes("NOT NULL") {
                column.is_not_null = true;
            } else if self.takes("PRIMARY KEY") {
                column.is_primary_key = true;
            } else if column.default.is_none() && self.takes("DEFAULT") {
                column.default = Some(self.parser.parse_subexpr(COMPARISON_PRECEDENCE)?);
            } else if !self.takes("NULL") {
                return self.refuse_constraint().map(|()| column);
            }
        }
    }

    fn view(&mut self, name: String, is_materialized: bool, if_exists: IfExists) -> Result<ViewSyntax> {
        let has_names = self.parser.peek_token().token == Token::LParen;
        let column_names = if has_names { self.parenthesized(Self::identifier)? } else { Vec::new() };
        self.expect("AS")?;
        let mut tokens = Vec::new();
        while !matches!(self.parser.peek_token_ref().token, Token::EOF | Token::SemiColon) {
            tokens.push(self.parser.next_token());
        }
        let ends_with_emit = tokens
            .last_chunk::<4>()
            .is_some_and(|last| last.iter().zip(EMIT).all(|(token, word)| is_word(token, word)));
        if ends_with_emit && !is_materialized {
            return Err(user_error("EMIT ON WINDOW CLOSE is only for a materialized view"));
        }
        tokens.truncate(tokens.len() - if ends_with_emit { EMIT.len() } else { 0 });
        let Some((first, last)) = tokens.first().zip(tokens.last()) else { return self.expected("a query") };
        let (query, query_start) = (self.text(first.span.start, last.span.end), first.span.start);
        Ok(ViewSyntax {
            name,
            is_materialized,
            column_names,
            query,
            query_start,
            emits_on_close: ends_with_emit,
            if_exists,
        })
    }

    fn alter(&mut self) -> Result<DefinitionSyntax> {
        let kind = [ObjectKind::Table, ObjectKind::Stream].into_iter().find(|kind| self.takes(kind.keyword()));
        let Some(kind) = kind else { return self.expected("TABLE or STREAM") };
        let (may_be_missing, name) = (self.takes("IF EXISTS"), self.name()?);
        let columns = self.list(|parser| {
            if !parser.takes("ADD") || parser.takes("CONSTRAINT") || parser.takes("PRIMARY KEY") {
                return Err(user_error("ALTER supports only ADD COLUMN"));
            }
            parser.takes("COLUMN");
            let if_exists = parser.if_not_exists();
            Ok((parser.column()?, if_exists))
        })?;
        Ok(DefinitionSyntax::AddColumns { kind, name, may_be_missing, columns })
    }
}
