//! Copies a store or a backup into an empty PostgreSQL store, and reads the copy back before any node may use it.

use super::copy::{self, Digest};
use crate::model::error::{Error, Result};
use crate::storage::engine::dump::{DumpItem, ItemSource};
use crate::storage::engine::postgres::import::Import;
use crate::storage::engine::postgres::{PostgresAddress, PostgresStore};
use crate::storage::engine::store::Store;

const CACHE_BYTES: usize = 16 << 20;

/// `progress` is given the bytes done so far and, while the copy is being checked, the total bytes.
pub fn run(source: ItemSource<'_>, address: &PostgresAddress, progress: impl Fn(u64, Option<u64>)) -> Result<Digest> {
    let mut import = Import::begin(address).map_err(|error| error.at(address))?;
    let (mut copied, mut found) = (Digest::default(), Digest::default());
    source(&mut |item| {
        copied.add(item);
        progress(copied.bytes, None);
        match *item {
            DumpItem::Value(key, value) => import.put(key, value),
            DumpItem::Log(log, ref stored) => import.put_log(log, stored),
            DumpItem::Chunk(log, ref chunk) => import.put_chunk(log, chunk),
        }
    })?;
    import.flush()?;
    let store = PostgresStore::open_unfinished(address, CACHE_BYTES)?;
    copy::walk(&store.frozen_snapshot(), &mut |item| {
        found.add(item);
        progress(found.bytes, Some(copied.bytes));
        Ok(())
    })?;
    if found.checksum() != copied.checksum() {
        return Err(Error::internal("the copy differs from its source, so no node will open it"));
    }
    import.finish().map(|()| copied)
}
