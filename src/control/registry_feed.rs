//! Reads a namespace's event feed. An event's id is made of its time and its offset, so it needs no index.

use std::time::Duration;

use uuid::Uuid;

use crate::actors::root::Root;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::{Event, Offset};
use crate::model::names::Namespace;
use crate::model::registry::{split_timed_uuid, timed_uuid};
use crate::storage::catalog::streams;
use crate::storage::engine::store::LogId;
use crate::storage::log::{self, LogReader};
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// How far back the feed is read without a marker.
const RECENT_MS: u64 = 3_600_000;
/// The most events that are looked at for one page that is read backwards.
const SEEN_EVENTS_MAX: u64 = 20_000;
const WINDOW_EVENTS: u64 = 128;

pub fn id_of(event: &Event) -> Uuid {
    timed_uuid(event.time_ms, event.offset)
}

/// Up to `count` events from the marker on. If there are fewer, and none after the marker is wanted, this waits up to
/// `wait` for one.
pub async fn read(
    root: &Root,
    namespace: &Namespace,
    marker: Option<Uuid>,
    count: usize,
    wait: Duration,
    is_wanted: impl Fn(&Event) -> bool,
) -> Result<Vec<Event>> {
    let mut stopping = root.stopping.subscribe();
    let (Root { database, clock, .. }, deadline) = (root, tokio::time::Instant::now() + wait);
    let start = match marker.map(split_timed_uuid) {
        None => (clock.now_ms().saturating_sub(RECENT_MS), Offset::MAX),
        Some(Some(start)) => start,
        Some(None) => return Err(Error::invalid("it is not the id of an event")),
    };
    loop {
        // Both are watched before the snapshot is taken, so that no later change goes unnoticed.
        let mut streams_changed = database.watch(&keys::all_streams());
        let log = feed_log(&mut database.read(), namespace)?;
        let mut appended = log.map_or_else(|| streams_changed.clone(), |log| database.store().watch(log));
        let events = read_now(&mut database.read(), namespace, start, count, clock.now_ms())?;
        if events.len() == count || events.iter().any(|event| Some(id_of(event)) != marker && is_wanted(event)) {
            return Ok(events);
        }
        tokio::select! {
            () = tokio::time::sleep_until(deadline) => return Ok(events),
            _ = stopping.wait_for(|is_stopping| *is_stopping) => return Ok(events),
            _ = streams_changed.changed() => {}
            _ = appended.changed() => {}
        }
    }
}

fn feed_log(txn: &mut Txn, namespace: &Namespace) -> Result<Option<LogId>> {
    Ok(txn.load(&keys::stream(&streams::feed_id(namespace)))?.map(|stream| stream.log))
}

/// `offset` says where among the events of `time_ms` to begin. If it is not one of theirs, the time alone counts.
fn read_now(
    txn: &mut Txn,
    namespace: &Namespace,
    (time_ms, offset): (TimeMs, Offset),
    count: usize,
    now_ms: TimeMs,
) -> Result<Vec<Event>> {
    let stream = txn.load(&keys::stream(&streams::feed_id(namespace)))?;
    let snapshot = &**txn.snapshot();
    let state = stream.as_ref().map(|stream| log::state(snapshot, stream.log)).transpose()?.unwrap_or_default();
    if time_ms > now_ms.max(state.time_ms) {
        return Err(Error::invalid("it lies in the future"));
    }
    let Some(stream) = stream else { return Ok(Vec::new()) };
    let (live, mut reader) = (streams::live_offsets(snapshot, &stream, now_ms)?, LogReader::new(stream.log));
    let is_exact = live.contains(&offset) && reader.entry(snapshot, offset)?.time_ms == time_ms;
    let first =
        if is_exact { offset } else { live.start.max(log::first_since(snapshot, stream.log, &state, time_ms)?) };
    (first..live.end).take(count).map(|offset| reader.entry(snapshot, offset).map(Event::from)).collect()
}

pub struct FeedPage {
    pub events: Vec<Event>,
    /// The id of the event that the next page begins with.
    pub next: Option<Uuid>,
}

/// Up to `count` wanted events, from the marker or the newest event backwards. It looks at a limited number of events,
/// so a page that has a next one may be short.
pub fn read_reverse(
    root: &Root,
    namespace: &Namespace,
    marker: Option<Uuid>,
    count: usize,
    is_wanted: impl Fn(&Event) -> bool,
) -> Result<FeedPage> {
    let marker = marker.map(|id| split_timed_uuid(id).ok_or_else(|| Error::invalid("it is not the id of an event")));
    let (marker, mut txn) = (marker.transpose()?, root.database.read());
    let mut page = FeedPage { events: Vec::new(), next: None };
    let Some(stream) = txn.load(&keys::stream(&streams::feed_id(namespace)))? else { return Ok(page) };
    let snapshot = &**txn.snapshot();
    let (live, mut reader) =
        (streams::live_offsets(snapshot, &stream, root.clock.now_ms())?, LogReader::new(stream.log));
    let mut end = match marker {
        None => live.end,
        Some((time_ms, offset)) if live.contains(&offset) && reader.entry(snapshot, offset)?.time_ms == time_ms => {
            offset + 1
        }
        Some((time_ms, _)) => log::first_since(snapshot, stream.log, &log::state(snapshot, stream.log)?, time_ms + 1)?,
    };
    let last_seen = end.saturating_sub(SEEN_EVENTS_MAX);
    // A log is cheap to read only forwards, so this steps back by windows.
    while end > live.start {
        let start = end.saturating_sub(WINDOW_EVENTS).max(live.start);
        let window = (start..end).map(|offset| reader.entry(snapshot, offset).map(Event::from));
        for event in window.collect::<Result<Vec<_>>>()?.into_iter().rev() {
            if page.events.len() == count || event.offset < last_seen {
                return Ok(FeedPage { next: Some(id_of(&event)), ..page });
            }
            page.events.extend(is_wanted(&event).then_some(event));
        }
        end = start;
    }
    Ok(page)
}
