//! How a view has those expressions computed that the server's own evaluator leaves to DataFusion.

use std::collections::BTreeSet;

use serde_json::value::RawValue;

use super::step::MemoryBudget;
use crate::model::error::{Error, Result};
use crate::model::expression::{Expression, ExpressionKind};

pub trait Evaluator: Sync {
    /// Computes a program for some rows, which are given as [in a cell](crate::model::row::cell_rows). It leaves
    /// nothing charged to `memory`. A batch that passes a limit is an error of the kind `TooLarge`.
    fn evaluate(&self, program: &Program, rows: &[u8], memory: &MemoryBudget) -> Result<Evaluated>;
}

#[derive(Debug, Default)]
pub struct Evaluated {
    /// A row of results for each row that has not failed, as in a cell.
    pub rows: Vec<u8>,
    /// The index and the cause of each row that has failed, in order.
    pub failures: Vec<(u32, String)>,
}

/// Some expressions that are computed together.
pub struct Program {
    /// The input's columns that the expressions read. The rows for an evaluator have only these.
    pub columns: Vec<usize>,
    /// The expressions, whose columns are indices into `columns`.
    pub json: Box<RawValue>,
    /// What an error calls the program, such as `repeat()`.
    pub description: String,
}

impl Program {
    pub fn new(mut expressions: Vec<Expression>) -> Result<Self> {
        let (mut columns, mut names) = (BTreeSet::new(), BTreeSet::new());
        for expression in &expressions {
            expression.visit(&mut |part| match &part.kind {
                ExpressionKind::Column(index) => _ = columns.insert(*index),
                ExpressionKind::Function(name) => _ = names.insert(format!("{name}()")),
                ExpressionKind::Operator(symbol) => _ = names.insert(format!("the operator {symbol}")),
                ExpressionKind::Like { .. } => _ = names.insert("LIKE".to_owned()),
                ExpressionKind::SimilarTo { .. } => _ = names.insert("SIMILAR TO".to_owned()),
                _ => {}
            });
        }
        let columns = Vec::from_iter(columns);
        for expression in &mut expressions {
            expression.visit_columns(&mut |index| *index = columns.partition_point(|column| column < index));
        }
        let json = serde_json::value::to_raw_value(&expressions).map_err(|error| Error::internal(error.to_string()))?;
        let description = if names.is_empty() { "an expression".to_owned() } else { Vec::from_iter(names).join(", ") };
        Ok(Self { columns, json, description })
    }
}
