//! Reads the pieces of a split chunk in the order of the log. This file is part of the storage format.
//!
//! ```text
//! piece = gap* record*
//! ```
//!
//! A piece has the records of one partition. Each has a LEB128 `gap`: how many records of other partitions lie between
//! it and the one before it, or the chunk's beginning. So a piece alone gives its records their offsets in the log. The
//! number of records and the checksum are in the chunk's [directory](super::directory).

use std::sync::Arc;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::block::Cursor;
use super::directory::{PieceInfo, Selection};
use crate::model::event::{PartitionOffset, Record};
use crate::model::varint::take_number;

#[derive(Debug, Clone)]
struct LoadedPiece {
    partition: u8,
    bytes: Bytes,
    /// Where in `bytes` the gaps end.
    records_at: usize,
    cursor: Cursor,
}

/// Where a record is: at `index` in its chunk, and at `ordinal` in the loaded piece `slot`.
#[derive(Debug, Clone, Copy)]
struct Place {
    index: u32,
    ordinal: u32,
    slot: u8,
}

/// The directory of a split chunk, and those of its pieces that have been loaded.
#[derive(Debug, Clone)]
pub struct Pieces {
    pub directory: Arc<[PieceInfo]>,
    loaded: Vec<LoadedPiece>,
    /// The loaded records, in the order of the log.
    places: Vec<Place>,
    /// The place that was asked for last, which makes reading in order cheap.
    at: usize,
}

impl Pieces {
    pub fn new(directory: Vec<PieceInfo>) -> Self {
        Self { directory: directory.into(), loaded: Vec::new(), places: Vec::new(), at: 0 }
    }

    /// The partitions whose pieces a selection needs, in ascending order.
    pub fn selected(&self, selection: Selection) -> impl Iterator<Item = (u8, &PieceInfo)> {
        (0..).zip(&*self.directory).filter(move |(partition, piece)| selection.includes(*partition, piece))
    }

    /// Takes the stored bytes of the pieces that [`Self::selected`] lists. `None` if they are damaged.
    pub fn load(&mut self, selection: Selection, stored: Vec<Bytes>, chunk_records: u64) -> Option<()> {
        if stored.len() != self.selected(selection).count() {
            return None;
        }
        let (mut loaded, mut places) = (Vec::with_capacity(stored.len()), Vec::new());
        for (slot, ((partition, info), bytes)) in (0..).zip(self.selected(selection).zip(stored)) {
            if bytes.len() != info.size_bytes || xxh3_64(&bytes) != info.checksum {
                return None;
            }
            let (mut rest, mut next) = (&*bytes, 0u64);
            places.reserve(info.count() as usize);
            for ordinal in 0..info.count() as u32 {
                let index = next.checked_add(take_number(&mut rest)?).filter(|index| *index < chunk_records)?;
                places.push(Place { index: index as u32, ordinal, slot });
                next = index + 1;
            }
            let records_at = bytes.len() - rest.len();
            loaded.push(LoadedPiece { partition, bytes, records_at, cursor: Cursor::default() });
        }
        self.places = if loaded.len() > 1 { in_order(places, chunk_records as usize)? } else { places };
        (self.loaded, self.at) = (loaded, 0);
        Some(())
    }

    /// The partition and the stored bytes of each loaded piece.
    pub fn stored(&self) -> impl Iterator<Item = (u8, &Bytes)> {
        self.loaded.iter().map(|piece| (piece.partition, &piece.bytes))
    }

    /// The first loaded record at or after an index in the chunk.
    #[inline]
    fn seek(&mut self, index: u64) -> Option<Place> {
        let is_before = |at: usize| self.places.get(at).is_some_and(|place| u64::from(place.index) < index);
        self.at = match self.at {
            at if is_before(at) && !is_before(at + 1) => at + 1,
            at if !is_before(at) && (at == 0 || is_before(at - 1)) => at,
            _ => self.places.partition_point(|place| u64::from(place.index) < index),
        };
        self.places.get(self.at).copied()
    }

    pub fn next_loaded(&mut self, index: u64) -> Option<u64> {
        self.seek(index).map(|place| place.index.into())
    }

    /// `None` if the record is damaged or its piece is not loaded.
    pub fn record(&mut self, index: u64) -> Option<Record<'_>> {
        let place = self.seek(index).filter(|place| u64::from(place.index) == index)?;
        let LoadedPiece { bytes, records_at, cursor, .. } = &mut self.loaded[usize::from(place.slot)];
        cursor.seek(&bytes[*records_at..], place.ordinal.into())
    }

    /// `None` if the record's piece is not loaded.
    pub fn partition_offset(&mut self, index: u64) -> Option<PartitionOffset> {
        let place = self.seek(index).filter(|place| u64::from(place.index) == index)?;
        let partition = self.loaded[usize::from(place.slot)].partition;
        let offset = self.directory[usize::from(partition)].offsets.start + u64::from(place.ordinal);
        Some(PartitionOffset { partition: partition.into(), offset })
    }
}

/// Sorts places by their indexes, which are below `count`. `None` if two have the same.
fn in_order(places: Vec<Place>, count: usize) -> Option<Vec<Place>> {
    const VACANT: u8 = u8::MAX;
    let mut sorted = vec![Place { index: 0, ordinal: 0, slot: VACANT }; count];
    places.iter().for_each(|place| sorted[place.index as usize] = *place);
    sorted.retain(|place| place.slot != VACANT);
    (sorted.len() == places.len()).then_some(sorted)
}
