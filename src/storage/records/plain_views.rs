//! The views of `CREATE VIEW`, which store a query and no rows.

use serde::{Deserialize, Serialize};

use crate::model::names::Name;
use crate::model::sql_type::SqlField;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlainView {
    pub name: Name,
    /// The query as it was written.
    pub query: String,
    /// A column's stored name is the one that the query gives it.
    pub columns: Vec<SqlField>,
    pub inputs: Vec<PlainViewInput>,
    /// The materialized views whose plans were made with this view. One that has been dropped may still be listed.
    pub materialized_readers: Vec<Name>,
}

/// A relation that a view's query names.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlainViewInput {
    /// The name as the query has it.
    pub written: String,
    pub relation: RelationName,
    /// The columns that the relation had when the view was created. The query sees no others, so `*` keeps its meaning.
    pub columns: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum RelationName {
    Dataset(Name),
    Stream(Name),
    View(Name),
}

impl RelationName {
    pub fn into_name(self) -> Name {
        let (Self::Dataset(name) | Self::Stream(name) | Self::View(name)) = self;
        name
    }
}
