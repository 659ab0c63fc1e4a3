//! Plans a query: finds what its names mean, expands plain views, and has DataFusion plan the rest.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, SchemaError, TableReference};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, Spanned, visit_relations};

use super::connection::ServerConnection;
use super::errors::{refused, user_error};
use super::provider::ScanProvider;
use super::types::text_types::type_of_field;
use super::types::{literals, syntax};
use super::{naming, time_relations};
use crate::sql::definition::{Inputs, Relation};
use crate::sql::worker_protocol::{Answer, Question};
use crate::storage::records::plain_views::{PlainView, PlainViewInput};

const VIEW_NESTING_MAX: usize = 32;

pub fn parse(session: &SessionState, sql: &str) -> Result<Statement> {
    time_relations::parse(session, sql)
}

pub fn innermost(statement: &Statement) -> Result<&ast::Statement> {
    match statement {
        Statement::Statement(statement) => Ok(statement),
        Statement::Explain(explain) => innermost(&explain.statement),
        _ => Err(refused()),
    }
}

/// A name that a query uses, and the table that DataFusion gets for it.
type Binding = (String, Arc<dyn TableProvider>);

/// The names of one query.
#[derive(Default)]
pub struct Scope {
    bindings: Vec<Binding>,
    pub inputs: Vec<PlainViewInput>,
    names_sql_relation: bool,
}

impl Scope {
    /// The scope of a query whose rows are written to a SQL table or a typed stream. It has these private tables.
    pub fn of_write(bindings: Vec<Binding>) -> Self {
        Self { bindings, inputs: Vec::new(), names_sql_relation: true }
    }
}

pub struct Binder<'a> {
    pub session: &'a SessionState,
    pub server: &'a Arc<ServerConnection>,
    pub inputs: Inputs,
    /// How many views are being expanded, or created, within each other.
    pub depth: usize,
}

impl<'a> Binder<'a> {
    pub fn new(session: &'a SessionState, server: &'a Arc<ServerConnection>) -> Self {
        Self { session, server, inputs: Vec::new(), depth: 0 }
    }

    pub async fn ask(&self, question: Question) -> Result<Answer> {
        Ok(self.server.ask(self.server.query_number(), question).await?.0)
    }

    pub async fn relation(&mut self, name: &str) -> Result<Option<Relation>> {
        if let Some((_, known)) = self.inputs.iter().find(|(written, _)| written == name) {
            return Ok(Some(known.clone()));
        }
        let Answer::Relation(found) = self.ask(Question::Relation(name.to_owned())).await? else { return Ok(None) };
        self.inputs.extend(found.clone().map(|relation| (name.to_owned(), relation)));
        Ok(found)
    }

    /// Adds the relations that a statement names to a scope. `view` is the one whose query the statement is.
    pub async fn bind(&mut self, statement: &Statement, mut scope: Scope, view: Option<&PlainView>) -> Result<Scope> {
        for reference in self.session.resolve_table_references(statement)? {
            let (name, is_in_namespace) = (reference.table(), self.session.schema_for_ref(reference.clone()).is_ok());
            if is_in_namespace && scope.bindings.iter().any(|(bound, _)| bound == name) {
                continue;
            }
            let Some(relation) = (if is_in_namespace { self.relation(name).await? } else { None }) else {
                // A table function such as `range` is named like a table.
                if self.session.table_functions().contains_key(name) {
                    continue;
                }
                return Err(missing(statement, &reference));
            };
            let mut provider = self.provider(&relation).await?;
            if let Some(input) = view.and_then(|view| view.inputs.iter().find(|input| input.written == name)) {
                if input.relation != relation.name() {
                    return Err(user_error(format!("the name {name} has come to mean something else")));
                }
                provider = narrowed(name, provider, &input.columns)?;
            }
            let columns = provider.schema().fields().iter().map(|field| field.name().clone()).collect();
            scope.inputs.push(PlainViewInput { written: name.to_owned(), relation: relation.name(), columns });
            scope.names_sql_relation |= relation.is_made_by_sql();
            scope.bindings.push((name.to_owned(), provider));
        }
        Ok(scope)
    }

    pub async fn provider(&mut self, relation: &Relation) -> Result<Arc<dyn TableProvider>> {
        let view = match relation {
            Relation::Table(table) => return Ok(Arc::new(ScanProvider::new(table.clone(), self.server.clone()))),
            Relation::View(view) => view,
        };
        if self.depth == VIEW_NESTING_MAX {
            return Err(user_error(format!("views can be nested at most {VIEW_NESTING_MAX} levels deep")));
        }
        self.depth += 1;
        let plan = Box::pin(self.expand(view)).await;
        self.depth -= 1;
        let plan = plan.map_err(|error| user_error(format!("the view {}: {}", view.name, error.find_root().message())));
        Ok(Arc::new(ViewTable::new(plan?, None)))
    }

    async fn expand(&mut self, view: &PlainView) -> Result<LogicalPlan> {
        let statement = parse(self.session, &view.query)?;
        let scope = self.bind(&statement, Scope::default(), Some(view)).await?;
        let plan = self.plan(&scope, statement, || parse(self.session, &view.query)).await?;
        let analyzed = self.analyzed(plan.clone())?;
        let types = analyzed.schema().fields().iter().map(|field| type_of_field(field)).collect::<Result<Vec<_>>>()?;
        if !types.iter().eq(view.columns.iter().map(|column| &column.sql_type)) {
            return Err(user_error("what it reads has changed the types of its columns; drop it and create it again"));
        }
        renamed(plan, view.columns.iter().map(|column| &column.name))
    }

    /// Plans a statement, and on failure tries again with names that show casts. Those are the second choice, since they
    /// change the names of the result's columns. `again` gives the statement a second time.
    pub async fn plan(
        &self,
        scope: &Scope,
        statement: Statement,
        again: impl FnOnce() -> Result<Statement>,
    ) -> Result<LogicalPlan> {
        // The queries of views share the session, so each puts its own tables in place just before it is planned.
        for (name, provider) in &scope.bindings {
            let schema = self.session.schema_for_ref(TableReference::bare(name.as_str()))?;
            schema.deregister_table(name)?;
            schema.register_table(name.clone(), provider.clone())?;
        }
        let rewritten = |mut statement| {
            syntax::rewrite(&mut statement, scope.names_sql_relation);
            statement
        };
        let plan = match self.session.statement_to_plan(rewritten(statement)).await {
            Ok(plan) => plan,
            Err(error) => {
                let mut statement = rewritten(again()?);
                naming::name_in_full(&mut statement);
                let is_about_names = matches!(error.find_root(), DataFusionError::SchemaError(cause, _)
                    if matches!(**cause, SchemaError::DuplicateUnqualifiedField { .. }));
                let plan = self.session.statement_to_plan(statement).await;
                plan.map_err(|second| if is_about_names { second } else { error })?
            }
        };
        if scope.names_sql_relation { literals::adapt(plan) } else { literals::compare_intervals(plan) }
    }

    /// Plans a query that has been put together from parts of a write. `private` are the tables that only it can name.
    pub async fn plan_part(&mut self, query: ast::Query, private: Vec<Binding>) -> Result<LogicalPlan> {
        let statement = Statement::Statement(ast::Statement::Query(query.into()).into());
        let scope = self.bind(&statement, Scope::of_write(private), None).await?;
        self.plan(&scope, statement.clone(), || Ok(statement)).await
    }

    /// Refuses all but a query. The analyzer finds wrong types, and gives the result the types that it will have.
    pub fn analyzed(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        plan.apply_with_subqueries(|plan| match plan {
            LogicalPlan::Ddl(_)
            | LogicalPlan::Dml(_)
            | LogicalPlan::Copy(_)
            | LogicalPlan::Statement(_)
            | LogicalPlan::Show(_) => Err(refused()),
            _ => Ok(TreeNodeRecursion::Continue),
        })?;
        self.session.analyzer().execute_and_check(plan, self.session.config_options(), |_, _| {})
    }
}

/// The error for a table that does not exist, with its position in the text.
pub fn missing(statement: &Statement, reference: &TableReference) -> DataFusionError {
    let is_meant = |name: &ast::ObjectName| {
        object_name_to_table_reference(name.clone(), true).is_ok_and(|name| name == *reference)
    };
    let location = innermost(statement).ok().and_then(|statement| {
        let find = |name: &ast::ObjectName| {
            if is_meant(name) { ControlFlow::Break(name.span().start) } else { ControlFlow::Continue(()) }
        };
        visit_relations(statement, find).break_value()
    });
    let location = location.map(|location| location.to_string()).unwrap_or_default();
    user_error(format!("the table {reference} does not exist{location}; SHOW TABLES lists those that do"))
}

/// A table with only those of its columns that are listed, in that order.
fn narrowed(name: &str, table: Arc<dyn TableProvider>, columns: &[String]) -> Result<Arc<dyn TableProvider>> {
    let schema = table.schema();
    if schema.fields().iter().map(|field| field.name()).eq(columns) {
        return Ok(table);
    }
    let kept = columns.iter().filter(|column| schema.index_of(column).is_ok());
    let scan = LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(table), None)?;
    let plan = scan.project(kept.map(|column| Expr::Column(Column::new_unqualified(column))))?.build()?;
    Ok(Arc::new(ViewTable::new(plan, None)))
}

/// The plan with these names for its first columns.
pub fn renamed<'a>(plan: LogicalPlan, names: impl IntoIterator<Item = &'a String>) -> Result<LogicalPlan> {
    let (mut names, columns) = (names.into_iter(), plan.schema().columns());
    let rename = |column: &Column| match names.next().filter(|name| **name != column.name) {
        Some(name) => Expr::Column(column.clone()).alias(name),
        None => Expr::Column(column.clone()),
    };
    let columns: Vec<_> = columns.iter().map(rename).collect();
    if columns.iter().all(|column| matches!(column, Expr::Column(_))) {
        return Ok(plan);
    }
    LogicalPlanBuilder::new(plan).project(columns)?.build()
}
