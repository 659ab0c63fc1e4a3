//! Users, and their tokens and API keys. No secret is stored, only hashes.

use crate::model::access::{self, Grant, Role, UserName};
use crate::model::error::{Error, Kind, Result};
use crate::storage::records::keys;
use crate::storage::records::users::{Credential, UserRecord};
use crate::storage::txn::Txn;

const KEYS_MAX: usize = 100;
/// The limit on a user's tokens. Beyond it, the oldest token is revoked.
const TOKENS_MAX: usize = 1000;

pub fn get(txn: &mut Txn, name: &UserName) -> Result<UserRecord> {
    txn.load(&keys::user(name))?.ok_or_else(|| Error::not_found(format!("{name} does not exist")))
}

fn is_server_admin(user: &UserRecord) -> bool {
    access::allows(&user.grants, Role::Admin, None)
}

fn check_an_admin_remains(txn: &mut Txn, changed: &UserRecord) -> Result<()> {
    if is_server_admin(changed) && !txn.load_all(&keys::users())?.iter().any(is_server_admin) {
        return Err(Error::conflict(format!("{} is the last admin of the server; add another first", changed.name)));
    }
    Ok(())
}

/// Creates the user, or changes what is given. A new password revokes the user's tokens.
pub fn put(txn: &mut Txn, name: &UserName, password_hash: Option<&str>, grants: Option<&[Grant]>) -> Result<()> {
    let old = txn.load(&keys::user(name))?;
    let grants = grants.map(<[Grant]>::to_vec).or_else(|| old.as_ref().map(|old| old.grants.clone()));
    let grants = grants.ok_or_else(|| Error::invalid("a new user needs a role, or grants"))?;
    if password_hash.is_some() {
        revoke(txn, name, |credential| !credential.is_key())?;
    }
    let password_hash = password_hash.map(str::to_owned).or_else(|| old.as_ref()?.password_hash.clone());
    txn.save_entity("users", &keys::user(name), &UserRecord { name: name.clone(), password_hash, grants })?;
    old.map_or(Ok(()), |old| check_an_admin_remains(txn, &old))
}

pub fn delete(txn: &mut Txn, name: &UserName) -> Result<()> {
    let user = get(txn, name)?;
    txn.delete(keys::user(name).bytes());
    revoke(txn, name, |_| true)?;
    check_an_admin_remains(txn, &user)
}

/// The user's tokens and API keys, oldest first.
pub fn credentials(txn: &mut Txn, user: &UserName) -> Result<Vec<Credential>> {
    let mut credentials = txn.load_all(&keys::credentials_of(user))?;
    credentials.sort_by_key(|credential| credential.created_ms);
    Ok(credentials)
}

fn remove(txn: &mut Txn, credential: &Credential) {
    txn.delete(keys::credential(&credential.hash).bytes());
    txn.delete(keys::credential_of(&credential.user, &credential.hash).bytes());
}

/// Revokes the user's credentials that match, and returns how many.
pub fn revoke(txn: &mut Txn, user: &UserName, matches: impl Fn(&Credential) -> bool) -> Result<usize> {
    Ok(credentials(txn, user)?.into_iter().filter(matches).inspect(|credential| remove(txn, credential)).count())
}

/// Adds a credential, and removes those of the user that have expired.
pub fn add_credential(txn: &mut Txn, new: &Credential) -> Result<()> {
    get(txn, &new.user)?;
    let (expired, mut same_kind): (Vec<_>, Vec<_>) =
        credentials(txn, &new.user)?.into_iter().partition(|old| old.has_expired(new.created_ms));
    expired.iter().for_each(|old| remove(txn, old));
    same_kind.retain(|old| old.is_key() == new.is_key());
    if new.is_key() && same_kind.len() >= KEYS_MAX {
        return Err(Error::new(
            Kind::Exhausted,
            format!("{} has {KEYS_MAX} API keys, the limit; revoke one", new.user),
        ));
    }
    same_kind.iter().take((same_kind.len() + 1).saturating_sub(TOKENS_MAX)).for_each(|old| remove(txn, old));
    txn.save(&keys::credential(&new.hash), new);
    txn.save(&keys::credential_of(&new.user, &new.hash), new);
    Ok(())
}
