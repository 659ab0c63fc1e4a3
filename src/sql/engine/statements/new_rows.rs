//! Makes the rows that a write stores, from constants and from the columns of a query, and sends them to the server.

use datafusion::arrow::array::RecordBatch;
use datafusion::common::DFSchema;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use futures_util::StreamExt;

use super::syntax::normalized;
use crate::model::error::{Error, listed};
use crate::model::row::Datum;
use crate::model::sql_type::SqlType;
use crate::model::table_schema::TableColumn;
use crate::sql::engine::arrow_rows::{ColumnEncoder, sql_type_of};
use crate::sql::engine::columns;
use crate::sql::engine::connection::ServerConnection;
use crate::sql::engine::errors::{explained, refused, user_error};
use crate::sql::engine::runner::{PIECE_BYTES, Runner};
use crate::sql::engine::types::assignment::{self, encoded};
use crate::sql::table::Table;
use crate::sql::worker_protocol::{ToServer, push_field};

/// Where the value of a column comes from.
#[derive(Clone)]
pub enum Supply {
    /// An encoded value of the column's type.
    Constant(Vec<u8>),
    /// The query's column with this index.
    Column(usize),
}

pub fn constant(expr: &ast::Expr, column: &TableColumn) -> Result<Option<Vec<u8>>> {
    assignment::of_literal(expr, &column.sql_type).map_err(|error| in_column(error, column))
}

fn in_column(error: Error, column: &TableColumn) -> DataFusionError {
    explained(error.at(format!("the column {}", column.name)))
}

/// The encoded default of each column, which is NULL if it has none. Its time is that of the statement's `now()`.
pub fn defaults(session: &SessionState, table: &Table) -> Vec<Vec<u8>> {
    let now_us = session.execution_props().query_execution_start_time.map_or(0, |now| now.timestamp_micros());
    table.declared_columns().iter().map(|column| encoded(column.default_value(now_us))).collect()
}

pub fn is_default(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Identifier(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("DEFAULT"))
}

/// The indices of some columns, none of which may come twice.
pub fn column_indices<'a>(
    table: &Table,
    names: impl IntoIterator<Item = Option<&'a ast::Ident>>,
) -> Result<Vec<usize>> {
    let mut indices = Vec::new();
    for name in names {
        let name = normalized(name.ok_or_else(|| user_error("name each written column by itself, without its table"))?);
        match table.columns.iter().position(|column| column.name == name) {
            Some(index) if indices.contains(&index) => {
                return Err(user_error(format!("the column {name} comes twice")));
            }
            Some(index) => indices.push(index),
            None => {
                let names = listed(table.columns.iter().map(|column| &column.name));
                return Err(user_error(format!("{} has no column {name}; it has {names}", table.name)));
            }
        }
    }
    Ok(indices)
}

pub fn sole_part(name: &ast::ObjectName) -> Option<&ast::Ident> {
    if let [part] = name.0.as_slice() { part.as_ident() } else { None }
}

/// Parses a query of our own, and has `edit` put the user's parts into it. Those stay syntax trees, since printing a
/// tree does not always give text with the same meaning.
pub fn template(sql: &str, edit: impl FnOnce(&mut ast::Select)) -> Result<ast::Query> {
    let mut query = *Parser::new(&GenericDialect).try_with_sql(sql)?.parse_query()?;
    let ast::SetExpr::Select(select) = &mut *query.body else { return Err(refused()) };
    edit(select);
    Ok(query)
}

/// Expressions as a select list, in which no two have one name.
pub fn items(expressions: Vec<ast::Expr>) -> Vec<ast::SelectItem> {
    let item =
        |(index, expr)| ast::SelectItem::ExprWithAlias { expr, alias: ast::Ident::new(format!("$value{index}")) };
    expressions.into_iter().enumerate().map(item).collect()
}

/// A query that computes each expression this many times.
pub fn repeated(expressions: Vec<ast::Expr>, times: usize) -> Result<ast::Query> {
    let from = if times == 1 { String::new() } else { format!(r#"FROM generate_series(1, {times}) AS "$rows"("$n")"#) };
    template(&format!("SELECT 1 {from}"), |select| select.projection = items(expressions))
}

pub struct RowEncoder {
    /// The type of each of the query's columns. JSONB and UUID count as text, and so are checked again.
    types: Vec<SqlType>,
    columns: Vec<(TableColumn, Supply)>,
}

impl RowEncoder {
    pub fn new(query: &DFSchema, columns: &[TableColumn], supplies: Vec<Supply>) -> Result<Self> {
        let types = query.fields().iter().map(|field| sql_type_of(field.data_type())).collect::<Result<Vec<_>>>()?;
        for (column, supply) in columns.iter().zip(&supplies) {
            if let Supply::Column(index) = supply {
                assignment::check(&types[*index], &column.sql_type).map_err(|error| in_column(error, column))?;
            }
        }
        Ok(Self { types, columns: columns.iter().cloned().zip(supplies).collect() })
    }

    /// Runs the query, and calls `take` with the index of each of its rows in its batch, and the row that it gives.
    pub async fn run(
        &self,
        runner: &Runner<'_>,
        plan: &LogicalPlan,
        mut take: impl FnMut(&RecordBatch, usize, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut row, mut value) = (Vec::new(), Vec::new());
        let run = runner.run(plan, async |mut batches, has_given_rows| {
            while let Some(batch) = batches.next().await.transpose()? {
                *has_given_rows = true;
                let arrays = batch.columns().iter().map(ColumnEncoder::new).collect::<Result<Vec<_>>>()?;
                for index in 0..batch.num_rows() {
                    self.encode(&arrays, index, &mut row, &mut value)?;
                    take(&batch, index, &row)?;
                }
            }
            Ok(())
        });
        run.await
    }

    /// Replaces the contents of `row`. `value` is scratch space.
    fn encode(&self, arrays: &[ColumnEncoder], index: usize, row: &mut Vec<u8>, value: &mut Vec<u8>) -> Result<()> {
        row.clear();
        for (column, supply) in &self.columns {
            match supply {
                Supply::Constant(constant) => row.extend_from_slice(constant),
                Supply::Column(source) => {
                    value.clear();
                    arrays[*source].push(index, value)?;
                    columns::check_no_bytes_are_replaced(value)?;
                    let assigned = assignment::push(&self.types[*source], &column.sql_type, Datum::at(value, 0), row);
                    assigned.map_err(|error| in_column(error, column))?;
                }
            }
        }
        Ok(())
    }
}

/// Sends the changes of a write in pieces, as [`crate::sql::write`] reads them.
pub struct ChangeSender<'a> {
    server: &'a ServerConnection,
    piece: Vec<u8>,
    count: u64,
}

impl<'a> ChangeSender<'a> {
    pub fn new(server: &'a ServerConnection) -> Self {
        Self { server, piece: Vec::new(), count: 0 }
    }

    /// `old_key` is empty for a new row, and `row` is empty for a deleted one.
    pub fn push(&mut self, old_key: &[u8], row: &[u8]) {
        push_field(&mut self.piece, old_key);
        push_field(&mut self.piece, row);
        self.count += 1;
        if self.piece.len() >= PIECE_BYTES {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        self.server.send(&ToServer::Rows(std::mem::take(&mut self.count)), &self.piece);
        self.piece.clear();
    }
}
