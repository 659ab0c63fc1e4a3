//! A dataset as a handler holds it: rows of columns of bytes, within the call's limits and counted in its metrics. The
//! typed datasets of both languages are thin wrappers of [`DatasetHandle`].

use std::rc::Rc;

use bytes::Bytes;

use super::lineage_recorder::LineageTarget;
use super::object_cache::{DecodedObject, ObjectCache, ReadFor, StoredObject};
use super::open_datasets::{OpenDataset, OpenDatasets, load_if_changed};
use super::pending_metrics::Change;
use super::{Context, InstanceState};
use crate::apps::failure::catch_panic;
use crate::model::dataset::DatasetType;
use crate::model::error::{Error, Result};
use crate::model::lineage::Mode;
use crate::model::meters::MetricPath;
use crate::model::names::Name;
use crate::storage::dataset::cells::{Scan, VALUE_COLUMN, column_time, time_column};
use crate::storage::dataset::{CellVisitor, Columns, Dataset, DatasetAccess, KeyedRow, RowCollector};
use crate::storage::txn::Txn;

/// How an operation counts in the metrics and the lineage.
#[derive(Clone, Copy)]
pub enum Usage {
    Read,
    Write { bytes: usize },
    Both { bytes: usize },
}

/// An open dataset. The handle stays valid across transactions, for as long as the instance lives.
pub struct DatasetHandle {
    pub(super) ctx: Context,
    slot: usize,
    pub kind: DatasetType,
}

impl DatasetHandle {
    pub fn open(ctx: &Context, name: &str) -> Result<Self> {
        ctx.operate(|txn, state| {
            let known = state.datasets.slots.iter().position(|slot| slot.dataset.record.name.name.as_str() == name);
            let slot = known.map_or_else(|| Self::add_slot(ctx, txn, state, name), Ok)?;
            state.datasets.slots[slot].refresh(txn)?;
            Ok(Self { ctx: ctx.clone_ref(), slot, kind: state.datasets.slots[slot].dataset.kind() })
        })
    }

    #[cold]
    fn add_slot(ctx: &Context, txn: &mut Txn, state: &mut InstanceState, name: &str) -> Result<usize> {
        let name = ctx.namespace().dataset(Name::parse_dotted("dataset", name)?);
        let slot = load_if_changed(txn, &name, None)?.map(|(dataset, stored)| {
            let meters = ctx.meters().of_dataset(&MetricPath::of_component(ctx.component()), &name.name);
            let accesses = [Mode::Read, Mode::Write]
                .map(|mode| state.lineage.access_id(LineageTarget::Dataset(name.name.clone()), mode));
            OpenDataset {
                dataset,
                stored,
                looked_up: true,
                accesses,
                meters: meters.map(|meter| state.pending_metrics.add_slot(meter)),
            }
        });
        state.datasets.slots.extend(slot);
        Ok(state.datasets.slots.len() - 1)
    }

    #[inline]
    pub fn expect(self, kind: DatasetType) -> Result<Self> {
        if self.kind == kind { Ok(self) } else { Err(wrong_kind(&*self.dataset()?, kind)) }
    }

    /// The dataset as this transaction sees it.
    pub fn dataset(&self) -> Result<Rc<Dataset>> {
        self.ctx.operate(|txn, state| {
            let slot = &mut state.datasets.slots[self.slot];
            slot.refresh(txn).map(|()| slot.dataset.clone())
        })
    }

    /// Runs an operation that knows nothing of cached objects, and so first writes those back.
    #[inline]
    pub(super) fn operate<T>(
        &self,
        usage: Usage,
        operation: impl FnOnce(&mut DatasetAccess<'_>) -> Result<T>,
    ) -> Result<T> {
        if self.kind == DatasetType::ObjectStore {
            self.ctx.bypass_object_cache(self.slot)?;
        }
        self.operate_with_cache(|access, _| operation(access).map(|value| (value, usage)))
    }

    #[inline]
    fn operate_with_cache<T>(
        &self,
        operation: impl FnOnce(&mut DatasetAccess<'_>, &mut ObjectCache) -> Result<(T, Usage)>,
    ) -> Result<T> {
        self.ctx.operate(|txn, state| {
            let OpenDatasets { slots, key, objects } = &mut state.datasets;
            let slot = &mut slots[self.slot];
            slot.refresh(txn)?;
            if slot.dataset.kind() != self.kind {
                return Err(wrong_kind(&slot.dataset, self.kind));
            }
            let (value, usage) = operation(&mut slot.dataset.access(txn, key, self.ctx.now_ms()), objects)?;
            let amounts = match usage {
                Usage::Read => [1, 0, 1, 0],
                Usage::Write { bytes } => [0, 1, 1, bytes as i64],
                Usage::Both { bytes } => [1, 1, 2, bytes as i64],
            };
            for (access_id, amount) in slot.accesses.into_iter().zip(amounts) {
                if amount > 0 {
                    state.lineage.record(access_id);
                }
            }
            for (meter, amount) in slot.meters.into_iter().zip(amounts) {
                if amount > 0 {
                    state.pending_metrics.change(meter, Change::Add(amount));
                }
            }
            Ok(value)
        })
    }

    /// Fails if the call can't write this much more.
    pub fn check_call_bytes(&self, bytes: usize) -> Result<()> {
        self.ctx.with_txn(|txn| self.ctx.check_call_bytes(txn, bytes).map(drop))
    }

    pub fn get(&self, row: &[u8], column: &[u8]) -> Result<Option<Bytes>> {
        self.operate(Usage::Read, |access| access.get(row, column))
    }

    pub fn get_counter(&self, row: &[u8], column: &[u8]) -> Result<i64> {
        self.operate(Usage::Read, |access| access.get_counter(row, column))
    }

    /// Sets a cell, or deletes it if `value` is `None`.
    pub fn set(&self, row: &[u8], column: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.operate_with_cache(|access, objects| {
            let fits = self.ctx.check_value_size("value", value.unwrap_or_default());
            fits.map_err(|error| access.dataset.locate(error, row, column))?;
            objects.write_past(self.slot, access, row, |access| access.set(row, column, value))?;
            Ok(((), Usage::Write { bytes: value.map_or(0, <[u8]>::len) }))
        })
    }

    /// [`Self::set`] for an object store, with JSON that a serializer has just written.
    pub fn set_serialized(&self, key: &[u8], json: &[u8]) -> Result<()> {
        self.operate_with_cache(|access, objects| {
            objects.write_past(self.slot, access, key, |access| self.ctx.write_object(access, key, json))?;
            Ok(((), Usage::Write { bytes: json.len() }))
        })
    }

    /// Reads a key of an object store.
    #[inline]
    pub fn get_object(&self, key: &[u8], purpose: ReadFor) -> Result<StoredObject> {
        self.operate_with_cache(|access, objects| {
            let stored = objects.get(self.slot, access, key, purpose)?;
            let usage = match stored {
                StoredObject::Decoded(_, bytes) if purpose == ReadFor::Changing => Usage::Both { bytes },
                _ => Usage::Read,
            };
            Ok((stored, usage))
        })
    }

    /// Sets a key of an object store to an object that may stay decoded.
    #[inline]
    pub fn put_object(&self, key: &[u8], object: DecodedObject) -> Result<()> {
        self.operate_with_cache(|access, objects| {
            let bytes =
                objects.put(self.slot, access, key, object, self.ctx.settings().event_bytes_max, |access, json| {
                    self.ctx.write_object(access, key, json)
                })?;
            Ok(((), Usage::Write { bytes }))
        })
    }

    pub fn increment(&self, row: &[u8], column: &[u8], amount: i64) -> Result<()> {
        self.operate(Usage::Write { bytes: size_of::<i64>() }, |access| access.increment(row, column, amount))
    }

    pub fn increment_and_get(&self, row: &[u8], column: &[u8], amount: i64) -> Result<i64> {
        self.operate(Usage::Both { bytes: size_of::<i64>() }, |access| access.increment_and_get(row, column, amount))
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
        self.operate(Usage::Write { bytes: 0 }, |access| {
            access.delete_columns(row, &Scan::all(), self.ctx.check_call_bytes(access.txn, 0)?).map(drop)
        })
    }

    /// Collects the cells that `visit` yields, up to the scan's limit, and counts their size against the call's limit.
    fn gather(
        &self,
        scan: &Scan,
        take: fn(&mut RowCollector, &[u8], &[u8], &[u8]) -> bool,
        visit: impl FnOnce(&mut DatasetAccess<'_>, CellVisitor<'_>) -> Result<()>,
    ) -> Result<Vec<KeyedRow>> {
        self.operate(Usage::Read, |access| {
            let mut rows = RowCollector::new(
                scan.limit.unwrap_or(usize::MAX),
                usize::MAX,
                self.ctx.check_call_bytes(access.txn, 0)?,
            );
            visit(access, &mut |row, column, value| take(&mut rows, row, column, value))?;
            access.txn.charge(rows.size_bytes);
            Ok(rows.rows)
        })
    }

    /// The columns of one row; the scan's bounds and limit apply to columns.
    pub fn columns(&self, row: &[u8], scan: &Scan) -> Result<Columns> {
        let cells =
            self.gather(scan, RowCollector::take_cell, |access, visit| access.visit_columns(row, scan, visit))?;
        Ok(cells.into_iter().flat_map(|(_, cell)| cell).collect())
    }

    pub fn rows(&self, scan: &Scan) -> Result<Vec<KeyedRow>> {
        self.gather(scan, RowCollector::take, |access, visit| access.visit_rows(scan, visit))
    }

    /// The entries of a dataset that has one value a row.
    pub fn values(&self, scan: &Scan) -> Result<Columns> {
        Ok(self.rows(scan)?.into_iter().filter_map(|(key, mut cell)| Some((key, cell.pop()?.1))).collect())
    }

    /// The rows whose indexed column holds `value`.
    pub fn look_up(&self, column: &[u8], value: &[u8], scan: &Scan) -> Result<Vec<KeyedRow>> {
        self.gather(scan, RowCollector::take, |access, visit| access.visit_matches(column, value, scan, visit))
    }

    /// The entries of a time series from `start` on and before `stop`, oldest first.
    pub fn entries(
        &self,
        key: &[u8],
        start: Option<i64>,
        stop: Option<i64>,
        limit: Option<usize>,
    ) -> Result<Vec<(i64, Vec<u8>)>> {
        let scan = Scan::all().start(time_column(start.unwrap_or(i64::MIN))).limit(limit.unwrap_or(usize::MAX));
        let scan = stop.into_iter().fold(scan, |scan, stop| scan.stop(time_column(stop)));
        Ok(self.columns(key, &scan)?.into_iter().map(|(column, value)| (column_time(&column), value)).collect())
    }
}

/// The context's side of the [`ObjectCache`].
impl Context {
    fn write_object(&self, access: &mut DatasetAccess<'_>, key: &[u8], json: &[u8]) -> Result<()> {
        self.check_value_size("value", json).map_err(|error| access.dataset.locate(error, key, VALUE_COLUMN))?;
        access.set_serialized(key, json)
    }

    /// Writes the changed objects to the transaction, and moves its savepoint past them. If one can't be written, the
    /// transaction is doomed to run again eagerly.
    pub(crate) fn write_back_objects(&self) {
        let (txn, state) = (&mut *self.0.txn.borrow_mut(), &mut *self.0.state.borrow_mut());
        let OpenDatasets { slots, key, objects } = &mut state.datasets;
        let Some(txn) = txn.as_mut().filter(|_| objects.has_changes()) else { return };
        let write = |slot: usize, row: &[u8], json: &[u8]| {
            self.write_object(&mut slots[slot].dataset.access(txn, key, self.now_ms()), row, json)
        };
        // An object's `Serialize` is user code.
        if catch_panic(|| Ok(objects.write_back(write)?)).is_err() {
            txn.retry_eagerly();
            objects.clear();
        }
        txn.set_savepoint();
    }

    fn bypass_object_cache(&self, slot: usize) -> Result<()> {
        if !self.0.state.borrow().datasets.objects.covers(slot) {
            return Ok(());
        }
        self.0.state.borrow_mut().datasets.objects.bypass(slot);
        let call_bytes = self.with_txn(|txn| Ok(txn.bytes_since_savepoint() + txn.undo_bytes()))?;
        self.write_back_objects();
        self.with_txn(|txn| {
            // What the call has used so far still counts, though the savepoint may have moved.
            txn.charge(call_bytes.saturating_sub(txn.bytes_since_savepoint() + txn.undo_bytes()));
            if txn.is_doomed() { Err(Error::conflict("the call runs again")) } else { Ok(()) }
        })
    }
}

#[cold]
fn wrong_kind(dataset: &Dataset, expected: DatasetType) -> Error {
    Error::invalid(format!("{} has the type {}, not {expected}", dataset.record.name, dataset.kind()))
}
