//! The pairs between a job's mappers and its reducers: sorted in bounded memory, spilled, and merged. Spill
//! files have no name, so their disk comes back when the job ends, however it ends.
//!
//! A segment is pairs in key order, each `key length:u32, value length:u32, key, value`, little-endian.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use crate::model::error::{Error, Result};
use crate::storage::engine::chunk::Block;

/// The most segments that are merged at once.
pub const FAN_IN: usize = 64;
const LENGTHS_BYTES: usize = 8;
const WRITE_BYTES: usize = 64 << 10;

fn disk_failed(error: std::io::Error) -> Error {
    Error::unavailable(format!("the shuffle can't use the disk: {error}"))
}

fn push_pair(bytes: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    bytes.extend([key, value].into_iter().flat_map(|part| (part.len() as u32).to_le_bytes()));
    bytes.extend_from_slice(key);
    bytes.extend_from_slice(value);
}

fn lengths(pair: &[u8]) -> Option<(usize, usize)> {
    let [key, value] = pair.as_chunks::<4>().0.first_chunk()?.map(|length| u32::from_le_bytes(length) as usize);
    Some((key, value))
}

/// The key and value at the start of `bytes`, if they are there whole.
fn first_pair(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (key, value) = lengths(bytes)?;
    bytes.get(LENGTHS_BYTES..LENGTHS_BYTES + key + value).map(|pair| pair.split_at(key))
}

/// A mapper's pairs, in the order they were emitted.
#[derive(Default)]
pub struct Sorter {
    bytes: Vec<u8>,
    /// The hash of each pair's key, and where the pair begins.
    pairs: Vec<(u64, usize)>,
}

impl Sorter {
    pub fn extend(&mut self, blocks: &[Block]) {
        for block in blocks {
            block.for_each(|record| {
                let key = record.key.unwrap_or_default();
                self.pairs.push((xxh3_64(key), self.bytes.len()));
                push_pair(&mut self.bytes, key, record.body);
            });
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(self.pairs.as_slice())
    }

    /// Empties the sorter into `visit`, by partition, then by key, then in the order of emission.
    fn drain(&mut self, partitions: usize, mut visit: impl FnMut(usize, &[u8], &[u8]) -> Result<()>) -> Result<()> {
        let Self { bytes, mut pairs } = std::mem::take(self);
        let pair = |at: usize| first_pair(&bytes[at..]).unwrap_or_default();
        pairs.iter_mut().for_each(|(hash, _)| *hash %= partitions as u64);
        pairs.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| pair(a.1).0.cmp(pair(b.1).0)).then(a.1.cmp(&b.1)));
        pairs.into_iter().try_for_each(|(partition, at)| visit(partition as usize, pair(at).0, pair(at).1))
    }

    /// Empties the sorter into one segment in memory.
    pub fn take_segment(&mut self) -> Result<Segment> {
        let mut bytes = Vec::with_capacity(self.bytes.len());
        self.drain(1, |_, key, value| {
            push_pair(&mut bytes, key, value);
            Ok(())
        })?;
        Ok(Segment { range: 0..bytes.len() as u64, medium: Arc::new(Medium::Memory(bytes)) })
    }

    /// Empties the sorter into a segment for each partition that has pairs.
    pub fn spill(&mut self, file: &mut SpillFile, partitions: &mut [Vec<Segment>]) -> Result<()> {
        let mut open = 0;
        self.drain(partitions.len(), |partition, key, value| {
            if partition != open {
                partitions[std::mem::replace(&mut open, partition)].extend(file.end_segment()?);
            }
            file.push(key, value)
        })?;
        partitions[open].extend(file.end_segment()?);
        Ok(())
    }
}

enum Medium {
    Memory(Vec<u8>),
    File(File),
}

#[derive(Clone)]
pub struct Segment {
    medium: Arc<Medium>,
    range: Range<u64>,
}

impl Segment {
    pub fn size_bytes(&self) -> u64 {
        self.range.end - self.range.start
    }
}

/// A temporary file that holds segments one after the other.
pub struct SpillFile {
    file: Arc<Medium>,
    /// What has been written of the open segment.
    open: Range<u64>,
    unwritten: Vec<u8>,
}

impl SpillFile {
    pub fn create(directory: &Path) -> Result<Self> {
        let file = Arc::new(Medium::File(tempfile::tempfile_in(directory).map_err(disk_failed)?));
        Ok(Self { file, open: 0..0, unwritten: Vec::new() })
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        push_pair(&mut self.unwritten, key, value);
        if self.unwritten.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        if let Medium::File(file) = &*self.file {
            file.write_all_at(&self.unwritten, self.open.end).map_err(disk_failed)?;
        }
        self.open.end += self.unwritten.len() as u64;
        self.unwritten.clear();
        Ok(())
    }

    /// `None` if nothing was pushed since the last call.
    pub fn end_segment(&mut self) -> Result<Option<Segment>> {
        self.flush()?;
        let range = std::mem::replace(&mut self.open.start, self.open.end)..self.open.end;
        Ok((!range.is_empty()).then(|| Segment { medium: self.file.clone(), range }))
    }
}

/// Reads a segment, which shrinks to what is unread. The buffer holds its first pair whole, from `at` on.
struct SegmentReader {
    segment: Segment,
    buffer: Vec<u8>,
    at: usize,
}

impl SegmentReader {
    fn pair(&self) -> Option<(&[u8], &[u8])> {
        first_pair(&self.buffer[self.at..])
    }

    fn fill(&mut self, buffer_bytes: usize) -> Result<()> {
        while self.segment.size_bytes() > 0 && self.pair().is_none() {
            let needed = lengths(&self.buffer[self.at..]).map_or(0, |(key, value)| key + value) + LENGTHS_BYTES;
            if needed as u64 > self.segment.size_bytes() {
                return Err(Error::internal("a spill file is damaged"));
            }
            let (size, start) =
                (needed.max(buffer_bytes).min(self.segment.size_bytes() as usize), self.segment.range.start);
            (self.buffer, self.at) = (vec![0; size], 0);
            match &*self.segment.medium {
                Medium::Memory(bytes) => self.buffer.copy_from_slice(&bytes[start as usize..][..size]),
                Medium::File(file) => file.read_exact_at(&mut self.buffer, start).map_err(disk_failed)?,
            }
        }
        Ok(())
    }
}

/// The pairs of several segments in key order.
pub struct Merger {
    readers: Vec<SegmentReader>,
    /// The first key of each reader that has one.
    heads: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
    buffer_bytes: usize,
}

impl Merger {
    pub fn new(segments: Vec<Segment>, memory_bytes: usize) -> Result<Self> {
        let buffer_bytes = (memory_bytes / segments.len().max(1)).min(WRITE_BYTES);
        let mut merger = Self { readers: Vec::new(), heads: BinaryHeap::new(), buffer_bytes };
        for (index, segment) in segments.into_iter().enumerate() {
            let mut reader = SegmentReader { segment, buffer: Vec::new(), at: 0 };
            reader.fill(buffer_bytes)?;
            merger.heads.extend(reader.pair().map(|(key, _)| Reverse((key.to_vec(), index))));
            merger.readers.push(reader);
        }
        Ok(merger)
    }

    /// The unread rest of each segment. A new merger of these segments continues where this merger is.
    pub fn unread(&self) -> Vec<Segment> {
        self.readers.iter().map(|reader| reader.segment.clone()).collect()
    }

    pub fn peek(&self) -> Option<(&[u8], &[u8])> {
        self.heads.peek().and_then(|Reverse((_, index))| self.readers[*index].pair())
    }

    pub fn advance(&mut self) -> Result<()> {
        let Some(mut head) = self.heads.peek_mut() else { return Ok(()) };
        let reader = &mut self.readers[head.0.1];
        let size = reader.pair().map_or(0, |(key, value)| LENGTHS_BYTES + key.len() + value.len());
        reader.at += size;
        reader.segment.range.start += size as u64;
        reader.fill(self.buffer_bytes)?;
        match reader.pair() {
            Some((key, _)) if key == head.0.0 => {}
            Some((key, _)) => key.clone_into(&mut head.0.0),
            None => drop(std::collections::binary_heap::PeekMut::pop(head)),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::event::Record;
    use crate::storage::engine::chunk::BlockWriter;

    fn drain(mut merger: Merger, random: &mut fastrand::Rng) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut pairs = Vec::new();
        while let Some((key, value)) = merger.peek() {
            pairs.push((key.to_vec(), value.to_vec()));
            merger.advance().unwrap();
            if random.u8(..20) == 0 {
                merger = Merger::new(merger.unread(), random.usize(..500)).unwrap();
            }
        }
        pairs
    }

    #[test]
    fn spilled_pairs_come_back_sorted_and_each_key_in_one_partition() {
        let directory = tempfile::tempdir().unwrap();
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut file, mut sorter) = (SpillFile::create(directory.path()).unwrap(), Sorter::default());
            let (mut partitions, mut expected) = (vec![Vec::new(); random.usize(1..5)], Vec::new());
            for _ in 0..random.usize(..8) {
                let mut writer = BlockWriter::default();
                for _ in 0..random.usize(..60) {
                    let key = vec![random.u8(..3); random.usize(..4)];
                    let value = vec![random.u8(..); random.usize(..300)];
                    writer.push(Record { key: Some(&key), headers: &[], body: &value });
                    expected.push((key, value));
                }
                sorter.extend(&writer.into_blocks());
                sorter.spill(&mut file, &mut partitions).unwrap();
            }
            let mut merged = Vec::new();
            for segments in partitions {
                let pairs = drain(Merger::new(segments, 100).unwrap(), &mut random);
                assert!(pairs.is_sorted_by_key(|(key, _)| key), "seed {seed}");
                assert!(pairs.iter().all(|(key, _)| merged.iter().all(|(other, _)| other != key)), "seed {seed}");
                merged.extend(pairs);
            }
            merged.sort_by(|a, b| a.0.cmp(&b.0));
            expected.sort_by(|a, b| a.0.cmp(&b.0));
            assert_eq!(merged, expected, "seed {seed}");
        }
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    }
}
