//! The source's table with the columns that it has at one poll, and how its rows are selected and read.

use std::sync::Arc;

use chrono::DateTime;
use xxhash_rust::xxh3::xxh3_128;

use super::cursor::{Cursor, CursorUnit};
use super::fingerprint::{Fingerprint, hash, value_hash};
use crate::connectors::config::Config;
use crate::connectors::databases::catalog::TableName;
use crate::connectors::databases::connection::fraction;
use crate::connectors::databases::field::{Field, FieldKind};
use crate::connectors::databases::{DatabaseClient, Dialect};
use crate::connectors::rows::columns::{self, DataType};
use crate::connectors::rows::{Cell, Row};
use crate::model::error::{Error, Result};

/// MySQL fails a query if a JSON value or a geometry does not fit its buffer for sorting, which has 256 KiB by default.
/// It takes the memory only as it needs it.
const SORT_HINT: &str = "/*+ SET_VAR(sort_buffer_size = 256M) */ ";

pub struct SourceTable {
    pub cursor: Cursor,
    /// The name of the cursor's column.
    pub column: String,
    /// The `FROM` clause that names the table.
    pub from: String,
    /// A hash of the names and types of the columns that tell rows apart.
    pub layout: u32,
    names: Vec<Arc<str>>,
    name_hashes: Vec<u32>,
    /// The indexes of the columns that tell rows apart: the primary key, or else all.
    identity: Vec<usize>,
    has_key: bool,
    /// The columns whose plain value is not the one to send. They are selected once more, after the others.
    reselected: Vec<(usize, FieldKind)>,
    selected: String,
}

/// A row as the database gave it.
pub struct SelectedRow {
    /// `None` if the cursor's column has no time, or no integer of 64 bits.
    pub position: Option<i64>,
    cells: Vec<Cell>,
}

/// Formats seconds since 1970 as a UTC timestamp. `None` for MySQL's zero date.
fn instant(seconds: &Cell) -> Option<Cell> {
    let (whole, part) = seconds.text().map(|text| text.split_once('.').unwrap_or((text, "")))?;
    let (whole, micros) = (whole.parse().ok()?, format!("{part:0<6}").parse().ok()?);
    let time = DateTime::from_timestamp(whole, 0).filter(|_| (whole, micros) != (0, 0))?;
    Some(Cell::Text(format!("{}{}Z", time.format("%Y-%m-%dT%H:%M:%S"), fraction(micros))))
}

/// Earlier releases sent none of SQLite's generated columns, so a table that rows are copied to may lack them.
fn without_unlisted_generated(fields: Vec<Field>, config: &Config) -> Result<Vec<Field>> {
    let names =
        config.columns.0.iter().map(|column| &*column.name).chain([config.text("source.timestamp.column.name")]);
    let index_of = |name: &str| columns::position(name, fields.iter().map(|field| field.name.as_str()));
    let listed = names.map(index_of).collect::<Result<Vec<_>>>()?;
    let is_sent = |(index, field): &(usize, Field)| !field.is_generated || listed.contains(index);
    Ok(fields.into_iter().enumerate().filter(is_sent).map(|(_, field)| field).collect())
}

impl SourceTable {
    /// `None` if there is no such table. Within a transaction, the rows that are read next have these columns.
    pub fn read(database: &mut DatabaseClient<'_>, name: TableName<'_>, config: &Config) -> Result<Option<Self>> {
        let from = format!("FROM {} AS source", name.sql(database.dialect));
        // MySQL's catalog is not part of a transaction's snapshot, but the table can't be altered once it has been
        // used.
        let locked = match database.dialect {
            Dialect::Mysql => database.connection.run(&format!("SELECT 1 {from} LIMIT 0")),
            _ => Ok(()),
        };
        let mut fields = database.fields(name)?;
        if fields.is_empty() {
            return Ok(None);
        }
        if database.dialect == Dialect::Sqlite {
            fields = without_unlisted_generated(fields, config)?;
        }
        locked.and_then(|()| Self::new(database.dialect, from, &fields, config)).map(Some)
    }

    fn new(dialect: Dialect, from: String, fields: &[Field], config: &Config) -> Result<Self> {
        let index_of = |name: &str| columns::position(name, fields.iter().map(|field| field.name.as_str()));
        let mut as_bytes = Vec::new();
        for column in &config.columns.0 {
            as_bytes.extend(Some(index_of(&column.name)?).filter(|_| column.kind == DataType::Bytes));
        }
        let column = &fields[index_of(config.text("source.timestamp.column.name"))?];
        let cursor = Cursor::of(dialect, column, config)?;

        let sql = |field: &Field| format!("source.{}", dialect.quote(&field.name));
        let plain = |(index, field): (usize, &Field)| {
            // As in earlier releases, a domain over bytea is sent as its text, unless its name says that it holds
            // bytes.
            let is_named = ["bytea", "blob", "binary"].iter().any(|name| field.declared.to_lowercase().contains(name));
            let is_base64 = field.kind == FieldKind::Bytes && (is_named || as_bytes.contains(&index));
            if is_base64 { sql(field) } else { dialect.as_cell(&sql(field)) }
        };
        let (mut selected, mut reselected): (Vec<_>, _) = (fields.iter().enumerate().map(plain).collect(), Vec::new());
        for (index, field) in fields.iter().enumerate().filter(|_| dialect == Dialect::Mysql) {
            selected.push(match field.kind {
                FieldKind::Instant => format!("unix_timestamp({})", sql(field)),
                FieldKind::Bits if !as_bytes.contains(&index) => format!("CAST({} AS UNSIGNED)", sql(field)),
                _ => continue,
            });
            reselected.push((index, field.kind.clone()));
        }
        selected.push(dialect.as_cell(&cursor.position));
        let needs_sort_hint = dialect == Dialect::Mysql
            && fields.iter().any(|field| matches!(field.kind, FieldKind::Json | FieldKind::Bytes));

        // What earlier releases stored of a row is without SQLite's generated columns, and those add nothing to it.
        let has_key = fields.iter().any(|field| field.is_key);
        let identifies =
            |field: &Field| if has_key { field.is_key } else { !(field.is_generated && dialect == Dialect::Sqlite) };
        let identity: Vec<_> = (0..fields.len()).filter(|index| identifies(&fields[*index])).collect();
        let layout = identity.iter().map(|index| format!("{} {}\0", fields[*index].name, fields[*index].declared));
        Ok(Self {
            cursor,
            column: column.name.clone(),
            from,
            layout: hash(&layout.collect::<String>()),
            names: fields.iter().map(|field| field.name.as_str().into()).collect(),
            name_hashes: fields.iter().map(|field| hash(&field.name)).collect(),
            identity,
            has_key,
            reselected,
            selected: format!("{}{}", if needs_sort_hint { SORT_HINT } else { "" }, selected.join(", ")),
        })
    }

    /// Calls `visit` with each row that meets the condition, sorted by position. `order` is appended to the `ORDER BY`
    /// clause.
    pub fn select(
        &self,
        database: &mut DatabaseClient<'_>,
        condition: &str,
        order: &str,
        mut visit: impl FnMut(SelectedRow) -> Result<()>,
    ) -> Result<()> {
        let Self { selected, from, cursor, .. } = self;
        let sql = format!("SELECT {selected} {from} WHERE {condition} ORDER BY {} {order}", cursor.sorted);
        database.connection.query(&sql, &[], &mut |mut cells| {
            let position = cells.pop().ok_or_else(|| Error::internal("the database gave a row without columns"))?;
            visit(SelectedRow { position: position.text().and_then(|text| text.parse().ok()), cells })
        })
    }

    /// The hashes of the names of the columns that tell rows apart.
    pub fn identity_names(&self) -> Vec<u32> {
        self.identity.iter().map(|index| self.name_hashes[*index]).collect()
    }

    /// The hashes of the names of the primary key's columns.
    pub fn key_names(&self) -> Vec<u32> {
        if self.has_key { self.identity_names() } else { Vec::new() }
    }

    /// Whether two rows have the same primary key. Both fingerprints must have all columns.
    pub fn have_same_key(&self, one: &Fingerprint, other: &Fingerprint) -> bool {
        self.has_key && self.identity.iter().all(|index| one.columns.get(*index) == other.columns.get(*index))
    }

    /// A hash of the values that tell the row apart. It is stored, so it must stay the same from release to release.
    pub fn identify(&self, row: &SelectedRow) -> u128 {
        let mut json = Vec::new();
        for index in &self.identity {
            row.cells[*index].write_json(&mut json);
            json.push(b',');
        }
        xxh3_128(&json)
    }

    /// The fingerprint of all of the row's columns.
    pub fn fingerprint(&self, row: &SelectedRow) -> Fingerprint {
        let columns = self.name_hashes.iter().copied().zip(row.cells.iter().map(value_hash));
        Fingerprint { layout: self.layout, columns: columns.collect() }
    }

    /// The part of a fingerprint that is stored for a sent row. Only an integer cursor can hand out a value twice, so
    /// only that needs all columns; a time needs the identifying ones.
    pub fn stored_fingerprint(&self, whole: &Fingerprint) -> Fingerprint {
        if self.cursor.unit == CursorUnit::Integer {
            return whole.clone();
        }
        Fingerprint { layout: self.layout, columns: self.identity.iter().map(|index| whole.columns[*index]).collect() }
    }

    pub fn row(&self, SelectedRow { mut cells, .. }: SelectedRow) -> Row {
        let again = cells.split_off(self.names.len());
        for ((index, kind), cell) in self.reselected.iter().zip(again) {
            if let Some(cell) = if *kind == FieldKind::Instant { instant(&cell) } else { Some(cell) } {
                cells[*index] = cell;
            }
        }
        Row(self.names.iter().cloned().zip(cells).collect())
    }
}
