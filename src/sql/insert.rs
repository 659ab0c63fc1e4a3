//! Writes the rows of an `INSERT` to a dataset. A row replaces what its key had, but a NULL writes no cell.

use base64::Engine;
use serde_json::Value;
use serde_json::value::RawValue;

use super::scan::entity_key;
use super::table::{PageLayout, Table, TableOrigin, id_columns};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::check_keys_size;
use crate::model::kiji::cell_schema::CellInput;
use crate::model::names::{DatasetName, Namespace};
use crate::model::settings::Settings;
use crate::model::sql_type::{SqlField, SqlType};
use crate::model::text::to_json;
use crate::storage::catalog::datasets;
use crate::storage::dataset::cells::{VALUE_COLUMN, time_column};
use crate::storage::dataset::kiji::{self, Put};
use crate::storage::dataset::{Dataset, DatasetAccess};
use crate::storage::txn::Txn;

pub struct Insert {
    pub dataset: DatasetName,
    table: Table,
    value_bytes_max: usize,
    row_bytes_max: usize,
}

/// A value as it is stored: with the names that its schema has, and JSON text parsed.
fn stored(sql_type: &SqlType, value: Value) -> Result<Value> {
    Ok(match (sql_type, value) {
        (SqlType::Json, Value::String(text)) => {
            text.parse().map_err(|error| Error::invalid(format!("{} is not JSON: {error}", quoted(&text))))?
        }
        (SqlType::Double, Value::String(text)) => return Err(Error::invalid(format!("{text} can't be stored"))),
        (SqlType::Array(sql_type), Value::Array(items)) => {
            items.into_iter().map(|item| stored(sql_type, item)).collect::<Result<_>>()?
        }
        (SqlType::Map(sql_type), Value::Object(entries)) => {
            entries.into_iter().map(|(key, value)| Ok((key, stored(sql_type, value)?))).collect::<Result<_>>()?
        }
        (SqlType::Struct(members), Value::Object(fields)) => present(members, fields.into_values())
            .map(|field| field.map(|(member, value)| (member.stored_name.clone(), value)))
            .collect::<Result<_>>()?,
        (_, value) => value,
    })
}

/// The fields that are not NULL, with their values as stored.
fn present(
    members: &[SqlField],
    values: impl Iterator<Item = Value>,
) -> impl Iterator<Item = Result<(&SqlField, Value)>> {
    let given = members.iter().zip(values).filter(|(_, value)| !value.is_null());
    given.map(|(member, value)| {
        stored(&member.sql_type, value).map(|value| (member, value)).map_err(|error| error.at(&member.name))
    })
}

/// The bytes of a key, or of a value that is stored by itself.
fn bytes(member: &SqlField, value: &Value) -> Result<Vec<u8>> {
    match (&member.sql_type, value.as_str(), value.as_i64()) {
        (SqlType::Binary, Some(text), _) => {
            base64::engine::general_purpose::STANDARD.decode(text).map_err(|error| Error::internal(error.to_string()))
        }
        (_, Some(text), _) => Ok(text.into()),
        (_, _, Some(counter)) => Ok(counter.to_be_bytes().into()),
        _ => Err(Error::invalid(format!("{} can't be NULL", member.name))),
    }
}

impl Insert {
    pub fn new(namespace: &Namespace, table: Table, settings: &Settings) -> Result<Self> {
        let TableOrigin::Dataset(name) = &table.origin else {
            return Err(Error::invalid(format!(
                "{} is a stream; INSERT writes only datasets, and streams by the name that CREATE STREAM gave them",
                table.name
            )));
        };
        let (value_bytes_max, row_bytes_max) = (settings.event_bytes_max, settings.call_bytes_max);
        Ok(Self { dataset: namespace.dataset(name.clone()), table, value_bytes_max, row_bytes_max })
    }

    /// Writes `rows`, which has a JSON array on each line.
    pub fn write(&self, txn: &mut Txn, rows: &[u8], now_ms: TimeMs) -> Result<()> {
        let (dataset, mut key) = (Dataset::new(datasets::get(txn, &self.dataset)?)?, Vec::new());
        let current = Table::of_dataset(&dataset)?;
        if (current.page_layout, &current.columns) != (self.table.page_layout, &self.table.columns) {
            return Err(Error::conflict(format!("{} was redefined while the query ran", self.dataset)));
        }
        let mut access = dataset.access(txn, &mut key, now_ms);
        let unreadable = |error| Error::invalid(format!("a row can't be stored: {error}"));
        for row in serde_json::Deserializer::from_slice(rows).into_iter::<Vec<&RawValue>>() {
            let row = row.map_err(unreadable)?;
            // Nested values take many times their size once parsed, so their size is checked first.
            if row
                .iter()
                .map(|value| value.get())
                .filter(|json| json.starts_with(['[', '{']))
                .map(str::len)
                .sum::<usize>()
                > self.value_bytes_max
            {
                return Err(Error::too_large(format!(
                    "a row's nested values are over {} bytes (event_bytes_max)",
                    self.value_bytes_max
                )));
            }
            self.write_row(
                &mut access,
                row.iter().map(|value| value.get().parse()).collect::<Result<_, _>>().map_err(unreadable)?,
            )?;
        }
        Ok(())
    }

    fn write_row(&self, access: &mut DatasetAccess<'_>, row: Vec<Value>) -> Result<()> {
        if self.table.page_layout == PageLayout::Entities {
            return self.write_entity(&mut access.kiji()?, row);
        }
        let columns = &self.table.columns;
        let (key, field) = (bytes(&columns[0], &row[0])?, |index: usize| bytes(&columns[index], &row[index]));
        let mut set = |column: &[u8], value: Vec<u8>| match value.len() > self.value_bytes_max {
            true => Err(access.dataset.locate(
                Error::too_large(format!("the value is over {} bytes (event_bytes_max)", self.value_bytes_max)),
                &key,
                column,
            )),
            false => access.set(&key, column, Some(&value)),
        };
        match self.table.page_layout {
            PageLayout::Cells => set(&field(1)?, field(2)?),
            PageLayout::Series => set(&field(1).map(|_| time_column(row[1].as_i64().unwrap_or_default()))?, field(2)?),
            PageLayout::Objects => {
                let fields = present(&columns[1..], row.into_iter().skip(1))
                    .map(|field| field.map(|(member, value)| (member.stored_name.clone(), value)));
                set(VALUE_COLUMN, to_json(&fields.collect::<Result<Value>>()?))
            }
            PageLayout::Rows { are_counters } => {
                let cells = present(&columns[1..], row.into_iter().skip(1)).collect::<Result<Vec<_>>>()?;
                if cells.is_empty() {
                    return Err(no_cells(&key));
                }
                check_keys_size(&key, cells.len(), self.row_bytes_max)?;
                cells.into_iter().try_for_each(|(member, value)| {
                    let whole = value.as_i64().or_else(|| {
                        value.as_f64().map(|number| number as i64).filter(|whole| Some(*whole as f64) == value.as_f64())
                    });
                    let cell = match (are_counters, whole) {
                        (true, Some(counter)) => counter.to_be_bytes().into(),
                        (true, None) => {
                            return Err(Error::invalid(format!(
                                "{} is a counter, and takes only whole numbers",
                                member.name
                            )));
                        }
                        _ if member.sql_type == SqlType::String => bytes(member, &value)?,
                        _ => to_json(&value),
                    };
                    set(member.stored_name.as_bytes(), cell)
                })
            }
            _ => set(VALUE_COLUMN, field(1)?),
        }
    }

    fn write_entity(&self, table: &mut kiji::Table<'_, '_>, mut id: Vec<Value>) -> Result<()> {
        let (layout, mut cells) = (table.layout, Vec::new());
        let values = id.split_off(id_columns(layout));
        for ((slot, member), value) in
            layout.slots().zip(&self.table.columns[id.len()..]).zip(values).filter(|(_, value)| !value.is_null())
        {
            match (slot.column, stored(&member.sql_type, value).map_err(|error| error.at(&member.name))?) {
                (Some(column), value) => cells.push((format!("{}:{}", slot.family.name, column.name), value)),
                (None, Value::Object(entries)) => {
                    cells.extend(
                        entries
                            .into_iter()
                            .filter(|(_, value)| !value.is_null())
                            .map(|(key, value)| (format!("{}:{key}", slot.family.name), value)),
                    );
                }
                (None, _) => {}
            }
        }
        if cells.is_empty() {
            return Err(no_cells(&to_json(&id)));
        }
        let puts: Vec<_> = cells
            .iter()
            .map(|(column, value)| Put { column, timestamp: None, value: CellInput::Json(value), schema: None })
            .collect();
        table.put(&entity_key(layout, &id)?, &puts, self.value_bytes_max, &mut { self.row_bytes_max })
    }
}

fn no_cells(key: &[u8]) -> Error {
    Error::invalid(format!("the row {} has only NULLs, and a row without cells can't be stored", quoted(key)))
}
