//! Work that a higher layer does at the end of a transaction, as part of it. A dataset's changelog is written this way.

use std::any::Any;

use super::{CommitHook, Txn};
use crate::model::clock::TimeMs;
use crate::storage::engine::chunk::Block;
use crate::storage::engine::store::{LogId, LogOp, Producer, numbering_write};

impl Txn {
    /// For a transaction whose writes are staged elsewhere, and so are not committed as they are.
    pub fn without_commit_hooks(mut self) -> Self {
        self.commit_hooks = None;
        self
    }

    /// Whether the transaction comes from [`Self::without_commit_hooks`].
    pub fn is_staged(&self) -> bool {
        self.commit_hooks.is_none()
    }

    /// The hook with this id, which `new` makes at the first call. `None` in a transaction without hooks.
    pub fn commit_hook<H: CommitHook>(&mut self, id: u64, new: impl FnOnce() -> H) -> Option<&mut H> {
        let hooks = self.commit_hooks.as_mut()?;
        let index = hooks.iter().position(|(own, _)| *own == id).unwrap_or_else(|| {
            hooks.push((id, Box::new(new())));
            hooks.len() - 1
        });
        Some((&mut *hooks[index].1 as &mut dyn Any).downcast_mut().expect("an id belongs to one type of hook"))
    }

    pub fn has_commit_hooks(&self) -> bool {
        self.commit_hooks.as_ref().is_some_and(|hooks| !hooks.is_empty())
    }

    /// Gives the chunks of [`Self::append_numbered`] this origin in place of the commit's time.
    pub fn set_changes_origin(&mut self, origin_ms: TimeMs) {
        self.changes_origin_ms = Some(origin_ms);
    }

    /// Appends records whose chunks get the commit's number as their producer. A savepoint does not cover it.
    pub fn append_numbered(&mut self, log: LogId, blocks: Vec<Block>) {
        // This is not `add`, which may read the counter, and would then conflict with every other numbered commit.
        let (key, write) = numbering_write();
        self.write(&key, write);
        let producer = Producer { id: Producer::COMMIT_NUMBER, origin_ms: self.changes_origin_ms };
        self.change_log(log, LogOp::Append { producer, blocks });
    }

    /// A hook that fails dooms the transaction, unless its reads have done so already.
    pub(super) fn run_commit_hooks(&mut self) {
        for (_, hook) in self.commit_hooks.take().unwrap_or_default() {
            if !self.is_doomed()
                && let Err(error) = hook.run(self)
            {
                self.doom.get_or_insert(error.into());
            }
        }
    }
}
