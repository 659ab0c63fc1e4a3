//! How every source writes: it gathers rows, and commits them to its topics together with its own position.

use crate::connectors::definition::{Definition, ValueKind};
use crate::connectors::lineage;
use crate::connectors::rows::Row;
use crate::connectors::task::Task;
use crate::model::error::{Error, Result};
use crate::model::event::Attributes;
use crate::model::names::Name;
use crate::storage::catalog::connectors::ConnectorCounter;
use crate::storage::catalog::{outbox, streams};
use crate::storage::engine::chunk::BlockWriter;
use crate::storage::txn::Txn;

/// The settings that every source has.
pub const SETTINGS: &[Definition] = &[Definition::optional(
    "key.column",
    ValueKind::Text,
    "The column whose value becomes each event's key. If it is renamed, give its new name.",
)];

/// A source commits once it has gathered this much.
const BATCH_BYTES: usize = 1 << 20;

/// The rows that a source has gathered for its next commit.
#[derive(Default)]
pub struct SourceBatch {
    events: BlockWriter,
    bytes: usize,
    scratch: Vec<u8>,
}

impl SourceBatch {
    /// Fails if the row can't be an event. Leaves the row's JSON in `scratch`, and returns the event's key.
    pub fn check(&mut self, task: &Task, row: &Row) -> Result<Attributes> {
        self.scratch.clear();
        row.write_json(&mut self.scratch);
        if self.scratch.len() > task.server.event_bytes_max {
            return Err(Error::too_large(format!(
                "the row has over {} bytes (event_bytes_max)",
                task.server.event_bytes_max
            )));
        }
        let key = task.config.optional("key.column").map(|column| row.required(column)).transpose()?;
        Attributes::new(key, [])
    }

    pub fn push(&mut self, task: &Task, row: &Row) -> Result<()> {
        let attributes = self.check(task, row)?;
        task.first_column_names.get_or_init(|| lineage::column_names(row));
        self.events.push(attributes.record(&self.scratch));
        self.bytes += self.scratch.len();
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES
    }

    /// Appends the rows to every topic and empties the batch, in one commit with the position that `remember` writes.
    pub fn send(&mut self, task: &Task, mut remember: impl FnMut(&mut Txn) -> Result<()>) -> Result<()> {
        let Self { events, bytes, .. } = std::mem::take(self);
        let (rows, blocks) = (events.count(), events.into_blocks());
        task.first_column_names.get().map_or(Ok(()), |names| task.record_lineage(&task.run.topics, names))?;
        task.run.topics.iter().filter(|_| rows > 0).try_for_each(|topic| wait_for_broker(task, topic))?;
        task.commit(|txn| {
            for topic in task.run.topics.iter().filter(|_| rows > 0) {
                let log = streams::get(txn, &task.namespace().stream(topic.clone()))?.written_log();
                txn.append_blocks(log, blocks.clone());
            }
            task.count(txn, ConnectorCounter::Rows, rows)
                .and(task.count(txn, ConnectorCounter::Bytes, bytes as u64))
                .and_then(|()| remember(txn))
        })
    }
}

/// Waits while a topic on an external broker has too much to publish.
fn wait_for_broker(task: &Task, topic: &Name) -> Result<()> {
    let stream = streams::get(&mut task.database.read(), &task.namespace().stream(topic.clone()))?;
    let Some(log) = stream.outbox else { return Ok(()) };
    while let Some(changed) = outbox::wait_for_capacity(task.database.store(), log, task.server.outbox_bytes_max)? {
        task.wait(task.timeout(), &mut [changed])?;
    }
    Ok(())
}
