//! Users and their credentials: logging in, recognizing a request's secret, and managing both.

mod secrets;
mod throttle;

use std::net::IpAddr;

use tokio::sync::Semaphore;
use uuid::Uuid;

use self::throttle::Throttle;
use crate::actors::off_thread;
use crate::model::access::{Grant, Secret, UserName};
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::storage::catalog::users;
use crate::storage::records::keys;
use crate::storage::records::users::{Credential, CredentialPurpose, UserRecord};
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// Hashing a password takes 19 MiB and a core.
const HASHES_AT_ONCE_MAX: usize = 2;

/// A user who has shown a credential.
#[derive(Clone)]
pub struct Caller {
    pub user: UserRecord,
    pub credential: Credential,
}

pub enum Proof {
    Password(Secret),
    Key(Secret),
}

pub struct Accounts {
    database: Database,
    clock: Clock,
    throttle: Throttle,
    hashers: Semaphore,
}

impl Accounts {
    pub fn new(database: Database, clock: Clock) -> Self {
        Self { database, clock, throttle: Throttle::default(), hashers: Semaphore::new(HASHES_AT_ONCE_MAX) }
    }

    /// Finds the user of a token or key. This reads the store at each request, so a revocation or a change of grants
    /// applies at once.
    pub fn recognize(&self, secret: &Secret) -> Result<Caller> {
        let mut txn = self.database.read();
        let credential = txn.load(&keys::credential(&secrets::fingerprint(secret)))?;
        let credential =
            credential.ok_or_else(|| Error::unauthenticated("the token or key is unknown, or has been revoked"))?;
        if credential.has_expired(self.clock.now_ms()) {
            return Err(Error::unauthenticated("the token or key has expired"));
        }
        Ok(Caller { user: users::get(&mut txn, &credential.user)?, credential })
    }

    fn mint(&self, user: &UserName, purpose: CredentialPurpose, ttl_ms: Option<u64>) -> Result<(Secret, Credential)> {
        let secret = secrets::generate(if matches!(purpose, CredentialPurpose::Key { .. }) { "fsk_" } else { "fst_" })?;
        let (hash, created_ms) = (secrets::fingerprint(&secret), self.clock.now_ms());
        let expires_ms = ttl_ms.map(|ttl_ms| created_ms.saturating_add(ttl_ms));
        Ok((secret, Credential { id: Uuid::new_v4(), hash, user: user.clone(), purpose, created_ms, expires_ms }))
    }

    /// Issues a token. A token that is issued for a key lasts no longer than that key.
    pub async fn log_in(&self, address: IpAddr, name: &str, proof: Proof, ttl_ms: u64) -> Result<(Secret, Caller)> {
        let wrong = || Error::unauthenticated("the name, or the password or key, is wrong");
        let name = UserName::parse(name).map_err(|_| wrong())?;
        // A try counts only once it has its turn, so that those which merely wait are not taken for failures.
        self.throttle.check(address, &name, self.clock.now_ms())?;
        let turn = self.hashers.acquire().await;
        self.throttle.begin(address, &name, self.clock.now_ms())?;
        let password_hash = self.database.read().load(&keys::user(&name))?.and_then(|user| user.password_hash);
        let key = match proof {
            Proof::Password(password) => {
                let hash = password_hash.clone();
                off_thread(move || secrets::is_password(&password, hash.as_deref())).await?.then_some(None)
            }
            Proof::Key(key) => self
                .recognize(&key)
                .ok()
                .map(|caller| caller.credential)
                .filter(|key| key.is_key() && key.user == name)
                .map(Some),
        };
        let key = key.ok_or_else(wrong)?;
        self.throttle.succeed(address, &name);
        drop(turn);
        let (secret, mut credential) =
            self.mint(&name, CredentialPurpose::Token { key: key.as_ref().map(|key| key.id) }, Some(ttl_ms))?;
        credential.expires_ms =
            credential.expires_ms.into_iter().chain(key.as_ref().and_then(|key| key.expires_ms)).min();
        let issue = self.database.transact(|txn| {
            // What was checked may have been changed or revoked since.
            let user =
                txn.load(&keys::user(&name))?.filter(|user| user.password_hash == password_hash).ok_or_else(wrong)?;
            key.iter().try_for_each(|key| txn.load(&keys::credential(&key.hash))?.map(drop).ok_or_else(wrong))?;
            users::add_credential(txn, &credential).map(|()| user)
        });
        Ok((secret, Caller { user: issue.await?, credential }))
    }

    pub fn users(&self) -> Result<Vec<UserRecord>> {
        self.database.read().load_all(&keys::users())
    }

    pub fn user(&self, name: &UserName) -> Result<UserRecord> {
        users::get(&mut self.database.read(), name)
    }

    pub async fn put_user(&self, name: &UserName, password: Option<Secret>, grants: Option<&[Grant]>) -> Result<()> {
        let _turn = self.hashers.acquire().await;
        let hash = off_thread(move || password.as_ref().map(secrets::hash_password).transpose()).await?;
        self.database.transact(|txn| users::put(txn, name, hash.as_deref(), grants)).await
    }

    pub async fn delete_user(&self, name: &UserName) -> Result<()> {
        self.database.transact(|txn| users::delete(txn, name)).await
    }

    pub fn keys(&self, user: &UserName) -> Result<Vec<Credential>> {
        self.user(user)?;
        Ok(users::credentials(&mut self.database.read(), user)?.into_iter().filter(Credential::is_key).collect())
    }

    pub async fn add_key(
        &self,
        user: &UserName,
        description: String,
        ttl_ms: Option<u64>,
    ) -> Result<(Secret, Credential)> {
        let (secret, key) = self.mint(user, CredentialPurpose::Key { description }, ttl_ms)?;
        self.database.transact(|txn| users::add_credential(txn, &key)).await.map(|()| (secret, key))
    }

    /// Revokes a token, or a key with the tokens that came of it.
    pub async fn revoke(&self, user: &UserName, id: &str) -> Result<()> {
        let id_given = id.parse::<Uuid>().ok();
        let is_meant = |credential: &Credential| {
            id_given.is_some_and(|id| {
                credential.id == id || credential.purpose == CredentialPurpose::Token { key: Some(id) }
            })
        };
        match self.database.transact(|txn| users::revoke(txn, user, is_meant)).await? {
            0 => Err(Error::not_found(format!("{user} has no key with this id; its list of keys has the ids"))),
            _ => Ok(()),
        }
    }

    pub async fn revoke_tokens(&self, user: &UserName) -> Result<usize> {
        let revoke = |txn: &mut Txn| {
            users::get(txn, user).and_then(|_| users::revoke(txn, user, |credential| !credential.is_key()))
        };
        self.database.transact(revoke).await
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::Arc;

    use futures_util::FutureExt;

    use super::*;
    use crate::model::error::Kind;
    use crate::storage::engine::embedded::EmbeddedStore;

    #[test]
    fn a_log_in_waits_while_two_passwords_are_checked() {
        let directory = tempfile::tempdir().unwrap();
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let accounts = Accounts::new(Database::new(store, metrics::Histogram::noop()), Clock::system());
        let (first, _second) = (accounts.hashers.try_acquire().unwrap(), accounts.hashers.try_acquire().unwrap());
        // A log-in with a key hashes no password, so it waits only for its permit.
        let proof = Proof::Key(Secret("wrong".to_owned()));
        let mut log_in = pin!(accounts.log_in(IpAddr::from([127, 0, 0, 1]), "u", proof, 1));
        assert!(log_in.as_mut().now_or_never().is_none());
        drop(first);
        let refusal = log_in.as_mut().now_or_never().and_then(|outcome| outcome.err());
        assert_eq!(refusal.map(|error| error.kind), Some(Kind::Unauthenticated));
    }
}
