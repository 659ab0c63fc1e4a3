//! What a flowlet keeps between batches: its read positions, and its timers and open windows. They are written in the
//! same commit as the batch's output, so nothing is replayed after a crash.
//!
//! # How a rescale keeps the order of each key
//!
//! 1. Under `hash` partitioning a record's key puts it in one of 128 key groups, and each key group belongs to one
//!    instance ([`crate::model::key_groups`]).
//! 2. Each instance has a checkpoint that lists its unread input ranges, each some key groups over a range of offsets.
//!    Every unread record lies in exactly one range.
//! 3. A rescale is one commit, [`positions::Positions::assign`]. It gathers the ranges of all checkpoints, has
//!    [`crate::model::input_ranges::assign`] sort them by offset and split them among the new owners of their key
//!    groups, and writes new checkpoints with a later epoch.
//! 4. Each commit of an instance is fenced by the bytes of its checkpoint ([`positions::OwnedCheckpoint::fence`]). So a
//!    batch of an old instance either committed before the rescale, so that its records are in no range, or can never
//!    commit.
//! 5. An instance reads its ranges in order, so it resumes each key at the first record that the old owner had not
//!    committed.
//!
//! A flowlet with windows has a progress for each set of key groups in place of ranges, which
//! [`positions::Positions::assign_key_groups`] splits in the same way. No data moves in a rescale, because
//! [`keyed_state`] is stored by key and not by instance.
//!
//! Where the user's code computes the keys, a range means something only while that code stays the same. [`bitmaps`]
//! then record what has been consumed, and [`key_check`] checks that the instances have agreed.

pub mod bitmaps;
pub mod key_check;
pub mod keyed_state;
pub mod positions;
