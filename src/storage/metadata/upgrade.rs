//! Rewrites the records that earlier versions wrote in a form that is not used any more. A record shows by itself
//! whether it needs that, so nothing marks the upgrade as done, and it is safe to interrupt or to repeat.

use std::ops::ControlFlow;

use super::{get, replace, system};
use crate::model::clock::Ttl;
use crate::model::error::Result;
use crate::model::metadata::entity::{Entity, EntityKind};
use crate::model::metadata::{Annotations, Metadata};
use crate::storage::records::keys;
use crate::storage::records::namespaces::NamespaceRecord;
use crate::storage::txn::{Txn, decode};

/// Earlier versions rounded the TTL that they showed for a stream without one down to whole seconds.
fn has_rounded_ttl(record: &Metadata) -> bool {
    matches!(record.entity.kind(), EntityKind::Stream | EntityKind::Topic)
        && record.system.properties.get("ttl") == Some(&Ttl::INFINITE.expiry_ms(0).to_string())
}

/// The entities whose records need [`upgrade`].
pub fn outdated(txn: &Txn, namespaces: &[NamespaceRecord]) -> Result<Vec<Entity>> {
    let mut entities = Vec::new();
    for namespace in namespaces {
        for first_key in ["application", "stream", "topic"] {
            txn.snapshot().scan(&keys::metadata_under(&namespace.name, first_key).range(), &mut |key, value| {
                let record: Metadata = decode(key, value)?;
                if has_rounded_ttl(&record) || record.entity.clone().canonical() != record.entity {
                    entities.push(record.entity);
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
    }
    Ok(entities)
}

/// Merges two scopes. Where both have a key with different values, the moved property gets a number after its key, as
/// in `owner_2`.
fn merged(mut kept: Annotations, moved: Annotations) -> Annotations {
    kept.tags.extend(moved.tags);
    let (clashing, others): (Vec<_>, Vec<_>) = moved
        .properties
        .into_iter()
        .partition(|(key, value)| kept.properties.get(key).is_some_and(|other| other != value));
    kept.properties.extend(others);
    for (key, value) in clashing {
        let free = (2..).map(|number| format!("{key}_{number}")).find(|key| !kept.properties.contains_key(key));
        kept.properties.extend(free.map(|key| (key, value)));
    }
    kept
}

/// Changes the entity's record and its entries in the search index.
pub fn upgrade(txn: &mut Txn, entity: &Entity) -> Result<()> {
    let (old, canonical) = (get(txn, entity)?, entity.clone().canonical());
    if has_rounded_ttl(&old) {
        let system = old.system.clone().with("ttl", system::ttl_ms(Ttl::INFINITE));
        replace(txn, &old, &Metadata { system, ..old.clone() });
    } else if canonical != *entity {
        // Earlier versions took the path by which CDAP's client names a program for that of a custom entity.
        let target = get(txn, &canonical)?;
        let is_key = |key: &String| canonical.kind() == EntityKind::Custom && canonical.has_key(key);
        let custom_type = target.custom_type.clone().or(old.custom_type.clone().filter(is_key));
        let user = merged(target.user.clone(), old.user.clone());
        replace(txn, &target, &Metadata { user, custom_type, ..target.clone() });
        replace(txn, &old, &Metadata::empty(entity.clone()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_loses_no_value() {
        let kept = Annotations::default().with("owner", "ann").with("same", "x").tagged(["a"]);
        let moved = Annotations::default().with("owner", "bob").with("owner_2", "cy").with("same", "x").tagged(["b"]);
        let all = kept.clone().with("owner_2", "cy").with("owner_3", "bob").tagged(["b"]);
        assert_eq!(merged(kept, moved), all);
    }
}
