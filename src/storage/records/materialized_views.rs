//! Materialized views: their definitions and their progress.

use serde::{Deserialize, Serialize};

/// The id of one version of a view, under which its plan, its progress and its operators' state are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ViewId(pub u64);
