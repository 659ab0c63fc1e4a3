//! Inserts a batch's rows, and finds those that the database refuses.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::statements;
use crate::connectors::databases::DatabaseClient;
use crate::connectors::databases::connection::Parameter;
use crate::connectors::databases::field::Field;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;

/// The most parameters in one statement, which is below the limit of each database.
const PARAMETERS_MAX: usize = 20_000;
/// How often the rows that may refer to a later row are tried again.
const RETRIES_MAX: usize = 10;

pub struct RowValues {
    pub offset: Offset,
    /// For each parameter, the index of its column among the table's fields.
    pub field_indexes: Vec<usize>,
    pub parameters: Vec<Parameter>,
}

/// The insertion of one batch. It outlasts a transaction, since in SQLite it can take several to find all the rows at
/// fault.
pub struct Insertion<'a> {
    pub task: &'a Task,
    /// The table's quoted name.
    pub table: String,
    pub fields: &'a [Field],
    pub keys: Vec<&'a Field>,
    pub refusals: Refusals,
}

#[derive(Default)]
pub struct Refusals {
    pub refused: BTreeMap<Offset, Error>,
    /// The rows of a statement that rolled the transaction back. Each then gets a statement of its own.
    isolated: BTreeSet<Offset>,
    /// The refused rows that have violated a deferred constraint, perhaps only because they refer to a later row.
    unresolved: BTreeSet<Offset>,
    deferred: DeferredCheck,
}

/// When deferred constraints are checked. A batch goes through these in turn until it violates none.
#[derive(Default, Clone, Copy, PartialEq)]
enum DeferredCheck {
    #[default]
    AtEnd,
    /// After each statement, and with retries. That changes the order of the rows, so it is always rolled back.
    Search,
    /// At the end again, without the rows that the search has refused.
    AtEndAgain,
    EachStatement,
}

impl Insertion<'_> {
    /// Inserts the rows that have not been refused. Returns `Break` if the transaction has been rolled back, and must
    /// then be called again in a new one.
    pub fn attempt(&mut self, database: &mut DatabaseClient<'_>, rows: &[RowValues]) -> Result<ControlFlow<()>> {
        let left: Vec<_> = rows.iter().filter(|row| !self.refusals.refused.contains_key(&row.offset)).collect();
        let isolated = self.refusals.isolated.clone();
        let go_together = |a: &&RowValues, b: &&RowValues| {
            a.field_indexes == b.field_indexes && !isolated.contains(&a.offset) && !isolated.contains(&b.offset)
        };
        for alike in left.chunk_by(go_together) {
            for part in alike.chunks((PARAMETERS_MAX / alike[0].field_indexes.len()).max(1)) {
                if self.insert(database, part)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        self.refusals.deferred = match (self.refusals.deferred, database.connection.has_deferred_violation()) {
            (DeferredCheck::Search, _) => {
                if self.retry(database, rows)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
                DeferredCheck::AtEndAgain
            }
            (DeferredCheck::AtEnd, true) => DeferredCheck::Search,
            (DeferredCheck::AtEndAgain, true) => DeferredCheck::EachStatement,
            _ => return Ok(ControlFlow::Continue(())),
        };
        database.connection.run("ROLLBACK").map(ControlFlow::Break)
    }

    /// Retries the unresolved rows while that lets more of them in. It goes backwards and forwards in turn, since
    /// chains of references may point either way.
    fn retry(&mut self, database: &mut DatabaseClient<'_>, rows: &[RowValues]) -> Result<ControlFlow<()>> {
        let mut rows: Vec<_> = rows.iter().collect();
        for _ in 0..RETRIES_MAX {
            let before = self.refusals.unresolved.len();
            rows.reverse();
            for row in &rows {
                if self.refusals.unresolved.remove(&row.offset) {
                    self.refusals.refused.remove(&row.offset);
                    if self.insert(database, &[*row])?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                }
            }
            if self.refusals.unresolved.len() == before {
                break;
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Inserts rows that have the same columns in one statement. If that is refused, they are halved, down to the rows
    /// at fault.
    fn insert(&mut self, database: &mut DatabaseClient<'_>, rows: &[&RowValues]) -> Result<ControlFlow<()>> {
        let fields: Vec<_> = rows[0].field_indexes.iter().map(|field_index| &self.fields[*field_index]).collect();
        let parameters: Vec<_> = rows.iter().flat_map(|row| &row.parameters).collect();
        let sql = statements::insert(database.dialect, &self.table, &fields, &self.keys, &parameters);
        let connection = &mut database.connection;
        self.task.check_running().and_then(|()| connection.run("SAVEPOINT part"))?;
        let checks_now = matches!(self.refusals.deferred, DeferredCheck::Search | DeferredCheck::EachStatement);
        let error = match connection.insert(&sql, &parameters) {
            Ok(()) if checks_now && connection.has_deferred_violation() => {
                if let [row] = rows {
                    self.refusals.unresolved.insert(row.offset);
                }
                Error::invalid("the database: a deferred FOREIGN KEY constraint failed")
            }
            Ok(()) => return connection.run("RELEASE SAVEPOINT part").map(ControlFlow::Continue),
            Err(error) if error.is_of_environment() => return Err(error),
            Err(error) => error,
        };
        if let [row] = rows {
            self.refusals.refused.insert(row.offset, error);
        }
        if connection.has_rolled_back() {
            self.refusals.isolated.extend(rows.iter().map(|row| row.offset));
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
