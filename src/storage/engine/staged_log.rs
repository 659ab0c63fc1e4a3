//! Applies the log operations of a commit group in memory, for both back ends. This is where appended records get their
//! offsets and their time.

use super::chunk::{Block, CHUNK_BYTES, ChunkHeader};
use super::store::{LogOp, LogState, Producer};
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::event::Offset;

/// A log's state as stored: the five 64-bit words of its [`LogState`], and a sixth that is 1 once the log is dropped.
#[derive(Debug, Clone, Copy, Default)]
pub struct StoredLog {
    pub state: LogState,
    pub dropped: bool,
}

impl StoredLog {
    pub fn encode(&self) -> Vec<u8> {
        let LogState { start, end, start_bytes, end_bytes, time_ms } = self.state;
        [start, end, start_bytes, end_bytes, time_ms, self.dropped.into()].map(u64::to_be_bytes).concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let [start, end, start_bytes, end_bytes, time_ms, dropped] = words(bytes)?;
        Ok(Self { state: LogState { start, end, start_bytes, end_bytes, time_ms }, dropped: dropped == 1 })
    }
}

/// Reads the first `N` big-endian 64-bit words of a stored key or value.
pub fn words<const N: usize>(bytes: &[u8]) -> Result<[u64; N]> {
    let words = bytes.as_chunks::<8>().0.first_chunk::<N>();
    words.map(|words| words.map(u64::from_be_bytes)).ok_or_else(|| Error::internal("the record of a log is damaged"))
}

/// A log as the commits staged so far leave it, with the chunks that are still to be written.
#[derive(Default)]
pub struct StagedLog {
    pub stored: StoredLog,
    pub chunks: Vec<(ChunkHeader, Block)>,
    pub trimmed: bool,
}

impl StagedLog {
    /// For a trim, `trim_bytes` is the number of bytes ever appended before the log's new start.
    pub fn apply(&mut self, op: LogOp, trim_bytes: u64, now_ms: TimeMs) {
        match op {
            LogOp::Create => {}
            LogOp::Append { producer, blocks } => {
                blocks.into_iter().for_each(|block| self.append(block, producer, now_ms))
            }
            LogOp::Trim { before } => self.trim(before, trim_bytes),
            LogOp::Drop => {
                self.trim(Offset::MAX, 0);
                self.stored.dropped = true;
            }
        }
    }

    fn append(&mut self, block: Block, producer: Producer, now_ms: TimeMs) {
        let state = &mut self.stored.state;
        state.time_ms = state.time_ms.max(now_ms);
        let (time_ms, origin_ms) = (state.time_ms, producer.origin_ms.unwrap_or(state.time_ms));
        let header =
            ChunkHeader { first: state.end, time_ms, origin_ms, bytes_before: state.end_bytes, producer: producer.id };
        state.end += block.count;
        state.end_bytes += block.bytes.len() as u64;
        match self.chunks.last_mut() {
            // Single events from many connections share a chunk.
            Some((last, open))
                if last.producer == producer.id && open.bytes.len() + block.bytes.len() <= CHUNK_BYTES =>
            {
                last.origin_ms = last.origin_ms.min(origin_ms);
                open.count += block.count;
                open.bytes.extend_from_slice(&block.bytes);
            }
            _ => self.chunks.push((header, block)),
        }
    }

    fn trim(&mut self, before: Offset, bytes_before: u64) {
        let state = &mut self.stored.state;
        state.start = before.clamp(state.start, state.end);
        state.start_bytes =
            if state.start == state.end { state.end_bytes } else { state.start_bytes.max(bytes_before) };
        self.trimmed = true;
    }
}
