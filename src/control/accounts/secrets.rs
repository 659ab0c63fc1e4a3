//! Makes and checks secrets. A password is hashed with Argon2id. A token or key is 256 random bits, which no
//! one can guess, so SHA-256 is enough for those and is cheap enough for every request.

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use aws_lc_rs::rand::SystemRandom;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::model::access::Secret;
use crate::model::error::{Error, Result};

fn random() -> Result<[u8; 32]> {
    aws_lc_rs::rand::generate(&SystemRandom::new())
        .map(|bytes| bytes.expose())
        .map_err(|_| Error::unavailable("the system gave no random bytes"))
}

/// The prefix lets a scanner recognize a secret that has leaked.
pub fn generate(prefix: &str) -> Result<Secret> {
    Ok(Secret(format!("{prefix}{}", URL_SAFE_NO_PAD.encode(random()?))))
}

pub fn fingerprint(secret: &Secret) -> String {
    URL_SAFE_NO_PAD.encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, secret.0.as_bytes()))
}

pub fn hash_password(password: &Secret) -> Result<String> {
    let hash = Argon2::default().hash_password_with_salt(password.0.as_bytes(), &random()?[..16]);
    hash.map(|hash| hash.to_string()).map_err(|error| Error::internal(format!("can't hash the password: {error}")))
}

/// Takes as long without a hash as with one, so that the time does not tell who exists.
pub fn is_password(password: &Secret, hash: Option<&str>) -> Result<bool> {
    let Some(hash) = hash else { return hash_password(password).map(|_| false) };
    let hash =
        PasswordHash::new(hash).map_err(|error| Error::internal(format!("a password's hash is damaged: {error}")))?;
    Ok(Argon2::default().verify_password(password.0.as_bytes(), &hash).is_ok())
}
