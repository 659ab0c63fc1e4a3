//! What one step has read of one source.

use crate::model::event::Offset;
use crate::model::row::Changes;

#[derive(Default)]
pub struct InputRows {
    pub changes: Changes,
    /// The offset of the record that each row comes from. A row that was scanned has the log's end.
    pub offsets: Vec<Offset>,
    /// The events that give no row, with the cause.
    pub rejected: Vec<(Offset, String)>,
}

impl InputRows {
    pub fn concat(parts: Vec<Self>) -> Self {
        let mut whole = Self::default();
        for mut part in parts {
            whole.changes.append(part.changes);
            whole.offsets.append(&mut part.offsets);
            whole.rejected.append(&mut part.rejected);
        }
        whole
    }

    /// Gives this offset to the rows that have been added since the last call.
    #[inline]
    pub fn mark(&mut self, offset: Offset) {
        self.offsets.resize(self.changes.len(), offset);
    }
}
