//! Key groups, the unit in which keys are divided among a flowlet's instances. A key hashes to one of 128 groups, and
//! instance `i` of `n` owns the groups that equal `i` modulo `n`. A set of groups is a `u128` with one bit for each.

/// The number of key groups. It and the hash function are part of the storage format.
pub const KEY_GROUPS: usize = 128;
pub(super) const ALL_KEY_GROUPS: u128 = u128::MAX;

pub fn key_group_of(key: Option<&[u8]>) -> u64 {
    key.map_or(0, |key| xxhash_rust::xxh3::xxh3_64(key) % KEY_GROUPS as u64)
}

/// The set of key groups that `instance` owns among `instances`.
pub fn owned_key_groups(instance: usize, instances: usize) -> u128 {
    (instance..KEY_GROUPS).step_by(instances).fold(0, |mask, key_group| mask | 1u128 << key_group)
}

/// The fewest partitions of which none has key groups of two instances, for readers with these numbers of instances.
/// That is their least common multiple, or else a partition for each key group.
pub fn partitions_for(instances: impl Iterator<Item = usize> + Clone) -> usize {
    (1..KEY_GROUPS)
        .find(|count| instances.clone().all(|instances| count.is_multiple_of(instances)))
        .unwrap_or(KEY_GROUPS)
}

/// Whether `key` hashes to one of these key groups.
#[inline]
pub fn has_key(key_groups: u128, key: &[u8]) -> bool {
    key_groups == ALL_KEY_GROUPS || key_groups >> key_group_of(Some(key)) & 1 == 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_divide_evenly_among_the_instances_of_every_reader() {
        let cases: [&[usize]; 5] = [&[], &[1], &[3], &[4, 6], &[11, 13]];
        assert_eq!(cases.map(|instances| partitions_for(instances.iter().copied())), [1, 1, 3, 12, 128]);
    }

    #[test]
    fn the_key_group_of_a_key_never_changes() {
        // XXH3-64 of the empty input is 0x2D06800538D394C2.
        assert_eq!(key_group_of(Some(b"")), 0xC2 % 128);
        assert_eq!(key_group_of(None), 0);
    }
}
