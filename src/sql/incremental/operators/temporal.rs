//! The operators that hold rows back until a time. All their state is one queue of [`Timers`]: in batches if the input
//! is append-only, and otherwise one by one, so that a row that is deleted leaves nothing behind.

use super::state::codec::{multiply_weights, time_key};
use super::state::context::{Context, Output};
use super::state::entries::Entries;
use super::state::timers::{Layout, Timers};
use crate::model::error::Result;
use crate::model::row::{Changes, Datum};
use crate::model::view_plan::{EmitOnClose, TemporalFilter};
use crate::sql::incremental::step::Effects;

fn layout(context: &Context<'_>) -> Layout {
    if context.input(0).is_append_only { Layout::Batches } else { Layout::Singles }
}

/// A change counts at once if its row is within its bounds, and sets a timer for each bound that is still to come. The
/// timers of a delete are the opposites of those of its insert.
pub fn filter(context: &Context<'_>, plan: &TemporalFilter, input: &Changes) -> Result<Effects> {
    let (now, mut output) = (context.step.now_us, Output::new(context));
    let (mut taken, mut later) = (Entries::default(), Entries::default());
    let queue = Timers::take(context, 0, Some(now.saturating_add(1)), usize::MAX, &mut taken, &mut output)?;
    for timer in taken.iter() {
        if queue.is_due(timer) { output.emit(&[timer.row()], timer.count)? } else { later.push(timer) }
    }
    for (row, weight) in input.iter() {
        let bound = |column: Option<usize>| column.map(|column| Datum::at(row, column).as_int());
        let (from, until) = match (bound(plan.from), bound(plan.until)) {
            (Some(None), _) | (_, Some(None)) => continue,
            (from, until) => (from.flatten().unwrap_or(now).max(now), until.flatten()),
        };
        match until {
            Some(until) if until <= from => continue,
            Some(until) => later.push_row(&time_key(until), row, multiply_weights(weight, -1)?),
            None => {}
        }
        if from == now { output.emit(&[row], weight)? } else { later.push_row(&time_key(from), row, weight) }
    }
    output.effects.due_us = queue.put(later, layout(context), &mut output)?.first_time;
    output.finish()
}

/// Each row is a timer at its time. Windows are given in order, and a step ends between two of them unless one alone is
/// too large for it.
pub fn emit_on_close(context: &Context<'_>, plan: &EmitOnClose, input: &Changes) -> Result<Effects> {
    let (horizon, mut output) = (context.horizon(Some(&plan.expiry)), Output::new(context));
    let (mut timers, mut later, mut kept) = (Entries::default(), Entries::default(), Vec::new());
    let bytes_max = context.tuning.deferred_bytes + 4 * input.size_bytes();
    let queue = Timers::take(context, 0, horizon, bytes_max, &mut timers, &mut output)?;
    for (row, weight) in input.iter() {
        let Some(time) = Datum::at(row, plan.expiry.time).as_int() else { continue };
        kept.clear();
        plan.kept.iter().for_each(|column| Datum::at(row, *column).push(&mut kept));
        timers.push_row(&time_key(time), &kept, weight);
    }
    // A row that the step deletes as its window closes must not be given.
    timers.consolidate()?;
    for timer in timers.iter() {
        if queue.is_due(timer) { output.emit(&[timer.row()], timer.count)? } else { later.push(timer) }
    }
    output.effects.is_partial = queue.is_partial;
    output.effects.has_work_left = queue.put(later, layout(context), &mut output)?.is_due;
    output.finish()
}
