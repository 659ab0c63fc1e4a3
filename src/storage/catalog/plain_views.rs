//! Which materialized views hold the query of a plain view, and the rule that a dataset can't take the name of a plain
//! view or of a typed stream.

use crate::model::error::{Error, Result};
use crate::model::names::{DatasetName, Name, Namespace};
use crate::storage::records::keys;
use crate::storage::records::plain_views::{PlainView, RelationName};
use crate::storage::txn::Txn;

pub fn materialized_readers(txn: &mut Txn, namespace: &Namespace, view: &PlainView) -> Result<Vec<Name>> {
    let mut readers = Vec::new();
    for name in &view.materialized_readers {
        readers.extend(txn.load(&keys::materialized_view(&namespace.dataset(name.clone())))?.map(|it| it.name.name));
    }
    Ok(readers)
}

/// Records which plain views a materialized view is about to be created from, in place of any that were recorded under
/// its name.
pub fn set_expanded_by(txn: &mut Txn, reader: &DatasetName, inputs: &[RelationName]) -> Result<()> {
    for old in txn.load_all(&keys::plain_views(&reader.namespace))? {
        let is_input = inputs.contains(&RelationName::View(old.name.clone()));
        if is_input || old.materialized_readers.contains(&reader.name) {
            let mut readers = materialized_readers(txn, &reader.namespace, &old)?;
            readers.retain(|name| *name != reader.name);
            readers.extend(is_input.then(|| reader.name.clone()));
            txn.save(
                &keys::plain_view(&reader.namespace, &old.name),
                &PlainView { materialized_readers: readers, ..old },
            );
        }
    }
    Ok(())
}

/// Fails if SQL knows a plain view or a typed stream by the name of a new dataset. A name that only looks like theirs
/// is told apart by quotes, as among datasets.
pub(super) fn check_name_is_free(txn: &mut Txn, DatasetName { namespace, name }: &DatasetName) -> Result<()> {
    let taken = |what| Err(Error::conflict(format!("{name} is the name of {what} in SQL; give the dataset another")));
    if txn.load(&keys::plain_view(namespace, name))?.is_some() {
        return taken("a view");
    }
    match txn.load(&keys::stream(&namespace.stream(name.clone())))? {
        Some(stream) if stream.schema.is_some() => taken("a typed stream"),
        _ => Ok(()),
    }
}
