//! Users' credentials, in numbers that would take minutes to reach by logging in.

use uuid::Uuid;

use super::Rig;
use crate::model::access::UserName;
use crate::storage::catalog::users;
use crate::storage::records::keys;
use crate::storage::records::users::{Credential, CredentialPurpose};

#[test]
fn a_token_too_many_revokes_the_oldest() {
    let (rig, user) = (Rig::new(), UserName::parse("u").unwrap());
    let mut txn = rig.database.read();
    users::put(&mut txn, &user, None, Some(&[])).unwrap();
    let token = |number: u64| Credential {
        id: Uuid::new_v4(),
        hash: number.to_string(),
        user: user.clone(),
        purpose: CredentialPurpose::Token { key: None },
        created_ms: number,
        expires_ms: None,
    };
    users::add_credential(&mut txn, &token(1)).unwrap();
    for token in (2..1000).map(token) {
        txn.save(&keys::credential_of(&user, &token.hash), &token);
    }
    for (number, is_first_valid) in [(1000, true), (1001, false)] {
        users::add_credential(&mut txn, &token(number)).unwrap();
        assert_eq!(users::credentials(&mut txn, &user).unwrap().len(), 1000);
        assert_eq!(txn.load(&keys::credential("1")).unwrap().is_some(), is_first_valid);
    }
}
