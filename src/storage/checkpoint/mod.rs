//! What a flowlet keeps between batches: its read positions, timers and open windows.

pub mod keyed_state;
pub mod positions;
