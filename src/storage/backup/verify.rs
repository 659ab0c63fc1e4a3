//! Reads every record and event of a store or a backup as the server would, and counts them by their kind.

use std::collections::BTreeMap;

use serde::de::{DeserializeOwned, IgnoredAny};

use super::copy::Digest;
use crate::model::consumer::ConsumerGroupState;
use crate::model::error::{Error, Result, quoted};
use crate::model::event::Offset;
use crate::model::input_ranges::InputRange;
use crate::model::lineage::Run;
use crate::model::lineage::operations::Operations;
use crate::model::metadata::{Annotations, Metadata};
use crate::model::meters::SeriesRecord;
use crate::model::registry::ServiceId;
use crate::model::view::StreamView;
use crate::storage::engine::dump::DumpItem;
use crate::storage::engine::store::LogId;
use crate::storage::records::apps::AppRecord;
use crate::storage::records::brokers::BrokerRecord;
use crate::storage::records::checkpoints::Checkpoint;
use crate::storage::records::connectors::{ConnectionRecord, ConnectorRecord};
use crate::storage::records::datasets::{ChangelogRecord, DatasetRecord, Garbage, StagedWritesId};
use crate::storage::records::idempotency::IdempotencyRecord;
use crate::storage::records::lineage::{LineageEvent, SharedByRuns, UnsentEvent};
use crate::storage::records::materialized_views::{MaterializedViewRecord, ViewDefinition, ViewProgress};
use crate::storage::records::metadata::IndexEntry;
use crate::storage::records::namespaces::NamespaceRecord;
use crate::storage::records::pipelines::{PipelineRecord, StreamAppRecord};
use crate::storage::records::plain_views::PlainView;
use crate::storage::records::programs::{FinishedRun, ProgramRecord, RunRecord, ScheduleRecord, WorkflowProgress};
use crate::storage::records::registry::{ServiceRecord, ValueRecord};
use crate::storage::records::streams::{StreamRecord, TopicRecord};
use crate::storage::records::users::{Credential, UserRecord};
use crate::storage::txn::decode;

type Check = fn(&[u8], &[u8]) -> Result<()>;

fn json<T: DeserializeOwned>(key: &[u8], value: &[u8]) -> Result<()> {
    decode::<T>(key, value).map(drop)
}

fn raw(_: &[u8], _: &[u8]) -> Result<()> {
    Ok(())
}

/// The name and the check for each tag of [`keys`](crate::storage::records::keys), except the tags that no copy has.
const KINDS: &[(u8, &str, Check)] = &[
    (b'#', "the last id", json::<u64>),
    (b'$', "the last commit number", raw),
    (b's', "streams", json::<StreamRecord>),
    (b'v', "views", json::<StreamView>),
    (b'g', "consumer groups", json::<ConsumerGroupState>),
    (b'G', "counts of consumer groups", raw),
    (b'j', "idempotency keys", json::<IdempotencyRecord>),
    (b'O', "expiries of idempotency keys", raw),
    (b'n', "namespaces", json::<NamespaceRecord>),
    (b'd', "datasets", json::<DatasetRecord>),
    (b'=', "views in SQL", json::<PlainView>),
    (b'~', "changelogs", json::<ChangelogRecord>),
    (b'c', "cells", raw),
    (b'l', "staged cells", raw),
    (b'x', "deletions under way", json::<Garbage>),
    (b'Y', "layers of queries", json::<StagedWritesId>),
    (b'y', "layers of jobs", json::<StagedWritesId>),
    (b'a', "applications", json::<AppRecord>),
    (b'p', "programs", json::<ProgramRecord>),
    (b'r', "runs", json::<RunRecord>),
    (b'H', "finished runs", json::<FinishedRun>),
    (b'w', "workflows under way", json::<WorkflowProgress>),
    (b'S', "schedules", json::<ScheduleRecord>),
    (b'L', "logs of programs", json::<LogId>),
    (b'h', "positions of instances", json::<Checkpoint>),
    (b'u', "shared positions", json::<Offset>),
    (b'k', "parked positions", json::<Vec<InputRange>>),
    (b'+', "bitmaps of consumed inputs", raw),
    (b'm', "moves of dead letters", json::<u64>),
    (b'E', "timers and windows", raw),
    (b'&', "materialized views", json::<MaterializedViewRecord>),
    (b'(', "definitions of materialized views", json::<ViewDefinition>),
    (b')', "positions of materialized views", json::<ViewProgress>),
    (b'%', "state of materialized views", raw),
    (b'M', "metric series", json::<SeriesRecord>),
    (b'P', "metric points", raw),
    (b'z', "pool sizes", json::<usize>),
    (b'V', "services", json::<ServiceRecord>),
    (b'A', "announced services", json::<ServiceId>),
    (b'C', "configuration values", json::<ValueRecord>),
    (b'N', "counts in the registry", raw),
    (b't', "topics", json::<TopicRecord>),
    (b'B', "brokers", json::<BrokerRecord>),
    (b'f', "positions on brokers", json::<IgnoredAny>),
    (b'i', "connections", json::<ConnectionRecord>),
    (b'o', "connectors", json::<ConnectorRecord>),
    (b'q', "states of connectors", raw),
    (b'e', "pipelines", json::<PipelineRecord>),
    (b'b', "stream apps", json::<StreamAppRecord>),
    (b'D', "metadata", json::<Metadata>),
    (b'I', "search terms", json::<IndexEntry>),
    (b'R', "runs in the lineage", json::<Run>),
    (b'Q', "accesses", json::<LineageEvent>),
    (b'X', "programs by their data", json::<SharedByRuns<()>>),
    (b'F', "field operations", json::<SharedByRuns<Operations>>),
    (b'Z', "metadata as of runs", json::<Annotations>),
    (b'W', "unsent lineage events", json::<UnsentEvent>),
    (b'U', "users", json::<UserRecord>),
    (b'K', "tokens and keys", json::<Credential>),
    (b'J', "tokens and keys by user", json::<Credential>),
    (b'T', "the audit log", json::<LogId>),
    (b'5', "timer bells of a cluster", raw),
    (b'6', "stray services of a cluster", raw),
];

pub struct Verifier {
    pub digest: Digest,
    /// The number of records of each kind, in the order of [`KINDS`].
    counts: Vec<u64>,
    /// The streams whose records have been read, but not yet their logs.
    awaited: BTreeMap<LogId, String>,
}

impl Default for Verifier {
    fn default() -> Self {
        Self { digest: Digest::default(), counts: vec![0; KINDS.len()], awaited: BTreeMap::new() }
    }
}

impl Verifier {
    pub fn check(&mut self, item: &DumpItem<'_>) -> Result<()> {
        self.digest.add(item);
        match item {
            DumpItem::Value(key, value) => {
                let kind = KINDS.iter().position(|(tag, ..)| key.first() == Some(tag));
                let kind =
                    kind.ok_or_else(|| Error::internal(format!("the record {} is of no known kind", quoted(key))))?;
                self.counts[kind] += 1;
                KINDS[kind].2(key, value)?;
                if key[0] == crate::storage::records::keys::all_streams().tag() {
                    let stream: StreamRecord = decode(key, value)?;
                    self.awaited.insert(stream.log, stream.id.name.to_string());
                }
            }
            DumpItem::Log(log, _) => _ = self.awaited.remove(log),
            DumpItem::Chunk(_, chunk) => chunk.clone().verify()?,
        }
        Ok(())
    }

    /// The number of records of each kind.
    pub fn finish(&self) -> Result<Vec<(&'static str, u64)>> {
        match self.awaited.values().next() {
            Some(stream) => Err(Error::internal(format!("the events of stream {stream} are missing"))),
            None => Ok(KINDS.iter().zip(&self.counts).map(|((_, name, _), count)| (*name, *count)).collect()),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_tag_has_a_kind() {
        let tags: Vec<u8> = include_bytes!("../records/keys/tag.rs")
            .windows(4)
            .filter_map(|text| if let [b'b', b'\'', tag, b'\''] = text { Some(*tag) } else { None })
            .collect();
        assert!(tags.len() > 50);
        for tag in tags.into_iter().filter(|tag| !crate::storage::records::keys::is_of_nodes(&[*tag])) {
            assert_eq!(super::KINDS.iter().filter(|kind| kind.0 == tag).count(), 1, "{}", char::from(tag));
        }
    }
}
