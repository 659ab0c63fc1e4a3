//! A scalar expression in the stored plan of a view. It is a tree of our own, since DataFusion's changes between its
//! releases.

use serde::{Deserialize, Serialize};

use super::sql_type::SqlType;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Expression {
    pub kind: ExpressionKind,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub arguments: Vec<Expression>,
    pub sql_type: SqlType,
    /// The type that DataFusion gives the expression, as `arrow_cast` names it, unless it is that of `sql_type`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub arrow_type: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ExpressionKind {
    Column(usize),
    /// One encoded value.
    Literal(Vec<u8>),
}

impl Expression {
    pub fn column(index: usize, sql_type: SqlType) -> Self {
        Self { kind: ExpressionKind::Column(index), arguments: Vec::new(), sql_type, arrow_type: None }
    }

    pub fn as_column(&self) -> Option<usize> {
        if let ExpressionKind::Column(index) = self.kind { Some(index) } else { None }
    }

    /// Calls `visit` with the index of each column that the expression reads, which it may change.
    pub fn visit_columns(&mut self, visit: &mut impl FnMut(&mut usize)) {
        if let ExpressionKind::Column(index) = &mut self.kind {
            visit(index);
        }
        self.arguments.iter_mut().for_each(|argument| argument.visit_columns(visit));
    }
}
