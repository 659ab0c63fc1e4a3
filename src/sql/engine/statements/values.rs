//! The rows of an `INSERT`, from `VALUES` or from a query.
//!
//! DataFusion would give each column of `VALUES` one type first, and is slow to plan thousands of rows. So literals are
//! converted here, each straight to its column's type, and DataFusion computes only the other values.

use std::collections::BTreeMap;

use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use indexmap::IndexMap;

use super::new_rows::{self, RowEncoder, Supply, is_default};
use crate::model::row::encoded_values;
use crate::model::table_schema::TableColumn;
use crate::sql::engine::binding::Binder;
use crate::sql::engine::errors::user_error;
use crate::sql::engine::runner::Runner;
use crate::sql::engine::trace;
use crate::sql::table::Table;
use crate::sql::worker_protocol::{ColumnLineage, InsertLineage};

/// DataFusion's time to plan a select list grows faster than its length.
const COMPUTED_PER_QUERY: usize = 64;

pub enum InsertedRows {
    /// Each row's encoded values, and the queries that compute the missing ones.
    Values(Vec<Vec<Vec<u8>>>, Vec<ComputedValues>),
    Query(Box<LogicalPlan>, RowEncoder, Vec<Supply>),
}

/// A query with a column for each of some expressions, and a row for each time that they are written.
pub struct ComputedValues {
    plan: LogicalPlan,
    encoder: RowEncoder,
    /// For each expression: its column, and the rows that have it there.
    places: Vec<(usize, Vec<usize>)>,
}

/// The columns that this many values go to. Without a list of columns they are the first ones.
fn filled(table: &Table, listed: &[usize], values: usize) -> Result<Vec<usize>> {
    match listed.len() {
        0 if values <= table.columns.len() => Ok((0..values).collect()),
        count if count == values => Ok(listed.to_vec()),
        count => {
            let count = if count == 0 { table.columns.len() } else { count };
            Err(user_error(format!("the INSERT has {values} values for {count} columns")))
        }
    }
}

impl InsertedRows {
    /// `source` is `None` for `DEFAULT VALUES`.
    pub async fn plan(
        binder: &mut Binder<'_>,
        table: &Table,
        listed: &[usize],
        source: Option<Box<ast::Query>>,
    ) -> Result<Self> {
        let Some(mut query) = source else { return Self::of_values(binder, table, listed, vec![Vec::new()]).await };
        let is_plain = query.with.is_none() && query.order_by.is_none() && query.limit_clause.is_none();
        match &mut *query.body {
            ast::SetExpr::Values(values) if is_plain && query.fetch.is_none() && query.pipe_operators.is_empty() => {
                let rows = std::mem::take(&mut values.rows).into_iter().map(|row| row.content).collect();
                Self::of_values(binder, table, listed, rows).await
            }
            body => {
                name_repeated_items(body);
                Self::of_query(binder, table, listed, *query).await
            }
        }
    }

    async fn of_values(
        binder: &mut Binder<'_>,
        table: &Table,
        listed: &[usize],
        rows: Vec<Vec<ast::Expr>>,
    ) -> Result<Self> {
        let (columns, defaults) = (table.declared_columns(), new_rows::defaults(binder.session, table));
        let filled = filled(table, listed, rows.first().map_or(0, Vec::len))?;
        let sources: Vec<_> = (0..columns.len()).map(|column| filled.iter().position(|it| *it == column)).collect();
        let (mut encoded, mut computed) = (Vec::new(), IndexMap::<_, Vec<usize>>::new());
        for (number, row) in rows.iter().enumerate() {
            if row.len() != filled.len() {
                return Err(user_error(format!(
                    "row {} has {} values, and the first has {}",
                    number + 1,
                    row.len(),
                    filled.len()
                )));
            }
            let value = |(index, source): (usize, &Option<usize>)| {
                let Some(expr) = source.map(|source| &row[source]).filter(|expr| !is_default(expr)) else {
                    return Ok(defaults[index].clone());
                };
                Ok(new_rows::constant(expr, &columns[index])?.unwrap_or_else(|| {
                    computed.entry((index, expr)).or_default().push(number);
                    Vec::new()
                }))
            };
            encoded.push(sources.iter().enumerate().map(value).collect::<Result<_>>()?);
        }
        let (mut by_count, mut queries) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        computed.into_iter().for_each(|entry| by_count.entry(entry.1.len()).or_default().push(entry));
        for (count, entries) in &by_count {
            for entries in entries.chunks(COMPUTED_PER_QUERY) {
                let query = new_rows::repeated(entries.iter().map(|((_, expr), _)| (*expr).clone()).collect(), *count)?;
                let plan = binder.plan_part(query, Vec::new()).await.and_then(|plan| binder.analyzed(plan))?;
                let targets: Vec<TableColumn> = entries.iter().map(|((index, _), _)| columns[*index].clone()).collect();
                let encoder =
                    RowEncoder::new(plan.schema(), &targets, (0..targets.len()).map(Supply::Column).collect())?;
                let places = entries.iter().map(|((index, _), rows)| (*index, rows.clone())).collect();
                queries.push(ComputedValues { plan, encoder, places });
            }
        }
        Ok(Self::Values(encoded, queries))
    }

    async fn of_query(binder: &mut Binder<'_>, table: &Table, listed: &[usize], query: ast::Query) -> Result<Self> {
        let plan = binder.plan_part(query, Vec::new()).await.and_then(|plan| binder.analyzed(plan))?;
        let filled = filled(table, listed, plan.schema().fields().len())?;
        let supply = |(index, default)| {
            filled.iter().position(|it| *it == index).map_or(Supply::Constant(default), Supply::Column)
        };
        let supplies: Vec<_> = new_rows::defaults(binder.session, table).into_iter().enumerate().map(supply).collect();
        let encoder = RowEncoder::new(plan.schema(), table.declared_columns(), supplies.clone())?;
        Ok(Self::Query(plan.into(), encoder, supplies))
    }

    pub fn lineage(&self, table: &Table) -> Result<InsertLineage> {
        let Self::Query(plan, _, supplies) = self else {
            return Ok(InsertLineage {
                tables: Vec::new(),
                columns: vec![Some(ColumnLineage::default()); table.columns.len()],
            });
        };
        let InsertLineage { tables, columns } = trace::of_insert(plan)?;
        let column = |supply: &Supply| if let Supply::Column(index) = supply { columns[*index].clone() } else { None };
        Ok(InsertLineage { tables, columns: supplies.iter().map(column).collect() })
    }

    pub async fn run(self, runner: &Runner<'_>, mut take: impl FnMut(&[u8])) -> Result<()> {
        let (mut rows, queries) = match self {
            Self::Values(rows, queries) => (rows, queries),
            Self::Query(plan, encoder, _) => {
                let take = |_: &_, _, row: &[u8]| {
                    take(row);
                    Ok(())
                };
                return encoder.run(runner, &plan, take).await;
            }
        };
        for ComputedValues { plan, encoder, places } in queries {
            let mut time = 0;
            let fill = |_: &_, _, values: &[u8]| {
                for ((column, numbers), value) in places.iter().zip(encoded_values(values)) {
                    rows[*numbers.get(time).ok_or_else(not_one_value)?][*column] = value.to_vec();
                }
                time += 1;
                Ok(())
            };
            encoder.run(runner, &plan, fill).await?;
        }
        if rows.iter().flatten().any(Vec::is_empty) {
            return Err(not_one_value());
        }
        rows.iter().for_each(|row| take(&row.concat()));
        Ok(())
    }
}

fn not_one_value() -> DataFusionError {
    user_error("each expression in VALUES must give exactly one value")
}

/// DataFusion refuses a select list in which an expression comes twice, although an `INSERT` has no use for its names.
fn name_repeated_items(query: &mut ast::SetExpr) {
    match query {
        ast::SetExpr::Select(select) => {
            for index in 1..select.projection.len() {
                if let ast::SelectItem::UnnamedExpr(expr) = &select.projection[index]
                    && select.projection[..index].contains(&select.projection[index])
                {
                    let alias = ast::Ident::new(format!("$again{index}"));
                    select.projection[index] = ast::SelectItem::ExprWithAlias { expr: expr.clone(), alias };
                }
            }
        }
        ast::SetExpr::Query(query) => name_repeated_items(&mut query.body),
        ast::SetExpr::SetOperation { left, right, .. } => {
            name_repeated_items(left);
            name_repeated_items(right);
        }
        _ => {}
    }
}
