//! Copies a store into an empty shared one, and reads the copy back before any node may use it.

use std::ops::ControlFlow;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use super::chunk::Chunk;
use super::keys;
use super::shared::import::Import;
use super::shared::{Address, SharedStore};
use super::store::{LogId, LogState, Snapshot, Store};
use super::txn::Txn;
use crate::model::error::{Error, Result};

const CACHE_BYTES: usize = 16 << 20;

enum Item<'a> {
    Value(&'a [u8], &'a [u8]),
    Log(LogId, LogState),
    Chunk(LogId, &'a Chunk),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Contents {
    pub keys: u64,
    pub logs: u64,
    pub records: u64,
    pub bytes: u64,
    checksum: u128,
}

/// Shows `visit` all that a snapshot has, with the bytes so far.
fn walk(snapshot: Arc<dyn Snapshot>, mut visit: impl FnMut(Item<'_>, u64) -> Result<()>) -> Result<Contents> {
    let (mut contents, mut checksum) = (Contents::default(), Xxh3::new());
    let mut add = |contents: &mut Contents, part: &[u8]| {
        contents.bytes += part.len() as u64;
        checksum.update(&(part.len() as u64).to_be_bytes());
        checksum.update(part);
    };
    snapshot.scan(&(vec![0]..vec![0xff]), &mut |key, value| {
        contents.keys += 1;
        [key, value].into_iter().for_each(|part| add(&mut contents, part));
        visit(Item::Value(key, value), contents.bytes).map(ControlFlow::Continue)
    })?;
    for log in (1..=Txn::new(snapshot.clone(), false).load(&keys::last_id())?.unwrap_or(0)).map(LogId) {
        let Some(state) = snapshot.log(log)? else { continue };
        (contents.logs, contents.records) = (contents.logs + 1, contents.records + state.len());
        add(&mut contents, format!("{log:?} {state:?}").as_bytes());
        visit(Item::Log(log, state), contents.bytes)?;
        let mut offset = state.start;
        while offset < state.end {
            let chunk = snapshot.chunk(log, offset)?;
            add(&mut contents, &chunk.encode());
            visit(Item::Chunk(log, &chunk), contents.bytes)?;
            offset = chunk.offsets().end;
        }
    }
    Ok(Contents { checksum: checksum.digest128(), ..contents })
}

/// `progress` is told the bytes so far, and while the copy is being checked, those of the whole.
pub fn run(source: &dyn Store, address: &Address, progress: impl Fn(u64, Option<u64>)) -> Result<Contents> {
    let mut import = Import::begin(address).map_err(|error| error.at(address))?;
    let copied = walk(source.frozen_snapshot(), |item, bytes| {
        progress(bytes, None);
        match item {
            Item::Value(key, value) => import.put(key, value),
            Item::Log(log, state) => import.put_log(log, state),
            Item::Chunk(log, chunk) => import.put_chunk(log, chunk),
        }
    })?;
    import.flush()?;
    let copy = SharedStore::open_unfinished(address, CACHE_BYTES)?;
    let found = walk(copy.frozen_snapshot(), |_, bytes| {
        progress(bytes, Some(copied.bytes));
        Ok(())
    })?;
    if found != copied {
        return Err(Error::internal(format!(
            "the copy differs, so no node will open it: {found:?} in place of {copied:?}"
        )));
    }
    import.finish().map(|()| copied)
}
