//! A table's columns, with their types as far as the connectors must tell them apart.

use super::dialect::Dialect;

/// A domain has the kind of the type beneath it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum FieldKind {
    Integer,
    Decimal,
    /// A float of four bytes.
    Float,
    Double,
    Text,
    Bytes,
    Json,
    Date,
    Time,
    /// A date and a time without a zone.
    LocalTime,
    /// PostgreSQL's `timestamptz`, and MySQL's `TIMESTAMP`.
    Instant,
    /// MySQL's `BIT`.
    Bits,
    Year,
    /// A PostgreSQL array: the kind of its elements, and the delimiter between them.
    Array(Box<FieldKind>, char),
    Composite(Vec<(String, FieldKind)>),
    Hstore,
    /// PostgreSQL's `int2vector` and `oidvector`.
    Vector,
    Other,
}

impl FieldKind {
    /// The kind for a `data_type` of the information schema.
    pub fn of_mysql(name: &str) -> Self {
        match name {
            "tinyint" | "smallint" | "mediumint" | "int" | "bigint" => Self::Integer,
            "decimal" => Self::Decimal,
            "float" => Self::Float,
            "double" => Self::Double,
            "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" | "enum" | "set" => Self::Text,
            "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" | "vector" => Self::Bytes,
            "geometry" | "point" | "linestring" | "polygon" | "multipoint" | "multilinestring" | "multipolygon" => {
                Self::Bytes
            }
            "geomcollection" | "geometrycollection" => Self::Bytes,
            "json" => Self::Json,
            "date" => Self::Date,
            "time" => Self::Time,
            "datetime" => Self::LocalTime,
            "timestamp" => Self::Instant,
            "bit" => Self::Bits,
            "year" => Self::Year,
            _ => Self::Other,
        }
    }

    /// The kind for a type's input function. The name of a type says nothing, since a user may choose any.
    pub fn of_postgres(input: &str) -> Self {
        match input {
            "int2in" | "int4in" | "int8in" => Self::Integer,
            "numeric_in" => Self::Decimal,
            "byteain" => Self::Bytes,
            "json_in" | "jsonb_in" => Self::Json,
            "date_in" => Self::Date,
            "time_in" | "timetz_in" => Self::Time,
            "timestamp_in" => Self::LocalTime,
            "timestamptz_in" => Self::Instant,
            "hstore_in" => Self::Hstore,
            "int2vectorin" | "oidvectorin" => Self::Vector,
            _ => Self::Other,
        }
    }

    /// The kind for a declared type, which is matched by its parts as SQLite itself finds a column's affinity.
    pub fn of_sqlite(declared: &str) -> Self {
        let has = |parts: &[&str]| parts.iter().any(|part| declared.contains(part));
        match declared {
            "date" => Self::Date,
            _ if has(&["int"]) => Self::Integer,
            _ if has(&["blob", "binary", "bytea"]) => Self::Bytes,
            _ if has(&["char", "clob", "text"]) => Self::Text,
            _ if has(&["real", "floa", "doub"]) => Self::Double,
            _ => Self::Other,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Field {
    pub name: String,
    /// The type as the database shows it, such as `numeric(10,2)`.
    pub declared: String,
    pub kind: FieldKind,
    /// Whether the column is part of the primary key.
    pub is_key: bool,
    pub is_nullable: bool,
    /// Whether the database computes the column from the others, and takes no value for it.
    pub is_generated: bool,
    /// Whether the column is `GENERATED ALWAYS AS IDENTITY`. It then takes a value in an insert with `OVERRIDING SYSTEM
    /// VALUE`, and none in an update.
    pub is_identity: bool,
}

impl Field {
    /// The last number in the type's parentheses, such as the 8 of `bit(8)`.
    pub fn size(&self) -> Option<i64> {
        self.declared.split_once(')')?.0.rsplit(['(', ',']).next()?.parse().ok()
    }

    /// How many digits the column keeps after the point; `None` if it is not known to round.
    pub fn scale(&self, dialect: Dialect) -> Option<i64> {
        match (&self.kind, dialect) {
            (_, Dialect::Sqlite) => None,
            (FieldKind::Integer, _) => Some(0),
            (FieldKind::Decimal, _) => self.size(),
            (FieldKind::Time | FieldKind::LocalTime | FieldKind::Instant, Dialect::Postgres) => self.size().or(Some(6)),
            (FieldKind::Time | FieldKind::LocalTime | FieldKind::Instant, Dialect::Mysql) => self.size().or(Some(0)),
            _ => None,
        }
    }
}
