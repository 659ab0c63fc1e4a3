//! Plans `UPDATE` and `DELETE` as a query that gives the key of each cell to change, and its new row.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::catalog::TableProvider;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;

use super::new_rows::{self, ChangeSender, RowEncoder, Supply, is_default, sole_part};
use crate::sql::definition::identifier;
use crate::sql::engine::binding::Binder;
use crate::sql::engine::runner::Runner;
use crate::sql::engine::stored_rows::KEY_COLUMN;
use crate::sql::table::Table;

/// The rows that a statement changes, and what it sets in them.
#[derive(Clone)]
pub struct Selection {
    /// The name under which the statement knows its table.
    pub alias: String,
    /// `None` deletes the rows.
    pub assignments: Option<Vec<ast::Assignment>>,
    /// The tables of `FROM` or of `USING`.
    pub others: Vec<ast::TableWithJoins>,
    pub condition: Option<ast::Expr>,
}

pub struct ChangedRows {
    plan: LogicalPlan,
    encoder: RowEncoder,
    /// Whether a join may give a row more than once.
    may_repeat: bool,
}

impl ChangedRows {
    /// `rows` are the table's rows with [`KEY_COLUMN`], and `excluded` those that an `INSERT` proposed for the same
    /// cells. They have private names, so that a subquery over the table sees its ordinary columns.
    pub async fn plan(
        binder: &mut Binder<'_>,
        table: &Table,
        selection: Selection,
        rows: Arc<dyn TableProvider>,
        excluded: Option<Arc<dyn TableProvider>>,
    ) -> Result<Self> {
        let Selection { alias, assignments, others, condition } = selection;
        let own = |column: &str| {
            ast::Expr::CompoundIdentifier([&alias, column].map(|name| ast::Ident::with_quote('"', name)).into())
        };
        let (mut computed, mut supplies, columns) = (vec![own(KEY_COLUMN)], Vec::new(), table.declared_columns());
        if let Some(assignments) = assignments {
            let names = assignments.iter().map(|assignment| match &assignment.target {
                ast::AssignmentTarget::ColumnName(name) => sole_part(name),
                ast::AssignmentTarget::Tuple(_) => None,
            });
            let (indices, defaults) =
                (new_rows::column_indices(table, names)?, new_rows::defaults(binder.session, table));
            let mut assigned: HashMap<_, _> = indices.into_iter().zip(assignments).collect();
            for ((index, column), default) in columns.iter().enumerate().zip(defaults) {
                let value = assigned.remove(&index).map_or_else(|| own(&column.name), |assignment| assignment.value);
                let constant = if is_default(&value) { Some(default) } else { new_rows::constant(&value, column)? };
                supplies.push(constant.map_or(Supply::Column(computed.len()), Supply::Constant));
                computed.extend(matches!(supplies[index], Supply::Column(_)).then_some(value));
            }
        }
        let (name, may_repeat) = (format!("\"{}\"", alias.replace('"', "\"\"")), !others.is_empty());
        let mut sql = format!(r#"SELECT 1 FROM "$rows" AS {name}"#);
        let mut private = vec![("$rows".to_owned(), rows)];
        if let Some(excluded) = excluded {
            let key = identifier(KEY_COLUMN);
            sql += &format!(r#" JOIN "$excluded" AS excluded ON {name}.{key} = excluded.{key}"#);
            private.push(("$excluded".to_owned(), excluded));
        }
        let query = new_rows::template(&sql, |select| {
            (select.projection, select.selection) = (new_rows::items(computed), condition);
            select.from.extend(others);
        })?;
        let plan = binder.plan_part(query, private).await.and_then(|plan| binder.analyzed(plan))?;
        Ok(Self { encoder: RowEncoder::new(plan.schema(), columns, supplies)?, plan, may_repeat })
    }

    pub async fn run(&self, runner: &Runner<'_>, changes: &mut ChangeSender<'_>) -> Result<()> {
        let mut seen = HashSet::new();
        let send = |batch: &RecordBatch, index, row: &[u8]| {
            let key = batch.column(0).as_binary::<i32>().value(index);
            // As in PostgreSQL, a row that joins several others is changed once, by any of them.
            if !self.may_repeat || seen.insert(key.to_vec()) {
                changes.push(key, row);
            }
            Ok(())
        };
        self.encoder.run(runner, &self.plan, send).await
    }
}
