//! From SQL text to a checked plan. Only queries, `INSERT`, `EXPLAIN`, `SHOW TABLES` and `DESCRIBE` get that far.

use std::any::Any;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::common::SchemaError;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, WriteOp};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, Spanned, visit_relations};

use super::connection::ServerConnection;
use super::errors::user_error;
use super::provider::ScanProvider;
use super::render::hive_type;
use super::{casts, naming};
use crate::sql::table::Table;
use crate::sql::worker_protocol::{Answer, QuerySpec, Question};

fn refused() -> DataFusionError {
    user_error("only SELECT, INSERT INTO, EXPLAIN, SHOW TABLES and DESCRIBE are supported")
}

fn innermost(statement: &Statement) -> Result<&ast::Statement> {
    match statement {
        Statement::Statement(statement) => Ok(statement),
        Statement::Explain(explain) => innermost(&explain.statement),
        _ => Err(refused()),
    }
}

/// Registers the tables that the statement names. A missing table is reported with its position in the text.
async fn bind_tables(session: &SessionState, server: &Arc<ServerConnection>, statement: &Statement) -> Result<()> {
    for reference in session.resolve_table_references(statement)? {
        let schema = session.schema_for_ref(reference.clone()).ok();
        let table = match &schema {
            Some(schema) if schema.table_exist(reference.table()) => continue,
            Some(_) => server.ask(server.query_number(), Question::Table(reference.table().to_owned())).await?.0,
            None => Answer::Table(None),
        };
        if let (Some(schema), Answer::Table(Some(table))) = (schema, table) {
            schema.register_table(reference.table().to_owned(), Arc::new(ScanProvider::new(table, server.clone())))?;
            continue;
        }
        let is_meant = |name: &ast::ObjectName| {
            object_name_to_table_reference(name.clone(), true).is_ok_and(|name| name == reference)
        };
        let location = visit_relations(innermost(statement)?, |name| {
            if is_meant(name) { ControlFlow::Break(name.span().start) } else { ControlFlow::Continue(()) }
        });
        // A table function such as `range` is named like a table.
        if !session.table_functions().contains_key(reference.table()) {
            let location = location.break_value().map(|location| location.to_string()).unwrap_or_default();
            return Err(user_error(format!(
                "the table {reference} does not exist{location}; SHOW TABLES lists those that do"
            )));
        }
    }
    Ok(())
}

fn listing<const N: usize>(names: [&str; N], columns: [Vec<String>; N]) -> Result<LogicalPlan> {
    let batch = RecordBatch::try_from_iter(
        names.into_iter().zip(columns.map(|column| Arc::new(StringArray::from(column)) as ArrayRef)),
    )?;
    LogicalPlanBuilder::scan(
        "listing",
        provider_as_source(Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]])?)),
        None,
    )?
    .build()
}

fn parse(session: &SessionState, query: &QuerySpec) -> Result<Statement> {
    session.sql_to_statement(&query.sql, &session.config_options().sql_parser.dialect)
}

/// Plans a statement, and on failure tries again with names that show casts. Those are the second choice, since they
/// change the names of the result's columns.
async fn logical_plan(session: &SessionState, statement: Statement, query: &QuerySpec) -> Result<LogicalPlan> {
    let error = match session.statement_to_plan(statement).await {
        Ok(plan) => return Ok(plan),
        Err(error) => error,
    };
    let mut statement = parse(session, query)?;
    naming::name_in_full(&mut statement);
    let is_about_names = matches!(error.find_root(), DataFusionError::SchemaError(cause, _)
        if matches!(**cause, SchemaError::DuplicateUnqualifiedField { .. }));
    session.statement_to_plan(statement).await.map_err(|second| if is_about_names { second } else { error })
}

/// Whether the plan has a join, or a subquery that may become one.
pub fn joins(plan: &LogicalPlan) -> Result<bool> {
    let walked = plan.apply_with_subqueries(|plan| match plan {
        LogicalPlan::Join(_) | LogicalPlan::Subquery(_) => Ok(TreeNodeRecursion::Stop),
        _ => Ok(TreeNodeRecursion::Continue),
    });
    Ok(walked? == TreeNodeRecursion::Stop)
}

/// The plan, and the table that its rows go to if it is an `INSERT`.
pub async fn statement(
    session: &SessionState,
    server: &Arc<ServerConnection>,
    query: &QuerySpec,
) -> Result<(LogicalPlan, Option<Table>)> {
    let statement = parse(session, query)?;
    match (&statement, innermost(&statement)?) {
        (Statement::Statement(_), show @ ast::Statement::ShowTables { .. }) if show.to_string() == "SHOW TABLES" => {
            let Answer::Names(names) = server.ask(server.query_number(), Question::Names).await?.0 else {
                return Err(refused());
            };
            return Ok((listing(["tab_name"], [names])?, None));
        }
        (Statement::Statement(_), ast::Statement::ExplainTable { .. } | ast::Statement::Insert(_))
        | (_, ast::Statement::Query(_)) => {}
        (Statement::Explain(_), ast::Statement::Insert(_)) => {
            return Err(user_error("EXPLAIN takes the SELECT of an INSERT, and not the INSERT"));
        }
        (Statement::Statement(_), ast::Statement::Explain { .. }) => {}
        _ => return Err(refused()),
    }
    bind_tables(session, server, &statement).await?;
    if let ast::Statement::ExplainTable { table_name, .. } = innermost(&statement)? {
        let name = object_name_to_table_reference(table_name.clone(), true)?;
        let schema = session.schema_for_ref(name.clone())?.table(name.table()).await?.ok_or_else(refused)?.schema();
        let (names, types) =
            schema.fields().iter().map(|field| (field.name().clone(), hive_type(field.data_type()))).unzip();
        return Ok((listing(["col_name", "data_type"], [names, types])?, None));
    }
    let (plan, inserts) = match logical_plan(session, statement, query).await? {
        LogicalPlan::Dml(insert) if insert.op == WriteOp::Insert(InsertOp::Append) => {
            let target = source_as_provider(&insert.target)?;
            let table = (&*target as &dyn Any).downcast_ref::<ScanProvider>().ok_or_else(refused)?.table.clone();
            casts::check_no_field_is_lost(&insert.input)?;
            (Arc::unwrap_or_clone(insert.input), Some(table))
        }
        plan => (plan, None),
    };
    plan.apply_with_subqueries(|plan| match plan {
        LogicalPlan::Ddl(_)
        | LogicalPlan::Dml(_)
        | LogicalPlan::Copy(_)
        | LogicalPlan::Statement(_)
        | LogicalPlan::Show(_) => Err(refused()),
        _ => Ok(TreeNodeRecursion::Continue),
    })?;
    // This finds wrong types, and gives the result the types that it will have.
    Ok((session.analyzer().execute_and_check(plan, session.config_options(), |_, _| {})?, inserts))
}
