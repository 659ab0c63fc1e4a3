//! Streams and their views. A stream's events are one log; a stream that is deleted and made
//! again gets a new log, so old positions can't point into it.

use std::ops::Range;

use super::{apps, namespaces, view_readers};
use crate::model::clock::{TimeMs, Ttl};
use crate::model::consumer::Seek;
use crate::model::error::{Error, Result, listed};
use crate::model::event::{Offset, PARTITIONS_MAX};
use crate::model::metadata::entity::Entity;
use crate::model::names::{Name, Namespace, ProgramId, StreamId};
use crate::model::registry::FEED_STREAM;
use crate::model::table_schema::StreamSchema;
use crate::model::view::StreamView;
use crate::storage::engine::store::{LogId, LogOp, Snapshot};
use crate::storage::records::keys;
use crate::storage::records::namespaces::NamespaceRecord;
use crate::storage::records::streams::{StreamRecord, TopicRecord};
use crate::storage::txn::{Txn, decode};
use crate::storage::{log, metadata};

const FEED_TTL_SECONDS: u64 = 7 * 86_400;
const VIEWS_MAX: usize = 100;

/// The offsets that may be read now. Every read must use these, since trimming lags behind expiry.
pub fn live_offsets(snapshot: &dyn Snapshot, stream: &StreamRecord, now_ms: TimeMs) -> Result<Range<Offset>> {
    let state = log::state(snapshot, stream.log)?;
    let mut start = match stream.ttl.oldest_live_ms(now_ms) {
        Some(oldest_ms) => log::first_since(snapshot, stream.log, &state, oldest_ms)?,
        None => state.start,
    };
    if let Some(bytes_max) = stream.bytes_max.filter(|bytes_max| state.size_bytes() > *bytes_max) {
        let within =
            log::first_where(snapshot, stream.log, &state, |stamp| stamp.bytes_before + bytes_max > state.end_bytes)?;
        start = start.max(snapshot.head(stream.log, within.max(state.start + 1) - 1)?.header.first);
    }
    Ok(start..state.end)
}

pub fn offset_at(snapshot: &dyn Snapshot, stream: &StreamRecord, seek: Seek, now_ms: TimeMs) -> Result<Offset> {
    let Range { start, end } = live_offsets(snapshot, stream, now_ms)?;
    match seek {
        Seek::Start => Ok(start),
        Seek::End => Ok(end),
        Seek::Time(time_ms) => {
            Ok(log::first_since(snapshot, stream.log, &log::state(snapshot, stream.log)?, time_ms)?.max(start))
        }
        Seek::Offset(offset) if (start..=end).contains(&offset) => Ok(offset),
        Seek::Offset(offset) => Err(Error::invalid(format!(
            "the offset in {} must be from {start} to {end}, not {offset}",
            label(snapshot, &stream.id)
        ))),
    }
}

pub fn is_feed(id: &StreamId) -> bool {
    id.name.as_str() == FEED_STREAM
}

/// Refuses the registry's feed, which users may neither write to nor delete.
pub fn check_ordinary(id: &StreamId) -> Result<()> {
    if is_feed(id) {
        Err(Error::conflict(format!("{id} is the registry's feed, which only the registry changes")))
    } else {
        Ok(())
    }
}

/// Names the stream in a message. The stream of a topic has an id for a name, so the topic's name is shown in its
/// place.
pub fn label(snapshot: &dyn Snapshot, id: &StreamId) -> String {
    let key = keys::topic(id);
    let topic =
        snapshot.get(key.bytes()).ok().flatten().and_then(|value| decode::<TopicRecord>(key.bytes(), &value).ok());
    topic.map_or_else(|| id.to_string(), |topic| topic.to_string())
}

pub fn missing(id: &StreamId) -> Error {
    Error::not_found(format!("{id} does not exist"))
}

pub fn get(txn: &mut Txn, id: &StreamId) -> Result<StreamRecord> {
    txn.load(&keys::stream(id))?.ok_or_else(|| missing(id))
}

/// Leaves an existing stream as it is.
pub fn create(txn: &mut Txn, id: &StreamId, now_ms: TimeMs) -> Result<()> {
    namespaces::check_exists(txn, &id.namespace)?;
    if is_feed(id) {
        open_feed(txn, &id.namespace, now_ms)?;
    } else if txn.load(&keys::stream(id))?.is_none() {
        let record = StreamRecord {
            id: id.clone(),
            log: txn.create_log()?,
            ttl: Ttl::INFINITE,
            bytes_max: None,
            outbox: None,
            schema: None,
        };
        txn.save_entity("streams and topics", &keys::stream(id), &record)?;
    }
    describe(txn, id, now_ms)
}

/// Gives a stream columns, and a TTL if there is one. The stream is created if it does not exist.
pub fn declare(txn: &mut Txn, id: &StreamId, schema: StreamSchema, ttl: Option<Ttl>, now_ms: TimeMs) -> Result<()> {
    match txn.load(&keys::stream(id))? {
        // A log that this transaction has created is not in its snapshot.
        Some(old) if ttl.is_some() && txn.snapshot().log(old.log)?.is_some() => trim_expired(txn, &old, now_ms)?,
        Some(_) => {}
        None => create(txn, id, now_ms)?,
    }
    let old = get(txn, id)?;
    txn.save(&keys::stream(id), &StreamRecord { schema: Some(schema.into()), ttl: ttl.unwrap_or(old.ttl), ..old });
    describe(txn, id, now_ms)
}

/// Brings the system metadata of a stream or a topic up to date.
pub(super) fn describe(txn: &mut Txn, id: &StreamId, now_ms: TimeMs) -> Result<()> {
    let stream = get(txn, id)?;
    metadata::system::stream(txn, &stream, now_ms)
}

pub fn trim_expired(txn: &mut Txn, stream: &StreamRecord, now_ms: TimeMs) -> Result<()> {
    let before = live_offsets(&**txn.snapshot(), stream, now_ms)?.start;
    if before > log::state(&**txn.snapshot(), stream.log)?.start {
        txn.change_log(stream.log, LogOp::Trim { before });
    }
    Ok(())
}

/// A change to a stream's retention. A field that is `None` stays as it is.
#[derive(Clone, Copy)]
pub struct RetentionChange {
    pub ttl: Option<Ttl>,
    pub bytes_max: Option<Option<u64>>,
}

pub fn retain(txn: &mut Txn, id: &StreamId, retention: RetentionChange, now_ms: TimeMs) -> Result<()> {
    let stream = get(txn, id)?;
    // A longer retention must not bring back events that have expired.
    trim_expired(txn, &stream, now_ms)?;
    let (ttl, bytes_max) = (retention.ttl.unwrap_or(stream.ttl), retention.bytes_max.unwrap_or(stream.bytes_max));
    txn.save(&keys::stream(id), &StreamRecord { ttl, bytes_max, ..stream });
    describe(txn, id, now_ms)
}

/// Checks a new number of partitions. `name` is what the request calls that number.
pub(super) fn check_partitions(name: &str, count: u32, current: u32) -> Result<()> {
    if !(1..=PARTITIONS_MAX).contains(&count) {
        return Err(Error::invalid(format!("{name} must be from 1 to {PARTITIONS_MAX}, not {count}")));
    }
    if count < current {
        return Err(Error::invalid(format!("{name} can't be lowered from {current} to {count}")));
    }
    Ok(())
}

/// Fails unless the log of a stream has this partition.
pub fn check_has_partition(snapshot: &dyn Snapshot, log: LogId, partition: u64) -> Result<u32> {
    match snapshot.partitions(log)?.count() {
        count if partition < count.into() => Ok(partition as u32),
        count => Err(Error::invalid(format!("the stream's partitions are 0 to {}, not {partition}", count - 1))),
    }
}

pub fn raise_partitions(txn: &mut Txn, id: &StreamId, count: u32) -> Result<()> {
    let stream = get(txn, id)?;
    let current = txn.snapshot().partitions(stream.log)?.count();
    if count == current {
        return Ok(());
    }
    if txn.load(&keys::topic(id))?.is_some() {
        return Err(Error::conflict(format!("{id} is a topic; set its numberOfPartitions under /v0/topics")));
    }
    check_partitions("partitions", count, current)?;
    // A commit does not check what was read of a log. This write makes two changes conflict, so that the later one
    // can't lower the number.
    txn.save(&keys::stream(id), &stream);
    txn.change_log(stream.log, LogOp::Partition { count });
    Ok(())
}

pub fn truncate(txn: &mut Txn, id: &StreamId) -> Result<()> {
    let log = get(txn, id)?.log;
    txn.change_log(log, LogOp::Trim { before: Offset::MAX });
    Ok(())
}

pub fn delete(txn: &mut Txn, id: &StreamId) -> Result<()> {
    if txn.load(&keys::topic(id))?.is_some() {
        return Err(Error::conflict(format!("{id} is a topic; delete it under /v0/topics")));
    }
    let log = get(txn, id)?.log;
    let readers = running_readers(txn, id)?;
    if !readers.is_empty() {
        return Err(Error::conflict(format!("{id} is being read; first stop {}", listed(readers))));
    }
    view_readers::check_none(&view_readers::readers_of_stream(txn, id)?, id, "deleted")?;
    metadata::forget(txn, &Entity::new(&id.namespace, "stream", &id.name))?;
    txn.delete(keys::stream(id).bytes());
    txn.delete(keys::consumer_count(log).bytes());
    txn.change_log(log, LogOp::Drop);
    txn.delete_range(keys::views(id).range())?;
    txn.delete_range(keys::consumers(log).range())
}

fn running_readers(txn: &mut Txn, id: &StreamId) -> Result<Vec<ProgramId>> {
    let mut readers = Vec::new();
    for run in txn.load_all(&keys::runs(&id.namespace))? {
        if apps::get(txn, &run.program.app)?.spec.input_streams(run.program.kind, &run.program.name).contains(&id.name)
        {
            readers.push(run.program);
        }
    }
    Ok(readers)
}

pub fn views(txn: &mut Txn, id: &StreamId) -> Result<Vec<StreamView>> {
    get(txn, id).and_then(|_| txn.load_all(&keys::views(id)))
}

pub fn view(txn: &mut Txn, id: &StreamId, name: &Name) -> Result<StreamView> {
    get(txn, id)?;
    let view = txn.load(&keys::view(id, name))?;
    view.ok_or_else(|| Error::not_found(format!("{} has no view {name}", label(&**txn.snapshot(), id))))
}

/// Creates or replaces a view.
pub fn put_view(txn: &mut Txn, id: &StreamId, view: &StreamView, now_ms: TimeMs) -> Result<()> {
    if views(txn, id)?.iter().filter(|other| other.name != view.name).count() >= VIEWS_MAX {
        return Err(Error::conflict(format!("{} has {VIEWS_MAX} views, the limit", label(&**txn.snapshot(), id))));
    }
    txn.save(&keys::view(id, &view.name), view);
    metadata::system::view(txn, id, view, now_ms)
}

pub fn delete_view(txn: &mut Txn, id: &StreamId, name: &Name) -> Result<()> {
    view(txn, id, name)?;
    txn.delete(keys::view(id, name).bytes());
    metadata::of_stream(txn, id).and_then(|stream| metadata::forget(txn, &stream.child("view", name)))
}

pub fn feed_id(namespace: &Namespace) -> StreamId {
    namespace.stream(Name::literal(FEED_STREAM))
}

/// Makes the feed's stream, and its namespace, when they are first needed.
pub(super) fn open_feed(txn: &mut Txn, namespace: &Namespace, now_ms: TimeMs) -> Result<()> {
    let id = feed_id(namespace);
    if txn.load(&keys::stream(&id))?.is_some() {
        return Ok(());
    }
    namespaces::create(txn, &NamespaceRecord::new(namespace.clone(), String::new()))?;
    let stream = StreamRecord {
        id,
        log: txn.create_log()?,
        ttl: Ttl::from_seconds(FEED_TTL_SECONDS),
        bytes_max: None,
        outbox: None,
        schema: None,
    };
    txn.save(&keys::stream(&stream.id), &stream);
    metadata::system::stream(txn, &stream, now_ms)
}
