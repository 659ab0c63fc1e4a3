//! MapReduce jobs: the trait that they implement, and what its calls are given.

use std::cell::RefCell;
use std::rc::Rc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::apps::context::Context;
use crate::apps::failure::{Failure, Result};
use crate::apps::payload::{Input, without_bom};
use crate::model::error;
use crate::storage::dataset::cells::column_time;
use crate::storage::dataset::{Columns, Dataset};
use crate::storage::job::shuffle::Merger;

/// A batch job. Every task builds its own value of this type, so the hooks, mappers and reducers share no memory.
///
/// All calls read one snapshot, and what the job has written so far. Its writes appear together when it
/// succeeds. A failing call fails the job.
pub trait MapReduce: 'static {
    /// Runs before the first mapper.
    fn before(&mut self, _ctx: &Context) -> Result {
        Ok(())
    }

    /// Handles one item of the input, and passes pairs on with [`Context::emit_pair`].
    fn map(&mut self, item: &Item<'_>, ctx: &Context) -> Result;

    /// Replaces some of one key's values by the pairs that it emits. It may run any number of times.
    fn combine(&mut self, _group: &Group, _ctx: &Context) -> Result {
        Err(Failure::traced("this job has a combiner but does not implement `combine`", ""))
    }

    /// Handles all values of one key.
    fn reduce(&mut self, _group: &Group, _ctx: &Context) -> Result {
        Err(Failure::traced("this job has reducers but does not implement `reduce`", ""))
    }

    /// Runs last: as part of the job if all went well, and otherwise in a transaction of its own.
    fn after(&mut self, _succeeded: bool, _ctx: &Context) -> Result {
        Ok(())
    }
}

impl Context {
    /// Emits a pair from `map` or `combine`. Keys with the same JSON reach the same call of `reduce`.
    #[track_caller]
    pub fn emit_pair(&self, key: &(impl Serialize + ?Sized), value: &(impl Serialize + ?Sized)) -> Result {
        Ok(self.emit_json_pair(&serde_json::to_vec(key)?, &serde_json::to_vec(value)?)?)
    }
}

/// One item of a job's input: a stream event, a row of a dataset, or an entry of a time series. A row of a Kiji
/// table has its entity id as the key, and its newest values under `family:qualifier`, all as JSON. A row of a SQL table
/// or of a materialized view has its primary key as text, and one value, which is a JSON object.
pub struct Item<'a>(pub(crate) ItemContent<'a>);

pub(crate) enum ItemContent<'a> {
    Event(Input<'a>),
    Row(&'a Dataset, &'a [u8], &'a Columns),
}

impl<'a> Item<'a> {
    /// The key of the row or event; empty for an event without one.
    pub fn key(&self) -> &'a [u8] {
        match &self.0 {
            ItemContent::Event(event) => event.entry.record.key.unwrap_or_default(),
            ItemContent::Row(_, key, _) => key,
        }
    }

    /// The event's body, or the row's one value; for a table, that of its first column.
    pub fn value(&self) -> &'a [u8] {
        match &self.0 {
            ItemContent::Event(event) => event.bytes(),
            ItemContent::Row(..) => self.columns().next().map_or(&[], |(_, value)| value),
        }
    }

    /// [`Self::value`] parsed as JSON.
    #[track_caller]
    pub fn json<T: Deserialize<'a>>(&self) -> Result<T> {
        Ok(serde_json::from_slice(without_bom(self.value()))?)
    }

    /// The columns of a table's row with their values, in order.
    pub fn columns(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let columns = if let ItemContent::Row(_, _, columns) = self.0 { columns.as_slice() } else { &[] };
        columns.iter().map(|(column, value)| (column.as_slice(), value.as_slice()))
    }

    /// The time of an entry of a time series.
    pub fn time(&self) -> Option<i64> {
        let is_entry = matches!(self.0, ItemContent::Row(dataset, ..) if dataset.kind() == crate::model::dataset::DatasetType::TimeseriesTable);
        self.columns().next().filter(|_| is_entry).map(|(column, _)| column_time(column))
    }

    /// The event, if the input is a stream.
    pub fn event(&self) -> Option<&Input<'a>> {
        if let ItemContent::Event(event) = &self.0 { Some(event) } else { None }
    }
}

/// Sorted pairs, read group by group.
pub(crate) struct SortedPairs {
    pub merger: Merger,
    /// How many pairs have been read.
    pub count: u64,
    /// Called for each pair, to show that a long call is making progress. An error from it ends the reading.
    pub on_progress: Rc<dyn Fn() -> error::Result<()>>,
}

/// A key and its values, which are read once, in no particular order, and need not fit in memory.
pub struct Group {
    pub(crate) key: Rc<[u8]>,
    pairs: Rc<RefCell<SortedPairs>>,
}

impl Group {
    /// The key.
    #[track_caller]
    pub fn key<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(serde_json::from_slice(&self.key)?)
    }

    /// The values that have not been read yet.
    pub fn values<T: DeserializeOwned>(&self) -> impl Iterator<Item = Result<T>> {
        let next = || {
            self.next_value(|json| {
                serde_json::from_slice(json).map_err(|error| Failure::traced(&error.to_string(), ""))
            })
        };
        std::iter::from_fn(move || next().unwrap_or_else(|error| Some(Err(Failure::traced(&error.message, "")))))
    }

    /// The group of the next unread key, if any pair is left.
    pub(crate) fn first_of(pairs: &Rc<RefCell<SortedPairs>>) -> Option<Self> {
        pairs.borrow().merger.peek().map(|(key, _)| Self { key: key.into(), pairs: pairs.clone() })
    }

    pub(crate) fn clone_ref(&self) -> Self {
        Self { key: self.key.clone(), pairs: self.pairs.clone() }
    }

    pub(crate) fn next_value<T>(&self, read: impl FnOnce(&[u8]) -> T) -> error::Result<Option<T>> {
        // Reading can run JavaScript, which may have been given this group.
        let mut pairs = self.pairs.try_borrow_mut().map_err(|_| error::Error::invalid("the values are being read"))?;
        let Some((_, value)) = pairs.merger.peek().filter(|(key, _)| **key == *self.key) else { return Ok(None) };
        let value = read(value);
        (pairs.on_progress)()?;
        pairs.count += 1;
        pairs.merger.advance().map(|()| Some(value))
    }
}
