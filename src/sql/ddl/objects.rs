//! Finds the object that a statement names, and checks that it is of the kind that the statement says.

use crate::model::dataset::DatasetType;
use crate::model::error::{Error, Result};
use crate::model::names::{DatasetName, Namespace, StreamId};
use crate::model::table_schema::TableIndex;
use crate::sql::catalog;
use crate::sql::definition::ObjectKind;
use crate::storage::catalog::datasets;
use crate::storage::records::keys;
use crate::storage::records::plain_views::RelationName;
use crate::storage::txn::Txn;

/// What a statement leaves to its caller.
#[derive(Default)]
pub struct Applied {
    /// The caller checks that no program uses these, and forgets their metrics.
    pub dropped_datasets: Vec<DatasetName>,
    pub dropped_streams: Vec<StreamId>,
    /// An index that may still be filling, by its dataset and its id.
    pub index: Option<(DatasetName, u64)>,
    /// Whether the statement has added that index.
    pub has_added_index: bool,
}

pub struct Object {
    pub relation: RelationName,
    /// `None` for what no statement has created.
    pub kind: Option<ObjectKind>,
    /// Its kind, for a message.
    pub description: String,
}

pub fn find(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<Option<Object>> {
    let Some(found) = catalog::relation(txn, namespace, name)? else { return Ok(None) };
    let (relation, of_kind) = (found.name(), |kind: ObjectKind| (Some(kind), format!("a {kind}")));
    let (kind, description) = match &relation {
        RelationName::View(_) => of_kind(ObjectKind::View),
        RelationName::Stream(_) if found.is_made_by_sql() => of_kind(ObjectKind::Stream),
        RelationName::Stream(stream) => (None, format!("the name of the events of the stream {stream}")),
        RelationName::Dataset(name) => match datasets::get(txn, &namespace.dataset(name.clone()))?.spec.kind {
            DatasetType::SqlTable => of_kind(ObjectKind::Table),
            DatasetType::MaterializedView => of_kind(ObjectKind::MaterializedView),
            other => (None, format!("a dataset of the type {other}")),
        },
    };
    Ok(Some(Object { relation, kind, description }))
}

pub fn missing(kind: ObjectKind, name: &str) -> Error {
    Error::not_found(format!("the {kind} {name} does not exist"))
}

/// `None` only if the object `may_be_missing`. A stream is found even if it has no columns.
pub fn find_of_kind(
    txn: &mut Txn,
    namespace: &Namespace,
    kind: ObjectKind,
    name: &str,
    may_be_missing: bool,
) -> Result<Option<RelationName>> {
    if kind == ObjectKind::Stream
        && let Some(stream) = catalog::stream(txn, namespace, name)?
    {
        return Ok(Some(RelationName::Stream(stream.id.name)));
    }
    match find(txn, namespace, name)? {
        Some(object) if object.kind == Some(kind) => Ok(Some(object.relation)),
        Some(object) => {
            Err(Error::invalid(format!("{name} is {}, and no {kind} of CREATE {}", object.description, kind.keyword())))
        }
        None if may_be_missing => Ok(None),
        None => Err(missing(kind, name)),
    }
}

/// No two indexes of a namespace have one name.
pub fn find_index(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<Option<(DatasetName, TableIndex)>> {
    Ok(txn.load_all(&keys::datasets(namespace))?.into_iter().find_map(|dataset| {
        let index = dataset.spec.table?.indexes.iter().find(|index| index.name == name)?.clone();
        Some((dataset.name, index))
    }))
}
