//! The rows of one key in one step, and that key's stored state.

use std::cell::RefCell;

use bytes::Bytes;

use super::codec::{damaged, push_number, time_key};
use super::context::{Context, Meter, Output};
use super::entries::Entries;
use crate::model::error::Result;

pub type Change<'a> = (&'a [u8], i64);

pub struct Group<'a> {
    pub context: &'a Context<'a>,
    pub key: &'a [u8],
    /// The changes of each input, which are not consolidated. Both are empty if only a timer is due.
    pub changes: [&'a [Change<'a>]; 2],
    /// Empty for a group that has no state.
    pub head: &'a [u8],
    pub head_key: &'a [u8],
    /// For memory that is freed once the group is done.
    pub memory: &'a Meter<'a>,
    /// How many expired rows the group may forget in this step, from each input.
    pub forgotten_rows_max: usize,
    /// The timers that groups have set, for each input.
    pub timers: &'a RefCell<[Entries; 2]>,
}

/// A page of one of a group's collections.
#[derive(Clone, Copy)]
pub struct PageId {
    pub collection: usize,
    pub number: u64,
}

impl Group<'_> {
    /// One of the changed rows, all of which have the group's key.
    pub fn any_row(&self) -> Option<(usize, &[u8])> {
        (0..2).find_map(|input| Some((input, self.changes[input].first()?.0)))
    }

    fn page_key(&self, page: PageId) -> Vec<u8> {
        let mut key = Vec::with_capacity(self.head_key.len() + 8);
        key.extend_from_slice(self.head_key);
        push_number(&mut key, page.collection as u64);
        push_number(&mut key, page.number);
        key
    }

    pub fn read_page(&self, page: PageId) -> Result<Bytes> {
        let bytes = self.context.step.snapshot.get(&self.page_key(page))?.ok_or_else(damaged)?;
        // Its contents are decoded, and may be copied once more.
        self.memory.add(3 * bytes.len())?;
        Ok(bytes)
    }

    pub fn write_page(
        &self,
        output: &mut Output<'_>,
        page: PageId,
        stored_bytes: Option<usize>,
        value: Option<&[u8]>,
    ) -> Result<()> {
        output.write(&self.page_key(page), stored_bytes, value)
    }

    /// Sees to it that the group is visited once the oldest time of an input has expired. It takes and gives the time
    /// of the timer that the head notes. A timer is never withdrawn, since a needless visit does no harm.
    pub fn set_timer(&self, input: usize, set: Option<i64>, oldest: Option<i64>, horizon: Option<i64>) -> Option<i64> {
        let (oldest, horizon) = (oldest?, horizon.unwrap_or(i64::MIN));
        if set.is_some_and(|set| horizon <= set && set <= oldest) {
            return set;
        }
        // A group that has expired rows left waits behind the others that are due.
        let time = oldest.max(horizon.saturating_sub(1));
        self.timers.borrow_mut()[input].push_row(&time_key(time), self.key, 1);
        Some(time)
    }
}
