//! Inserts a batch's rows, and finds those that the database refuses.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::statements;
use crate::connectors::jdbc::field::Field;
use crate::connectors::jdbc::{Database, Parameter};
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;

/// Below the limit of each database.
const PARAMETERS_MAX: usize = 20_000;

pub struct Values {
    pub offset: Offset,
    /// Among the table's fields.
    pub places: Vec<usize>,
    pub parameters: Vec<Parameter>,
}

/// It outlasts a transaction, since in SQLite it can take several to find all the rows at fault.
pub struct Insertion<'a> {
    pub task: &'a Task,
    /// In quotes.
    pub table: String,
    pub fields: &'a [Field],
    pub keys: Vec<&'a Field>,
    pub findings: Findings,
}

#[derive(Default)]
pub struct Findings {
    pub refused: BTreeMap<Offset, Error>,
    /// The rows of a statement that rolled the transaction back. Each then gets a statement of its own.
    suspects: BTreeSet<Offset>,
    /// Set once the whole batch has left a deferred constraint violated. Until then, a row may refer to a later one.
    checks_each_statement: bool,
}

impl Insertion<'_> {
    /// Breaks if it has rolled the transaction back, and must be called again in a new one.
    pub fn attempt(&mut self, database: &mut Database<'_>, rows: &[Values]) -> Result<ControlFlow<()>> {
        let rows: Vec<_> = rows.iter().filter(|row| !self.findings.refused.contains_key(&row.offset)).collect();
        let suspects = self.findings.suspects.clone();
        let go_together = |a: &&Values, b: &&Values| {
            a.places == b.places && !suspects.contains(&a.offset) && !suspects.contains(&b.offset)
        };
        for alike in rows.chunk_by(go_together) {
            for part in alike.chunks((PARAMETERS_MAX / alike[0].places.len()).max(1)) {
                if self.insert(database, part)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        if !self.findings.checks_each_statement && database.connection.has_deferred_violation() {
            self.findings.checks_each_statement = true;
            return database.connection.run("ROLLBACK").map(ControlFlow::Break);
        }
        Ok(ControlFlow::Continue(()))
    }

    /// The rows have the same columns. A part that is refused is halved, down to the rows at fault.
    fn insert(&mut self, database: &mut Database<'_>, rows: &[&Values]) -> Result<ControlFlow<()>> {
        let fields: Vec<_> = rows[0].places.iter().map(|place| &self.fields[*place]).collect();
        let parameters: Vec<_> = rows.iter().flat_map(|row| &row.parameters).collect();
        let sql = statements::insert(database.dialect, &self.table, &fields, &self.keys, &parameters);
        let connection = &mut database.connection;
        self.task.go_on().and_then(|()| connection.run("SAVEPOINT part"))?;
        let error = match connection.insert(&sql, &parameters) {
            Ok(()) if self.findings.checks_each_statement && connection.has_deferred_violation() => {
                Error::invalid("the database: a deferred FOREIGN KEY constraint failed")
            }
            Ok(()) => return connection.run("RELEASE SAVEPOINT part").map(ControlFlow::Continue),
            Err(error) if error.is_of_environment() => return Err(error),
            Err(error) => error,
        };
        if let [row] = rows {
            self.findings.refused.insert(row.offset, error);
        }
        if connection.has_rolled_back() {
            self.findings.suspects.extend(rows.iter().map(|row| row.offset));
            return Ok(ControlFlow::Break(()));
        }
        ["ROLLBACK TO SAVEPOINT part", "RELEASE SAVEPOINT part"].into_iter().try_for_each(|sql| connection.run(sql))?;
        for half in rows.chunks(rows.len().div_ceil(2)).filter(|_| rows.len() > 1) {
            if self.insert(database, half)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
