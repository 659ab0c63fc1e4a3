//! A dataset as rows of columns of bytes. The typed views of both languages are thin layers over this.

use std::ops::ControlFlow;
use std::rc::Rc;

use bytes::Bytes;

use super::context::Context;
use crate::model::dataset::{DatasetType, ValueType, counter_of};
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::event::check_key_size;
use crate::model::names::{Name, Namespace};
use crate::model::schema::Schema;
use crate::storage::catalog::datasets::DatasetRecord;
use crate::storage::cells::{Scan, split_key, write_key};
use crate::storage::keys;
use crate::storage::store::KeyRange;
use crate::storage::txn::Txn;

/// Column names with their values, in order.
pub type Columns = Vec<(Vec<u8>, Vec<u8>)>;

/// The datasets that an instance has asked for.
#[derive(Default)]
pub struct OpenDatasets {
    slots: Vec<Slot>,
    /// Reused for every cell key, so that a repeated key allocates nothing.
    key: Vec<u8>,
}

struct Slot {
    dataset: Rc<Open>,
    /// Whether the current transaction has read the dataset's record.
    looked_up: bool,
}

struct Open {
    record: DatasetRecord,
    stored: Bytes,
    value_type: ValueType,
    schema: Option<Schema>,
}

impl Open {
    /// Reads the record in `txn`, and parses it only if it differs from `known`.
    fn look_up(txn: &mut Txn, namespace: &Namespace, name: &Name, known: Option<&Rc<Self>>) -> Result<Rc<Self>> {
        let path = keys::dataset(namespace, name);
        let stored = txn.get(path.bytes())?;
        if let Some(known) = known.filter(|known| stored.as_ref() == Some(&known.stored)) {
            return Ok(known.clone());
        }
        let missing =
            || Error::not_found(format!("dataset {name} does not exist; add it to the application's `datasets`"));
        let (record, stored) = txn.load(&path)?.zip(stored).ok_or_else(missing)?;
        let (value_type, schema) = (record.spec.value_type()?.unwrap_or_default(), record.spec.schema()?);
        Ok(Rc::new(Self { record, stored, value_type, schema }))
    }
}

impl OpenDatasets {
    pub fn forget_lookups(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.looked_up = false);
    }
}

impl Slot {
    fn current(&mut self, txn: &mut Txn, namespace: &Namespace) -> Result<&Open> {
        if !self.looked_up {
            self.dataset = Open::look_up(txn, namespace, &self.dataset.record.name, Some(&self.dataset))?;
            self.looked_up = true;
        }
        Ok(&self.dataset)
    }
}

/// Stays valid for the life of the instance, across transactions.
pub struct Cells {
    ctx: Context,
    slot: usize,
    pub name: Name,
    pub kind: DatasetType,
}

impl Cells {
    pub fn open(ctx: &Context, name: &str) -> Result<Self> {
        ctx.operate(|txn, state| {
            let slots = &mut state.datasets.slots;
            let slot = match slots.iter().position(|slot| slot.dataset.record.name.as_str() == name) {
                Some(slot) => slot,
                None => {
                    let dataset = Open::look_up(txn, ctx.namespace(), &Name::parse_dotted("dataset", name)?, None)?;
                    slots.push(Slot { dataset, looked_up: true });
                    slots.len() - 1
                }
            };
            let record = &slots[slot].current(txn, ctx.namespace())?.record;
            Ok(Self { ctx: ctx.share(), slot, name: record.name.clone(), kind: record.spec.kind })
        })
    }

    pub fn expect(self, kind: DatasetType) -> Result<Self> {
        check_kind(&self.name, self.kind, kind).map(|()| self)
    }

    fn operate<T>(&self, operation: impl FnOnce(&mut Txn, &Open, &mut Vec<u8>) -> Result<T>) -> Result<T> {
        self.ctx.operate(|txn, state| {
            let OpenDatasets { slots, key } = &mut state.datasets;
            let dataset = slots[self.slot].current(txn, self.ctx.namespace())?;
            check_kind(&self.name, dataset.record.spec.kind, self.kind)?;
            operation(txn, dataset, key)
        })
    }

    fn at_cell<T>(
        &self,
        row: &[u8],
        column: &[u8],
        operation: impl FnOnce(&mut Txn, &Open, &[u8]) -> Result<T>,
    ) -> Result<T> {
        check_key_size("key", row)?;
        check_key_size("column", column)?;
        self.operate(|txn, dataset, key| {
            write_key(key, dataset.record.id, row, column);
            operation(txn, dataset, key).map_err(|error| self.locate(error, row, column))
        })
    }

    /// Names the cell that an error is about.
    pub fn locate(&self, error: Error, row: &[u8], column: &[u8]) -> Error {
        match (error.kind, self.kind) {
            (Kind::Unavailable | Kind::Internal, _) => error,
            (_, DatasetType::Table) => {
                error.at(format!("dataset {}, row {}, column {}", self.name, quoted(row), quoted(column)))
            }
            _ => error.at(format!("dataset {}, key {}", self.name, quoted(row))),
        }
    }

    pub fn value_type(&self) -> Result<ValueType> {
        self.operate(|_, dataset, _| Ok(dataset.value_type))
    }

    pub fn get(&self, row: &[u8], column: &[u8]) -> Result<Option<Bytes>> {
        self.at_cell(row, column, |txn, _, key| txn.get(key))
    }

    pub fn get_counter(&self, row: &[u8], column: &[u8]) -> Result<i64> {
        self.at_cell(row, column, |txn, _, key| counter_of(txn.get(key)?.as_deref()))
    }

    /// `None` deletes the cell.
    pub fn set(&self, row: &[u8], column: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.at_cell(row, column, |txn, dataset, key| {
            match value {
                Some(value) => txn.put(key, self.checked(dataset, value)?),
                None => txn.delete(key),
            }
            Ok(())
        })
    }

    fn checked(&self, dataset: &Open, value: &[u8]) -> Result<Bytes> {
        self.ctx.check_value_size("value", value)?;
        match (self.kind, &dataset.schema) {
            (DatasetType::ObjectStore, Some(schema)) => schema.check(value)?,
            (DatasetType::ObjectStore, None) => {}
            _ if dataset.value_type == ValueType::Counter => drop(counter_of(Some(value))?),
            _ => {}
        }
        Ok(Bytes::copy_from_slice(value))
    }

    pub fn increment(&self, row: &[u8], column: &[u8], amount: i64) -> Result<()> {
        self.at_cell(row, column, |txn, _, key| txn.add(key, amount))
    }

    pub fn increment_and_get(&self, row: &[u8], column: &[u8], amount: i64) -> Result<i64> {
        self.at_cell(row, column, |txn, _, key| txn.add_and_get(key, amount))
    }

    pub fn compare_and_swap(
        &self,
        row: &[u8],
        column: &[u8],
        expected: Option<&[u8]>,
        value: Option<&[u8]>,
    ) -> Result<bool> {
        let matches = self.get(row, column)?.as_deref() == expected;
        if matches {
            self.set(row, column, value)?;
        }
        Ok(matches)
    }

    pub fn delete_row(&self, row: &[u8]) -> Result<()> {
        check_key_size("key", row)?;
        self.operate(|txn, dataset, _| txn.delete_range(Scan::all().over_columns(dataset.record.id, row)))
    }

    /// The columns of one row; the scan's bounds and limit apply to columns.
    pub fn columns(&self, row: &[u8], scan: &Scan) -> Result<Columns> {
        check_key_size("key", row)?;
        let mut columns = Columns::new();
        self.visit(
            scan,
            |dataset| scan.over_columns(dataset.record.id, row),
            |_, column, value| {
                columns.push((column.to_vec(), value.to_vec()));
                Some(columns.len()) != scan.limit
            },
        )?;
        Ok(columns)
    }

    pub fn rows(&self, scan: &Scan) -> Result<Vec<(Vec<u8>, Columns)>> {
        let mut rows: Vec<(Vec<u8>, Columns)> = Vec::new();
        self.visit(
            scan,
            |dataset| scan.over_rows(dataset.record.id),
            |row, column, value| {
                let cell = (column.to_vec(), value.to_vec());
                let is_full = Some(rows.len()) == scan.limit;
                match rows.last_mut() {
                    Some((last, columns)) if last == row => columns.push(cell),
                    _ if is_full => return false,
                    _ => rows.push((row.to_vec(), vec![cell])),
                }
                true
            },
        )?;
        Ok(rows)
    }

    /// The entries of a dataset that has one value a row.
    pub fn values(&self, scan: &Scan) -> Result<Columns> {
        let mut values = Columns::new();
        self.visit(
            scan,
            |dataset| scan.over_rows(dataset.record.id),
            |row, _, value| {
                values.push((row.to_vec(), value.to_vec()));
                Some(values.len()) != scan.limit
            },
        )?;
        Ok(values)
    }

    /// Shows `take` each cell while it returns true, and charges the call for what it was shown.
    fn visit(
        &self,
        scan: &Scan,
        range: impl FnOnce(&Open) -> KeyRange,
        mut take: impl FnMut(&[u8], &[u8], &[u8]) -> bool,
    ) -> Result<()> {
        const CELL_OVERHEAD_BYTES: usize = 48;
        scan.bounds().into_iter().try_for_each(|bound| check_key_size("scan bound", bound))?;
        if scan.limit == Some(0) {
            return Ok(());
        }
        self.operate(|txn, dataset, _| {
            let (bytes_left, mut bytes) = (self.ctx.bytes_left(txn)?, 0);
            txn.scan(range(dataset), &mut |key, value| {
                bytes += key.len() + value.len() + CELL_OVERHEAD_BYTES;
                let (row, column) = split_key(key);
                Ok(if bytes <= bytes_left && take(&row, column, value) {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                })
            })?;
            txn.charge(bytes);
            Ok(())
        })
    }
}

fn check_kind(name: &Name, kind: DatasetType, expected: DatasetType) -> Result<()> {
    if kind == expected {
        Ok(())
    } else {
        Err(Error::invalid(format!("dataset {name} has the type {kind}, not {expected}")))
    }
}
