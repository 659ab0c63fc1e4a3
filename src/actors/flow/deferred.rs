//! The inputs whose retries a batch has put off to its end, where they share their pauses (`shared_retries.rs`).

use std::ops::Range;

use super::failure_isolation::InputId;
use super::retry_policy::SharingPolicy;
use crate::apps::failure::Failure;
use crate::model::clock::TimeMs;
use crate::model::event::{Entry, Offset, Record};
use crate::model::spec::InputSource;
use crate::storage::txn::journal::WriteJournal;

#[derive(Default)]
pub struct DeferredInputs {
    pub policy: SharingPolicy,
    pub inputs: Vec<DeferredInput>,
    pub journal: WriteJournal,
    /// Whether the inputs' retries have begun.
    pub has_shared: bool,
    /// Whether a retry has shown that the batch must not commit.
    pub is_refuted: bool,
}

/// An input, a timer or a window that has failed once.
pub struct DeferredInput {
    pub id: InputId,
    pub source: InputSource,
    pub entry: OwnedEntry,
    /// The latest failure.
    pub failure: Failure,
    /// False for an input of a window that another instance reports.
    pub is_own: bool,
    /// The batch's count of processed inputs before this one.
    pub processed: u64,
    /// The journal's step with what the batch wrote between the deferred input before and this one.
    pub step: Range<usize>,
}

pub struct OwnedEntry {
    offset: Offset,
    time_ms: TimeMs,
    key: Option<Vec<u8>>,
    headers: Vec<u8>,
    body: Vec<u8>,
}

impl OwnedEntry {
    pub fn new(&Entry { offset, time_ms, record }: &Entry<'_>) -> Self {
        let Record { key, headers, body } = record;
        Self { offset, time_ms, key: key.map(Vec::from), headers: headers.to_vec(), body: body.to_vec() }
    }

    pub fn as_entry(&self) -> Entry<'_> {
        let record = Record { key: self.key.as_deref(), headers: &self.headers, body: &self.body };
        Entry { offset: self.offset, time_ms: self.time_ms, record }
    }
}
