//! Users, and the hashes of their tokens and API keys.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::access::{Grant, UserName};
use crate::model::clock::TimeMs;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UserRecord {
    pub name: UserName,
    /// `None` for a user who has only API keys.
    pub password_hash: Option<String>,
    pub grants: Vec<Grant>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Credential {
    pub id: Uuid,
    pub hash: String,
    pub user: UserName,
    pub purpose: CredentialPurpose,
    pub created_ms: TimeMs,
    pub expires_ms: Option<TimeMs>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum CredentialPurpose {
    /// A token from a log-in with a password, or with the API key that has the id `key`.
    Token {
        key: Option<Uuid>,
    },
    Key {
        description: String,
    },
}

impl Credential {
    pub fn is_key(&self) -> bool {
        matches!(self.purpose, CredentialPurpose::Key { .. })
    }

    pub fn has_expired(&self, now_ms: TimeMs) -> bool {
        self.expires_ms.is_some_and(|expires_ms| expires_ms <= now_ms)
    }
}
