//! A statement that changes what exists, as the worker has checked it and as [`super::ddl`] carries it out.
//!
//! Names are as the statement wrote them. They are resolved in the transaction that makes the change.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::table::Table;
use crate::model::lineage::RunActivity;
use crate::model::table_schema::{StreamSchema, TableColumn, TableSchema};
use crate::model::view_plan::ViewPlan;
use crate::storage::records::plain_views::{PlainView, RelationName};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Definition {
    Create {
        name: String,
        object: Box<NewObject>,
        if_exists: IfExists,
    },
    /// Each column comes with what to do if it exists.
    AddColumns {
        kind: ObjectKind,
        name: String,
        may_be_missing: bool,
        columns: Vec<(TableColumn, IfExists)>,
    },
    Drop {
        kind: ObjectKind,
        names: Vec<String>,
        may_be_missing: bool,
        cascades: bool,
    },
    Truncate(Vec<String>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum NewObject {
    Stream {
        schema: StreamSchema,
        partitions: Option<u32>,
        ttl_seconds: Option<u64>,
    },
    Table(TableSchema),
    Index {
        table: String,
        columns: Vec<String>,
        is_unique: bool,
    },
    View {
        view: PlainView,
        inputs: Inputs,
    },
    /// `sql` is the whole statement. `lineage` is left to the server to fill in.
    MaterializedView {
        sql: String,
        plan: ViewPlan,
        lineage: RunActivity,
        inputs: Inputs,
    },
}

impl NewObject {
    pub fn kind(&self) -> ObjectKind {
        match self {
            Self::Stream { .. } => ObjectKind::Stream,
            Self::Table(_) => ObjectKind::Table,
            Self::Index { .. } => ObjectKind::Index,
            Self::View { .. } => ObjectKind::View,
            Self::MaterializedView { .. } => ObjectKind::MaterializedView,
        }
    }
}

/// All that a query was planned on, also through plain views, each under the name by which it was found.
pub type Inputs = Vec<(String, Relation)>;

/// What a name in a query means.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Relation {
    Table(Table),
    View(PlainView),
}

impl Relation {
    pub fn name(&self) -> RelationName {
        match self {
            Self::Table(table) => (&table.origin).into(),
            Self::View(view) => RelationName::View(view.name.clone()),
        }
    }

    /// Whether a statement has made it, as opposed to being a dataset of another type or a stream's raw events.
    pub fn is_made_by_sql(&self) -> bool {
        match self {
            Self::Table(table) => table.schema.is_some() || table.stream_schema.is_some(),
            Self::View(_) => true,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfExists {
    Fail,
    Keep,
    Replace,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ObjectKind {
    Table,
    Stream,
    View,
    MaterializedView,
    Index,
}

impl ObjectKind {
    #[cfg(feature = "sql")]
    pub const ALL: [Self; 5] = [Self::Table, Self::Stream, Self::View, Self::MaterializedView, Self::Index];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Table => "TABLE",
            Self::Stream => "STREAM",
            Self::View => "VIEW",
            Self::MaterializedView => "MATERIALIZED VIEW",
            Self::Index => "INDEX",
        }
    }
}

impl fmt::Display for ObjectKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.keyword().to_lowercase())
    }
}

/// A name as a statement writes it. It is quoted unless it is in lower case, and no word that the parser reserves.
pub fn identifier(name: &str) -> String {
    const RESERVED: [&str; 12] =
        ["as", "check", "constraint", "if", "on", "order", "primary", "select", "table", "unique", "user", "with"];
    let is_plain = name.starts_with(|first: char| first.is_ascii_lowercase() || first == '_')
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    if is_plain && !RESERVED.contains(&name) { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

/// Names as a statement lists them, in parentheses.
pub fn identifiers<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    format!("({})", names.into_iter().map(|name| identifier(name)).collect::<Vec<_>>().join(", "))
}
