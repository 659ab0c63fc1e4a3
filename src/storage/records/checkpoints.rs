//! The checkpoints of flowlets, and the ids under which the positions and the state of flowlets and views are stored.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::event::Offset;
use crate::model::input_ranges::InputRange;
use crate::model::window::KeyGroupProgress;
use crate::storage::engine::store::LogId;

/// The id under which a flowlet's positions are stored. A rename of the flowlet keeps it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct FlowletId(pub u64);

/// The id under which a flowlet's timers, or its open windows, are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct StateId(pub u64);

/// The id of one version of a materialized view, under which its definition, its progress and its operators' state are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ViewId(pub u64);

/// What one instance of a flowlet has yet to read. See [`crate::storage::checkpoint`].
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// Grows each time that the checkpoint gets a new owner, which fences the earlier owner.
    pub(in crate::storage) epoch: u64,
    /// The unread ranges of each input, in the order in which to read them.
    pub inputs: BTreeMap<LogId, Vec<InputRange>>,
    /// The progress of an instance with windows, which has no `inputs`.
    #[serde(rename = "lanes")]
    pub key_group_progress: Vec<KeyGroupProgress>,
    /// Whether the flowlet has ever had several instances, so that its queues may be out of its inputs' order.
    pub was_shared: bool,
    /// For an input with bitmaps, the offset before which the instance has passed records without learning whose they
    /// are, as in a gap that retention has left.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(in crate::storage) unchecked_before: BTreeMap<LogId, Offset>,
}

/// What a flowlet's bitmaps of one input cover. See [`crate::storage::checkpoint::bitmaps`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct BitmapSpan {
    /// The records before this have been checked, and the blocks that end before it are deleted.
    pub checked: Offset,
    /// Each consumed record from this offset on is in a bitmap. `None` if the present instances write no bitmaps.
    pub complete_from: Option<Offset>,
    /// The instances of earlier assignments have consumed nothing from this offset on.
    pub earlier_end: Offset,
}
