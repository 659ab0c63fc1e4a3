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

    /// Lets go of the last input, to a part of which an accumulator may refer.
    fn forget_input(&self) -> Result {
        Ok(())
    }

    /// Appends the accumulator's JSON. Returns whether the accumulator may be cached: it behaves as a decoded copy would,
    /// nothing else can change it, and there is room for it.
    fn encode(&self, accumulator: &Self::Accumulator, json: &mut Vec<u8>) -> Result<bool>;

    fn decode(&self, json: &[u8]) -> Result<Self::Accumulator>;

    /// What is left of the heap that holds the accumulators, if that has a limit.
    fn free_heap_bytes(&self) -> usize {
        usize::MAX
    }

    /// Takes a function that drops the cached accumulators, to call whenever their memory is needed.
    fn on_memory_pressure(&self, _clear_cache: Box<dyn Fn()>) {}
}
