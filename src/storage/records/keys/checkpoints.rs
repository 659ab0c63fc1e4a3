//! The keys of the read positions of flowlets.

use super::path::Path;
use super::tag::Tag;
use crate::model::event::Offset;
use crate::model::input_ranges::InputRange;
use crate::storage::engine::store::LogId;
use crate::storage::records::checkpoints::{BitmapSpan, Checkpoint, FlowletId};

pub fn all_checkpoints() -> Path<Checkpoint> {
    Path::new(Tag::Checkpoint)
}

pub fn checkpoints(flowlet: FlowletId) -> Path<Checkpoint> {
    all_checkpoints().number(flowlet.0)
}

pub fn checkpoint(flowlet: FlowletId, instance: usize) -> Path<Checkpoint> {
    checkpoints(flowlet).number(instance as u64)
}

pub fn all_unclaimed(flowlet: FlowletId) -> Path<Offset> {
    Path::new(Tag::Unclaimed).number(flowlet.0)
}

/// Under `fifo` with several instances, the first offset of an input that no instance has claimed.
pub fn unclaimed(flowlet: FlowletId, input: LogId) -> Path<Offset> {
    all_unclaimed(flowlet).number(input.0)
}

pub fn all_parked(flowlet: FlowletId) -> Path<Vec<InputRange>> {
    Path::new(Tag::Parked).number(flowlet.0)
}

/// A flowlet's unread ranges of an input while no checkpoint holds them: after a seek, or since a version stopped
/// reading the input.
pub fn parked(flowlet: FlowletId, input: LogId) -> Path<Vec<InputRange>> {
    all_parked(flowlet).number(input.0)
}

/// The prefix of a flowlet's bitmaps and of their spans.
pub fn all_bitmaps(flowlet: FlowletId) -> Path<BitmapSpan> {
    Path::new(Tag::ConsumedBitmap).number(flowlet.0)
}

/// This key is also the prefix of the bitmaps that the span describes.
pub fn bitmap_span(flowlet: FlowletId, input: LogId) -> Path<BitmapSpan> {
    all_bitmaps(flowlet).number(input.0)
}

/// The records that one instance has consumed of the block that begins at `block`. The value is not JSON.
pub fn bitmap(flowlet: FlowletId, input: LogId, block: Offset, instance: usize) -> Path<()> {
    Path::new(Tag::ConsumedBitmap).number(flowlet.0).number(input.0).number(block).number(instance as u64)
}

/// The `block` of a key that [`bitmap`] has made.
pub fn block_of_bitmap(key: &[u8]) -> Option<Offset> {
    key.last_chunk::<16>()?.first_chunk().map(|block| Offset::from_be_bytes(*block))
}

/// Counts the replays and deletions of a flowlet's dead letters, so that two of them conflict.
pub fn dead_letter_moves(flowlet: FlowletId) -> Path<u64> {
    Path::new(Tag::DeadLetterMoves).number(flowlet.0)
}
