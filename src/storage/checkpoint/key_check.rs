//! Checks that a flowlet's instances have consumed each record that all of them have passed exactly once, and deletes
//! the bitmaps of those records (`bitmaps.rs`). The check fails only if a key function has not always given the same
//! key for a record.

use std::ops::ControlFlow;

use super::bitmaps::{Bitmaps, Tally};
use super::positions::Positions;
use crate::model::error::Result;
use crate::model::offset_bitmap::block_start;
use crate::storage::engine::store::LogId;
use crate::storage::records::checkpoints::{BitmapSpan, FlowletId};
use crate::storage::txn::Txn;

/// One check deletes about this many bitmaps of an input at most.
const DELETED_BITMAPS_MAX: usize = 16_384;

/// The records of an input on which the instances have disagreed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyFault {
    pub input: LogId,
    pub missed: Tally,
    pub repeated: Tally,
}

#[derive(Debug, Default)]
pub struct KeyCheck {
    pub faults: Vec<KeyFault>,
    /// Whether more can be checked at once.
    pub has_more: bool,
    /// Whether any input had bitmaps. If none had, there is nothing to check until the flowlet's next assignment.
    pub had_bitmaps: bool,
}

/// Checks what is new since the last check. The fault of a flowlet with windows is found once. Any other is found
/// again, until the missed records have been assigned anew, and [`forget_repeats`] has been called.
pub fn run(txn: &mut Txn, flowlet: FlowletId) -> Result<KeyCheck> {
    // Positions only advance, and passed records' bits never change, so the commit need not check them. Whatever
    // changes them in another way writes the span too, and that read is checked.
    let (view, mut check) = (&mut txn.untracked(), KeyCheck::default());
    let positions = Positions::load(view, flowlet)?;
    for input in positions.inputs() {
        let bitmaps = Bitmaps { flowlet, input };
        let Some(span) = bitmaps.span(txn)? else { continue };
        check.had_bitmaps = true;
        let mut passed = positions.passed(view, input)?;
        let mut is_finished = span.complete_from.is_none() && passed >= span.earlier_end;
        let (offsets, mut repeated, mut done) = (span.checked..passed, Tally::default(), Vec::new());
        bitmaps.for_each_block(view, &offsets, |block| {
            if done.len() >= DELETED_BITMAPS_MAX {
                (passed, is_finished, check.has_more) = (block.consumed.block().start, false, true);
                return ControlFlow::Break(());
            }
            repeated.add(&block.repeated.within(&offsets));
            if block.consumed.block().end <= offsets.end {
                done.extend(block.keys);
            }
            ControlFlow::Continue(())
        })?;
        let complete_from = positions.complete_from(&span, input).unwrap_or(passed);
        let missed = bitmaps.missing(view, complete_from..passed)?;
        // A block that is not finished is checked again, which saves a commit for each batch of a quiet flow.
        let mut checked = block_start(passed);
        if missed.count + repeated.count > 0 {
            check.faults.push(KeyFault { input, missed, repeated });
            if positions.key_group_progress().next().is_none() {
                continue;
            }
            checked = passed;
        }
        if is_finished {
            bitmaps.delete(txn)?;
        } else if checked > span.checked {
            done.iter().for_each(|key| txn.delete(key));
            bitmaps.set_span(txn, &BitmapSpan { checked, ..span });
        }
    }
    Ok(check)
}

/// Makes it look as if no record had been consumed twice. The instances must have stopped.
pub fn forget_repeats(txn: &mut Txn, flowlet: FlowletId) -> Result<()> {
    Positions::load(txn, flowlet)?.inputs().into_iter().try_for_each(|input| {
        let bitmaps = Bitmaps { flowlet, input };
        bitmaps.merge_into(txn, bitmaps, |block| block.repeated.first().is_some())
    })
}
