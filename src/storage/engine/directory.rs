//! The directory of a split chunk, which says what each partition has in the chunk. This file is part of the storage
//! format.
//!
//! ```text
//! directory = partitions (first count [size checksum:u64 key_groups:u128])*
//! ```
//!
//! Each partition of the log has an entry, with the part in brackets only if `count` is not 0. The numbers without a
//! type are LEB128. `first` is the partition's own offset at the chunk's beginning, so those offsets never decrease
//! along a log, and one can be found by a search over the directories alone.

use std::ops::Range;

use bytes::Buf;

use crate::model::event::{Offset, PARTITIONS_MAX};
use crate::model::varint::{push_number, take_number};

/// The size of the smallest record in a piece: its place in the chunk, its flags, and the length of an empty body.
const RECORD_BYTES_MIN: usize = 3;

/// What a directory says of one partition's piece.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PieceInfo {
    /// The partition's own offsets of the records. If there are none, no piece is stored.
    pub offsets: Range<Offset>,
    pub size_bytes: usize,
    pub checksum: u64,
    /// A bit for each key group that has a record in the piece.
    pub key_groups: u128,
}

impl PieceInfo {
    pub fn count(&self) -> u64 {
        self.offsets.end - self.offsets.start
    }
}

/// Which pieces of a split chunk a reader needs. A chunk that is not split is always read whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    All,
    Partition(u32),
    /// The pieces that have a record of one of these key groups. They may have other records too.
    KeyGroups(u128),
}

impl Selection {
    pub fn includes(self, partition: u8, piece: &PieceInfo) -> bool {
        match self {
            _ if piece.offsets.is_empty() => false,
            Self::All => true,
            Self::Partition(wanted) => wanted == u32::from(partition),
            Self::KeyGroups(wanted) => wanted & piece.key_groups != 0,
        }
    }
}

pub fn encode(pieces: &[PieceInfo]) -> Vec<u8> {
    let mut bytes = Vec::new();
    push_number(&mut bytes, pieces.len() as u64);
    for piece in pieces {
        push_number(&mut bytes, piece.offsets.start);
        push_number(&mut bytes, piece.count());
        if piece.count() > 0 {
            push_number(&mut bytes, piece.size_bytes as u64);
            bytes.extend_from_slice(&piece.checksum.to_be_bytes());
            bytes.extend_from_slice(&piece.key_groups.to_be_bytes());
        }
    }
    bytes
}

/// `None` unless the bytes are the directory of a chunk with `count` records.
pub fn decode(mut bytes: &[u8], count: u64) -> Option<Vec<PieceInfo>> {
    let partitions = take_number(&mut bytes).filter(|partitions| *partitions <= PARTITIONS_MAX.into())?;
    let (mut pieces, mut left) = (Vec::with_capacity(partitions as usize), u32::try_from(count).ok()?);
    for _ in 0..partitions {
        let (first, count) = (take_number(&mut bytes)?, u32::try_from(take_number(&mut bytes)?).ok()?);
        let mut piece = PieceInfo { offsets: first..first.checked_add(count.into())?, ..PieceInfo::default() };
        if count > 0 {
            let size_bytes = u32::try_from(take_number(&mut bytes)?).ok()? as usize;
            piece.size_bytes = Some(size_bytes).filter(|size| size / RECORD_BYTES_MIN >= count as usize)?;
            (piece.checksum, piece.key_groups) = (bytes.try_get_u64().ok()?, bytes.try_get_u128().ok()?);
        }
        left = left.checked_sub(count)?;
        pieces.push(piece);
    }
    (count > 0 && left == 0 && bytes.is_empty()).then_some(pieces)
}
