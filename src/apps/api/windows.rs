//! The trait of a window in Rust, and its adapter to the runtime's [`WindowFunctions`].

use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::apps::context::Context;
use crate::apps::context::window_functions::WindowFunctions;
use crate::apps::failure::{Failure, Result};
use crate::apps::payload::Input;
use crate::model::window::EventMs;

/// Folds inputs into windows of event time, for each key.
///
/// Every instance reads every input, and adds those of its own keys. So `read`, `time` and `key` must give the same
/// answer each time. Accumulators are stored as JSON between transactions.
pub trait Window: 'static {
    /// An input as the other methods see it.
    type Event<'a>;
    /// What a window holds.
    type Accumulator: Serialize + DeserializeOwned;

    /// Whether an instance may keep accumulators in memory between transactions, instead of decoding them again. Set it
    /// only if an accumulator's JSON describes all of it: it has no skipped field, and shares nothing that can change.
    const CACHES_ACCUMULATORS: bool = false;

    /// Parses an input.
    fn read<'a>(&self, input: &Input<'a>) -> Result<Self::Event<'a>>;

    /// When the event happened, in milliseconds since the Unix epoch.
    fn time(&self, event: &Self::Event<'_>) -> i64;

    /// The key whose windows the event belongs in.
    fn key<'e>(&self, event: &'e Self::Event<'_>) -> &'e str;

    /// The accumulator of an empty window.
    fn initial(&self) -> Self::Accumulator;

    /// Adds an event. Events come in the order of their arrival, not of their times.
    fn add(&self, accumulator: &mut Self::Accumulator, event: &Self::Event<'_>) -> Result;

    /// Joins two sessions that an event has bridged. Sessions must implement it.
    fn merge(&self, _earlier: &mut Self::Accumulator, _later: Self::Accumulator) -> Result {
        Err(Failure::traced("this window has sessions but does not implement `merge`", ""))
    }

    /// Handles a window that the watermark has passed, exactly once.
    fn close(&self, key: &str, accumulator: Self::Accumulator, span: Range<i64>, ctx: &Context) -> Result;
}

pub(super) struct RustWindow<W>(pub W);

impl<W: Window> WindowFunctions for RustWindow<W> {
    type Event<'a> = W::Event<'a>;
    type Accumulator = W::Accumulator;

    #[inline]
    fn locate<'a>(&self, input: &Input<'a>, key: &mut String) -> Result<(Self::Event<'a>, EventMs)> {
        let event = self.0.read(input)?;
        key.push_str(self.0.key(&event));
        let time_ms = self.0.time(&event);
        Ok((event, time_ms))
    }

    fn initial(&self) -> Result<Self::Accumulator> {
        Ok(self.0.initial())
    }

    fn add(&self, accumulator: &mut Self::Accumulator, event: &Self::Event<'_>) -> Result {
        self.0.add(accumulator, event)
    }

    fn merge(&self, earlier: &mut Self::Accumulator, later: Self::Accumulator) -> Result {
        self.0.merge(earlier, later)
    }

    fn close(&self, key: &str, accumulator: Self::Accumulator, span: Range<EventMs>, ctx: &Context) -> Result {
        self.0.close(key, accumulator, span, ctx)
    }

    fn encode(&self, accumulator: &Self::Accumulator, json: &mut Vec<u8>) -> Result<bool> {
        serde_json::to_writer(json, accumulator).map_err(|error| json_failure("written", &error))?;
        Ok(W::CACHES_ACCUMULATORS)
    }

    fn decode(&self, json: &[u8]) -> Result<Self::Accumulator> {
        serde_json::from_slice(json).map_err(|error| json_failure("read", &error))
    }
}

fn json_failure(done: &str, error: &serde_json::Error) -> Failure {
    Failure::traced(&format!("the accumulator can't be {done} as JSON: {error}"), "")
}
