//! A stored queue of weighted rows that are each due at a time. In memory, a timer is an entry that is ordered by the
//! [`time_key`](super::codec::time_key) of its time.
//!
//! A record holds some timers in order, each as its weight and its sized key. The record's own key begins with its
//! earliest time. The queue's cursor is never behind its first record, so one read tells that nothing is due, and a
//! scan starts behind the records that were taken before.

use std::ops::ControlFlow;

use bytes::Bytes;

use super::codec::{Reader, add_weights, damaged, push_signed, push_sized, shorten, time_of};
use super::context::{Context, Meter, Output, TIMERS};
use super::entries::{Entries, Entry};
use crate::model::error::Result;
use crate::model::row::{Changes, Datum, sort_key};

const TIME_BYTES: usize = 8;
const KEY_ROW_BYTES_MAX: usize = 64;

#[derive(Clone, Copy)]
pub enum Layout {
    /// Many timers share a record, whose key ends with the step's number and a serial number. This is for timers that
    /// are never withdrawn.
    Batches,
    /// Each timer is a record whose key ends with its [shortened](shorten) row, so opposite weights leave nothing.
    Singles,
}

pub struct Timers<'a> {
    context: &'a Context<'a>,
    /// The key of the cursor, with which the keys of the records begin.
    prefix: Vec<u8>,
    stored_cursor: Option<Bytes>,
    cursor: Option<Vec<u8>>,
    horizon: i64,
    /// All timers before this time have been taken.
    taken_end: i64,
    /// Whether some but not all of the timers at `taken_end` have been taken too.
    pub is_partial: bool,
    memory: Meter<'a>,
}

/// What a queue holds at the end of a step.
pub struct Remaining {
    /// No timer is earlier than this.
    pub first_time: Option<i64>,
    pub is_due: bool,
}

impl<'a> Timers<'a> {
    /// Takes about `bytes_max` of the records with timers before the horizon out of a queue, and stops between two times
    /// if it can. The caller must [put](Self::put) back those of the timers that are not [due](Self::is_due).
    pub fn take(
        context: &'a Context<'a>,
        queue: u8,
        horizon: Option<i64>,
        bytes_max: usize,
        taken: &mut Entries,
        output: &mut Output<'_>,
    ) -> Result<Self> {
        let (prefix, horizon) = (context.key(&[TIMERS, queue]), horizon.unwrap_or(i64::MIN));
        let stored_cursor = context.step.snapshot.get(&prefix)?;
        let (cursor, memory) = (stored_cursor.as_deref().map(<[u8]>::to_vec), Meter::new(context));
        let mut timers =
            Self { context, prefix, stored_cursor, cursor, horizon, taken_end: horizon, is_partial: false, memory };
        let Some(cursor) = timers.cursor.take_if(|cursor| time_of(cursor) < horizon) else { return Ok(timers) };
        let (keys, values) = timers.scan([&timers.prefix[..], &cursor].concat(), queue, bytes_max)?;
        let mut records = keys.len();
        if let Some(next) = timers.cursor.as_deref().map(time_of).filter(|next| *next < horizon) {
            timers.taken_end = next;
            match keys.iter().position(|(_, time)| time == next) {
                Some(0) => timers.is_partial = true,
                Some(first) => {
                    (records, timers.cursor) = (first, Some(keys.get(first).0[timers.prefix.len()..].into()))
                }
                None => {}
            }
        }
        for ((key, _), (value, _)) in keys.iter().zip(values.iter()).take(records) {
            output.write(key, Some(value.len()), None)?;
            let mut reader = Reader(value);
            while !reader.0.is_empty() {
                let (count, key) = (reader.signed(), reader.sized()?);
                key.get(..TIME_BYTES).ok_or_else(damaged)?;
                taken.push(Entry { key, row_start: TIME_BYTES, count });
            }
        }
        Ok(timers)
    }

    /// Gives the keys of the first records with their times, and their values. It moves the cursor to the next record.
    fn scan(&mut self, start: Vec<u8>, queue: u8, bytes_max: usize) -> Result<(Changes, Changes)> {
        let (mut keys, mut values) = (Changes::default(), Changes::default());
        self.context.step.snapshot.scan(&(start..self.context.key(&[TIMERS, queue + 1])), &mut |key, value| {
            let suffix = &key[self.prefix.len()..];
            if time_of(suffix) >= self.horizon || values.size_bytes() > bytes_max {
                self.cursor = Some(suffix.to_vec());
                return Ok(ControlFlow::Break(()));
            }
            keys.push(key, time_of(suffix));
            values.push(value, 0);
            self.memory.add(key.len() + 3 * value.len()).map(ControlFlow::Continue)
        })?;
        Ok((keys, values))
    }

    /// Whether a timer that was taken, or a new one, goes off in this step. A new one that withdraws a timer which is
    /// still in the queue does not.
    pub fn is_due(&self, timer: Entry<'_>) -> bool {
        let time = time_of(timer.key);
        time < self.taken_end || (self.is_partial && time == self.taken_end && timer.count > 0)
    }

    /// Adds timers that are not due, and ends the queue's step.
    pub fn put(mut self, mut timers: Entries, layout: Layout, output: &mut Output<'_>) -> Result<Remaining> {
        self.memory.add(timers.size_bytes())?;
        timers.consolidate()?;
        match layout {
            Layout::Batches => self.put_batches(&timers, output)?,
            Layout::Singles => self.put_singles(&timers, output)?,
        }
        output.replace(&self.prefix, self.stored_cursor.as_deref(), self.cursor.as_deref())?;
        self.memory.release();
        let first_time = self.cursor.as_deref().map(time_of);
        Ok(Remaining { first_time, is_due: first_time.is_some_and(|time| time < self.horizon) })
    }

    fn put_batches(&mut self, timers: &Entries, output: &mut Output<'_>) -> Result<()> {
        let (mut key, mut value) = (Vec::new(), Vec::new());
        for (index, timer) in timers.iter().enumerate() {
            if value.is_empty() {
                key = [&self.prefix, timer.order()].concat();
                sort_key::push(&mut key, Datum::Int(self.context.step.number as i64));
                sort_key::push(&mut key, Datum::Int(index as i64));
            }
            push_signed(&mut value, timer.count);
            push_sized(&mut value, timer.key);
            if value.len() >= 2 * self.context.tuning.page_bytes || index + 1 == timers.len() {
                output.write(&key, None, Some(&value))?;
                self.lower_cursor(&key);
                value.clear();
            }
        }
        Ok(())
    }

    fn put_singles(&mut self, timers: &Entries, output: &mut Output<'_>) -> Result<()> {
        let (mut key, mut value) = (Vec::new(), Vec::new());
        for timer in timers.iter() {
            key.clone_from(&self.prefix);
            key.extend_from_slice(timer.key);
            shorten(&mut key, self.prefix.len() + TIME_BYTES, KEY_ROW_BYTES_MAX);
            let stored = self.context.step.snapshot.get(&key)?;
            let count = add_weights(Reader(stored.as_deref().unwrap_or_default()).signed(), timer.count)?;
            value.clear();
            push_signed(&mut value, count);
            push_sized(&mut value, timer.key);
            output.replace(&key, stored.as_deref(), (count != 0).then_some(&value))?;
            if count != 0 {
                self.lower_cursor(&key);
            }
        }
        Ok(())
    }

    fn lower_cursor(&mut self, key: &[u8]) {
        let suffix = &key[self.prefix.len()..];
        if self.cursor.as_deref().is_none_or(|cursor| suffix < cursor) {
            self.cursor = Some(suffix.to_vec());
        }
    }
}
