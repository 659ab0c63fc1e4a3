//! The partitions that a sink reads, and its stored position in each. Replayed dead letters are one more partition.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::remote_position::RemotePosition;
use crate::connectors::stored_settings;
use crate::connectors::task::Task;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::{Entry, Offset};
use crate::storage::catalog::{streams, topics};
use crate::storage::engine::chunk::Selection;
use crate::storage::engine::store::{LogId, Snapshot};
use crate::storage::log::{self, LogReader};
use crate::storage::records::connectors::ConnectorRecord;
use crate::storage::records::keys::{self, Path};
use crate::storage::records::streams::{StreamRecord, TopicRecord};
use crate::storage::txn::Txn;

/// Takes the place of a topic's id for the partition of replayed dead letters.
const REPLAYED: &str = "replayed";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct SinkPosition {
    /// The offset before which every row is delivered, or certain to be.
    pub next: Offset,
    /// The rows from `next` on that are dead letters already, and so are not tried again.
    #[serde(rename = "lettered")]
    pub dead_lettered: BTreeSet<Offset>,
    /// The end of a batch that may have been delivered, and so must be the same batch again.
    #[serde(rename = "promised")]
    pub prepared_end: Option<Offset>,
    /// The time of that batch's last event; `None` if an earlier release has prepared the batch.
    #[serde(default, rename = "promised_ms")]
    pub prepared_ms: Option<TimeMs>,
    /// The position that the other side had after the last batch, if it keeps one.
    #[serde(default, rename = "delivered")]
    pub remote: Option<RemotePosition>,
    /// The temporary and the final path of a file that is committed and may not have been renamed yet.
    pub publishing: Option<(String, String)>,
}

/// One partition of a topic, or the dead letters that are replayed.
pub struct Partition {
    pub(super) topic: Option<Arc<TopicRecord>>,
    pub number: u32,
    pub(super) log: LogId,
    pub(super) live: Range<Offset>,
}

impl Partition {
    pub fn name(&self) -> &str {
        self.topic.as_ref().map_or(REPLAYED, |topic| topic.id.name.as_str())
    }

    pub(super) fn label(&self) -> String {
        self.topic.as_ref().map_or_else(|| "the replayed dead letters".to_owned(), ToString::to_string)
    }

    /// An id that is unique among the partitions of all connectors, and has at most 77 characters.
    pub fn id(&self, connector: &ConnectorRecord) -> String {
        format!("{}/{}/{}", connector.id, self.name(), self.number)
    }

    pub(super) fn is_assigned_to(&self, task: &Task) -> bool {
        self.number as usize % task.run.tasks == task.index
    }

    pub(super) fn key(&self, connector: &ConnectorRecord) -> Path<SinkPosition> {
        keys::connector_state(connector.id, &["position", self.name(), &self.number.to_string()])
    }

    /// The stored position. A partition that has none yet begins at the offset where it was added to its topic.
    pub(super) fn position(&self, txn: &mut Txn, connector: &ConnectorRecord) -> Result<SinkPosition> {
        let added = self
            .topic
            .iter()
            .flat_map(|topic| &topic.partition_counts)
            .find(|(_, count)| self.number < *count)
            .map(|(from, _)| *from);
        Ok(txn.load(&self.key(connector))?.unwrap_or_else(|| SinkPosition {
            next: added.or(self.topic.as_ref().map(|_| self.live.end)).unwrap_or(0),
            ..SinkPosition::default()
        }))
    }

    /// Records that the committed file has been renamed.
    pub fn clear_publishing(&self, task: &Task) -> Result<()> {
        task.commit(|txn| {
            let position = SinkPosition { publishing: None, ..self.position(txn, &task.connector)? };
            txn.save(&self.key(&task.connector), &position);
            Ok(())
        })
    }

    pub(super) fn report_missing_position(&self, task: &Task, next: Offset) {
        let name = self.label();
        task.report_error(format_args!(
            "the other side has no position for {name}, and may lack its rows before offset {next}"
        ));
    }

    /// A reader for [`Self::entry`], which loads no other partition's pieces.
    pub(super) fn reader(&self) -> LogReader {
        let mut reader = LogReader::new(self.log);
        reader.select(Selection::Partition(self.number));
        reader
    }

    /// The entry at an offset of the log, if it belongs to this partition.
    pub(super) fn entry<'a>(
        &self,
        reader: &'a mut LogReader,
        snapshot: &dyn Snapshot,
        offset: Offset,
    ) -> Result<Option<Entry<'a>>> {
        let chunk = reader.chunk(snapshot, offset)?;
        if chunk.next_loaded(offset) > offset {
            return Ok(None);
        }
        let computed_by = self.topic.as_ref().filter(|_| !chunk.is_split());
        let entry = chunk.entry(offset)?;
        Ok(computed_by.is_none_or(|topic| topic.partition_of(&entry) == self.number).then_some(entry))
    }
}

/// The partitions of each topic that the connector's run reads, and last the one of its replayed dead letters.
pub(super) fn partitions_by_topic(
    txn: &mut Txn,
    connector: &ConnectorRecord,
    now_ms: TimeMs,
) -> Result<Vec<Vec<Partition>>> {
    let mut by_topic = Vec::new();
    for id in connector.run.iter().flat_map(|run| &run.topics) {
        let topic = Arc::new(topics::get(txn, &connector.namespace, id.as_str())?);
        let stream = streams::get(txn, &topic.id)?;
        let live = streams::live_offsets(&**txn.snapshot(), &stream, now_ms)?;
        by_topic.push(
            (0..topic.partitions())
                .map(|number| Partition { topic: Some(topic.clone()), number, log: stream.log, live: live.clone() })
                .collect(),
        );
    }
    let replays = log::state(&**txn.snapshot(), connector.replays)?;
    by_topic.push(vec![Partition { topic: None, number: 0, log: connector.replays, live: replays.start..replays.end }]);
    Ok(by_topic)
}

/// How many events lie after the position of each topic's slowest partition.
pub fn lag(txn: &mut Txn, connector: &ConnectorRecord, now_ms: TimeMs) -> Result<u64> {
    let mut lag = 0;
    for partitions in partitions_by_topic(txn, connector, now_ms)? {
        let behind = partitions.iter().map(|partition| {
            let Range { start, end } = partition.live;
            Ok(end - partition.position(txn, connector)?.next.clamp(start, end))
        });
        lag += behind.collect::<Result<Vec<_>>>()?.into_iter().max().unwrap_or(0);
    }
    Ok(lag)
}

/// The first offset of a topic that a sink has yet to pass. `None` if the sink does not read that topic.
pub fn first_needed(txn: &mut Txn, connector: &ConnectorRecord, stream: &StreamRecord) -> Result<Option<Offset>> {
    let names_it =
        |name: &String| topics::find(txn, &connector.namespace, name).is_ok_and(|topic| topic.id == stream.id);
    let reads_it = match &connector.run {
        Some(run) => run.topics.contains(&stream.id.name),
        None => stored_settings::topics(&connector.settings).unwrap_or_default().iter().any(names_it),
    };
    if !reads_it {
        return Ok(None);
    }
    let topic = Arc::new(topics::get(txn, &connector.namespace, stream.id.name.as_str())?);
    let state = log::state(&**txn.snapshot(), stream.log)?;
    let partition =
        |number| Partition { topic: Some(topic.clone()), number, log: stream.log, live: state.start..state.end };
    let positions = (0..topic.partitions()).map(|number| Ok(partition(number).position(txn, connector)?.next));
    Ok(positions.collect::<Result<Vec<_>>>()?.into_iter().min())
}
