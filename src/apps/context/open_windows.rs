//! The open windows that one transaction has touched. They are written to the store only when the transaction ends, so
//! a window that opens and closes within it is never stored. After a failure the windows may be half changed, and must
//! be cleared. Windows that have been written move to a cache (`accumulator_cache.rs`), from which a later transaction
//! takes those that it touches. So it encodes no others.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::Context;
use super::accumulator_cache::AccumulatorCache;
use super::window_functions::WindowFunctions;
use crate::apps::failure::{Failure, Result};
use crate::apps::payload::Input;
use crate::model::error::Error;
use crate::model::event::check_key_size;
use crate::model::key_groups::has_key;
use crate::model::window::{EventMs, KeyGroupProgress, NEVER, TIME_MS_MAX, WindowShape};
use crate::storage::checkpoint::keyed_state::{self, split_time, time_bytes};
use crate::storage::engine::store::Key;
use crate::storage::records::checkpoints::StateId;

/// The most windows, or keys with sessions, that a transaction holds in memory.
const OPEN_WINDOWS_MAX: usize = 200_000;
/// A transaction takes no more inputs once the stored windows that it has touched are this large.
const LOADED_BYTES_MAX: usize = 32 << 20;
/// From this size on, decoding or encoding an accumulator costs far more than adding an input to it.
const LARGE_BYTES: usize = 1 << 10;

/// What every operation on the windows needs from the flowlet: its context, the windows' shape and stored state, and
/// the progress of the key groups that are being read.
pub struct WindowScope<'a> {
    pub ctx: &'a Context,
    pub shape: WindowShape,
    pub state: StateId,
    pub progress: &'a KeyGroupProgress,
}

/// What became of an input, with its event time. This is set even if adding the input then fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InputOutcome {
    /// No valid key and time could be read from the input.
    Unread,
    /// The input's key is outside the key groups that are being read.
    Foreign(EventMs),
    Own(EventMs),
    Late(EventMs),
}

/// A [`WindowCache`] without its type parameter, so that the flowlet need not know the accumulator's type.
pub trait OpenWindows {
    /// Adds an input to its open windows. Fails if the input's event time is after `latest_ms`.
    fn add_input(
        &mut self,
        input: &Input<'_>,
        latest_ms: EventMs,
        scope: &WindowScope<'_>,
        outcome: &mut InputOutcome,
    ) -> Result;

    /// The earliest end among the windows in memory.
    fn first_end(&self) -> Option<EventMs>;

    fn close_first(&mut self, scope: &WindowScope<'_>) -> Result;

    /// Closes and deletes a window that the store has as `json`. If the window is in memory too, that newer accumulator
    /// is used.
    fn close_stored(&mut self, key: &str, span: Range<EventMs>, json: &[u8], scope: &WindowScope<'_>) -> Result;

    /// Closes a window from its JSON alone, as when its dead letter is replayed.
    fn close_from_json(&mut self, key: &str, span: Range<EventMs>, json: &[u8], ctx: &Context) -> Result;

    /// Deletes a stored window.
    fn delete_stored(&mut self, key: &str, end_ms: EventMs, scope: &WindowScope<'_>) -> Result;

    /// Moves all windows from memory to the transaction, and returns the latest end among them.
    fn flush(&mut self, scope: &WindowScope<'_>) -> Result<EventMs>;

    /// Whether the transaction has touched as many windows as it may.
    fn is_full(&self) -> bool;

    fn has_cached(&self) -> bool;

    /// The time since the last call that went into decoding and encoding large accumulators of open windows.
    fn take_coding_time(&mut self) -> Duration;

    /// Drops all windows from memory, the cached ones too.
    fn clear(&mut self);
}

/// A window's start, and its accumulator.
type OpenWindow<F> = (EventMs, <F as WindowFunctions>::Accumulator);

/// The windows in memory. `functions` is the last field, since JavaScript's accumulators must be dropped before it.
pub struct WindowCache<F: WindowFunctions> {
    by_end: BTreeMap<EventMs, IndexMap<Key, OpenWindow<F>, RandomState>>,
    count: usize,
    /// For each key, whether the store has a list of its sessions, and the current list.
    sessions: IndexMap<Key, (bool, Vec<Range<EventMs>>), RandomState>,
    /// A buffer that is reused for each input's key.
    key: String,
    /// `functions` may clear this during any call, so it is never borrowed across one.
    cache: Rc<RefCell<AccumulatorCache<OpenWindow<F>>>>,
    loaded_bytes: usize,
    /// The mean size of the windows that were written last, from which that of new ones is estimated.
    mean_bytes: usize,
    /// The part of the heap that the transaction leaves for encoding and for user code: a quarter of what was free at
    /// its first window.
    reserved_heap_bytes: Option<usize>,
    coding_time: Duration,
    functions: F,
}

fn failure(error: Error) -> Failure {
    Failure::traced(&error.message, "")
}

impl WindowScope<'_> {
    fn peek(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.ctx.with_txn(|txn| txn.get_untracked(key)).map_err(failure)
    }

    fn write(&self, key: &[u8], value: Option<Vec<u8>>) -> Result {
        let written = self.ctx.with_txn(|txn| {
            match value {
                Some(value) => txn.put(key, value.into()),
                None => txn.delete(key),
            }
            Ok(())
        });
        written.map_err(failure)
    }
}

#[cold]
fn out_of_range(time_ms: EventMs, latest_ms: EventMs) -> Failure {
    let problem = if time_ms > latest_ms {
        format!("is after {latest_ms}, and so too far ahead of the clock (event_time_ahead_ms_max)")
    } else {
        format!("is before -{TIME_MS_MAX}")
    };
    Failure::traced(&format!("the event time {time_ms} {problem}; times are milliseconds since the epoch"), "")
}

impl<F: WindowFunctions> WindowCache<F> {
    pub fn new(functions: F) -> Self {
        let cache = Rc::<RefCell<AccumulatorCache<OpenWindow<F>>>>::default();
        let weak = Rc::downgrade(&cache);
        functions
            .on_memory_pressure(Box::new(move || weak.upgrade().iter().for_each(|cache| cache.borrow_mut().clear())));
        let (by_end, count, sessions, key, loaded_bytes, reserved_heap_bytes, coding_time) = Default::default();
        Self {
            by_end,
            count,
            sessions,
            key,
            cache,
            loaded_bytes,
            mean_bytes: 0,
            reserved_heap_bytes,
            coding_time,
            functions,
        }
    }

    fn forget_touched(&mut self) {
        (self.by_end, self.count, self.sessions, self.loaded_bytes, self.reserved_heap_bytes) = Default::default();
    }

    fn load(&mut self, key: &[u8], end_ms: EventMs, scope: &WindowScope<'_>) -> Result<Option<OpenWindow<F>>> {
        if end_ms > scope.progress.stored_ms {
            return Ok(None);
        }
        let stored_key = keyed_state::by_time(scope.state, end_ms, key);
        if let Some((window, bytes)) = self.cache.borrow_mut().take(&stored_key) {
            self.loaded_bytes += bytes;
            return Ok(Some(window));
        }
        let Some(stored) = scope.peek(&stored_key)? else { return Ok(None) };
        let (start_ms, json) = split_time(&stored).map_err(failure)?;
        let began = (stored.len() >= LARGE_BYTES).then(Instant::now);
        let accumulator = self.functions.decode(json)?;
        self.coding_time += began.map_or(Duration::ZERO, |began| began.elapsed());
        self.loaded_bytes += stored.len();
        Ok(Some((start_ms, accumulator)))
    }

    fn insert(&mut self, key: &[u8], end_ms: EventMs, window: OpenWindow<F>) {
        self.by_end.entry(end_ms).or_default().insert(key.into(), window);
        self.count += 1;
        self.reserved_heap_bytes.get_or_insert_with(|| self.functions.free_heap_bytes() / 4);
    }

    fn remove(&mut self, key: &[u8], end_ms: EventMs) -> Option<OpenWindow<F>> {
        let windows = self.by_end.get_mut(&end_ms)?;
        let window = windows.swap_remove(key)?;
        if windows.is_empty() {
            self.by_end.remove(&end_ms);
        }
        self.count -= 1;
        Some(window)
    }

    #[inline]
    fn add_to(&mut self, key: &[u8], span: Range<EventMs>, event: &F::Event<'_>, scope: &WindowScope<'_>) -> Result {
        if let Some((_, accumulator)) = self.by_end.get_mut(&span.end).and_then(|windows| windows.get_mut(key)) {
            return self.functions.add(accumulator, event);
        }
        let mut accumulator =
            self.load(key, span.end, scope)?.map_or_else(|| self.functions.initial(), |window| Ok(window.1))?;
        self.functions.add(&mut accumulator, event)?;
        self.insert(key, span.end, (span.start, accumulator));
        Ok(())
    }

    fn sessions_of(&mut self, key: &[u8], scope: &WindowScope<'_>) -> Result<&mut Vec<Range<EventMs>>> {
        let index = match self.sessions.get_index_of(key) {
            Some(index) => index,
            None => {
                let stored = if scope.progress.stored_ms > NEVER {
                    scope.peek(&keyed_state::by_key(scope.state, key))?
                } else {
                    None
                };
                let span = |pair: &[u8; 16]| split_time(pair).and_then(|(start, rest)| Ok(start..split_time(rest)?.0));
                let spans = stored.as_deref().unwrap_or_default().as_chunks().0.iter().map(span);
                let spans = spans.collect::<std::result::Result<_, _>>().map_err(failure)?;
                self.sessions.insert_full(key.into(), (stored.is_some(), spans)).0
            }
        };
        Ok(&mut self.sessions[index].1)
    }

    /// Adds an event to a session, and merges the sessions that it bridges. Returns false if the event is late: it
    /// overlaps no open session, and a session of its own would have closed.
    fn add_to_session(
        &mut self,
        key: &[u8],
        mut span: Range<EventMs>,
        event: &F::Event<'_>,
        scope: &WindowScope<'_>,
    ) -> Result<bool> {
        let watermark_ms = scope.progress.watermark_ms;
        let overlaps = |other: &mut Range<EventMs>| other.end > watermark_ms.max(span.start) && other.start < span.end;
        let mut overlapping: Vec<_> = self.sessions_of(key, scope)?.extract_if(.., overlaps).collect();
        if overlapping.is_empty() && span.end <= watermark_ms {
            return Ok(false);
        }
        overlapping.sort_by_key(|other| other.start);
        let mut merged = None;
        for other in overlapping {
            let mut window = self.remove(key, other.end);
            if window.is_none() {
                window = self.load(key, other.end, scope)?;
                scope.write(&keyed_state::by_time(scope.state, other.end, key), None)?;
            }
            let (_, accumulator) = window.ok_or_else(|| failure(Error::internal("a session is missing")))?;
            span = span.start.min(other.start)..span.end.max(other.end);
            match &mut merged {
                Some(earlier) => self.functions.merge(earlier, accumulator)?,
                None => merged = Some(accumulator),
            }
        }
        let mut accumulator = merged.map_or_else(|| self.functions.initial(), Ok)?;
        self.functions.add(&mut accumulator, event)?;
        self.insert(key, span.end, (span.start, accumulator));
        self.sessions_of(key, scope)?.push(span);
        Ok(true)
    }

    fn end_session(&mut self, key: &[u8], end_ms: EventMs, scope: &WindowScope<'_>) -> Result {
        if let WindowShape::Session { .. } = scope.shape {
            self.sessions_of(key, scope)?.retain(|span| span.end != end_ms);
        }
        Ok(())
    }

    #[inline]
    fn add_with_key_buffer(
        &mut self,
        key: &mut String,
        input: &Input<'_>,
        latest_ms: EventMs,
        scope: &WindowScope<'_>,
        outcome: &mut InputOutcome,
    ) -> Result {
        let (event, time_ms) = self.functions.locate(input, key)?;
        if !(-TIME_MS_MAX..=latest_ms).contains(&time_ms) {
            return Err(out_of_range(time_ms, latest_ms));
        }
        let key = key.as_bytes();
        check_key_size("window's key", key).map_err(failure)?;
        if !has_key(scope.progress.key_groups, key) {
            *outcome = InputOutcome::Foreign(time_ms);
            return Ok(());
        }
        *outcome = InputOutcome::Own(time_ms);
        let last_end_ms = scope.shape.last_end(time_ms);
        let is_in_time = match scope.shape {
            WindowShape::Session { .. } => self.add_to_session(key, time_ms..last_end_ms, &event, scope)?,
            WindowShape::Fixed { size_ms, slide_ms } => {
                let mut end_ms = last_end_ms;
                while end_ms > time_ms.max(scope.progress.watermark_ms) {
                    self.add_to(key, end_ms - size_ms..end_ms, &event, scope)?;
                    end_ms -= slide_ms;
                }
                end_ms < last_end_ms
            }
        };
        if !is_in_time {
            *outcome = InputOutcome::Late(time_ms);
        }
        Ok(())
    }
}

impl<F: WindowFunctions> OpenWindows for WindowCache<F> {
    fn add_input(
        &mut self,
        input: &Input<'_>,
        latest_ms: EventMs,
        scope: &WindowScope<'_>,
        outcome: &mut InputOutcome,
    ) -> Result {
        let mut key = std::mem::take(&mut self.key);
        key.clear();
        let result = self.add_with_key_buffer(&mut key, input, latest_ms, scope, outcome);
        self.key = key;
        result
    }

    fn first_end(&self) -> Option<EventMs> {
        self.by_end.first_key_value().map(|(end_ms, _)| *end_ms)
    }

    fn close_first(&mut self, scope: &WindowScope<'_>) -> Result {
        let Some(mut first) = self.by_end.first_entry() else { return Ok(()) };
        let (end_ms, last) = (*first.key(), first.get_mut().pop());
        if first.get().is_empty() {
            first.remove();
        }
        let Some((key, (start_ms, accumulator))) = last else { return Ok(()) };
        self.count -= 1;
        self.end_session(&key, end_ms, scope)?;
        self.functions.close(&String::from_utf8_lossy(&key), accumulator, start_ms..end_ms, scope.ctx)
    }

    fn close_stored(&mut self, key: &str, span: Range<EventMs>, json: &[u8], scope: &WindowScope<'_>) -> Result {
        let cached = self.cache.borrow_mut().take(&keyed_state::by_time(scope.state, span.end, key.as_bytes()));
        self.delete_stored(key, span.end, scope)?;
        match self.remove(key.as_bytes(), span.end).or(cached.map(|(window, _)| window)) {
            Some((_, accumulator)) => self.functions.close(key, accumulator, span, scope.ctx),
            None => self.close_from_json(key, span, json, scope.ctx),
        }
    }

    fn close_from_json(&mut self, key: &str, span: Range<EventMs>, json: &[u8], ctx: &Context) -> Result {
        self.functions.close(key, self.functions.decode(json)?, span, ctx)
    }

    fn delete_stored(&mut self, key: &str, end_ms: EventMs, scope: &WindowScope<'_>) -> Result {
        let stored_key = keyed_state::by_time(scope.state, end_ms, key.as_bytes());
        self.cache.borrow_mut().take(&stored_key);
        scope.write(&stored_key, None)?;
        self.end_session(key.as_bytes(), end_ms, scope)
    }

    fn flush(&mut self, scope: &WindowScope<'_>) -> Result<EventMs> {
        let last_end_ms = self.by_end.last_key_value().map_or(NEVER, |(end_ms, _)| *end_ms);
        let (began, mut all_bytes, mut large_bytes) = (Instant::now(), 0, 0);
        if self.count > 0 {
            self.functions.forget_input()?;
        }
        for (end_ms, windows) in std::mem::take(&mut self.by_end) {
            for (key, (start_ms, accumulator)) in windows {
                let mut value = time_bytes(start_ms).to_vec();
                let may_cache = self.functions.encode(&accumulator, &mut value)?;
                scope.ctx.check_value_size("accumulator", &value[size_of::<EventMs>()..]).map_err(failure)?;
                let (stored_key, bytes) = (keyed_state::by_time(scope.state, end_ms, &key), value.len());
                scope.write(&stored_key, Some(value))?;
                all_bytes += stored_key.len() + bytes;
                large_bytes += if bytes >= LARGE_BYTES { bytes } else { 0 };
                if may_cache {
                    self.cache.borrow_mut().insert(stored_key, (start_ms, accumulator), bytes);
                } else {
                    self.cache.borrow_mut().take(&stored_key);
                }
            }
        }
        // A shorter batch would have opened fewer windows, so only the encoding of stored ones is a fixed cost.
        let fixed_bytes = large_bytes.min(self.loaded_bytes);
        self.coding_time += began.elapsed().mul_f64(fixed_bytes as f64 / all_bytes.max(1) as f64);
        self.mean_bytes = all_bytes.checked_div(self.count).unwrap_or(self.mean_bytes);
        for (key, (_, spans)) in self.sessions.iter().filter(|(_, (is_stored, spans))| *is_stored || !spans.is_empty())
        {
            let value: Vec<u8> = spans.iter().flat_map(|span| [span.start, span.end]).flat_map(time_bytes).collect();
            scope.write(&keyed_state::by_key(scope.state, key), Some(value).filter(|value| !value.is_empty()))?;
        }
        self.forget_touched();
        Ok(last_end_ms)
    }

    fn is_full(&self) -> bool {
        self.count.max(self.sessions.len()) >= OPEN_WINDOWS_MAX
            || self.loaded_bytes.max(self.count * self.mean_bytes) >= LOADED_BYTES_MAX
            || self.reserved_heap_bytes.is_some_and(|reserved| self.functions.free_heap_bytes() < reserved)
    }

    fn has_cached(&self) -> bool {
        !self.cache.borrow().is_empty()
    }

    fn take_coding_time(&mut self) -> Duration {
        std::mem::take(&mut self.coding_time)
    }

    fn clear(&mut self) {
        self.forget_touched();
        self.cache.borrow_mut().clear();
    }
}
