//! A flowlet's `key`, as the runtime calls it.

use super::failure::{Failure, Result};
use super::payload::{Input, without_bom};
use crate::model::error::Error;
use crate::model::event::check_key_size;
use crate::model::json_member;
use crate::model::key_groups::key_group_of;

/// Gives the key group of an input's key.
pub type KeyFunction = Box<dyn Fn(&Input<'_>) -> Result<u8>>;

fn untraced(error: Error) -> Failure {
    Failure::traced(&error.message, "")
}

/// The key group that an emitted value or a timer with this key has.
#[inline]
pub fn checked_key_group(key: &str) -> Result<u8> {
    check_key_size("key", key.as_bytes()).map_err(untraced)?;
    Ok(key_group_of(Some(key.as_bytes())) as u8)
}

/// The key function for a top-level member of the input's JSON.
pub fn of_member(name: String) -> KeyFunction {
    Box::new(move |input| checked_key_group(&json_member::key_of(without_bom(input.bytes()), &name).map_err(untraced)?))
}
