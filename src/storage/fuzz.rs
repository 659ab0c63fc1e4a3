//! Fuzz targets for what is read back from a disk or a database.

use bytes::Bytes;

use super::dataset::cells;
use super::engine::chunk::{self, Block, BlockWriter, Chunk, ChunkHeader, Selection, StoredChunk};
use super::engine::postgres::changes::{self, Change};
use super::engine::splitter::Splitter;
use super::engine::staged_log::StoredLog;
use super::records::datasets::DatasetId;
use crate::model::event::Record;
use crate::model::fuzz::{Target, choice};

pub const TARGETS: &[Target] = &[
    Target {
        name: "chunks",
        check: chunks,
        seeds: &[b"\0\0\0\0\0\0\0\x03\x03\x01k\x02{}\x01a\x04\x01b\x00\x00", b"\x03key\xff\x04alike\xff\x18undone"],
    },
    Target {
        name: "split-chunks",
        check: split_chunks,
        seeds: &[b"\x02\x01\0\x01a\xff\0\x01\x01\x01k\x01b\x04\0", b"\x01\0\0\x09a", b"\x02\0\0\0\xff\0\0\0\0\0\0"],
    },
    Target {
        name: "journal",
        check: journal,
        seeds: &[b"\0\0\0\x01a\0\0\0\x02xy\0\0\0\x01b\xff\xff\xff\xff", b"\0\0\0\x01c\xff\xff\xff\xfe"],
    },
    Target { name: "cell-keys", check: cell_keys, seeds: &[b"row\0,column,row,\0\xff"] },
];

const HEADER: ChunkHeader = ChunkHeader { first: 7, time_ms: 1, origin_ms: 1, bytes_before: 2, producer: 3 };

fn chunks(input: &[u8]) {
    drop(Chunk::decode(HEADER.first, Bytes::copy_from_slice(input)));
    if let Some((count, records)) = input.split_first_chunk() {
        read_forged(&Block { count: u64::from_be_bytes(*count), bytes: records.to_vec(), partition: None });
    }
    write_and_read(input);
}

/// Reads a chunk that holds arbitrary bytes under a correct checksum.
fn read_forged(block: &Block) {
    let bytes = chunk::encode(HEADER, block);
    let Ok(mut chunk) = Chunk::decode(HEADER.first, bytes.clone().into()) else { return };
    assert_eq!(chunk.to_stored().head, bytes);
    if chunk.is_split() {
        return;
    }
    let (mut in_order, mut offsets) = (chunk.clone(), chunk.offsets().take(32));
    block.for_each(|record| {
        if let Some(offset) = offsets.next() {
            assert_eq!(in_order.entry(offset).unwrap().record, record);
        }
    });
    let unread = chunk.clone();
    for offset in chunk.offsets().take(32).collect::<Vec<_>>().into_iter().rev() {
        assert_eq!(
            chunk.entry(offset).map(|entry| entry.record),
            unread.clone().entry(offset).map(|entry| entry.record)
        );
    }
}

fn write_and_read(input: &[u8]) {
    let (mut writer, mut written, mut kept) = (BlockWriter::default(), Vec::<Record<'_>>::new(), 0);
    for mut body in input.split(|byte| *byte == 0xff) {
        let choice = choice(&mut body);
        let is_set = |bit: usize| choice & (1 << bit) != 0;
        let (key, headers) = body.split_at(body.len() / 2);
        let own = Record { key: is_set(0).then_some(key), headers: if is_set(1) { headers } else { &[] }, body };
        match written.last().copied().filter(|_| is_set(2)) {
            Some(last) => writer.push_alike(*written.push_mut(Record { body, ..last })),
            None => writer.push(*written.push_mut(own)),
        }
        if is_set(3) {
            writer.rollback_to_savepoint();
            written.truncate(kept);
        } else if is_set(4) {
            writer.set_savepoint();
            kept = written.len();
        }
    }
    let (blocks, mut ends) = (writer.into_blocks(), vec![0; 2 + input.len() % 5]);
    let (mut unread, mut splitter) = (written.iter().copied(), Splitter::new(HEADER.first, &ends));
    for block in &blocks {
        let mut chunk = Chunk::decode(HEADER.first, chunk::encode(HEADER, block).into()).unwrap();
        for offset in chunk.offsets() {
            assert_eq!(Some(chunk.entry(offset).unwrap().record), unread.next());
        }
        splitter.push(block, &mut ends);
    }
    assert_eq!(unread.next(), None);
    assert_eq!(ends.iter().sum::<u64>(), written.len() as u64);
    if !written.is_empty() {
        let StoredChunk { head, pieces, offsets } = StoredChunk::split(HEADER, &splitter);
        let mut chunk = Chunk::decode(HEADER.first, head.into()).unwrap();
        chunk.load(Selection::All, pieces.into_iter().map(|(_, piece)| piece.into()).collect()).unwrap();
        chunk.verify().unwrap();
        offsets.zip(written).for_each(|(offset, record)| assert_eq!(chunk.entry(offset).unwrap().record, record));
    }
}

/// Reads a split chunk whose pieces hold arbitrary bytes under correct checksums. Each piece claims one record more
/// than the one before.
fn split_chunks(mut input: &[u8]) {
    if let Ok(stored) = StoredLog::decode(input) {
        assert_eq!(StoredLog::decode(&stored.encode()).unwrap().partitions, stored.partitions);
    }
    let partitions = choice(&mut input) % 9;
    let pieces: Vec<_> = input.split(|byte| *byte == 0xff).take(partitions).map(Bytes::copy_from_slice).collect();
    let (mut directory, mut count) = (vec![pieces.len() as u8], 0);
    for (records, piece) in (1..).zip(&pieces) {
        directory.extend([0, records, piece.len().min(0x7f) as u8]);
        directory.extend(xxhash_rust::xxh3::xxh3_64(piece).to_be_bytes().into_iter().chain([0xff; 16]));
        count += u64::from(records);
    }
    let head = chunk::encode(HEADER, &Block { count: count | 1 << 63, bytes: directory, partition: None });
    let Ok(mut chunk) = Chunk::decode(HEADER.first, head.into()) else { return };
    if chunk.load(Selection::All, pieces).is_ok() {
        let unread = chunk.clone();
        for offset in chunk.offsets().rev() {
            assert_eq!(chunk.next_loaded(offset), offset, "the pieces that load have each record once");
            let fresh = unread.clone().entry(offset).map(|entry| entry.record.body.to_vec());
            assert_eq!(chunk.entry(offset).map(|entry| entry.record.body.to_vec()), fresh);
        }
    }
}

fn journal(input: &[u8]) {
    let Ok(decoded) = changes::decode(input) else { return };
    let large = Bytes::from_static(&[0; 5000]);
    let value = |change| if let Change::To(value) = change { value } else { Some(large.clone()) };
    let values: Vec<_> = decoded.into_iter().map(|(key, change)| (key, value(change))).collect();
    assert_eq!(changes::encode(values.iter().map(|(key, value)| (key, value))), input);
}

fn cell_keys(input: &[u8]) {
    let _ = cells::split_key(input);
    let mut parts = input.split(|byte| *byte == b',');
    let [one, other] = [(); 2].map(|()| {
        let ([row, column], mut key) = ([(); 2].map(|()| parts.next().unwrap_or_default()), Vec::new());
        cells::write_key(&mut key, DatasetId(1), row, column);
        assert_eq!(cells::split_key(&key), (row.into(), column));
        ((row, column), key)
    });
    assert_eq!(one.0.cmp(&other.0), one.1.cmp(&other.1));
}
