//! A statement as it was submitted, and what is kept of it for listing it and for recognizing a repeat.

use super::status::Status;
use crate::model::clock::TimeMs;
use crate::model::names::Namespace;
use crate::storage::records::idempotency::IdempotencyRecord;

const LISTED_SQL_CHARS_MAX: usize = 10_000;

pub struct Submission<'a> {
    pub namespace: Namespace,
    pub sql: &'a str,
    pub may_write: bool,
    /// `None` when security is off.
    pub user: Option<String>,
    pub idempotency_key: Option<&'a str>,
}

#[derive(Clone)]
pub struct Description {
    /// The statement, or only its beginning if `is_cut`.
    pub sql: String,
    pub is_cut: bool,
    pub user: Option<String>,
    pub started_ms: TimeMs,
}

pub struct ListedQuery {
    pub handle: uuid::Uuid,
    pub description: Description,
    pub status: Status,
}

impl Submission<'_> {
    pub(super) fn description(&self, now_ms: TimeMs) -> Description {
        let sql = format!("{:.LISTED_SQL_CHARS_MAX$}", self.sql);
        Description { is_cut: sql.len() < self.sql.len(), sql, user: self.user.clone(), started_ms: now_ms }
    }

    /// Each user has idempotency keys of their own in each generation of a namespace.
    pub(super) fn idempotency_record(&self, generation: uuid::Uuid, now_ms: TimeMs) -> Option<IdempotencyRecord> {
        let owner = format!("{} {generation} {}", self.namespace.as_str(), self.user.as_deref().unwrap_or_default());
        self.idempotency_key.map(|key| IdempotencyRecord::of_statement(&owner, key, self.sql, now_ms))
    }
}
