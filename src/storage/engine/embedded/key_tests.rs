//! Point reads of a large `state` tree: the filter of its keys, and the options of its files.

use fjall::config::PartitioningPolicy;
use tempfile::TempDir;

use super::EmbeddedStore;
use super::key_filter::KeyHash;
use crate::model::clock::Clock;
use crate::storage::engine::store::{Commit, Key, Store, Write};

fn key(number: u32) -> Key {
    [b"k", number.to_be_bytes().as_slice()].concat().as_slice().into()
}

fn open(directory: &TempDir) -> EmbeddedStore {
    EmbeddedStore::open(directory.path(), 32 << 20, Clock::system()).unwrap()
}

#[tokio::test]
async fn a_filter_that_is_built_and_rebuilt_beside_writes_hides_no_key() {
    let directory = TempDir::new().unwrap();
    let (store, mut random) = (open(&directory), fastrand::Rng::with_seed(1));
    let (mut written, mut sizes) = (Vec::new(), std::collections::BTreeSet::new());
    let first = store.snapshot();
    // The builds run on a thread of their own, so this goes on until two have ended.
    while sizes.len() < 2 {
        assert!(written.len() < 200_000, "{sizes:?}");
        // Keys are written on both sides of the build's cursor. Those that are read in vain are odd.
        let keys: std::collections::BTreeSet<_> = (0..400).map(|_| key(2 * random.u32(..1 << 30))).collect();
        let writes = keys.iter().map(|key| (key.clone(), Write::Put("v".into()))).collect();
        store.commit(Commit { writes, ..Commit::default() }).await.unwrap();
        written.extend(keys);
        let snapshot = store.snapshot();
        assert!((0..150).all(|_| snapshot.get(&key(2 * random.u32(..1 << 30) + 1)).unwrap().is_none()));
        // This snapshot has no filter, so that all of its reads count as misses.
        assert!(written.iter().take(150).all(|key| first.get(key).unwrap().is_none()));
        assert!((0..100).all(|_| snapshot.get(&written[random.usize(..written.len())]).unwrap().is_some()));
        if let Some(filter) = store.trees.key_filters.complete() {
            assert!(written.iter().all(|key| filter.may_have(KeyHash::of(key))));
            assert!((0..1000).filter(|number| filter.may_have(KeyHash::of(&key(2 * number + 1)))).count() < 500);
            sizes.insert(filter.load().bits);
        }
    }
}

#[test]
fn the_tree_of_an_earlier_format_gets_filters_and_indexes_in_parts() {
    let directory = TempDir::new().unwrap();
    let earlier = fjall::Database::builder(directory.path()).open().unwrap();
    earlier.keyspace("state", Default::default).unwrap().insert("key", "value").unwrap();
    drop(earlier);
    for _ in 0..2 {
        super::state_options::upgrade(directory.path()).unwrap();
        let database = fjall::Database::builder(directory.path()).open().unwrap();
        let state = database.keyspace("state", Default::default).unwrap();
        let policies = [&state.config.filter_block_partitioning_policy, &state.config.index_block_partitioning_policy];
        assert_eq!(policies, [&PartitioningPolicy::all(true); 2]);
        assert_eq!(state.get("key").unwrap().unwrap(), "value".as_bytes());
    }
}
