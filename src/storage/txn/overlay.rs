//! Merges pending writes into a scan.

use std::ops::ControlFlow;

use bytes::Bytes;

use crate::model::error::Result;
use crate::storage::engine::store::{Visitor, Write};

/// Calls `visit` with what `scan` finds, with the sorted `writes` laid over it. `resolve` gives a written key's value
/// from its write and its stored value. Returns the key at which `visit` stopped, if it did.
pub fn merge<'a>(
    scan: impl FnOnce(Visitor<'_>) -> Result<()>,
    writes: impl Iterator<Item = (&'a [u8], &'a Write)>,
    mut resolve: impl FnMut(&[u8], &Write, Option<&[u8]>) -> Result<Option<Bytes>>,
    visit: Visitor<'_>,
) -> Result<Option<Vec<u8>>> {
    let mut writes = writes.peekable();
    let mut show = |key: &[u8], stored: Option<&[u8]>, write: Option<&Write>| -> Result<Option<Vec<u8>>> {
        let written = write.map(|write| resolve(key, write, stored)).transpose()?;
        let Some(value) = written.as_ref().map_or(stored, Option::as_deref) else { return Ok(None) };
        Ok(visit(key, value)?.is_break().then(|| key.to_vec()))
    };
    let mut stopped_at = None;
    scan(&mut |key, value| {
        while stopped_at.is_none()
            && let Some((earlier, write)) = writes.next_if(|(written, _)| *written < key)
        {
            stopped_at = show(earlier, None, Some(write))?;
        }
        if stopped_at.is_none() {
            stopped_at =
                show(key, Some(value), writes.next_if(|(written, _)| *written == key).map(|(_, write)| write))?;
        }
        Ok(if stopped_at.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    while stopped_at.is_none()
        && let Some((key, write)) = writes.next()
    {
        stopped_at = show(key, None, Some(write))?;
    }
    Ok(stopped_at)
}
