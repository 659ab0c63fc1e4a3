//! The checkpoints of flowlets, and the ids under which their positions and keyed state are stored.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::input_ranges::InputRange;
use crate::model::window::KeyGroupProgress;
use crate::storage::engine::store::LogId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct FlowletId(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct StateId(pub u64);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub(in crate::storage) epoch: u64,
    pub inputs: BTreeMap<LogId, Vec<InputRange>>,
    /// What an instance with windows has in place of `inputs`.
    #[serde(rename = "lanes")]
    pub key_group_progress: Vec<KeyGroupProgress>,
    /// Whether the flowlet has ever had several instances, so that its queues may be out of its inputs' order.
    pub was_shared: bool,
}
