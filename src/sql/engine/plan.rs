//! From SQL text to what the statement does.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::common::TableReference;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, WriteOp};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

use super::binding::{self, Binder, Scope, innermost};
use super::columns::data_type;
use super::errors::{refused, user_error};
use super::provider::ScanProvider;
use super::render::hive_type;
use super::statements::definitions;
use super::statements::syntax::{self, Command, relation_name};
use super::statements::writes::{self, WritePlan};
use super::{casts, view_planner};
use crate::model::sql_type::SqlType;
use crate::sql::definition::{Definition, Relation};
use crate::sql::table::Table;
use crate::sql::worker_protocol::{Answer, InsertLineage, QuerySpec, Question};

pub enum Planned {
    Query(LogicalPlan),
    /// Rows for the client that are made without reading any table.
    Listing(LogicalPlan),
    /// An `INSERT` into a dataset that is no SQL table.
    Insert(LogicalPlan, Table),
    Write(Box<WritePlan>),
    Define(Definition, InsertLineage),
    Flush,
}

fn listing<const N: usize>(names: [&str; N], columns: [Vec<String>; N]) -> Result<Planned> {
    let batch = RecordBatch::try_from_iter(
        names.into_iter().zip(columns.map(|column| Arc::new(StringArray::from(column)) as ArrayRef)),
    )?;
    let table = provider_as_source(Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]])?));
    LogicalPlanBuilder::scan("listing", table, None)?.build().map(Planned::Listing)
}

async fn texts(binder: &Binder<'_>, column: &str, question: Question) -> Result<Planned> {
    let Answer::Texts(texts) = binder.ask(question).await? else { return Err(refused()) };
    listing([column], [texts])
}

pub async fn statement(binder: &mut Binder<'_>, query: &QuerySpec) -> Result<Planned> {
    if let Some(command) = syntax::parse(binder.session, &query.sql)? {
        return of_command(binder, command).await;
    }
    let statement = binding::parse(binder.session, &query.sql)?;
    let write = match (&statement, innermost(&statement)?) {
        (Statement::Statement(_), show @ ast::Statement::ShowTables { .. }) if show.to_string() == "SHOW TABLES" => {
            return texts(binder, "tab_name", Question::Names).await;
        }
        (Statement::Statement(_), ast::Statement::ExplainTable { table_name, .. }) => {
            return describe(binder, &statement, table_name).await;
        }
        (Statement::Statement(_), ast::Statement::Insert(insert)) => writes::insert_target(binder, insert).await?,
        (_, ast::Statement::Query(_)) => None,
        (
            Statement::Statement(_),
            ast::Statement::Explain { .. } | ast::Statement::Update(_) | ast::Statement::Delete(_),
        ) => None,
        (Statement::Explain(_), ast::Statement::Insert(_)) => {
            return Err(user_error("EXPLAIN takes the SELECT of an INSERT, and not the INSERT"));
        }
        _ => return Err(refused()),
    };
    let Statement::Statement(statement) = statement else { return of_query(binder, statement, query).await };
    let plan = match (*statement, write) {
        (ast::Statement::Insert(insert), Some(table)) => WritePlan::of_insert(binder, table, insert, query.runs).await,
        (ast::Statement::Update(update), _) => WritePlan::of_update(binder, update).await,
        (ast::Statement::Delete(delete), _) => WritePlan::of_delete(binder, delete).await,
        (other, _) => return of_query(binder, Statement::Statement(other.into()), query).await,
    };
    Ok(Planned::Write(plan?.into()))
}

async fn of_command(binder: &mut Binder<'_>, command: Command) -> Result<Planned> {
    let plan = match command {
        Command::Define(syntax) => {
            return definitions::plan(binder, syntax)
                .await
                .map(|(definition, trace)| Planned::Define(definition, trace));
        }
        Command::Flush => return Ok(Planned::Flush),
        Command::ShowCreate(kind, name) => return texts(binder, "statement", Question::Statements(kind, name)).await,
        Command::ExplainCreate(view) => {
            let query = definitions::view_query(binder, &view).await?.0;
            definitions::maintained(binder, &view, query)?
        }
        Command::ExplainView(name) => match binder.ask(Question::ViewPlan(name)).await? {
            Answer::ViewPlan(plan) => plan,
            _ => return Err(refused()),
        },
    };
    listing(["plan"], [view_planner::explain(&plan)])
}

/// A relation that SQL has created shows its types as they are declared, and any other by Hive's names for them.
async fn describe(binder: &mut Binder<'_>, statement: &Statement, name: &ast::ObjectName) -> Result<Planned> {
    let name = relation_name(binder.session, name)?;
    let relation = binder.relation(&name).await?;
    let relation = relation.ok_or_else(|| binding::missing(statement, &TableReference::bare(name)))?;
    let columns = match &relation {
        Relation::Table(table) => &table.columns,
        Relation::View(view) => &view.columns,
    };
    let shown = |sql_type: &SqlType| {
        if relation.is_made_by_sql() { sql_type.to_string() } else { hive_type(&data_type(sql_type)) }
    };
    let (names, types) = columns.iter().map(|column| (column.name.clone(), shown(&column.sql_type))).unzip();
    listing(["col_name", "data_type"], [names, types])
}

async fn of_query(binder: &mut Binder<'_>, statement: Statement, query: &QuerySpec) -> Result<Planned> {
    let (session, scope) = (binder.session, binder.bind(&statement, Scope::default(), None).await?);
    match binder.plan(&scope, statement, || binding::parse(session, &query.sql)).await? {
        LogicalPlan::Dml(insert) if insert.op == WriteOp::Insert(InsertOp::Append) => {
            let target = source_as_provider(&insert.target)?;
            let table = (&*target as &dyn Any).downcast_ref::<ScanProvider>().ok_or_else(refused)?.table.clone();
            casts::check_no_field_is_lost(&insert.input)?;
            Ok(Planned::Insert(binder.analyzed(Arc::unwrap_or_clone(insert.input))?, table))
        }
        plan => binder.analyzed(plan).map(Planned::Query),
    }
}
