//! Which records of an input a flowlet's instances have consumed, where the user's code decides whose a record is.
//!
//! "The even key groups from offset 70 on" names a set of records only as long as the key function stays the same. So
//! such an instance also sets a bit for each record that it consumes, in the commit that consumes it. It has a bitmap
//! of its own for each block of 4,096 offsets, so instances never conflict over them.
//!
//! - **Nothing is lost.** The flowlet's unread input begins at the first record that no bitmap has
//!   (`Positions::unread`), and a new assignment begins there for all key groups.
//! - **Nothing is repeated.** The readers of a new assignment skip what the bitmaps have, whatever their partitioning.
//! - **Disagreement is found.** Within one assignment, instances divide the records rightly only if they all get the
//!   same key for each. So a block is deleted only once every instance has passed it, and each of its records has been
//!   found in exactly one bitmap (`key_check.rs`).
//!
//! A flowlet with windows keeps the bitmaps only for that check. It can't go back to a record that it has missed, since
//! the record's windows may have closed.

use std::ops::{ControlFlow, Range};

use crate::model::error::{Error, Result, quoted};
use crate::model::event::Offset;
use crate::model::key_groups::KEY_GROUPS;
use crate::model::offset_bitmap::{OffsetBitmap, block_start};
use crate::storage::engine::store::LogId;
use crate::storage::records::checkpoints::{BitmapSpan, Checkpoint, FlowletId};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// The stored bitmaps of one flowlet for one input.
#[derive(Clone, Copy)]
pub struct Bitmaps {
    pub flowlet: FlowletId,
    pub input: LogId,
}

/// All bitmaps of one block, taken together.
pub(super) struct Block {
    pub consumed: OffsetBitmap,
    /// The offsets that several bitmaps have.
    pub repeated: OffsetBitmap,
    pub keys: Vec<Vec<u8>>,
}

/// How many offsets of some kind there are, and the first of them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub count: u64,
    pub first: Option<Offset>,
}

impl Tally {
    pub(super) fn add(&mut self, bitmap: &OffsetBitmap) {
        (self.count, self.first) = (self.count + bitmap.count(), self.first.or_else(|| bitmap.first()));
    }

    fn add_range(&mut self, offsets: Range<Offset>) {
        if !offsets.is_empty() {
            (self.count, self.first) = (self.count + offsets.end - offsets.start, self.first.or(Some(offsets.start)));
        }
    }
}

fn decode(key: &[u8], value: &[u8]) -> Result<OffsetBitmap> {
    keys::block_of_bitmap(key)
        .and_then(|start| OffsetBitmap::decode(start, value))
        .ok_or_else(|| Error::internal(format!("the record {} is damaged", quoted(key))))
}

impl Bitmaps {
    /// `None` if the flowlet has no bitmaps of the input, and writes none.
    pub fn span(self, txn: &mut Txn) -> Result<Option<BitmapSpan>> {
        txn.load(&keys::bitmap_span(self.flowlet, self.input))
    }

    pub(super) fn set_span(self, txn: &mut Txn, span: &BitmapSpan) {
        txn.save(&keys::bitmap_span(self.flowlet, self.input), span);
    }

    /// Visits, in order, the blocks that have a bitmap and some of `offsets`.
    pub(super) fn for_each_block(
        self,
        txn: &mut Txn,
        offsets: &Range<Offset>,
        mut visit: impl FnMut(Block) -> ControlFlow<()>,
    ) -> Result<()> {
        if offsets.is_empty() {
            return Ok(());
        }
        let bound = |offset| keys::bitmap(self.flowlet, self.input, offset, 0).bytes().to_vec();
        let mut open: Option<Block> = None;
        txn.scan(bound(block_start(offsets.start))..bound(offsets.end), &mut |key, value| {
            let bitmap = decode(key, value)?;
            if open.take_if(|block| block.consumed.block() != bitmap.block()).is_some_and(|done| visit(done).is_break())
            {
                return Ok(ControlFlow::Break(()));
            }
            let empty = || OffsetBitmap::around(bitmap.block().start);
            let block = open.get_or_insert_with(|| Block { consumed: empty(), repeated: empty(), keys: Vec::new() });
            block.repeated.unite(&block.consumed.unite(&bitmap));
            block.keys.push(key.to_vec());
            Ok(ControlFlow::Continue(()))
        })?;
        let _ = open.map(visit);
        Ok(())
    }

    /// What has been consumed of the block that `offset` lies in.
    pub fn consumed_around(self, txn: &mut Txn, offset: Offset) -> Result<OffsetBitmap> {
        let mut consumed = OffsetBitmap::around(offset);
        self.for_each_block(txn, &consumed.block(), |block| {
            consumed = block.consumed;
            ControlFlow::Break(())
        })?;
        Ok(consumed)
    }

    /// Those of `offsets` that no bitmap has.
    pub fn missing(self, txn: &mut Txn, offsets: Range<Offset>) -> Result<Tally> {
        let (mut missing, mut next) = (Tally::default(), offsets.start);
        self.for_each_block(txn, &offsets, |Block { consumed, .. }| {
            missing.add_range(next..consumed.block().start);
            missing.add(&consumed.complement().within(&offsets));
            next = consumed.block().end;
            ControlFlow::Continue(())
        })?;
        missing.add_range(next..offsets.end);
        Ok(missing)
    }

    /// Gives `to` one bitmap for each block that `is_wanted`, in place of any that it has in these records.
    pub(super) fn merge_into(self, txn: &mut Txn, to: Self, is_wanted: impl Fn(&Block) -> bool) -> Result<()> {
        let Some(span) = self.span(txn)? else { return Ok(()) };
        let mut blocks = Vec::new();
        self.for_each_block(txn, &(span.checked..Offset::MAX), |block| {
            blocks.extend(is_wanted(&block).then_some(block));
            ControlFlow::Continue(())
        })?;
        for Block { consumed, keys: stored, .. } in blocks {
            stored.iter().filter(|_| to.flowlet == self.flowlet).for_each(|key| txn.delete(key));
            txn.put(keys::bitmap(to.flowlet, to.input, consumed.block().start, 0).bytes(), consumed.encode().into());
        }
        Ok(())
    }

    pub(super) fn delete(self, txn: &mut Txn) -> Result<()> {
        txn.delete_range(keys::bitmap_span(self.flowlet, self.input).range())
    }
}

/// The records of one input that a batch has consumed.
#[derive(Default)]
pub struct ConsumedOffsets {
    bitmaps: Vec<OffsetBitmap>,
    unchecked_before: Option<Offset>,
}

impl ConsumedOffsets {
    /// Offsets must be added in order.
    #[inline]
    pub fn insert(&mut self, offset: Offset) {
        match self.bitmaps.last_mut() {
            Some(last) if offset < last.block().end => last.insert(offset),
            _ => self.bitmaps.push_mut(OffsetBitmap::around(offset)).insert(offset),
        }
    }

    /// Notes that the instance has passed records before `offset` without learning whose they are.
    pub fn leave_unchecked_before(&mut self, offset: Offset) {
        self.unchecked_before = Some(offset);
    }

    /// Adds the offsets to the instance's bitmaps. `checkpoint` must be saved in the same transaction.
    pub fn save(self, txn: &mut Txn, of: Bitmaps, instance: usize, checkpoint: &mut Checkpoint) -> Result<()> {
        if let Some(offset) = self.unchecked_before {
            let before = checkpoint.unchecked_before.entry(of.input).or_default();
            *before = offset.max(*before);
        }
        for bitmap in self.bitmaps {
            let mut add = |writer: usize, mut bitmap: OffsetBitmap| -> Result<OffsetBitmap> {
                let key = keys::bitmap(of.flowlet, of.input, bitmap.block().start, writer);
                let stored = decode(key.bytes(), &txn.get(key.bytes())?.unwrap_or_default())?;
                let repeated = bitmap.unite(&stored);
                txn.put(key.bytes(), bitmap.encode().into());
                Ok(repeated)
            };
            // An instance with windows skips nothing, and so may take a record that its predecessor took. That must
            // show as a bit in two bitmaps.
            let repeated = add(instance, bitmap)?;
            if repeated.first().is_some() {
                add(instance + KEY_GROUPS, repeated)?;
            }
        }
        Ok(())
    }
}
