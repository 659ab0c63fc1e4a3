//! `INSERT`, `UPDATE` and `DELETE` on SQL tables and typed streams. The worker computes the changes from one snapshot,
//! and [`crate::sql::write`] applies them in a transaction on that same snapshot.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast;

use super::conflicts::Upsert;
use super::new_rows::{self, ChangeSender, sole_part};
use super::syntax::{normalized, relation_name};
use super::updates::{ChangedRows, Selection};
use super::values::InsertedRows;
use crate::model::row::Changes;
use crate::sql::definition::Relation;
use crate::sql::engine::binding::Binder;
use crate::sql::engine::errors::{refused, user_error};
use crate::sql::engine::provider::ScanProvider;
use crate::sql::engine::runner::Runner;
use crate::sql::table::{SortKey, Table};
use crate::sql::worker_protocol::{InsertLineage, Write};

pub struct WritePlan {
    pub write: Write,
    changes: PlannedChanges,
}

enum PlannedChanges {
    Insert(InsertedRows, Option<Box<Upsert>>),
    Update(Box<ChangedRows>),
}

fn refuse_clauses<const N: usize>(statement: &str, clauses: [(&str, bool); N]) -> Result<()> {
    match clauses.into_iter().find(|(_, is_present)| *is_present) {
        Some((clause, _)) => Err(user_error(format!("{statement} with {clause} is not supported"))),
        None => Ok(()),
    }
}

/// The table of an `INSERT`, unless it is a dataset of another type or does not exist.
pub async fn insert_target(binder: &mut Binder<'_>, insert: &ast::Insert) -> Result<Option<Table>> {
    let ast::TableObject::TableName(name) = &insert.table else { return Ok(None) };
    let Ok(name) = relation_name(binder.session, name) else { return Ok(None) };
    binder.relation(&name).await?.filter(Relation::is_made_by_sql).map(writable).transpose()
}

fn writable(relation: Relation) -> Result<Table> {
    match relation {
        Relation::Table(table) => Ok(table),
        Relation::View(view) => Err(user_error(format!("{} is a view; write to what it reads", view.name))),
    }
}

/// The table of an `UPDATE` or a `DELETE`, and the name under which the statement knows it.
async fn changed_table(binder: &mut Binder<'_>, target: &[ast::TableWithJoins]) -> Result<(Table, String)> {
    let [
        ast::TableWithJoins { relation: ast::TableFactor::Table { name, alias, args: None, sample: None, .. }, joins },
    ] = target
    else {
        return Err(user_error("UPDATE and DELETE change one table"));
    };
    if !joins.is_empty() || alias.as_ref().is_some_and(|alias| !alias.columns.is_empty()) {
        return Err(user_error("name the changed table by itself, and the others after FROM or USING"));
    }
    let name = relation_name(binder.session, name)?;
    let missing = || user_error(format!("the table {name} does not exist; SHOW TABLES lists those that do"));
    let table = writable(binder.relation(&name).await?.ok_or_else(missing)?)?;
    if table.schema.is_none() {
        return Err(user_error(format!("UPDATE and DELETE work only on a table of CREATE TABLE, and {name} is none")));
    }
    Ok((table, alias.as_ref().map_or(name, |alias| normalized(&alias.name))))
}

/// The unique keys that a conflict target means.
fn conflict_keys(table: &Table, target: Option<&ast::ConflictTarget>) -> Result<Vec<SortKey>> {
    let columns = match target {
        None => None,
        Some(ast::ConflictTarget::Columns(names)) => Some(new_rows::column_indices(table, names.iter().map(Some))?),
        Some(ast::ConflictTarget::OnConstraint(_)) => {
            return Err(user_error("ON CONFLICT ON CONSTRAINT is not supported; list the key's columns"));
        }
    };
    let is_meant = |key: &[usize]| {
        columns.as_ref().is_none_or(|columns| columns.len() == key.len() && columns.iter().all(|it| key.contains(it)))
    };
    let keys: Vec<_> = table.sort_keys().into_iter().filter(|key| key.is_unique && is_meant(&key.columns)).collect();
    if keys.is_empty() && columns.is_some() {
        return Err(user_error(format!(
            "the columns of ON CONFLICT are no primary key or unique index of {}",
            table.name
        )));
    }
    Ok(keys)
}

impl WritePlan {
    pub async fn of_insert(binder: &mut Binder<'_>, table: Table, insert: ast::Insert, runs: bool) -> Result<Self> {
        refuse_clauses(
            "INSERT",
            [
                ("RETURNING", insert.returning.is_some() || insert.output.is_some()),
                ("OVERWRITE", insert.overwrite),
                ("OR, IGNORE or REPLACE", insert.or.is_some() || insert.ignore || insert.replace_into),
                ("SET", !insert.assignments.is_empty()),
                ("PARTITION", insert.partitioned.is_some() || !insert.after_columns.is_empty()),
                ("a name for its rows", insert.insert_alias.is_some()),
                ("ON DUPLICATE KEY", matches!(insert.on, Some(ast::OnInsert::DuplicateKeyUpdate(_)))),
                ("ON CONFLICT into a stream", insert.on.is_some() && table.schema.is_none()),
            ],
        )?;
        let listed = new_rows::column_indices(&table, insert.columns.iter().map(sole_part))?;
        let rows = InsertedRows::plan(binder, &table, &listed, insert.source).await?;
        let (mut skipping_keys, mut upsert) = (Vec::new(), None);
        if let Some(ast::OnInsert::OnConflict(ast::OnConflict { conflict_target, action })) = insert.on {
            let keys = conflict_keys(&table, conflict_target.as_ref())?;
            match action {
                ast::OnConflictAction::DoNothing => skipping_keys = keys,
                ast::OnConflictAction::DoUpdate(_) if conflict_target.is_none() && keys.len() != 1 => {
                    return Err(user_error("ON CONFLICT DO UPDATE needs the columns of a key, as in ON CONFLICT (id)"));
                }
                ast::OnConflictAction::DoUpdate(ast::DoUpdate { assignments, selection: condition }) => {
                    let ast::TableObject::TableName(name) = &insert.table else { return Err(refused()) };
                    let alias = relation_name(binder.session, name)?;
                    let selection = Selection { alias, assignments: Some(assignments), others: Vec::new(), condition };
                    let planned = upsert.insert(Box::new(Upsert { key: keys[0].clone(), selection }));
                    if !runs {
                        planned.plan_update(binder, &table, &[]).await?;
                    }
                }
            }
        }
        Ok(Self {
            write: Write { table, is_insert: true, skipping_keys },
            changes: PlannedChanges::Insert(rows, upsert),
        })
    }

    pub async fn of_update(binder: &mut Binder<'_>, update: ast::Update) -> Result<Self> {
        refuse_clauses(
            "UPDATE",
            [
                ("RETURNING", update.returning.is_some() || update.output.is_some()),
                ("ORDER BY or LIMIT", !update.order_by.is_empty() || update.limit.is_some()),
                ("OR", update.or.is_some()),
            ],
        )?;
        let (table, alias) = changed_table(binder, &[update.table]).await?;
        let others = match update.from {
            Some(ast::UpdateTableFromKind::AfterSet(others) | ast::UpdateTableFromKind::BeforeSet(others)) => others,
            None => Vec::new(),
        };
        let selection = Selection { alias, assignments: Some(update.assignments), others, condition: update.selection };
        Self::of_selection(binder, table, selection).await
    }

    pub async fn of_delete(binder: &mut Binder<'_>, delete: ast::Delete) -> Result<Self> {
        refuse_clauses(
            "DELETE",
            [
                ("RETURNING", delete.returning.is_some() || delete.output.is_some()),
                ("ORDER BY or LIMIT", !delete.order_by.is_empty() || delete.limit.is_some()),
                ("a table before FROM", !delete.tables.is_empty()),
            ],
        )?;
        let (ast::FromTable::WithFromKeyword(target) | ast::FromTable::WithoutKeyword(target)) = &delete.from;
        let ((table, alias), others) = (changed_table(binder, target).await?, delete.using.unwrap_or_default());
        Self::of_selection(binder, table, Selection { alias, assignments: None, others, condition: delete.selection })
            .await
    }

    async fn of_selection(binder: &mut Binder<'_>, table: Table, selection: Selection) -> Result<Self> {
        let rows = Arc::new(ScanProvider::with_keys(table.clone(), binder.server.clone()));
        let changes = PlannedChanges::Update(ChangedRows::plan(binder, &table, selection, rows, None).await?.into());
        Ok(Self { write: Write { table, is_insert: false, skipping_keys: Vec::new() }, changes })
    }

    pub fn lineage(&self) -> Result<InsertLineage> {
        match &self.changes {
            PlannedChanges::Insert(rows, _) => rows.lineage(&self.write.table),
            PlannedChanges::Update(_) => Ok(InsertLineage::default()),
        }
    }

    pub async fn run(self, binder: &mut Binder<'_>, runner: &Runner<'_>) -> Result<()> {
        let mut changes = ChangeSender::new(binder.server);
        match self.changes {
            PlannedChanges::Insert(rows, None) => rows.run(runner, |row| changes.push(&[], row)).await?,
            PlannedChanges::Insert(rows, Some(upsert)) => {
                let mut proposed = Changes::default();
                rows.run(runner, |row| proposed.push(row, 1)).await?;
                upsert.run(binder, runner, &self.write.table, &proposed, &mut changes).await?;
            }
            PlannedChanges::Update(rows) => rows.run(runner, &mut changes).await?,
        }
        changes.flush();
        Ok(())
    }
}
