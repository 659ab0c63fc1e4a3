//! What is known of a node's rows whatever the data: their keys, and how watermarks bound their changes.

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use super::scalars::{index_of, readable};
use crate::model::sql_type::SqlType;
use crate::model::view_plan::{Expiry, WatermarkBound};
use crate::sql::engine::arrow_rows::sql_type_of;

/// Says of a column that each row which a later step inserts or deletes has NULL there, or a time at or above the least
/// of these bounds. So a row with an earlier time is final. Without bounds, the column is always NULL.
#[derive(Debug, Clone)]
pub struct Frontier {
    pub bounds: Vec<WatermarkBound>,
    /// Whether the column is the start or the end of a window, and never NULL.
    pub is_window: bool,
}

impl Frontier {
    pub fn shifted(&self, offset_us: i64) -> Self {
        let shift = |it: &WatermarkBound| WatermarkBound { offset_us: it.offset_us.saturating_add(offset_us), ..*it };
        Self { bounds: self.bounds.iter().map(shift).collect(), is_window: self.is_window }
    }

    /// Adds bounds, so that it also holds for the changes that those bound.
    pub fn lower_to(&mut self, others: &[WatermarkBound]) {
        self.bounds.extend_from_slice(others);
        self.bounds.sort_by_key(|bound| (bound.source, bound.offset_us));
        self.bounds.dedup_by_key(|bound| bound.source);
    }
}

#[derive(Debug, Clone)]
pub struct ColumnFacts {
    /// How the column is shown.
    pub label: String,
    pub data_type: DataType,
    pub sql_type: SqlType,
    /// The columns of one class are **twins**: in each row they are all NULL, or differ as their offsets do. So each
    /// determines the others, as a window's start and end do.
    pub class: usize,
    pub offset_us: i64,
    pub frontier: Option<Frontier>,
}

#[derive(Debug, Clone, Default)]
pub struct Facts {
    pub columns: Vec<ColumnFacts>,
    /// Sets of columns in which no two rows agree, where NULL agrees with NULL. The most natural one is first.
    pub keys: Vec<Vec<usize>>,
    pub is_append_only: bool,
}

impl Facts {
    pub fn unused_class(&self) -> usize {
        self.columns.iter().map(|column| column.class + 1).max().unwrap_or(0)
    }

    /// Adds a column of which only the type is known.
    pub fn push(&mut self, label: impl Into<String>, data_type: &DataType) -> Result<&mut ColumnFacts> {
        let (index, class, sql_type) = (self.columns.len(), self.unused_class(), sql_type_of(data_type)?);
        let (label, data_type) = (label.into(), data_type.clone());
        self.columns.push(ColumnFacts { label, data_type, sql_type, class, offset_us: 0, frontier: None });
        Ok(&mut self.columns[index])
    }

    /// Adds a column that is another plus an offset.
    pub fn push_twin(&mut self, label: String, data_type: &DataType, of: usize, offset_us: i64) -> Result<()> {
        let twin = self.columns[of].clone();
        let column = self.push(label, data_type)?;
        (column.class, column.offset_us) = (twin.class, twin.offset_us.saturating_add(offset_us));
        column.frontier = twin.frontier.map(|frontier| frontier.shifted(offset_us));
        Ok(())
    }

    /// By how much the second column is above the first, if they are twins.
    pub fn distance(&self, from: usize, to: usize) -> Option<i64> {
        let (from, to) = (&self.columns[from], &self.columns[to]);
        (from.class == to.class).then(|| to.offset_us.saturating_sub(from.offset_us))
    }

    /// Where a column is among some, or else where a twin of it is.
    pub fn position_among(&self, column: usize, among: &[usize]) -> Option<usize> {
        let twin = || among.iter().position(|other| self.distance(column, *other).is_some());
        among.iter().position(|other| *other == column).or_else(twin)
    }

    /// A key that lies within some columns, as positions among them.
    pub fn key_among(&self, columns: &[usize]) -> Option<Vec<usize>> {
        self.keys.iter().find_map(|key| key.iter().map(|column| self.position_among(*column, columns)).collect())
    }

    /// The facts of the same rows after an operator at which one change can alter all rows of its partition.
    pub fn within_partitions(&self, partition: &[usize]) -> Self {
        let mut facts = Self { is_append_only: false, ..self.clone() };
        for (index, column) in facts.columns.iter_mut().enumerate() {
            column.frontier.take_if(|_| self.position_among(index, partition).is_none());
        }
        facts
    }

    pub fn is_window(&self, column: usize) -> bool {
        self.columns[column].frontier.as_ref().is_some_and(|frontier| frontier.is_window)
    }

    /// The newest column that says when a row's window has closed.
    pub fn window(&self) -> Option<usize> {
        (0..self.columns.len()).rfind(|column| self.is_window(*column))
    }

    /// When a group of the rows that agree in these columns can no longer change.
    pub fn expiry(&self, columns: &[usize]) -> Option<Expiry> {
        let expiries = columns.iter().filter_map(|time| {
            let frontier = self.columns[*time].frontier.as_ref().filter(|frontier| !frontier.bounds.is_empty())?;
            Some(Expiry { time: *time, bounds: frontier.bounds.clone() })
        });
        expiries.min_by_key(|expiry| !self.is_window(expiry.time))
    }

    pub fn types(&self) -> impl Iterator<Item = &SqlType> {
        self.columns.iter().map(|column| &column.sql_type)
    }

    pub fn schema(&self) -> Result<DFSchema> {
        let field =
            |(index, column): (usize, &ColumnFacts)| Field::new(index.to_string(), column.data_type.clone(), true);
        Schema::new(self.columns.iter().enumerate().map(field).collect::<Vec<_>>()).try_into()
    }

    pub fn text_of(&self, expr: &Expr) -> String {
        readable(expr, |column| Some(self.columns.get(index_of(column)?)?.label.clone()))
    }

    pub fn labels(&self, columns: &[usize]) -> String {
        columns.iter().map(|column| self.columns[*column].label.as_str()).collect::<Vec<_>>().join(", ")
    }

    /// The facts of all rows of some inputs, which have the same types.
    pub fn united(inputs: &[&Self]) -> Result<Self> {
        let mut united = Self { is_append_only: inputs.iter().all(|input| input.is_append_only), ..Self::default() };
        for (index, first) in inputs[0].columns.iter().enumerate() {
            let twin = (0..index).find_map(|earlier| {
                let distance = inputs[0].distance(earlier, index)?;
                inputs
                    .iter()
                    .all(|input| input.distance(earlier, index) == Some(distance))
                    .then_some((earlier, distance))
            });
            match twin {
                Some((of, distance)) => united.push_twin(first.label.clone(), &first.data_type, of, distance)?,
                None => _ = united.push(&first.label, &first.data_type)?,
            }
            let column = &mut united.columns[index];
            if inputs.iter().all(|input| input.columns[index].sql_type == first.sql_type) {
                column.sql_type = first.sql_type.clone();
            }
            let none_yet = Frontier { bounds: Vec::new(), is_window: true };
            column.frontier = inputs.iter().try_fold(none_yet, |mut frontier, input| {
                frontier.lower_to(&input.columns[index].frontier.as_ref()?.bounds);
                frontier.is_window &= input.is_window(index);
                Some(frontier)
            });
        }
        Ok(united)
    }
}
