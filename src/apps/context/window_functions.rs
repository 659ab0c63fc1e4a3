//! A window's user code as the runtime calls it, in whichever language it is written.

use std::ops::Range;

use super::Context;
use crate::apps::failure::Result;
use crate::apps::payload::Input;
use crate::model::window::EventMs;

pub trait WindowFunctions: 'static {
    type Event<'a>;
    type Accumulator;

    /// Parses an input. Returns the event and its time, and writes its key to `key`, which is passed empty.
    fn locate<'a>(&self, input: &Input<'a>, key: &mut String) -> Result<(Self::Event<'a>, EventMs)>;

    fn initial(&self) -> Result<Self::Accumulator>;

    fn add(&self, accumulator: &mut Self::Accumulator, event: &Self::Event<'_>) -> Result;

    fn merge(&self, earlier: &mut Self::Accumulator, later: Self::Accumulator) -> Result;

    fn close(&self, key: &str, accumulator: Self::Accumulator, span: Range<EventMs>, ctx: &Context) -> Result;

    /// Appends the accumulator's JSON.
    fn encode(&self, accumulator: &Self::Accumulator, json: &mut Vec<u8>) -> Result;

    fn decode(&self, json: &[u8]) -> Result<Self::Accumulator>;
}
