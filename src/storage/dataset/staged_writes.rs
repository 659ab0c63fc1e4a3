//! Writes that are too large for one commit. A job stages its writes to a dataset under a prefix of their own, in many
//! commits that no reader looks at. One commit publishes them by naming that prefix in the dataset's record. From then
//! on readers see them laid over the cells, and they are folded (moved) into the cells piece by piece. A writer first
//! folds the cell that it touches, so staged writes win over earlier writes and lose to later ones.

use std::ops::ControlFlow;

use bytes::Bytes;

use super::cells::{self, Section};
use crate::model::dataset::{counter_bytes, counter_of, counter_sum};
use crate::model::error::{Error, Result};
use crate::storage::engine::store::{KeyRange, Visitor, Write};
use crate::storage::records::datasets::StagedWrites;
use crate::storage::records::keys::{self, CELLS_PREFIX_BYTES};
use crate::storage::txn::{Txn, overlay};

/// Most scans stop early, so their pages grow from the first of these sizes to the second.
const FIRST_PAGE_CELLS: usize = 16;
const PAGE_CELLS: usize = 1024;
const PAGE_BYTES: usize = 1 << 20;

/// Writes by the key of their cell, in order.
type Page = Vec<(Vec<u8>, Write)>;

/// A transaction or a snapshot.
pub trait Reader {
    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>>;
    fn scan(&mut self, range: KeyRange, visit: Visitor<'_>) -> Result<()>;
}

impl Reader for Txn {
    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        Txn::get(self, key)
    }

    fn scan(&mut self, range: KeyRange, visit: Visitor<'_>) -> Result<()> {
        Txn::scan(self, range, visit)
    }
}

fn with_prefix(prefix: &[u8], key: &[u8]) -> Vec<u8> {
    [prefix, &key[CELLS_PREFIX_BYTES..]].concat()
}

fn encode(write: &Write) -> Bytes {
    match write {
        Write::Put(value) => [b"p", &**value].concat().into(),
        Write::Add(delta) => [b"a".as_slice(), &delta.to_be_bytes()].concat().into(),
        Write::Delete => Bytes::from_static(b"d"),
    }
}

fn decode(bytes: &[u8]) -> Result<Write> {
    match bytes {
        [b'p', value @ ..] => Ok(Write::Put(Bytes::copy_from_slice(value))),
        [b'a', delta @ ..] => counter_of(Some(delta)).map(Write::Add),
        b"d" => Ok(Write::Delete),
        _ => Err(Error::internal("a staged write is damaged")),
    }
}

/// The value of a cell after a staged write. A delta was checked against the job's snapshot, but must not fail once it
/// is published. So it replaces a value that is no longer a counter, and saturates at the bounds of 64 bits.
fn apply(write: &Write, stored: Option<&[u8]>) -> Option<Bytes> {
    match write {
        Write::Put(value) => Some(value.clone()),
        Write::Delete => None,
        Write::Add(delta) => Some(counter_bytes(counter_of(stored).unwrap_or(0).saturating_add(*delta))),
    }
}

pub fn key(staged: StagedWrites, cell: &[u8]) -> Vec<u8> {
    with_prefix(&keys::staged_cells(staged.id), cell)
}

fn read(staged: StagedWrites, cell: &[u8], stored: &[u8]) -> Result<Write> {
    Ok(match (decode(stored)?, staged.published_ms) {
        (Write::Put(_), Some(time_ms)) if cells::is_in(cell, Section::Stamps) => {
            Write::Put(counter_bytes(time_ms.cast_signed()))
        }
        (write, _) => write,
    })
}

fn write_at(reader: &mut impl Reader, staged: StagedWrites, cell: &[u8]) -> Result<Option<Write>> {
    reader.get(&key(staged, cell))?.map(|write| read(staged, cell, &write)).transpose()
}

pub fn get(reader: &mut impl Reader, staged: StagedWrites, cell: &[u8]) -> Result<Option<Bytes>> {
    match write_at(reader, staged, cell)? {
        None => reader.get(cell),
        Some(write @ Write::Add(_)) => Ok(apply(&write, reader.get(cell)?.as_deref())),
        Some(write) => Ok(apply(&write, None)),
    }
}

/// The first staged writes in a range of cells, and the end of the part of the range that they cover.
fn page(reader: &mut impl Reader, staged: StagedWrites, cells: &KeyRange, cells_max: usize) -> Result<(Page, Vec<u8>)> {
    let (mut page, mut bytes, mut end) = (Vec::new(), 0, cells.end.clone());
    reader.scan(key(staged, &cells.start)..key(staged, &cells.end), &mut |key, write| {
        let cell = with_prefix(&cells.start[..CELLS_PREFIX_BYTES], key);
        if page.len() == cells_max || bytes >= PAGE_BYTES {
            end = cell;
            return Ok(ControlFlow::Break(()));
        }
        bytes += key.len() + write.len();
        let write = read(staged, &cell, write)?;
        page.push((cell, write));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok((page, end))
}

pub fn scan(reader: &mut impl Reader, staged: StagedWrites, mut cells: KeyRange, visit: Visitor<'_>) -> Result<()> {
    let mut cells_max = FIRST_PAGE_CELLS;
    while !cells.is_empty() {
        let (page, end) = page(reader, staged, &cells, cells_max)?;
        cells_max = PAGE_CELLS.min(4 * cells_max);
        let covered = std::mem::replace(&mut cells.start, end.clone())..end;
        let writes = page.iter().map(|(cell, write)| (cell.as_slice(), write));
        if overlay::merge(
            |visit| reader.scan(covered, visit),
            writes,
            |_, write, stored| Ok(apply(write, stored)),
            visit,
        )?
        .is_some()
        {
            break;
        }
    }
    Ok(())
}

fn fold_write(txn: &mut Txn, staged: StagedWrites, cell: &[u8], write: &Write) -> Result<()> {
    let stored = if matches!(write, Write::Add(_)) { txn.get(cell)? } else { None };
    match apply(write, stored.as_deref()) {
        Some(value) => txn.put(cell, value),
        None => txn.delete(cell),
    }
    txn.delete(&key(staged, cell));
    Ok(())
}

/// Moves the staged write to one cell, if there is such a write, into that cell.
pub fn fold_cell(txn: &mut Txn, staged: StagedWrites, cell: &[u8]) -> Result<()> {
    write_at(txn, staged, cell)?.map_or(Ok(()), |write| fold_write(txn, staged, cell, &write))
}

/// Folds the first writes in a range of cells, and returns what is left of the range.
pub fn fold_some(txn: &mut Txn, staged: StagedWrites, cells: &KeyRange) -> Result<KeyRange> {
    let (page, end) = page(txn, staged, cells, PAGE_CELLS)?;
    page.iter().try_for_each(|(cell, write)| fold_write(txn, staged, cell, write))?;
    Ok(end..cells.end.clone())
}

/// The first cells in a range that have staged writes, and the end of the part of the range that they cover.
pub(super) fn first_cells(txn: &mut Txn, staged: StagedWrites, cells: &KeyRange) -> Result<(Vec<Vec<u8>>, Vec<u8>)> {
    page(txn, staged, cells, PAGE_CELLS).map(|(page, end)| (page.into_iter().map(|(cell, _)| cell).collect(), end))
}

/// Adds a write to staged writes that are not yet published.
pub fn stage(txn: &mut Txn, staged: StagedWrites, cell: &[u8], write: &Write) -> Result<()> {
    let combined = match write {
        Write::Add(delta) => match write_at(txn, staged, cell)? {
            Some(Write::Add(earlier)) => Write::Add(counter_sum(earlier, *delta)?),
            Some(earlier) => {
                Write::Put(counter_bytes(counter_sum(counter_of(apply(&earlier, None).as_deref())?, *delta)?))
            }
            None => write.clone(),
        },
        _ => write.clone(),
    };
    txn.put(&key(staged, cell), encode(&combined));
    Ok(())
}
