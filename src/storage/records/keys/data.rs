//! The prefixes of users' data: cells, staged cells, timers, windows and the state of views. Each is a tag and an id, and
//! the values are not JSON.

use super::tag::Tag;
use crate::storage::records::checkpoints::StateId;
use crate::storage::records::datasets::{DatasetId, StagedWritesId};
use crate::storage::records::materialized_views::ViewId;

pub const CELLS_PREFIX_BYTES: usize = 9;

fn tagged(tag: Tag, id: u64) -> [u8; CELLS_PREFIX_BYTES] {
    let mut prefix = [tag as u8; CELLS_PREFIX_BYTES];
    prefix[1..].copy_from_slice(&id.to_be_bytes());
    prefix
}

/// The prefix of every key of a dataset; [`crate::storage::dataset::cells`] has the rest.
pub fn cells(dataset: DatasetId) -> [u8; CELLS_PREFIX_BYTES] {
    tagged(Tag::Cell, dataset.0)
}

/// Takes the place of the dataset's prefix in the keys of staged writes.
pub fn staged_cells(staged: StagedWritesId) -> [u8; CELLS_PREFIX_BYTES] {
    tagged(Tag::StagedCell, staged.0)
}

/// The prefix of the keys of a flowlet's timers or windows; [`crate::storage::checkpoint::keyed_state`] has the rest.
pub fn state(state: StateId) -> [u8; CELLS_PREFIX_BYTES] {
    tagged(Tag::KeyedState, state.0)
}

/// The prefix of the keys of a materialized view's operators.
pub fn view_state(view: ViewId) -> [u8; CELLS_PREFIX_BYTES] {
    tagged(Tag::ViewState, view.0)
}

pub fn state_of(key: &[u8]) -> Option<StateId> {
    key.strip_prefix(&[Tag::KeyedState as u8])?.first_chunk().map(|id| StateId(u64::from_be_bytes(*id)))
}

/// Whether the key is that of a cell, a staged cell, a timer, a window or a view's state.
pub fn is_data(key: &[u8]) -> bool {
    const TAGS: [u8; 4] = [Tag::Cell as u8, Tag::StagedCell as u8, Tag::KeyedState as u8, Tag::ViewState as u8];
    key.first().is_some_and(|tag| TAGS.contains(tag))
}

pub fn is_staged_cell(key: &[u8]) -> bool {
    key.first() == Some(&(Tag::StagedCell as u8))
}

/// The dataset that a key is a cell of.
pub fn dataset_of(key: &[u8]) -> Option<DatasetId> {
    key.strip_prefix(&[Tag::Cell as u8])?.first_chunk().map(|id| DatasetId(u64::from_be_bytes(*id)))
}
