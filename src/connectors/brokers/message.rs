//! A record on its way to or from a broker: its id, its partition, and the event that it becomes.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::{Attributes, Entry, Headers, KEY_BYTES_MAX, parse_headers};
use crate::model::names::Name;
use crate::storage::records::brokers::OutboxSerial;

/// The header that an event gets if its key or headers were too large to keep.
const ERROR_HEADER: &str = "flowstead-error";
const NOT_IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const NOT_IN_VALUES: &AsciiSet = &CONTROLS.add(b'%');

pub struct OutgoingRecord {
    pub id: String,
    pub partition: u32,
    pub key: Option<Vec<u8>>,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl OutgoingRecord {
    /// The record follows from the entry alone, so it is the same each time that it is published.
    pub fn new(topic: &Name, entry: Entry<'_>, partitions: u32) -> Self {
        let (partition, Entry { offset, time_ms, record }) = (partition_of(&entry, partitions), entry);
        Self {
            id: format!("{topic}:{time_ms}:{offset}"),
            partition,
            key: record.key.map(<[u8]>::to_vec),
            headers: parse_headers(record.headers),
            body: record.body.to_vec(),
        }
    }
}

pub fn partition_of(entry: &Entry<'_>, partitions: u32) -> u32 {
    let spread = entry.record.key.map_or(entry.offset, |key| u64::from(murmur2(key) & 0x7fff_ffff));
    (spread % u64::from(partitions)) as u32
}

/// The hash by which Kafka's Java client partitions. librdkafka has it too, but applies it to however many partitions
/// it last heard of.
fn murmur2(bytes: &[u8]) -> u32 {
    const SEED: u32 = 0x9747_b28c;
    const FACTOR: u32 = 0x5bd1_e995;
    let (words, rest) = bytes.as_chunks::<4>();
    let mut hash = SEED ^ bytes.len() as u32;
    for word in words {
        let word = u32::from_le_bytes(*word).wrapping_mul(FACTOR);
        hash = hash.wrapping_mul(FACTOR) ^ (word ^ word >> 24).wrapping_mul(FACTOR);
    }
    if !rest.is_empty() {
        hash = (hash ^ rest.iter().rfold(0, |word, byte| word << 8 | u32::from(*byte))).wrapping_mul(FACTOR);
    }
    hash = (hash ^ hash >> 13).wrapping_mul(FACTOR);
    hash ^ hash >> 15
}

#[derive(Default)]
pub struct IncomingRecord {
    pub partition: usize,
    pub offset: u64,
    pub time_ms: TimeMs,
    pub id: Option<String>,
    /// A header that says where on the broker the record was, for a record that the topic did not write.
    pub origin_header: Option<(&'static str, String)>,
    pub key: Option<Vec<u8>>,
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
}

impl IncomingRecord {
    pub fn size_bytes(&self) -> usize {
        let headers: usize = self.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
        self.key.as_ref().map_or(0, Vec::len) + headers + self.body.len()
    }

    /// The serial in the record's id; `None` unless this very topic wrote the record.
    pub fn serial(&self, topic: &Name) -> Option<OutboxSerial> {
        let (time_ms, offset) = self.id.as_ref()?.strip_prefix(topic.as_str())?.strip_prefix(':')?.split_once(':')?;
        Some(OutboxSerial(time_ms.parse().ok()?, offset.parse().ok()?))
    }

    /// The event's key and headers. Bytes that an event can't hold are percent-encoded. If the result is too large, the
    /// key is cut and the headers are replaced by one that says so.
    pub fn attributes(&self, topic: &Name) -> Result<Attributes> {
        let key = self.key.as_deref().map(text);
        let mut headers: Vec<_> = self.headers.iter().map(|(name, value)| (header_name(name), text(value))).collect();
        let origin_header = self.origin_header.as_ref().filter(|_| self.serial(topic).is_none());
        headers.extend(origin_header.map(|(name, value)| (Cow::from(*name), text(value.as_bytes()))));
        Attributes::new(key.as_deref(), headers.iter().map(|(name, value)| (&**name, &**value))).or_else(|error| {
            let key = key.as_deref().map(|key| &key[..key.floor_char_boundary(KEY_BYTES_MAX)]);
            Attributes::new(key, [(ERROR_HEADER, &*text(error.message.as_bytes()))])
        })
    }
}

fn text(bytes: &[u8]) -> Cow<'_, str> {
    let plain =
        str::from_utf8(bytes).ok().filter(|_| bytes.iter().all(|byte| *byte == b'\t' || !byte.is_ascii_control()));
    plain.map_or_else(|| percent_encode(bytes, NOT_IN_VALUES).into(), Cow::Borrowed)
}

fn header_name(name: &str) -> Cow<'_, str> {
    match name {
        "" => "-".into(),
        _ if name.bytes().all(crate::model::event::is_in_header_name) => name.into(),
        _ => percent_encode(name.as_bytes(), NOT_IN_NAMES).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::event::{HEADERS_BYTES_MAX, Record};

    #[test]
    fn only_the_topic_that_wrote_a_record_finds_a_serial_in_its_id() {
        let entry = Entry { offset: 7, time_ms: 1000, record: Record::default() };
        let incoming = IncomingRecord {
            id: Some(OutgoingRecord::new(&Name::literal("ab"), entry, 1).id),
            ..IncomingRecord::default()
        };
        assert_eq!(incoming.serial(&Name::literal("ab")), Some(OutboxSerial(1000, 7)));
        assert_eq!(incoming.serial(&Name::literal("a")), None);
    }

    #[test]
    fn any_key_and_headers_become_an_events() {
        let shown = |key: &[u8], name: &str, value: &[u8]| {
            let headers = vec![(name.to_owned(), value.to_vec())];
            let attributes = IncomingRecord { key: Some(key.to_vec()), headers, ..IncomingRecord::default() }
                .attributes(&Name::literal("t"))
                .unwrap();
            let record = attributes.record(&[]);
            (
                String::from_utf8(record.key.unwrap().to_vec()).unwrap(),
                parse_headers(record.headers).pop_first().unwrap(),
            )
        };
        let expected = |key: &str, name: &str, value: &str| (key.to_owned(), (name.to_owned(), value.to_owned()));
        assert_eq!(shown("é 5%".as_bytes(), "A!", b"x\ty"), expected("é 5%", "a!", "x\ty"));
        assert_eq!(shown(b"\0%\xff", "a b", b"x\n"), expected("%00%25%FF", "a%20b", "x%0A"));
        let (key, (name, error)) = shown(&[b'k'; KEY_BYTES_MAX + 1], "", &[b'v'; HEADERS_BYTES_MAX]);
        assert_eq!((key.len(), &*name), (KEY_BYTES_MAX, ERROR_HEADER));
        assert!(error.contains("the limit is"), "{error}");
    }
}
