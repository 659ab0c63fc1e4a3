//! The rows that one input of a join has under one key, as the collection with the input's index.
//!
//! An append-only side whose rows don't expire one by one is a log: the number of its pages, and the sized rows that
//! don't fill a page yet. Those and the pages have the format of a cell. Adding to a log reads no page, and even rows
//! that come one by one end up in full pages.
//!
//! Any other side is a [`Tree`] of its distinct rows. If they expire, they are ordered by their times, and the tree is
//! followed by 1 or 0 for whether rows have been forgotten, and by the optional time of the side's timer. The right side
//! of a semi or anti join is a tree of empty rows, and so only a count.

use crate::model::error::Result;
use crate::model::row::{Changes, Datum, cell_rows, push_cell_row};
use crate::sql::incremental::operators::state::codec::{
    Reader, deleted_too_often, push_number, push_optional_time, time_key, time_of,
};
use crate::sql::incremental::operators::state::context::Output;
use crate::sql::incremental::operators::state::entries::Entries;
use crate::sql::incremental::operators::state::group::{Group, PageId};
use crate::sql::incremental::operators::state::tree::{Positions, Tree};

const LOG_PAGE_BYTES_MAX: usize = 64 << 10;
/// The time under which a row without one is kept. No horizon is above it.
const NEVER: i64 = i64::MAX;

#[derive(Clone, Copy)]
pub struct SidePlan {
    pub input: usize,
    pub is_append_only: bool,
    pub keeps_rows: bool,
    /// The column by which rows expire one by one.
    pub time: Option<usize>,
    pub horizon: Option<i64>,
}

/// A row with its copies before and after the step. A log counts an added row apart from equal ones that it has.
pub struct Changed<'a> {
    pub row: &'a [u8],
    pub old: i64,
    pub new: i64,
}

enum Rows<'a> {
    Log { pages: u64, tail: &'a [u8], added: usize },
    Tree { tree: Tree<'a>, changes: Option<&'a Entries> },
}

pub struct Side<'a> {
    group: &'a Group<'a>,
    plan: SidePlan,
    rows: Rows<'a>,
    /// A forgotten row remains a match of the other side's rows.
    has_forgotten: bool,
    timer: Option<i64>,
}

impl<'a> Side<'a> {
    pub fn open(group: &'a Group<'a>, plan: SidePlan, head: &mut Reader<'a>) -> Result<Self> {
        let rows = match plan.is_append_only && plan.keeps_rows && plan.time.is_none() {
            true => Rows::Log { pages: head.number(), tail: head.sized()?, added: 0 },
            false => Rows::Tree { tree: Tree::open(group, plan.input, Positions::Unknown, head)?, changes: None },
        };
        let (has_forgotten, timer) = plan.time.map_or((false, None), |_| (head.number() == 1, head.optional_time()));
        Ok(Self { group, plan, rows, has_forgotten, timer })
    }

    pub fn has_rows(&self) -> bool {
        self.has_forgotten
            || match &self.rows {
                Rows::Log { pages, tail, added } => *pages > 0 || !tail.is_empty() || *added > 0,
                Rows::Tree { tree, .. } => !tree.is_empty(),
            }
    }

    /// Applies the step's changes.
    pub fn change(&mut self, buffer: &'a mut Entries) -> Result<Vec<Changed<'a>>> {
        let (plan, rows) = (self.plan, self.group.changes[self.plan.input]);
        let (tree, changes) = match &mut self.rows {
            Rows::Log { .. } if rows.iter().any(|(_, weight)| *weight < 0) => return Err(deleted_too_often()),
            Rows::Log { added, .. } => {
                let mut changed = Vec::with_capacity(rows.len());
                changed.extend(rows.iter().filter(|(_, new)| *new > 0).map(|&(row, new)| Changed { row, old: 0, new }));
                *added = changed.len();
                return Ok(changed);
            }
            // A count that can't fall only matters until it is above zero.
            Rows::Tree { tree, .. } if plan.is_append_only && plan.time.is_none() && !tree.is_empty() => {
                return Ok(Vec::new());
            }
            Rows::Tree { tree, changes } => (tree, changes),
        };
        buffer.clear();
        for &(row, weight) in rows {
            let time = plan.time.map(|column| time_key(Datum::at(row, column).as_int().unwrap_or(NEVER)));
            buffer.push_row(time.as_ref().map_or(&[], |time| time), if plan.keeps_rows { row } else { &[] }, weight);
        }
        buffer.consolidate()?;
        *changes = Some(buffer);
        let mut changed = Vec::with_capacity(buffer.len());
        for entry in buffer.iter() {
            let old = tree.add(entry)?;
            changed.push(Changed { row: entry.row(), old, new: old + entry.count });
        }
        Ok(changed)
    }

    /// Adds the stored rows that [`Self::change`] has not given.
    pub fn read_unchanged(&mut self, unchanged: &mut Changes) -> Result<()> {
        match &mut self.rows {
            Rows::Log { pages, tail, .. } => {
                let mut read =
                    |cell: &[u8]| cell_rows(cell).for_each(|(row, copies)| unchanged.push(row, copies as i64));
                for number in 0..*pages {
                    read(&self.group.read_page(PageId { collection: self.plan.input, number })?);
                }
                read(tail);
                Ok(())
            }
            Rows::Tree { tree, changes } => tree.visit(&[], |entry| {
                if changes.is_none_or(|changes| !changes.contains(entry.key)) {
                    unchanged.push(entry.row(), entry.count);
                }
                true
            }),
        }
    }

    /// Forgets expired rows, adds the side to the head, and tells whether it stores any row.
    pub fn save(self, output: &mut Output<'_>, head: &mut Vec<u8>) -> Result<bool> {
        let Self { group, plan, mut has_forgotten, mut timer, rows } = self;
        let mut tree = match rows {
            Rows::Log { pages, tail, .. } => return save_log(group, plan.input, pages, tail, output, head),
            Rows::Tree { tree, .. } => tree,
        };
        if plan.time.is_some() {
            if let Some(horizon) = plan.horizon {
                has_forgotten |= tree.remove_before(&time_key(horizon), group.forgotten_rows_max)?;
            }
            let oldest = tree.first_from(&[])?.map(|entry| time_of(entry.key)).filter(|time| *time != NEVER);
            timer = group.set_timer(plan.input, timer, oldest, plan.horizon);
        }
        let stores_rows = !tree.is_empty();
        tree.save(output, head)?;
        if plan.time.is_some() {
            head.push(has_forgotten.into());
            push_optional_time(head, timer);
        }
        Ok(stores_rows)
    }
}

fn save_log(
    group: &Group<'_>,
    input: usize,
    mut pages: u64,
    tail: &[u8],
    output: &mut Output<'_>,
    head: &mut Vec<u8>,
) -> Result<bool> {
    // The end of the head serves as the buffer in which pages are put together.
    let (start, added) = (head.len(), group.changes[input]);
    head.extend_from_slice(tail);
    for (index, &(row, weight)) in added.iter().enumerate() {
        if weight > 0 {
            push_cell_row(head, row, weight as u64);
        }
        let bytes_max = if index + 1 < added.len() { LOG_PAGE_BYTES_MAX } else { group.context.tuning.page_bytes / 2 };
        if head.len() - start > bytes_max {
            group.write_page(output, PageId { collection: input, number: pages }, None, Some(&head[start..]))?;
            head.truncate(start);
            pages += 1;
        }
    }
    let tail_bytes = head.len() - start;
    push_number(head, pages);
    push_number(head, tail_bytes as u64);
    head[start..].rotate_left(tail_bytes);
    Ok(pages > 0 || tail_bytes > 0)
}
