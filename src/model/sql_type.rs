//! The types that SQL gives to the values of a schema. Whatever SQL has no type for is JSON text.

use std::collections::HashSet;
use std::fmt;

use apache_avro::Schema as AvroSchema;
use serde::{Deserialize, Serialize};

use super::kiji::avro::{Avro, sole_branch};

/// Named types can multiply, so past this many parts the rest of a schema is JSON text.
const PARTS_MAX: usize = 5000;
const DEPTH_MAX: usize = 16;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum SqlType {
    Boolean,
    Int,
    Long,
    Double,
    String,
    Binary,
    Json,
    Array(Box<SqlType>),
    Map(Box<SqlType>),
    Struct(Vec<SqlField>),
    SmallInt,
    Real,
    Numeric { precision: u8, scale: i8 },
    Date,
    Time,
    Timestamp,
    TimestampTz,
    Interval,
    Uuid,
}

/// PostgreSQL's name for the type. A map and a struct, which it lacks, are written as in Hive.
impl fmt::Display for SqlType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Boolean => "BOOLEAN",
            Self::SmallInt => "SMALLINT",
            Self::Int => "INT",
            Self::Long => "BIGINT",
            Self::Real => "REAL",
            Self::Double => "DOUBLE PRECISION",
            Self::Numeric { precision, scale } => return write!(f, "NUMERIC({precision},{scale})"),
            Self::String => "TEXT",
            Self::Binary => "BYTEA",
            Self::Date => "DATE",
            Self::Time => "TIME",
            Self::Timestamp => "TIMESTAMP",
            Self::TimestampTz => "TIMESTAMPTZ",
            Self::Interval => "INTERVAL",
            Self::Uuid => "UUID",
            Self::Json => "JSONB",
            Self::Array(item) => return write!(f, "{item}[]"),
            Self::Map(value) => return write!(f, "MAP<TEXT, {value}>"),
            Self::Struct(fields) => {
                let fields: Vec<_> = fields.iter().map(|field| format!("{} {}", field.name, field.sql_type)).collect();
                return write!(f, "STRUCT<{}>", fields.join(", "));
            }
        })
    }
}

/// A column, or a field of a struct.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SqlField {
    /// The name in SQL.
    pub name: String,
    /// The name in the stored data.
    #[serde(rename = "stored")]
    pub stored_name: String,
    #[serde(rename = "shape")]
    pub sql_type: SqlType,
}

/// Gives fields their SQL names. These are in lower case, as SQL reads a name without quotes, and a name that is
/// already taken gets a leading underscore. The first `added` fields are built-in columns, which are named last: beside
/// a user's field `key`, the built-in column becomes `_key`.
pub fn sql_fields<N: Into<String>>(fields: impl IntoIterator<Item = (N, SqlType)>, added: usize) -> Vec<SqlField> {
    let mut fields: Vec<_> = fields
        .into_iter()
        .map(|(stored, sql_type)| SqlField { name: String::new(), stored_name: stored.into(), sql_type })
        .collect();
    let ((added, own), mut taken) = (fields.split_at_mut(added), HashSet::new());
    for field in own.iter_mut().chain(added) {
        field.name = field.stored_name.to_lowercase();
        while field.name.is_empty() || !taken.insert(field.name.clone()) {
            field.name.insert(0, '_');
        }
    }
    fields
}

/// Keeps a walk over a schema finite. `R` tells one record from another.
pub struct SchemaWalk<R> {
    parts: usize,
    depth: usize,
    open: Vec<R>,
}

impl<R: PartialEq> SchemaWalk<R> {
    pub fn new() -> Self {
        Self { parts: 0, depth: 0, open: Vec::new() }
    }

    /// The type that `build` gives, or JSON text if the walk has gone too far or `record` contains itself.
    pub fn enter(&mut self, record: Option<R>, build: impl FnOnce(&mut Self) -> SqlType) -> SqlType {
        self.parts += 1;
        if self.parts > PARTS_MAX
            || self.depth == DEPTH_MAX
            || record.as_ref().is_some_and(|record| self.open.contains(record))
        {
            return SqlType::Json;
        }
        let open = self.open.len();
        self.open.extend(record);
        self.depth += 1;
        let sql_type = build(self);
        self.depth -= 1;
        self.open.truncate(open);
        if sql_type == SqlType::Struct(Vec::new()) { SqlType::Json } else { sql_type }
    }
}

impl SqlType {
    pub fn of_avro(avro: &Avro) -> Self {
        fn of<'a>(
            avro: &'a Avro,
            schema: &'a AvroSchema,
            walk: &mut SchemaWalk<&'a apache_avro::schema::Name>,
        ) -> SqlType {
            let schema = avro.definition(schema);
            walk.enter(schema.name(), |walk| match schema {
                AvroSchema::Boolean => SqlType::Boolean,
                AvroSchema::Int => SqlType::Int,
                AvroSchema::Long => SqlType::Long,
                AvroSchema::Float | AvroSchema::Double => SqlType::Double,
                AvroSchema::Union(union) => {
                    sole_branch(union.variants()).map_or(SqlType::Json, |branch| of(avro, branch, walk))
                }
                AvroSchema::Array(array) => SqlType::Array(of(avro, &array.items, walk).into()),
                AvroSchema::Map(map) => SqlType::Map(of(avro, &map.types, walk).into()),
                AvroSchema::Record(record) => SqlType::Struct(sql_fields(
                    record.fields.iter().map(|field| (&field.name, of(avro, &field.schema, walk))),
                    0,
                )),
                _ => SqlType::String,
            })
        }
        of(avro, &avro.root, &mut SchemaWalk::new())
    }
}
