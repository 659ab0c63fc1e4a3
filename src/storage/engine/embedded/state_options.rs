//! The options of the `state` tree.
//!
//! By default a file of the upper levels has one index and one Bloom filter, of up to several megabytes. fjall's cache
//! admits no block that is larger than one of its shards, and every read of a key then loads and checks that filter
//! again, which makes reads a hundred times slower. So the files of this tree have both in small parts.

use std::path::Path;

use fjall::config::{HashRatioPolicy, PartitioningPolicy, PinningPolicy};
use fjall::{AbstractTree, KeyspaceCreateOptions};
use lsm_tree::SequenceNumberCounter;

/// fjall's number for the keyspace `state`, which is created first.
const KEYSPACE_ID: u64 = 1;

/// The options that hold on every level, by their names in fjall's catalog. Only a filter that is in one part is ever
/// pinned in memory, and only formats 1 and 2 have written those.
const ON_EVERY_LEVEL: [&str; 3] =
    ["filter_block_partitioning_policy", "filter_block_pinning_policy", "index_block_partitioning_policy"];

pub fn for_point_reads(options: KeyspaceCreateOptions) -> KeyspaceCreateOptions {
    options
        .filter_block_partitioning_policy(PartitioningPolicy::all(true))
        .filter_block_pinning_policy(PinningPolicy::all(true))
        .index_block_partitioning_policy(PartitioningPolicy::all(true))
        // A hash index in each block spares point reads their binary search.
        .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
}

/// Gives the tree of an earlier format today's options, while fjall is not open. A tree keeps the options that it was
/// created with, in keyspace 0, and fjall has no function to change them. This is one atomic step, and may be repeated.
pub fn upgrade(store: &Path) -> fjall::Result<()> {
    let numbers = SequenceNumberCounter::default();
    let catalog = lsm_tree::Config::new(store.join("keyspaces/0"), numbers.clone(), Default::default()).open()?;
    numbers.set(catalog.get_highest_seqno().map_or(0, |highest| highest + 1));
    let mut ingestion = catalog.ingestion()?;
    for name in ON_EVERY_LEVEL {
        // A policy is its length and then a byte for each level, of which the last holds for all further levels.
        ingestion.write([b"c", KEYSPACE_ID.to_be_bytes().as_slice(), name.as_bytes()].concat(), [1, 1])?;
    }
    Ok(ingestion.finish()?)
}
