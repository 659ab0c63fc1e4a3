//! The members of a cluster, and which member owns which work. Being on the list is a node's lease on all of its work,
//! and its id is that lease's epoch: a node that was taken off the list comes back under a new id.

use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::datasets;
use crate::model::error::Result;
use crate::model::names::AppId;
use crate::storage::records::cluster::NodeRecord;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

pub fn list(txn: &mut Txn) -> Result<Vec<NodeRecord>> {
    Ok(txn.load(&keys::nodes())?.unwrap_or_default())
}

pub fn add(txn: &mut Txn, node: NodeRecord) -> Result<()> {
    let mut nodes = list(txn)?;
    nodes.push(node);
    nodes.sort_by_key(|node| node.id);
    txn.save(&keys::nodes(), &nodes);
    Ok(())
}

/// Takes a node off the list, and discards the writes that its queries had staged.
pub fn remove(txn: &mut Txn, id: Uuid) -> Result<()> {
    let others: Vec<_> = list(txn)?.into_iter().filter(|node| node.id != id).collect();
    txn.save(&keys::nodes(), &others);
    txn.delete(keys::heartbeat(id).bytes());
    datasets::discard_staged(txn, &keys::staged_by_node(id))
}

/// The node that owns some work. Rendezvous hashing means that a change of the members moves only the work of the node
/// that joins or leaves.
pub fn owner<'a>(nodes: &'a [NodeRecord], work: &[u8]) -> Option<&'a NodeRecord> {
    nodes.iter().max_by_key(|node| xxh3_64_with_seed(work, node.id.as_u64_pair().1))
}

/// The node that owns one part of some work. The parts go to the nodes in turn, so that even a few parts are spread
/// evenly.
pub fn owner_of_part<'a>(nodes: &'a [NodeRecord], work: &[u8], part: usize) -> Option<&'a NodeRecord> {
    let first = nodes.element_offset(owner(nodes, work)?)?;
    nodes.get((first + part) % nodes.len())
}

/// The node that executes an application's runs. They stay on that node while it is a member.
pub fn home(txn: &mut Txn, app: &AppId) -> Result<Option<NodeRecord>> {
    let (nodes, spec) = (list(txn)?, txn.load(&keys::app(app))?.map(|app| app.spec));
    // Point reads are served from the node's cache, while a scan would have to ask the database.
    for (kind, name, _) in spec.iter().flat_map(|spec| spec.programs()) {
        let holder = txn.load(&keys::run(&app.program(kind, name.clone())))?.and_then(|run| run.node);
        if let Some(node) = nodes.iter().find(|node| Some(node.id) == holder) {
            return Ok(Some(node.clone()));
        }
    }
    Ok(owner(&nodes, keys::app(app).bytes()).cloned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_node_takes_its_part_of_the_work_and_nothing_else_moves() {
        let mut random = fastrand::Rng::with_seed(1);
        let node = |_| NodeRecord { id: Uuid::from_u128(random.u128(..)), url: String::new(), location: String::new() };
        let (nodes, mut moved): (Vec<_>, _) = ((0..4).map(node).collect(), 0);
        for work in (0..4000u32).map(u32::to_be_bytes) {
            let (before, after) = (owner(&nodes[..3], &work), owner(&nodes, &work));
            assert!(after == before || after == nodes.last());
            moved += u32::from(after != before);
            let parts: std::collections::HashSet<_> =
                (0..4).map(|part| owner_of_part(&nodes, &work, part).unwrap().id).collect();
            assert_eq!(parts.len(), 4);
        }
        assert!((900..1100).contains(&moved), "{moved}");
    }
}
