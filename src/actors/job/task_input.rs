//! What a task works through, one call at a time. A batch that conflicts is run again, so each kind of input can rewind
//! to an earlier position.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::job_state::JobState;
use crate::actors::supervision::show_progress;
use crate::apps::api::jobs::{Group, Item, ItemContent, MapReduce, SortedPairs};
use crate::apps::context::Context;
use crate::apps::failure;
use crate::apps::payload::Input;
use crate::model::error::{Error, Result, quoted};
use crate::storage::dataset::KeyedRow;
use crate::storage::job::shuffle::{Merger, Segment};
use crate::storage::job::splits::{self, Split};
use crate::storage::log::LogReader;

pub trait TaskInput {
    type Position;

    /// The position at which the next batch begins. `None` at the end of the input.
    fn position(&mut self) -> Result<Option<Self::Position>>;

    fn rewind(&mut self, position: Self::Position) -> Result<()>;

    /// Makes the next call, and returns how many entries it took: 0 if the batch must end here.
    async fn call_next(&mut self, job: &mut dyn MapReduce, ctx: &Context) -> Result<u64>;
}

fn failed(what: impl std::fmt::Display, failure: failure::Failure) -> Error {
    Error::unrunnable(format!("{what} failed: {failure}"))
}

/// The input of a task that makes one call: the job's `before`, or its `after` once the job has succeeded.
pub struct SingleCall {
    pub is_before: bool,
    pub is_done: bool,
}

impl TaskInput for SingleCall {
    type Position = ();

    fn position(&mut self) -> Result<Option<()>> {
        Ok((!self.is_done).then_some(()))
    }

    fn rewind(&mut self, (): ()) -> Result<()> {
        self.is_done = false;
        Ok(())
    }

    async fn call_next(&mut self, job: &mut dyn MapReduce, ctx: &Context) -> Result<u64> {
        self.is_done = true;
        let result = ctx.call(|| if self.is_before { job.before(ctx) } else { job.after(true, ctx) }).await;
        result.map(|()| 0).map_err(|failure| failed(if self.is_before { "before" } else { "after" }, failure))
    }
}

/// The splits that a mapper claims. A batch stays within one.
pub struct MapInput {
    job_state: Arc<JobState>,
    /// The rest of the current split. The rows in `page` have been taken from it, and come first.
    split: Option<Split>,
    page: VecDeque<Rc<KeyedRow>>,
    reader: Option<LogReader>,
}

impl MapInput {
    pub fn new(job_state: Arc<JobState>) -> Self {
        Self { job_state, split: None, page: VecDeque::new(), reader: None }
    }
}

impl TaskInput for MapInput {
    type Position = (Split, VecDeque<Rc<KeyedRow>>);

    fn position(&mut self) -> Result<Option<Self::Position>> {
        if self.page.is_empty() && self.split.take_if(|split| split.is_empty()).is_some() {
            self.job_state.mapped.done.fetch_add(1, Relaxed);
        }
        self.split = self.split.take().or_else(|| self.job_state.splits.lock().pop_front());
        Ok(self.split.clone().map(|split| (split, self.page.clone())))
    }

    fn rewind(&mut self, (split, page): Self::Position) -> Result<()> {
        (self.split, self.page) = (Some(split), page);
        Ok(())
    }

    async fn call_next(&mut self, job: &mut dyn MapReduce, ctx: &Context) -> Result<u64> {
        let snapshot = self.job_state.staging.frozen();
        match &mut self.split {
            Some(Split::Events(log, offsets)) => {
                let Some(offset) = offsets.next() else { return Ok(0) };
                let entry = self.reader.get_or_insert_with(|| LogReader::new(*log)).entry(&**snapshot, offset)?;
                let item = Item(ItemContent::Event(Input { entry: &entry, is_event: true, is_typed_change: false }));
                ctx.call(|| job.map(&item, ctx))
                    .await
                    .map_err(|failure| failed(format_args!("map of event {offset}"), failure))?;
            }
            Some(Split::Cells(dataset, cells)) => {
                if self.page.is_empty() && !cells.is_empty() {
                    let rows;
                    (rows, cells.start) = splits::read_page(
                        snapshot,
                        dataset,
                        cells,
                        self.job_state.row_bytes_max,
                        self.job_state.staging.now_ms,
                    )?;
                    self.page = rows.into_iter().map(Rc::new).collect();
                }
                let Some(row) = self.page.pop_front() else { return Ok(0) };
                let item = Item(ItemContent::Row(dataset, &row.0, &row.1));
                ctx.call(|| job.map(&item, ctx))
                    .await
                    .map_err(|failure| failed(format_args!("map of key {}", quoted(&row.0)), failure))?;
            }
            None => return Ok(0),
        }
        Ok(1)
    }
}

/// Sorted pairs, a key at a time, for `reduce` or for `combine`.
pub struct GroupInput {
    job_state: Arc<JobState>,
    pairs: Rc<RefCell<SortedPairs>>,
    combines: bool,
}

impl GroupInput {
    pub fn new(job_state: Arc<JobState>, segments: Vec<Segment>, combines: bool) -> Result<Self> {
        let job = job_state.clone();
        let on_progress = Rc::new(move || {
            show_progress();
            job.check_wanted()
        });
        let pairs = SortedPairs { merger: Merger::new(segments, job_state.task_bytes_max)?, count: 0, on_progress };
        Ok(Self { job_state, pairs: Rc::new(RefCell::new(pairs)), combines })
    }

    pub fn unread_bytes(&self) -> u64 {
        self.pairs.borrow().merger.unread().iter().map(Segment::size_bytes).sum()
    }
}

impl TaskInput for GroupInput {
    type Position = Vec<Segment>;

    fn position(&mut self) -> Result<Option<Vec<Segment>>> {
        let merger = &self.pairs.borrow().merger;
        Ok(merger.peek().map(|_| merger.unread()))
    }

    fn rewind(&mut self, segments: Vec<Segment>) -> Result<()> {
        Self::new(self.job_state.clone(), segments, self.combines).map(|groups| *self = groups)
    }

    async fn call_next(&mut self, job: &mut dyn MapReduce, ctx: &Context) -> Result<u64> {
        let Some(group) = Group::first_of(&self.pairs) else { return Ok(0) };
        let before = self.pairs.borrow().count;
        let result = ctx.call(|| if self.combines { job.combine(&group, ctx) } else { job.reduce(&group, ctx) }).await;
        let name = if self.combines { "combine" } else { "reduce" };
        result.map_err(|failure| {
            failed(format_args!("{name} of key {:.80}", String::from_utf8_lossy(&group.key)), failure)
        })?;
        while group.next_value(|_| ())?.is_some() {}
        Ok(self.pairs.borrow().count - before)
    }
}
