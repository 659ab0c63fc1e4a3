//! Deals the records of a log with several partitions into the [pieces](super::pieces) of a split chunk.
//!
//! A record goes to the partition that its writer has chosen. Otherwise its partition is its key group, or without a
//! key its offset in the log, modulo the number of partitions.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use super::block::{Block, CHUNK_BYTES, Cursor, REPEATS};
use super::directory::PieceInfo;
use crate::model::event::Offset;
use crate::model::key_groups::key_group_of;
use crate::model::varint::push_number;

/// A split chunk takes [`CHUNK_BYTES`] for each partition up to this many. That keeps its pieces large, and bounds what
/// a reader of the whole log loads at once.
const FULL_PIECES_MAX: usize = 16;
/// A key and headers of this size are worth comparing with those of the piece's last record.
const SHARED_BYTES_MIN: usize = 64;

#[derive(Default)]
struct OpenPiece {
    offsets: Range<Offset>,
    gaps: Vec<u8>,
    records: Vec<u8>,
    key_groups: u128,
    /// The index in the chunk after that of the last record.
    next_index: u64,
    /// The run of the last record, and where in `records` its flags, key and headers are.
    run: u64,
    attributes: Range<usize>,
}

pub struct Splitter {
    first: Offset,
    count: u64,
    /// The size of the blocks that were pushed.
    taken_bytes: usize,
    /// The number of runs so far. A run is the records of a block that share one stored key and headers.
    runs: u64,
    pieces: Vec<OpenPiece>,
}

impl Splitter {
    /// Begins a chunk at the log's offset `first`, where the partitions end at `partition_ends`.
    pub fn new(first: Offset, partition_ends: &[Offset]) -> Self {
        let pieces = partition_ends.iter().map(|&end| OpenPiece { offsets: end..end, ..OpenPiece::default() });
        Self { first, count: 0, taken_bytes: 0, runs: 0, pieces: pieces.collect() }
    }

    pub fn has_room_for(&self, block: &Block) -> bool {
        self.taken_bytes + block.bytes.len() <= CHUNK_BYTES * self.pieces.len().min(FULL_PIECES_MAX)
    }

    /// Adds the block's records, and moves `partition_ends` past them. Returns the bytes that they take in the pieces.
    pub fn push(&mut self, block: &Block, partition_ends: &mut [Offset]) -> usize {
        let (bytes, partitions) = (&*block.bytes, self.pieces.len() as u64);
        let (mut cursor, mut attributes, mut key_group, mut added_bytes) = (Cursor::default(), &[][..], None, 0);
        while let Some((own_attributes, body)) = cursor.advance_raw(bytes) {
            if let Some(own) = own_attributes {
                (attributes, self.runs) = (own, self.runs + 1);
                key_group = cursor.record(bytes).key.map(|key| key_group_of(Some(key)));
            }
            let spread = block.partition.map(u64::from).or(key_group).unwrap_or(self.first + self.count);
            let partition = (spread % partitions) as usize;
            let piece = &mut self.pieces[partition];
            let length_before = piece.records.len();
            let is_alike = piece.run == self.runs
                || attributes.len() >= SHARED_BYTES_MIN && piece.records[piece.attributes.clone()] == *attributes;
            if is_alike {
                piece.records.push(REPEATS);
            } else {
                piece.records.extend_from_slice(attributes);
                piece.attributes = length_before..piece.records.len();
            }
            piece.records.extend_from_slice(body);
            push_number(&mut piece.gaps, self.count - piece.next_index);
            self.count += 1;
            (piece.run, piece.next_index) = (self.runs, self.count);
            piece.key_groups |= 1 << key_group.unwrap_or_else(|| key_group_of(None));
            piece.offsets.end += 1;
            partition_ends[partition] = piece.offsets.end;
            added_bytes += piece.records.len() - length_before;
        }
        debug_assert_eq!(cursor.parsed(), block.count, "a block must have as many records as it says");
        self.taken_bytes += bytes.len();
        added_bytes
    }

    /// The chunk's directory, and the stored bytes of each partition that has records.
    pub fn finish(&self) -> (Vec<PieceInfo>, Vec<(u8, Vec<u8>)>) {
        let (mut directory, mut stored) = (Vec::with_capacity(self.pieces.len()), Vec::new());
        for (partition, OpenPiece { offsets, gaps, records, key_groups, .. }) in (0..).zip(&self.pieces) {
            let mut info = PieceInfo { offsets: offsets.clone(), key_groups: *key_groups, ..PieceInfo::default() };
            if !offsets.is_empty() {
                let bytes = [&**gaps, records].concat();
                (info.size_bytes, info.checksum) = (bytes.len(), xxh3_64(&bytes));
                stored.push((partition, bytes));
            }
            directory.push(info);
        }
        (directory, stored)
    }
}
