//! Applies a sink's `columns` to its rows. A column that a row lacks is null, unless it is part of the row's key.

use crate::connectors::rows::Row;
use crate::connectors::rows::columns::{self, Column};
use crate::connectors::task::Task;
use crate::model::error::{Result, listed, quoted};

pub struct ColumnMapper {
    keys: Vec<String>,
    /// The columns that no row has had since the task started.
    unseen: Vec<String>,
}

impl ColumnMapper {
    pub fn new(task: &Task, keys: &[&str]) -> Self {
        let columns = &task.config.columns.0;
        let is_key = |column: &&Column| columns::find(&column.new_name, keys.iter().copied()) != Ok(None);
        let name = |column: &Column| column.name.clone();
        Self { keys: columns.iter().filter(is_key).map(name).collect(), unseen: columns.iter().map(name).collect() }
    }

    pub fn apply(&mut self, task: &Task, row: Row) -> Result<Row> {
        self.unseen.retain(|name| columns::find(name, row.names()) == Ok(None));
        // A database may make up a key for a null, and a later row with that key would replace this one.
        self.keys.iter().try_for_each(|name| columns::position(name, row.names()).map(drop))?;
        task.config.columns.apply_to_json(row, &mut task.config.notation())
    }

    /// Reports the columns that no row has had, since they may be misspelt. It is called once some rows have been read.
    pub fn report_unseen(&self, task: &Task) {
        if !self.unseen.is_empty() {
            let unseen = listed(self.unseen.iter().map(quoted));
            task.report_error(format_args!("no row has had {unseen:.300} so far, so that is null in each"));
        }
    }
}
