//! Takes the stored cells of a Kiji table apart. `kiji/encoding.rs` describes their form.

use crate::model::error::{Error, Result};

/// The slot and map key of a stored column, and what follows them.
pub(super) fn split_column(column: &[u8]) -> Result<(u32, &str, &[u8])> {
    let split = column.split_first_chunk().and_then(|(slot, rest)| {
        let end = memchr::memchr(0, rest)?;
        Some((u32::from_be_bytes(*slot), str::from_utf8(&rest[..end]).ok()?, &rest[end + 1..]))
    });
    split.ok_or_else(damaged)
}

/// The timestamp, schema revision and JSON of a stored version.
pub(super) fn split_version(stored: &[u8]) -> Result<(i64, u8, &[u8])> {
    match stored.split_first_chunk() {
        Some((timestamp, [revision, json @ ..])) => Ok((i64::from_be_bytes(*timestamp), *revision, json)),
        _ => Err(damaged()),
    }
}

fn damaged() -> Error {
    Error::internal("a cell of a Kiji table is damaged")
}
