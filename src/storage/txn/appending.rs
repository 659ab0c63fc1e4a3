//! Transactions whose caller needs the offsets that their appends were given.

use super::Txn;
use super::database::Database;
use crate::model::error::{Error, Result};
use crate::storage::engine::store::{Committed, Rejection};

/// Like [`Database::transact`], but it also returns the store's answer. The work takes no priority locks, so it must
/// not write to datasets.
pub async fn transact<T>(database: &Database, mut work: impl FnMut(&mut Txn) -> Result<T>) -> Result<(T, Committed)> {
    loop {
        let mut txn = database.read();
        let value = match work(&mut txn) {
            Err(_) if txn.is_revoked() => continue,
            value => value?,
        };
        let answer = match txn.into_commit() {
            Ok(Some(commit)) => database.apply(commit).await,
            Ok(None) => Ok(Committed::default()),
            Err(rejection) => Err(rejection),
        };
        match answer {
            Ok(committed) => return Ok((value, committed)),
            Err(Rejection::Conflict) => {}
            Err(Rejection::Failed(error)) => return Err(error),
            Err(other) => return Err(Error::internal(format!("an append was rejected: {other:?}"))),
        }
    }
}
