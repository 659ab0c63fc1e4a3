//! What one commit changed, as the journal has it. This file is part of the storage format.
//!
//! ```text
//! changes = (length:u32 key length:u32 value)*        in the order of the keys
//! ```
//!
//! Two special lengths stand in for a value: one for a deletion, and one for a value that is too large to repeat here.

use bytes::{Buf, Bytes};

use crate::model::error::{Error, Result};
use crate::storage::engine::store::Key;

const VALUE_BYTES_MAX: usize = 4096;
const DELETED: u32 = u32::MAX;
const LARGE: u32 = u32::MAX - 1;

pub enum Change {
    To(Option<Bytes>),
    ToSomethingLarge,
}

pub fn encode<'a>(values: impl IntoIterator<Item = (&'a Key, &'a Option<Bytes>)>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (key, value) in values {
        let (length, value) = match value {
            None => (DELETED, &[][..]),
            Some(value) if value.len() > VALUE_BYTES_MAX => (LARGE, &[][..]),
            Some(value) => (value.len() as u32, &**value),
        };
        for part in [&(key.len() as u32).to_be_bytes(), &**key, &length.to_be_bytes(), value] {
            bytes.extend_from_slice(part);
        }
    }
    bytes
}

pub fn decode(mut bytes: &[u8]) -> Result<Vec<(Key, Change)>> {
    let next = |bytes: &mut &[u8]| {
        let length = bytes.try_get_u32().ok().filter(|length| *length > 0)?;
        let key = Key::from(bytes.split_off(..length as usize)?);
        Some(match bytes.try_get_u32().ok()? {
            DELETED => (key, Change::To(None)),
            LARGE => (key, Change::ToSomethingLarge),
            length => (key, Change::To(Some(Bytes::copy_from_slice(bytes.split_off(..length as usize)?)))),
        })
    };
    let mut changes = Vec::new();
    while !bytes.is_empty() {
        changes.push(next(&mut bytes).ok_or_else(|| Error::internal("a row of the store's journal is damaged"))?);
    }
    Ok(changes)
}
