//! Decides whether a caller may do an operation, whichever listener it came through. A listener finds the credential
//! and says what the operation needs. With security off there is no caller, and all but the nodes' own operations are
//! open.

use super::accounts::Caller;
use crate::model::access::{self, Role, UserName};
use crate::model::error::{Error, Result};
use crate::model::names::Namespace;
use crate::model::settings::Settings;
use crate::storage::records::users::{CredentialPurpose, UserRecord};

/// What an operation requires of its caller.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    AnyUser,
    /// A role in the target's namespace.
    InNamespace(Role),
    /// A role that is not limited to a namespace.
    Everywhere(Role),
    /// To be the target's user, or an admin everywhere.
    Ownership,
    /// To be another node of the cluster, which no user is.
    Node,
}

/// What an operation is about, by the names that the client sent.
#[derive(Clone, Copy, Default)]
pub struct Target<'a> {
    /// `None` stands for the default namespace.
    pub namespace: Option<&'a str>,
    pub user: Option<&'a str>,
}

/// Whether an operation that is allowed may also write. A reader may call a procedure or run SQL, and that call must
/// fail once it writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

fn only_for_nodes() -> Error {
    Error::forbidden("only the nodes of a cluster use this route")
}

/// Whether the listener must identify the user and then call [`authorize`]. Fails if no client may do the operation.
#[inline]
pub fn needs_credential(settings: &Settings, need: Need) -> Result<bool> {
    match need {
        Need::Node if !settings.secure => Err(only_for_nodes()),
        _ => Ok(settings.secure && need != Need::Nothing),
    }
}

pub fn authorize(user: &UserRecord, need: Need, target: Target<'_>) -> Result<Access> {
    let (role, namespace) = match need {
        Need::Nothing | Need::AnyUser => return Ok(Access::ReadWrite),
        Need::Ownership if target.user == Some(user.name.as_str()) => return Ok(Access::ReadWrite),
        Need::Node => return Err(only_for_nodes()),
        Need::Ownership => (Role::Admin, None),
        Need::Everywhere(role) => (role, None),
        Need::InNamespace(role) => {
            (role, Some(target.namespace.map_or_else(|| Ok(Namespace::default()), Namespace::parse)?))
        }
    };
    if !access::allows(&user.grants, role, namespace.as_ref()) {
        let scope = namespace.map_or("over the whole server".to_owned(), |namespace| format!("in {namespace}"));
        return Err(Error::forbidden(format!("this needs the role {role} {scope}, which {} does not have", user.name)));
    }
    let may_write = access::allows(&user.grants, Role::Writer, namespace.as_ref());
    Ok(if may_write { Access::ReadWrite } else { Access::ReadOnly })
}

/// Whether the caller has a role in a namespace, or with `None` over the whole server. An operation that is already
/// authorized asks this to decide how much it shows. With security off there is no caller, and every role is given.
pub fn has_role(caller: Option<&Caller>, role: Role, namespace: Option<&Namespace>) -> bool {
    caller.is_none_or(|caller| access::allows(&caller.user.grants, role, namespace))
}

/// Users need their password to make an API key for themselves, or a leaked key could outlast its own revocation.
pub fn check_may_add_key(caller: Option<&Caller>, owner: &UserName) -> Result<()> {
    let showed_password = |caller: &Caller| caller.credential.purpose == CredentialPurpose::Token { key: None };
    if caller.is_some_and(|caller| caller.user.name == *owner && !showed_password(caller)) {
        return Err(Error::forbidden(
            "a key can't make another for its own user; log in with the password, or ask an admin",
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::access::Grant;
    use crate::model::error::Kind;

    /// The answer for the user ada, who has one grant.
    fn decide(role: Role, namespace: Option<&str>, need: Need, target: Target<'_>) -> Result<Access, Kind> {
        let grants = vec![Grant { role, namespace: namespace.map(|name| Namespace::parse(name).unwrap()) }];
        let ada = UserRecord { name: UserName::parse("ada").unwrap(), password_hash: None, grants };
        authorize(&ada, need, target).map_err(|error| error.kind)
    }

    #[test]
    fn a_role_holds_in_its_own_namespace_and_a_reader_may_only_read() {
        let (team, read) = (Target { namespace: Some("team"), user: None }, Need::InNamespace(Role::Reader));
        assert_eq!(decide(Role::Reader, Some("team"), read, team), Ok(Access::ReadOnly));
        assert_eq!(decide(Role::Writer, Some("team"), read, team), Ok(Access::ReadWrite));
        assert_eq!(decide(Role::Reader, None, Need::InNamespace(Role::Writer), team), Err(Kind::Forbidden));
        assert_eq!(decide(Role::Admin, Some("team"), read, Target::default()), Err(Kind::Forbidden));
        assert_eq!(decide(Role::Admin, Some("team"), Need::Everywhere(Role::Reader), team), Err(Kind::Forbidden));
    }

    #[test]
    fn an_account_is_open_to_its_user_and_to_an_admin_of_the_server() {
        let of = |user| Target { namespace: None, user: Some(user) };
        assert_eq!(decide(Role::Reader, Some("team"), Need::Ownership, of("ada")), Ok(Access::ReadWrite));
        assert_eq!(decide(Role::Admin, Some("team"), Need::Ownership, of("bob")), Err(Kind::Forbidden));
        assert_eq!(decide(Role::Admin, None, Need::Ownership, of("bob")), Ok(Access::ReadWrite));
    }

    #[test]
    fn only_a_secure_server_asks_for_a_credential_and_no_client_passes_for_a_node() {
        let (open, secure) = (Settings::from_flags(&[]), Settings::from_flags(&["--secure"]));
        assert_eq!(needs_credential(&open, Need::Everywhere(Role::Admin)), Ok(false));
        assert_eq!(needs_credential(&secure, Need::AnyUser), Ok(true));
        assert_eq!(needs_credential(&secure, Need::Nothing), Ok(false));
        assert!(needs_credential(&open, Need::Node).is_err());
        assert_eq!(decide(Role::Admin, None, Need::Node, Target::default()), Err(Kind::Forbidden));
    }
}
