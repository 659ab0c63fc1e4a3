//! The keys of the read positions of flowlets.

use super::path::Path;
use super::tag::Tag;
use crate::model::event::Offset;
use crate::model::input_ranges::InputRange;
use crate::storage::engine::store::LogId;
use crate::storage::records::checkpoints::{Checkpoint, FlowletId};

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

/// Counts the replays and deletions of a flowlet's dead letters, so that two of them conflict.
pub fn dead_letter_moves(flowlet: FlowletId) -> Path<u64> {
    Path::new(Tag::DeadLetterMoves).number(flowlet.0)
}
