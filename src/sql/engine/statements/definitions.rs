//! Checks a statement that defines something, as far as its text and its query tell, and makes a [`Definition`] of it.

use std::collections::HashSet;

use datafusion::arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

use super::new_rows;
use super::syntax::{ColumnList, ColumnSyntax, DefinitionSyntax, ViewSyntax};
use crate::model::error::{listed, quoted};
use crate::model::names::Name;
use crate::model::sql_type::{SqlField, SqlType};
use crate::model::table_schema::{ColumnDefault, RowLayout, StreamSchema, TableColumn, TableSchema};
use crate::model::view_plan::ViewPlan;
use crate::sql::definition::{Definition, IfExists, NewObject, identifier, identifiers};
use crate::sql::engine::binding::{self, Binder, Scope, renamed};
use crate::sql::engine::errors::{explained, user_error};
use crate::sql::engine::types::declared;
use crate::sql::engine::types::text_types::{certain_text_types, type_of_field};
use crate::sql::engine::{trace, view_planner};
use crate::sql::worker_protocol::InsertLineage;
use crate::storage::records::plain_views::PlainView;

const STREAM_OPTIONS: [&str; 4] = ["event_time", "lateness", "partitions", "ttl"];

/// The definition, and for a materialized view what its columns are computed from.
pub async fn plan(binder: &mut Binder<'_>, syntax: DefinitionSyntax) -> Result<(Definition, InsertLineage)> {
    let create = |name, object: NewObject, if_exists| Definition::Create { name, object: object.into(), if_exists };
    let definition = match syntax {
        DefinitionSyntax::CreateStream { name, columns, options, if_exists } => {
            create(name, stream(&columns, options)?, if_exists)
        }
        DefinitionSyntax::CreateTable { name, columns, if_exists } => create(name, table(&columns)?, if_exists),
        DefinitionSyntax::CreateIndex { name, table, columns, is_unique, if_exists } => {
            let name = name.unwrap_or_else(|| format!("{table}_{}_idx", columns.join("_")));
            create(name, NewObject::Index { table, columns, is_unique }, if_exists)
        }
        DefinitionSyntax::CreateView(view) if view.is_materialized => {
            let query = view_query(binder, &view).await?.0;
            let (trace, plan) = (trace::of_insert(&query)?, maintained(binder, &view, query)?);
            let (sql, inputs) = (statement_of(&view), std::mem::take(&mut binder.inputs));
            let object = NewObject::MaterializedView { sql, plan, lineage: Default::default(), inputs };
            return Ok((create(view.name, object, view.if_exists), trace));
        }
        DefinitionSyntax::CreateView(view) => {
            create(view.name.clone(), plain_view(binder, &view).await?, view.if_exists)
        }
        DefinitionSyntax::AddColumns { kind, name, may_be_missing, columns } => {
            let columns = columns.iter().map(added_column).collect::<Result<_>>()?;
            Definition::AddColumns { kind, name, may_be_missing, columns }
        }
        DefinitionSyntax::Drop { kind, names, may_be_missing, cascades } => {
            Definition::Drop { kind, names, may_be_missing, cascades }
        }
        DefinitionSyntax::Truncate(names) => Definition::Truncate(names),
    };
    Ok((definition, InsertLineage::default()))
}

fn column(syntax: &ColumnSyntax) -> Result<TableColumn> {
    // The queries that a write is planned as have such columns of their own.
    if syntax.name.starts_with('$') {
        return Err(user_error(format!("the name of the column {} can't begin with $", syntax.name)));
    }
    let column = TableColumn::new(&syntax.name, declared::sql_type(&syntax.data_type)?);
    let default = syntax.default.as_ref().map(|expr| default(expr, &column)).transpose()?;
    Ok(TableColumn { is_not_null: syntax.is_not_null, default, ..column })
}

/// Programs insert rows too, and have no evaluator of SQL, so a default is no arbitrary expression.
fn default(expr: &ast::Expr, column: &TableColumn) -> Result<ColumnDefault> {
    use SqlType::{Date, Time, Timestamp, TimestampTz};
    if let Some(value) = new_rows::constant(expr, column)? {
        return Ok(ColumnDefault::Constant(value));
    }
    match (expr.to_string().to_lowercase().trim_end_matches("()"), &column.sql_type) {
        ("now" | "current_timestamp" | "localtimestamp", Date | Time | Timestamp | TimestampTz)
        | ("current_date", Date)
        | ("current_time" | "localtime", Time) => Ok(ColumnDefault::Now),
        _ => Err(user_error(format!(
            "the default of {} can't be {expr}; it must be a literal, or now() for a timestamp, a date or a time",
            column.name
        ))),
    }
}

fn added_column((syntax, if_exists): &(ColumnSyntax, IfExists)) -> Result<(TableColumn, IfExists)> {
    if syntax.is_not_null || syntax.is_primary_key || syntax.default.is_some() {
        return Err(user_error(format!(
            "an added column is NULL in the rows that exist, so {} can't have NOT NULL, PRIMARY KEY or DEFAULT; \
             add it plainly, and fill it with UPDATE",
            syntax.name
        )));
    }
    Ok((column(syntax)?, *if_exists))
}

fn position(columns: &[TableColumn], name: &str) -> Option<usize> {
    columns.iter().position(|column| column.name == name)
}

fn table(list: &ColumnList) -> Result<NewObject> {
    let mut columns = list.columns.iter().map(column).collect::<Result<Vec<_>>>()?;
    let layout = match list.primary_keys.as_slice() {
        [] => RowLayout::Numbered,
        [names] => {
            let mut key = Vec::new();
            for name in names {
                let index = position(&columns, name).filter(|index| !key.contains(index));
                let index =
                    index.ok_or_else(|| user_error(format!("the key's {name} is no column, or comes twice")))?;
                columns[index].is_not_null = true;
                key.push(index);
            }
            RowLayout::Keyed(key)
        }
        _ => {
            return Err(user_error("a table has one primary key; for one of several columns write PRIMARY KEY (a, b)"));
        }
    };
    Ok(NewObject::Table(TableSchema::new(columns, layout)))
}

/// Parses a number of seconds, or an interval such as `5 seconds`, to microseconds.
fn duration_us(option: &str, text: &str) -> Result<i64> {
    let parse = || match text.parse::<i64>() {
        Ok(seconds) => seconds.checked_mul(1_000_000),
        Err(_) => {
            let interval = parse_interval_month_day_nano(text).ok().filter(|interval| interval.months == 0)?;
            i64::from(interval.days).checked_mul(86_400_000_000)?.checked_add(interval.nanoseconds / 1000)
        }
    };
    parse().filter(|duration_us| *duration_us >= 0).ok_or_else(|| {
        user_error(format!("{option} must be a time such as '5 seconds' or '7 days', not {}", quoted(text)))
    })
}

fn stream(list: &ColumnList, options: Vec<(String, String)>) -> Result<NewObject> {
    if !list.primary_keys.is_empty() || list.columns.iter().any(|column| column.default.is_some()) {
        return Err(user_error("a stream has no PRIMARY KEY and no DEFAULT; a table has those"));
    }
    let columns = list.columns.iter().map(column).collect::<Result<_>>()?;
    let mut schema = StreamSchema { columns, event_time: None, lateness_us: None };
    let (mut partitions, mut ttl_seconds, mut seen) = (None, None, HashSet::new());
    for (option, value) in options {
        let wrong = |rule: &str| user_error(format!("{option} must be {rule}, not {}", quoted(&value)));
        match option.as_str() {
            _ if !seen.insert(option.clone()) => return Err(user_error(format!("the option {option} comes twice"))),
            "event_time" => {
                let index = schema.columns.iter().position(|column| {
                    column.name.to_lowercase() == value.to_lowercase()
                        && matches!(column.sql_type, SqlType::Timestamp | SqlType::TimestampTz)
                });
                schema.event_time = Some(index.ok_or_else(|| wrong("a column of the type TIMESTAMP or TIMESTAMPTZ"))?);
            }
            "lateness" => schema.lateness_us = Some(duration_us(&option, &value)?),
            "partitions" => partitions = Some(value.parse().map_err(|_| wrong("a whole number"))?),
            "ttl" => match duration_us(&option, &value)? {
                ttl_us if ttl_us > 0 && ttl_us % 1_000_000 == 0 => ttl_seconds = Some(ttl_us as u64 / 1_000_000),
                _ => return Err(wrong("a positive whole number of seconds")),
            },
            _ => return Err(user_error(format!("a stream has no option {option}; it has {}", listed(STREAM_OPTIONS)))),
        }
    }
    if schema.lateness_us.is_some() && schema.event_time.is_none() {
        return Err(user_error("lateness needs the option event_time"));
    }
    Ok(NewObject::Stream { schema, partitions, ttl_seconds })
}

/// The analyzed plan of a view's query with the view's names for its columns, its scope, and the query's own names.
pub async fn view_query(binder: &mut Binder<'_>, view: &ViewSyntax) -> Result<(LogicalPlan, Scope, Vec<String>)> {
    // With blanks in place of what comes before the query, a mistake is reported at its position in the statement.
    let (lines, columns) = (view.query_start.line.saturating_sub(1), view.query_start.column.saturating_sub(1));
    let text = ["\n".repeat(lines as usize), " ".repeat(columns as usize), view.query.clone()].concat();
    let (session, statement) = (binder.session, binding::parse(binder.session, &text)?);
    if !matches!(&statement, Statement::Statement(it) if matches!(**it, ast::Statement::Query(_))) {
        return Err(user_error("a view is defined by a query"));
    }
    binder.depth = usize::from(!view.is_materialized);
    let scope = binder.bind(&statement, Scope::default(), None).await?;
    let plan = binder.plan(&scope, statement, || binding::parse(session, &text)).await?;
    let own_names: Vec<_> = plan.schema().fields().iter().map(|field| field.name().clone()).collect();
    if view.column_names.len() > own_names.len() {
        return Err(user_error(format!("the view names more columns than the {} of its query", own_names.len())));
    }
    let (names, mut seen) = (view.column_names.iter().chain(&own_names[view.column_names.len()..]), HashSet::new());
    if let Some(name) = names.clone().find(|name| !seen.insert(*name)) {
        return Err(user_error(format!("the view has two columns named {name}; give one another name with AS")));
    }
    Ok((binder.analyzed(renamed(plan, names)?)?, scope, own_names))
}

/// The plan that maintains a materialized view.
pub fn maintained(binder: &Binder<'_>, view: &ViewSyntax, query: LogicalPlan) -> Result<ViewPlan> {
    let text_types = certain_text_types(&query)?;
    let mut plan = view_planner::plan_view(binder.session, query, view.emits_on_close)?;
    for (column, text_type) in plan.schema.columns.iter_mut().zip(text_types) {
        if let Some(text_type) = text_type {
            column.sql_type = text_type;
        }
    }
    Ok(plan)
}

fn statement_of(view: &ViewSyntax) -> String {
    let names =
        if view.column_names.is_empty() { String::new() } else { format!(" {}", identifiers(&view.column_names)) };
    let emit = if view.emits_on_close { "\nEMIT ON WINDOW CLOSE" } else { "" };
    format!("CREATE MATERIALIZED VIEW {}{names} AS\n{}{emit}", identifier(&view.name), view.query)
}

async fn plain_view(binder: &mut Binder<'_>, view: &ViewSyntax) -> Result<NewObject> {
    let (plan, scope, own_names) = view_query(binder, view).await?;
    let columns = plan.schema().fields().iter().zip(own_names).map(|(field, stored_name)| {
        Ok(SqlField { name: field.name().clone(), stored_name, sql_type: type_of_field(field)? })
    });
    let view = PlainView {
        name: Name::parse("view", &view.name).map_err(explained)?,
        query: view.query.clone(),
        columns: columns.collect::<Result<_>>()?,
        inputs: scope.inputs,
        materialized_readers: Vec::new(),
    };
    Ok(NewObject::View { view, inputs: std::mem::take(&mut binder.inputs) })
}
