//! What a MapReduce job and its tasks share: the staged writes, the splits, the spilled segments and the progress.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use crate::model::error::{Error, Result};
use crate::model::settings::Settings;
use crate::model::spec::MapReduceSpec;
use crate::storage::job::shuffle::Segment;
use crate::storage::job::splits::Split;
use crate::storage::job::staging::Staging;

pub struct JobState {
    pub staging: Staging,
    pub spec: MapReduceSpec,
    /// The splits that no mapper has claimed.
    pub splits: Mutex<VecDeque<Split>>,
    /// What the mappers have spilled for each reducer.
    pub partitions: Mutex<Vec<Vec<Segment>>>,
    /// The mappers' progress, in splits.
    pub mapped: Progress,
    /// The reducers' progress, in bytes.
    pub reduced: Progress,
    pub task_bytes_max: usize,
    pub row_bytes_max: usize,
    is_cancelled: AtomicBool,
}

#[derive(Default)]
pub struct Progress {
    pub done: AtomicU64,
    pub total: AtomicU64,
}

impl Progress {
    pub fn percent(&self) -> i64 {
        (100 * self.done.load(Relaxed) / self.total.load(Relaxed).max(1)).min(100) as i64
    }

    pub fn finish(&self) {
        self.done.store(self.total.load(Relaxed).max(1), Relaxed);
    }
}

impl JobState {
    pub fn new(staging: Staging, spec: MapReduceSpec, settings: &Settings) -> Self {
        Self {
            staging,
            spec,
            splits: Mutex::default(),
            partitions: Mutex::new(vec![Vec::new(); settings.mapreduce_tasks]),
            mapped: Progress::default(),
            reduced: Progress::default(),
            task_bytes_max: settings.shuffle_bytes_max / settings.mapreduce_tasks,
            row_bytes_max: settings.call_bytes_max,
            is_cancelled: AtomicBool::new(false),
        }
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
        self.staging.revoke_snapshots();
    }

    pub fn check_wanted(&self) -> Result<()> {
        if self.is_cancelled.load(Relaxed) { Err(Error::conflict("the job has ended")) } else { Ok(()) }
    }

    /// A sorter is emptied at this size. That leaves room for its sorted copy, and for what a combiner makes of that.
    pub fn sorter_bytes_max(&self) -> usize {
        self.task_bytes_max / 3
    }
}
