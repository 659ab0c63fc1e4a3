//! The partitions that a sink reads, and its stored position in each. Replayed dead letters are one more partition.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::delivered::Delivered;
use crate::connectors::stored_settings;
use crate::connectors::task::Task;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::{Entry, Offset};
use crate::storage::catalog::{streams, topics};
use crate::storage::engine::store::LogId;
use crate::storage::log;
use crate::storage::records::connectors::ConnectorRecord;
use crate::storage::records::keys::{self, Path};
use crate::storage::records::streams::{StreamRecord, TopicRecord};
use crate::storage::txn::Txn;

/// Stands for a topic's id in the lane of replayed dead letters.
const REPLAYED: &str = "replayed";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Position {
    /// All before this is delivered, or certain to be.
    pub next: Offset,
    /// The rows from there on that are dead letters already, and so are not tried again.
    pub lettered: BTreeSet<Offset>,
    /// The end of a batch that may have been delivered, and so must be the same batch again.
    pub promised: Option<Offset>,
    /// The time of that batch's last event, unless an earlier release has promised it.
    #[serde(default)]
    pub promised_ms: Option<TimeMs>,
    /// The position that the other side had after the last batch, if it keeps one.
    #[serde(default)]
    pub delivered: Option<Delivered>,
    /// A file that is written, and the name that it is to get.
    pub publishing: Option<(String, String)>,
}

/// One partition of a topic, or the dead letters that are replayed.
pub struct Lane {
    pub(super) topic: Option<Arc<TopicRecord>>,
    pub partition: u32,
    pub(super) log: LogId,
    pub(super) live: Range<Offset>,
}

impl Lane {
    pub fn name(&self) -> &str {
        self.topic.as_ref().map_or(REPLAYED, |topic| topic.id.name.as_str())
    }

    pub(super) fn label(&self) -> String {
        self.topic.as_ref().map_or_else(|| "the replayed dead letters".to_owned(), ToString::to_string)
    }

    /// Tells it from the lanes of all connectors, in at most 77 characters.
    pub fn id(&self, connector: &ConnectorRecord) -> String {
        format!("{}/{}/{}", connector.id, self.name(), self.partition)
    }

    pub(super) fn is_of(&self, task: &Task) -> bool {
        self.partition as usize % task.run.tasks == task.index
    }

    pub(super) fn key(&self, connector: &ConnectorRecord) -> Path<Position> {
        keys::connector_state(connector.id, &["position", self.name(), &self.partition.to_string()])
    }

    /// A partition that has no position yet begins where it was added.
    pub(super) fn position(&self, txn: &mut Txn, connector: &ConnectorRecord) -> Result<Position> {
        let added = self
            .topic
            .iter()
            .flat_map(|topic| &topic.eras)
            .find(|(_, count)| self.partition < *count)
            .map(|(from, _)| *from);
        Ok(txn.load(&self.key(connector))?.unwrap_or_else(|| Position {
            next: added.or(self.topic.as_ref().map(|_| self.live.end)).unwrap_or(0),
            ..Position::default()
        }))
    }

    /// Forgets the file that was to get its name.
    pub fn note_published(&self, task: &Task) -> Result<()> {
        task.commit(|txn| {
            let position = Position { publishing: None, ..self.position(txn, &task.connector)? };
            txn.save(&self.key(&task.connector), &position);
            Ok(())
        })
    }

    pub(super) fn note_missing(&self, task: &Task, next: Offset) {
        let name = self.label();
        task.note_error(format_args!(
            "the other side has no position for {name}, and may lack its rows before offset {next}"
        ));
    }

    pub(super) fn holds(&self, entry: &Entry<'_>) -> bool {
        self.topic.as_ref().is_none_or(|topic| topic.partition_of(entry) == self.partition)
    }
}

/// The lanes of each topic that the connector's run reads, and last those of its replays.
pub(super) fn lanes(txn: &mut Txn, connector: &ConnectorRecord, now_ms: TimeMs) -> Result<Vec<Vec<Lane>>> {
    let mut lanes = Vec::new();
    for id in connector.run.iter().flat_map(|run| &run.topics) {
        let topic = Arc::new(topics::get(txn, &connector.namespace, id.as_str())?);
        let stream = streams::get(txn, &topic.id)?;
        let live = streams::live_offsets(&**txn.snapshot(), &stream, now_ms)?;
        lanes.push(
            (0..topic.partitions())
                .map(|partition| Lane { topic: Some(topic.clone()), partition, log: stream.log, live: live.clone() })
                .collect(),
        );
    }
    let replays = log::state(&**txn.snapshot(), connector.replays)?;
    lanes.push(vec![Lane { topic: None, partition: 0, log: connector.replays, live: replays.start..replays.end }]);
    Ok(lanes)
}

/// How many events lie after the position of each topic's slowest partition.
pub fn lag(txn: &mut Txn, connector: &ConnectorRecord, now_ms: TimeMs) -> Result<u64> {
    let mut lag = 0;
    for lanes in lanes(txn, connector, now_ms)? {
        let behind = lanes
            .iter()
            .map(|lane| Ok(lane.live.end - lane.position(txn, connector)?.next.clamp(lane.live.start, lane.live.end)));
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
    let lane =
        |partition| Lane { topic: Some(topic.clone()), partition, log: stream.log, live: state.start..state.end };
    let positions = (0..topic.partitions()).map(|partition| Ok(lane(partition).position(txn, connector)?.next));
    Ok(positions.collect::<Result<Vec<_>>>()?.into_iter().min())
}
