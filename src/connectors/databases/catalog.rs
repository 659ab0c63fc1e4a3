//! What a database's own catalog says of a table.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;

use serde::Deserialize;

use super::DatabaseClient;
use super::connection::Parameter;
use super::dialect::Dialect;
use super::field::{Field, FieldKind};
use crate::model::error::{Error, Result, quoted};

const POSTGRES_FIELDS: &str = "SELECT attname::text, format_type(atttypid, atttypmod), atttypid::text, \
    (SELECT count(*) FROM pg_index WHERE indrelid = attrelid AND indisprimary AND attnum = ANY (indkey))::text, \
    (NOT attnotnull)::int::text, (attgenerated <> '')::int::text, (attidentity = 'a')::int::text \
    FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
/// The types of a table's columns, and all those that they are made of.
const POSTGRES_TYPES: &str = "WITH RECURSIVE used (id) AS (\
    SELECT atttypid FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 \
    UNION SELECT part FROM used, LATERAL (SELECT * FROM pg_type WHERE oid = id LIMIT 1) AS whole, LATERAL (\
    SELECT typbasetype UNION ALL SELECT typelem \
    UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0) AS parts (part)) \
    SELECT id::text, (SELECT json_build_object('input', (SELECT proname FROM pg_proc WHERE oid = typinput), \
    'base', typbasetype, 'element', typelem, 'delimiter', typdelim, 'members', ARRAY(\
    SELECT json_build_array(attname, atttypid) FROM pg_attribute \
    WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)) \
    FROM pg_type WHERE oid = id) FROM used WHERE id <> 0";
/// A view or a partitioned table has no file of its own, so the files of the tables beneath it count too.
const POSTGRES_VERSION: &str = "WITH RECURSIVE used (id) AS (SELECT to_regclass($1)::oid \
    UNION SELECT part FROM used, LATERAL (SELECT inhrelid FROM pg_inherits WHERE inhparent = id \
    UNION ALL SELECT refobjid FROM pg_rewrite JOIN pg_depend ON objid = pg_rewrite.oid WHERE ev_class = id \
    AND classid = 'pg_rewrite'::regclass AND refclassid = 'pg_class'::regclass) AS parts (part)) \
    SELECT to_regclass($1)::oid || '/' || sum((SELECT relfilenode::bigint FROM pg_class WHERE oid = id)), \
    extract(epoch FROM pg_postmaster_start_time())::text FROM used";
const MYSQL_FIELDS: &str = "SELECT CAST(column_name AS CHAR), CAST(column_type AS CHAR), CAST(data_type AS CHAR), \
    column_key = 'PRI', is_nullable = 'YES', extra LIKE '%VIRTUAL GENERATED%' OR extra LIKE '%STORED GENERATED%', 0 \
    FROM information_schema.columns WHERE table_schema = coalesce(?, database()) AND table_name = ? \
    ORDER BY ordinal_position";
const MYSQL_TABLE: &str = "table_schema = coalesce(?, database()) AND table_name = ?";
/// A `hidden` of 1 marks an argument of a virtual table, and a higher one a generated column.
const SQLITE_FIELDS: &str = "SELECT name, type, type, pk, NOT \"notnull\", hidden, 0 FROM pragma_table_xinfo(?) \
    WHERE hidden <> 1 ORDER BY cid";

#[derive(Clone, Copy)]
pub struct TableName<'a> {
    pub schema: Option<&'a str>,
    pub name: &'a str,
}

impl TableName<'_> {
    pub fn sql(self, dialect: Dialect) -> String {
        dialect.table(self.schema, self.name)
    }

    /// The parameters by which the catalog's queries find the table.
    fn parameters(self, dialect: Dialect) -> Vec<Parameter> {
        match dialect {
            Dialect::Postgres => vec![Parameter::Text(self.sql(dialect))],
            Dialect::Mysql => vec![self.schema.map_or(Parameter::Null, Parameter::from), self.name.into()],
            Dialect::Sqlite => vec![self.name.into()],
        }
    }
}

#[derive(Deserialize)]
struct PostgresType {
    input: String,
    base: String,
    element: String,
    delimiter: char,
    members: Vec<(String, String)>,
}

fn postgres_kind(id: &str, types: &HashMap<String, PostgresType>) -> FieldKind {
    let Some(found) = types.get(id) else { return FieldKind::Other };
    match found.input.as_str() {
        "domain_in" => postgres_kind(&found.base, types),
        "array_in" => FieldKind::Array(Box::new(postgres_kind(&found.element, types)), found.delimiter),
        "record_in" => FieldKind::Composite(
            found.members.iter().map(|(name, id)| (name.clone(), postgres_kind(id, types))).collect(),
        ),
        input => FieldKind::of_postgres(input),
    }
}

impl DatabaseClient<'_> {
    /// The table's columns in their order; empty if there is no such table.
    pub fn fields(&mut self, table: TableName<'_>) -> Result<Vec<Field>> {
        let (dialect, parameters) = (self.dialect, table.parameters(self.dialect));
        let (sql, types) = match dialect {
            Dialect::Postgres => (POSTGRES_FIELDS, self.postgres_types(&parameters)?),
            Dialect::Mysql => (MYSQL_FIELDS, HashMap::new()),
            Dialect::Sqlite => (SQLITE_FIELDS, HashMap::new()),
        };
        let field = |[name, declared, kind, key, nullable, generated, identity]: [String; 7]| Field {
            name,
            declared,
            kind: match dialect {
                Dialect::Postgres => postgres_kind(&kind, &types),
                Dialect::Mysql => FieldKind::of_mysql(&kind.to_lowercase()),
                Dialect::Sqlite => FieldKind::of_sqlite(&kind.to_lowercase()),
            },
            is_key: key != "0",
            is_nullable: nullable != "0",
            is_generated: generated != "0",
            is_identity: identity != "0",
        };
        Ok(self.texts(sql, &parameters)?.into_iter().map(field).collect())
    }

    fn postgres_types(&mut self, table: &[Parameter]) -> Result<HashMap<String, PostgresType>> {
        let parse = |[id, json]: [String; 2]| Some((id, serde_json::from_str(&json).ok()?));
        Ok(self.texts(POSTGRES_TYPES, table)?.into_iter().filter_map(parse).collect())
    }

    /// The columns of each unique key of a table in MySQL; `None` for a view, whose keys the catalog does not show.
    pub fn mysql_unique_keys(&mut self, table: TableName<'_>) -> Result<Option<Vec<Vec<String>>>> {
        let parameters = table.parameters(self.dialect);
        let views = format!("SELECT 1 FROM information_schema.tables WHERE {MYSQL_TABLE} AND table_type = 'VIEW'");
        if !self.rows(&views, &parameters)?.is_empty() {
            return Ok(None);
        }
        let columns = format!(
            "SELECT CAST(index_name AS CHAR), CAST(column_name AS CHAR) FROM information_schema.statistics \
             WHERE {MYSQL_TABLE} AND non_unique = 0"
        );
        let mut keys = HashMap::<_, Vec<_>>::new();
        for [key, column] in self.texts(&columns, &parameters)? {
            keys.entry(key).or_default().push(column);
        }
        Ok(Some(keys.into_values().collect()))
    }

    /// A text that changes when the table is recreated, or its server or file is replaced. Each kind of restore does
    /// one of these, but so do harmless things such as a restart.
    pub fn table_version(&mut self, table: TableName<'_>) -> Result<String> {
        let parameters = table.parameters(self.dialect);
        let parts: Vec<[String; 2]> = match self.dialect {
            Dialect::Postgres => self.texts(POSTGRES_VERSION, &parameters)?,
            // The upper bits of a short UUID are the server's id and the time of its start.
            Dialect::Mysql => self.texts(
                &format!(
                    "SELECT unix_timestamp(create_time), uuid_short() >> 24 FROM information_schema.tables \
                     WHERE {MYSQL_TABLE}"
                ),
                &parameters,
            )?,
            Dialect::Sqlite => {
                let sql = "SELECT schema_version, file FROM pragma_schema_version, pragma_database_list WHERE seq = 0";
                let inode = |file: String| std::fs::metadata(file).map_or(0, |file| file.ino()).to_string();
                self.texts(sql, &[])?.into_iter().map(|[version, file]| [version, inode(file)]).collect()
            }
        };
        Ok(parts.concat().join(" "))
    }

    /// For a table name like `sales.refunds`, returns the first part and advice on how to set that as the schema.
    pub fn schema_advice<'a>(&self, table: TableName<'a>) -> Option<(&'a str, String)> {
        let (schema, name) = table.name.split_once('.').filter(|_| self.dialect != Dialect::Sqlite)?;
        let (setting, table_setting, shown) = (self.keys.schema, self.keys.table, quoted(schema));
        Some((
            schema,
            format!("for a table in a schema, set {setting} to {shown} and {table_setting} to {}", quoted(name)),
        ))
    }

    pub fn has_schema(&mut self, schema: &str) -> Result<bool> {
        let sql = match self.dialect {
            Dialect::Postgres => "SELECT nspname::text FROM pg_namespace WHERE nspname::text = $1",
            _ => "SELECT 1 FROM information_schema.schemata WHERE schema_name = ?",
        };
        Ok(!self.rows(sql, &[schema.into()])?.is_empty())
    }

    pub fn no_table(&self, table: TableName<'_>) -> Error {
        let advice = self.schema_advice(table).map(|(_, advice)| format!(", so {advice}")).unwrap_or_default();
        Error::invalid(format!(
            "the table {} does not exist; its name is taken exactly as it is written{advice}",
            quoted(table.name)
        ))
    }
}
