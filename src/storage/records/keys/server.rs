//! The keys of what exists once for the whole server: the id sequence, namespaces, users, and metrics.

use uuid::Uuid;

use super::path::Path;
use super::tag::Tag;
use crate::model::access::UserName;
use crate::model::meters::{SeriesKey, SeriesRecord};
use crate::model::names::Namespace;
use crate::model::text::to_json;
use crate::storage::engine::store::LogId;
use crate::storage::records::namespaces::NamespaceRecord;
use crate::storage::records::users::{Credential, UserRecord};

pub const LAST_ID_TAG: u8 = Tag::LastId as u8;

pub fn last_id() -> Path<u64> {
    Path::new(Tag::LastId)
}

pub fn namespaces() -> Path<NamespaceRecord> {
    Path::new(Tag::Namespace)
}

pub fn namespace(name: &Namespace) -> Path<NamespaceRecord> {
    namespaces().name(name.as_str())
}

pub fn users() -> Path<UserRecord> {
    Path::new(Tag::User)
}

pub fn user(name: &UserName) -> Path<UserRecord> {
    users().name(name.as_str())
}

/// A token or an API key, by the hash of its secret.
pub fn credential(hash: &str) -> Path<Credential> {
    Path::new(Tag::Credential).name(hash)
}

pub fn credentials_of(user: &UserName) -> Path<Credential> {
    Path::new(Tag::CredentialByUser).name(user.as_str())
}

pub fn credential_of(user: &UserName, hash: &str) -> Path<Credential> {
    credentials_of(user).name(hash)
}

pub fn audit_log() -> Path<LogId> {
    Path::new(Tag::AuditLog)
}

pub fn all_series() -> Path<SeriesRecord> {
    Path::new(Tag::MetricSeries)
}

pub fn series(key: &SeriesKey) -> Path<SeriesRecord> {
    all_series().uuid(Uuid::from_u128(xxhash_rust::xxh3::xxh3_128(&to_json(key))))
}

/// The metric points of one interval. The value is not JSON; see [`crate::storage::metric_series`].
pub fn points(length_seconds: u64, start_second: u64) -> Path<()> {
    Path::new(Tag::MetricPoints).number(length_seconds).number(start_second)
}

/// The size of a system service's pool.
pub fn pool_size(service: &str) -> Path<usize> {
    Path::new(Tag::PoolSize).name(service)
}
