//! Which materialized views read a stream or a dataset, and so keep it from being deleted.

use crate::model::error::{Error, Result, listed};
use crate::model::names::{DatasetName, Name, Namespace, StreamId};
use crate::storage::records::keys;
use crate::storage::records::materialized_views::{InputKind, ViewVersion};
use crate::storage::txn::Txn;

fn readers(txn: &mut Txn, namespace: &Namespace, reads: impl Fn(&ViewVersion) -> bool) -> Result<Vec<Name>> {
    let views = txn.load_all(&keys::materialized_views(namespace))?.into_iter();
    Ok(views.filter(|view| view.versions().any(&reads)).map(|view| view.name.name).collect())
}

pub fn readers_of_dataset(txn: &mut Txn, name: &DatasetName) -> Result<Vec<Name>> {
    readers(txn, &name.namespace, |version| version.reads_dataset(&name.name))
}

pub fn readers_of_stream(txn: &mut Txn, id: &StreamId) -> Result<Vec<Name>> {
    readers(txn, &id.namespace, |version| {
        version.inputs.iter().any(|input| input.kind == InputKind::Stream && input.name == id.name)
    })
}

/// Fails if there are any readers. `change` completes the words "can't be".
pub fn check_none(readers: &[Name], subject: impl std::fmt::Display, change: &str) -> Result<()> {
    let (views, them) = match readers.len() {
        0 => return Ok(()),
        1 => ("the materialized view", "that"),
        _ => ("the materialized views", "those"),
    };
    Err(Error::conflict(format!(
        "{subject} can't be {change} while it is read by {views} {}; first drop {them}",
        listed(readers)
    )))
}
