//! What a log holds: records, each a body with an optional key and headers.

use std::collections::BTreeMap;

use super::clock::TimeMs;
use super::error::{Error, Result, quoted};

/// A record's position in its log. Offsets are dense and never reused.
pub type Offset = u64;

/// A log has from 1 to this many partitions.
pub const PARTITIONS_MAX: u32 = 128;

/// A record's position in its partition. Each partition has dense offsets of its own, which begin at 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PartitionOffset {
    pub partition: u32,
    pub offset: Offset,
}

/// The most bytes in an event's key, a row key or a column name.
pub const KEY_BYTES_MAX: usize = 16 << 10;
pub const HEADERS_BYTES_MAX: usize = 32 << 10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Record<'a> {
    pub key: Option<&'a [u8]>,
    /// A JSON object, or empty for no headers.
    pub headers: &'a [u8],
    pub body: &'a [u8],
}

impl Record<'_> {
    pub fn size_bytes(&self) -> usize {
        self.key.map_or(0, <[u8]>::len) + self.headers.len() + self.body.len()
    }
}

/// A record as read from a log.
#[derive(Debug, Clone, Copy)]
pub struct Entry<'a> {
    pub offset: Offset,
    pub time_ms: TimeMs,
    pub record: Record<'a>,
}

pub type Headers = BTreeMap<String, String>;

/// Reads [`Record::headers`], which only [`Attributes`] writes.
pub fn parse_headers(encoded: &[u8]) -> Headers {
    serde_json::from_slice(encoded).unwrap_or_default()
}

/// A stream event that owns its bytes.
#[derive(Debug, Clone)]
pub struct Event {
    pub offset: Offset,
    pub time_ms: TimeMs,
    pub key: Option<String>,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl From<Entry<'_>> for Event {
    fn from(Entry { offset, time_ms, record }: Entry<'_>) -> Self {
        Self {
            offset,
            time_ms,
            key: record.key.map(|key| String::from_utf8_lossy(key).into_owned()),
            headers: parse_headers(record.headers),
            body: record.body.to_vec(),
        }
    }
}

#[inline]
pub fn check_key_size(what: &str, key: &[u8]) -> Result<()> {
    if key.len() <= KEY_BYTES_MAX { Ok(()) } else { key_too_long(what, key) }
}

#[cold]
fn key_too_long(what: &str, key: &[u8]) -> Result<()> {
    Err(Error::invalid(format!("the {what} {} has {} bytes; the limit is {KEY_BYTES_MAX}", quoted(key), key.len())))
}

/// Returns the bytes that a row's key takes in all its cells, or fails if they pass `bytes_max`. Each cell is stored
/// under the key of its row, so a small row can make a huge transaction.
pub fn check_keys_size(row: &[u8], columns: usize, bytes_max: usize) -> Result<usize> {
    let bytes = row.len() * columns;
    if bytes > bytes_max {
        return Err(Error::too_large(format!(
            "the row's key, once for each column, takes {bytes} bytes; the limit is {bytes_max} (call_bytes_max)"
        )));
    }
    Ok(bytes)
}

/// The key and headers of a stream event. Both leave the server again as HTTP headers, so they hold
/// only what an HTTP header can.
#[derive(Debug, Clone, Default)]
pub struct Attributes {
    key: Option<String>,
    headers: Vec<u8>,
}

impl Attributes {
    /// Header names are lower-cased, and the values of a repeated name are joined by commas, as in HTTP.
    pub fn new<'a>(key: Option<&str>, headers: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self> {
        if let Some(key) = key {
            check_key_size("event key", key.as_bytes())?;
            check_header_value("the event key", key)?;
        }
        let mut joined = Headers::new();
        for (name, value) in headers {
            if name.is_empty() || !name.bytes().all(is_in_header_name) {
                return Err(Error::invalid(format!("{} is not a valid HTTP header name", quoted(name))));
            }
            check_header_value(&format!("the header {name}"), value)?;
            joined
                .entry(name.to_ascii_lowercase())
                .and_modify(|earlier| *earlier = format!("{earlier}, {value}"))
                .or_insert_with(|| value.to_owned());
        }
        let headers = if joined.is_empty() { Vec::new() } else { super::text::to_json(&joined) };
        if headers.len() > HEADERS_BYTES_MAX {
            let size = headers.len();
            return Err(Error::too_large(format!(
                "the event's headers have {size} bytes; the limit is {HEADERS_BYTES_MAX}"
            )));
        }
        Ok(Self { key: key.map(str::to_owned), headers })
    }

    pub fn record<'a>(&'a self, body: &'a [u8]) -> Record<'a> {
        Record { key: self.key.as_deref().map(str::as_bytes), headers: &self.headers, body }
    }
}

pub fn is_in_header_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte)
}

fn check_header_value(what: &str, value: &str) -> Result<()> {
    if value.bytes().any(|byte| byte.is_ascii_control() && byte != b'\t') {
        return Err(Error::invalid(format!("{what} holds a control character: {}", quoted(value))));
    }
    Ok(())
}
