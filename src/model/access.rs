//! Roles, the grants that give them to users, and the types for user names and secrets.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::error::{Error, Result, quoted};
use super::names::Namespace;

const USER_NAME_BYTES_MAX: usize = 128;
const PASSWORD_BYTES_MAX: usize = 1024;

/// Each may do all that those before it may.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Role {
    Reader,
    Writer,
    Admin,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["reader", "writer", "admin"][*self as usize])
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub role: Role,
    /// `None` covers every namespace, and the server as a whole.
    pub namespace: Option<Namespace>,
}

/// Whether the grants give `role` in a namespace, or over the whole server.
pub fn allows(grants: &[Grant], role: Role, namespace: Option<&Namespace>) -> bool {
    grants
        .iter()
        .any(|grant| grant.role >= role && (grant.namespace.is_none() || grant.namespace.as_ref() == namespace))
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct UserName(String);

impl UserName {
    pub fn parse(text: &str) -> Result<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
        if text.len() <= USER_NAME_BYTES_MAX
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.bytes().all(is_allowed)
        {
            return Ok(Self(text.to_owned()));
        }
        let rule = "ASCII letters, digits, '-', '_', '.' and '@', beginning with a letter or digit";
        Err(Error::invalid(format!(
            "{} is not a valid user name: use up to {USER_NAME_BYTES_MAX} {rule}",
            quoted(text)
        )))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for UserName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "user {}", self.0)
    }
}

/// A password, a token or a key. It has no `Debug` or `Display`, so that it can't slip into a message.
#[derive(Clone)]
pub struct Secret(pub String);

impl Secret {
    pub fn password(text: String) -> Result<Self> {
        match text.len() {
            1..=PASSWORD_BYTES_MAX => Ok(Self(text)),
            _ => Err(Error::invalid(format!("a password must have from 1 to {PASSWORD_BYTES_MAX} bytes"))),
        }
    }
}
