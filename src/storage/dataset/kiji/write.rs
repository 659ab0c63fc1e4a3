//! Writes and deletes versions.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;

use super::encoding::{ALL_TIME, split_column, split_version, stamp_key, version_key, versions_within};
use super::table::Table;
use crate::model::dataset::{counter_bytes, counter_of, counter_sum};
use crate::model::error::{Error, Result};
use crate::model::kiji::avro::Avro;
use crate::model::kiji::cell_schema::CellInput;
use crate::model::kiji::layout::{Column, Selection, Slot, UNLIMITED};
use crate::storage::dataset::cells::split_key;
use crate::storage::engine::store::KeyRange;

/// Up to this `max_versions`, a write deletes the version that it pushes out. Beyond, counting them would cost
/// too much, and that is left to the sweep.
pub(super) const VERSIONS_TRIMMED_AT_ONCE_MAX: u32 = 100;

pub struct Put<'a> {
    /// The column, as `family:qualifier`.
    pub column: &'a str,
    /// Defaults to the current time, or to just after the newest version if that is later, so that the write replaces
    /// no other.
    pub timestamp: Option<i64>,
    pub value: CellInput<'a>,
    /// The value's schema, if that is not the column's.
    pub schema: Option<&'a Avro>,
}

enum CheckedValue {
    Counter(i64),
    /// The revision of the value's schema, and the value.
    Json(u8, Vec<u8>),
}

impl Put<'_> {
    fn encode(&self, slot: Slot<'_>, value_bytes_max: usize) -> Result<CheckedValue> {
        if let Some(timestamp) = self.timestamp.filter(|timestamp| !ALL_TIME.contains(timestamp)) {
            return Err(Error::invalid(format!("a timestamp must be from 0 to 2^63 - 2, not {timestamp}")));
        }
        if slot.schema.is_counter() {
            return self.value.counter().map(CheckedValue::Counter);
        }
        let (revision, json) = slot.schema.encode(self.value, self.schema)?;
        if json.len() > value_bytes_max {
            return Err(Error::too_large(format!(
                "the value has {} bytes; the limit is {value_bytes_max} (event_bytes_max)",
                json.len()
            )));
        }
        Ok(CheckedValue::Json(revision, json))
    }
}

impl Table<'_, '_> {
    fn locate(&self, column: Column<'_>, error: Error) -> Error {
        error.at(format_args!("{}, column {:.200}", self.access.dataset.record.name, column.to_string()))
    }

    /// Writes nothing unless every value is valid. The size of each, with the row's key, is subtracted from
    /// `bytes_left`.
    pub fn put(&mut self, row: &[u8], puts: &[Put<'_>], value_bytes_max: usize, bytes_left: &mut usize) -> Result<()> {
        let layout = self.layout;
        layout.keys.check(row)?;
        let mut checked = Vec::new();
        for put in puts {
            let column = layout.column(put.column)?;
            let value = put.encode(column.slot, value_bytes_max).map_err(|error| self.locate(column, error))?;
            let value_bytes = if let CheckedValue::Json(_, json) = &value { json.len() } else { size_of::<i64>() };
            *bytes_left = bytes_left.checked_sub(row.len() + put.column.len() + value_bytes).ok_or_else(|| {
                Error::too_large("with the row's key for each cell, the change is too large (call_bytes_max)")
            })?;
            checked.push((column, put.timestamp, value));
        }
        checked.into_iter().try_for_each(|(column, timestamp, value)| {
            self.put_version(&self.cell(row, column), column.slot, timestamp, value)
        })
    }

    fn put_version(&mut self, cell: &[u8], slot: Slot<'_>, timestamp: Option<i64>, value: CheckedValue) -> Result<()> {
        let (now_ms, max_versions) = (self.access.now_ms.cast_signed(), slot.retention.max_versions);
        let mut raw = self.access.raw();
        let (revision, json) = match value {
            CheckedValue::Json(revision, json) => (revision, json),
            CheckedValue::Counter(counter) => {
                let timestamp = timestamp.unwrap_or(now_ms);
                raw.set(&stamp_key(cell), Some(counter_bytes(timestamp)))?;
                return raw.set(cell, Some(counter_bytes(counter)));
            }
        };
        let newest = raw
            .get(cell)?
            .map(|stored| split_version(&stored).map(|(timestamp, ..)| (timestamp, stored.clone())))
            .transpose()?;
        let after_newest =
            newest.as_ref().map_or(0, |(timestamp, _)| (timestamp + i64::from(max_versions > 1)).min(ALL_TIME.end - 1));
        let timestamp = timestamp.unwrap_or(now_ms.max(after_newest));
        let stored = Bytes::from([timestamp.to_be_bytes().as_slice(), &[revision], &json].concat());
        if max_versions > 1 {
            self.drop_hidden(cell, newest.as_ref().map(|(timestamp, _)| *timestamp))?;
        }
        let is_trimmed = max_versions <= VERSIONS_TRIMMED_AT_ONCE_MAX;
        let older = match newest {
            // A version that would be surplus at once is not written, so that it leaves no tombstone for later scans to
            // cross.
            Some((newest, _))
                if newest > timestamp
                    && is_trimmed
                    && (max_versions == 1 || self.first_surplus(cell, timestamp + 1, max_versions - 1)?.is_some()) =>
            {
                None
            }
            Some((newest, _)) if newest > timestamp => Some((timestamp, stored)),
            replaced => self
                .access
                .raw()
                .set(cell, Some(stored))
                .map(|()| replaced.filter(|(replaced, _)| *replaced < timestamp))?,
        };
        if let Some((older, stored)) = older.filter(|_| max_versions > 1) {
            self.access.raw().set(&version_key(cell, older), Some(stored))?;
            if is_trimmed {
                self.first_surplus(cell, 0, max_versions)?.map_or(Ok(()), |key| self.access.raw().set(&key, None))?;
            }
        }
        Ok(())
    }

    /// Deletes the entries of the versions section that are not older than the newest version. They arise because a
    /// job's write replaces the newest version, but not the older ones that others wrote while it ran. They are never
    /// read, and must be deleted before anything would uncover them.
    pub(super) fn drop_hidden(&mut self, cell: &[u8], newest: Option<i64>) -> Result<()> {
        let mut hidden = versions_within(cell, newest.unwrap_or(0)..ALL_TIME.end);
        while !hidden.is_empty() {
            self.delete_some(&mut hidden)?;
        }
        Ok(())
    }

    fn delete_some(&mut self, range: &mut KeyRange) -> Result<()> {
        self.access.raw().take_page(range)?.iter().try_for_each(|(key, _)| self.access.raw().set(key, None))
    }

    /// The key of the newest version from `since` on that is beyond `max_versions`. The scan ends there, before the
    /// tombstones.
    pub(super) fn first_surplus(&mut self, cell: &[u8], since: i64, max_versions: u32) -> Result<Option<Vec<u8>>> {
        let (mut rank, mut surplus) = (1, None);
        if max_versions != UNLIMITED {
            self.access.raw().scan(versions_within(cell, since..ALL_TIME.end), &mut |key, _| {
                rank += 1;
                surplus = (rank > max_versions).then(|| key.to_vec());
                Ok(if surplus.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
        }
        Ok(surplus)
    }

    /// Adds without reading the counter, unless the counter may have expired.
    pub fn increment(&mut self, row: &[u8], column: &str, amount: i64) -> Result<()> {
        self.layout.keys.check(row)?;
        let column = self.layout.column(column)?;
        self.add(&self.cell(row, column), column.slot, amount).map_err(|error| self.locate(column, error))
    }

    fn add(&mut self, cell: &[u8], slot: Slot<'_>, amount: i64) -> Result<()> {
        if !slot.schema.is_counter() {
            return Err(Error::invalid("it is not a COUNTER"));
        }
        let (stamp, now_ms) = (stamp_key(cell), self.access.now_ms);
        let has_expired = |stamp: Option<Bytes>| {
            counter_of(stamp.as_deref()).map(|timestamp| timestamp < slot.retention.oldest_ms(now_ms))
        };
        // The first read does not make the commit depend on the timestamp, so that live counters never conflict.
        let must_read = slot.retention.ttl_seconds != UNLIMITED
            && (self.access.dataset.record.staged_writes.is_some()
                || has_expired(self.access.txn.snapshot().get(&stamp)?)?);
        let mut raw = self.access.raw();
        if must_read {
            let old = if has_expired(raw.get(&stamp)?)? { None } else { raw.get(cell)? };
            let sum = counter_sum(counter_of(old.as_deref())?, amount)?;
            raw.set(cell, Some(counter_bytes(sum)))?;
        } else {
            raw.for_writing(cell)?.add(cell, amount)?;
        }
        raw.set(&stamp, Some(counter_bytes(now_ms.cast_signed())))
    }

    /// Deletes the versions of some columns within `times`. It fails once the transaction has grown by `bytes_max`.
    pub fn delete(
        &mut self,
        row: &[u8],
        columns: Option<&Selection>,
        times: &Range<i64>,
        bytes_max: usize,
    ) -> Result<()> {
        let size_max = self.access.txn.size_bytes() + bytes_max;
        for mut range in self.ranges(row, columns) {
            while !range.is_empty() {
                for (cell, newest) in self.access.raw().take_page(&mut range)? {
                    let id = split_column(split_key(&cell).1)?.0;
                    let Some(slot) = self.layout.all_slots().find(|slot| slot.id == id) else { continue };
                    self.delete_versions(&cell, &newest, slot, times, size_max)?;
                }
            }
        }
        Ok(())
    }

    fn delete_versions(
        &mut self,
        cell: &[u8],
        newest: &[u8],
        slot: Slot<'_>,
        times: &Range<i64>,
        size_max: usize,
    ) -> Result<()> {
        let check_size = |table: &Self| match table.access.txn.size_bytes() > size_max {
            true => {
                Err(Error::too_large("too much to delete at once (call_bytes_max); delete by column or by time range"))
            }
            false => Ok(()),
        };
        check_size(self)?;
        if slot.schema.is_counter() {
            let mut raw = self.access.raw();
            let is_within = times.contains(&counter_of(raw.get(&stamp_key(cell))?.as_deref())?);
            return if is_within { raw.set(cell, None).and_then(|()| raw.set(&stamp_key(cell), None)) } else { Ok(()) };
        }
        self.drop_hidden(cell, Some(split_version(newest)?.0))?;
        // Surplus versions are deleted too, or they would become visible in place of the deleted versions.
        let all = versions_within(cell, ALL_TIME);
        let surplus = self.first_surplus(cell, 0, slot.retention.max_versions)?.map(|first| first..all.end.clone());
        for mut range in surplus.into_iter().chain([versions_within(cell, times.clone())]) {
            while !range.is_empty() {
                self.delete_some(&mut range)?;
                check_size(self)?;
            }
        }
        if !times.contains(&split_version(newest)?.0) {
            return Ok(());
        }
        let (mut raw, mut next) = (self.access.raw(), None);
        raw.scan(all, &mut |key, stored| {
            next = Some((key.to_vec(), Bytes::copy_from_slice(stored)));
            Ok(ControlFlow::Break(()))
        })?;
        next.iter().try_for_each(|(key, _)| raw.set(key, None))?;
        raw.set(cell, next.map(|(_, stored)| stored))
    }
}
