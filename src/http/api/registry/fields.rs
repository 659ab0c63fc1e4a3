//! The members of a request's body, and the rules that each must keep.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use actix_web::{HttpRequest, web};
use serde_json::{Map, Value};

use super::errors::RegistryError;
use crate::http::server::body::Limit;
use crate::http::server::state::State;
use crate::model::error::{Error, quoted};

/// A larger body is taken only if it keeps every rule, as a service with a lot of metadata can.
const USUAL_BODY_BYTES_MAX: usize = 5000;
const BODY: Limit = Limit(128 << 10, "the limit for the registry");

/// A checked value, or the reason why it is refused.
type Checked<T> = Result<T, String>;

pub struct Fields(Map<String, Value>);

impl Fields {
    pub async fn read<T>(
        state: &State,
        request: &HttpRequest,
        payload: web::Payload,
        shape: &str,
        parse: impl FnOnce(&Self) -> Result<T, RegistryError>,
    ) -> Result<T, RegistryError> {
        let body = state.bodies.read(request, payload, BODY).await?;
        body.json(shape).map_err(RegistryError::from).and_then(|members| parse(&Self(members))).map_err(|error| {
            match body.len() {
                ..=USUAL_BODY_BYTES_MAX => error,
                size => {
                    Error::too_large(format!("the body has {size} bytes; the limit is {USUAL_BODY_BYTES_MAX}")).into()
                }
            }
        })
    }

    /// `null` counts as absent.
    pub fn optional<T>(&self, key: &str, check: impl FnOnce(&Value) -> Checked<T>) -> Result<Option<T>, RegistryError> {
        self.0
            .get(key)
            .filter(|value| !value.is_null())
            .map(check)
            .transpose()
            .map_err(|reason| RegistryError::invalid(key, reason))
    }

    pub fn required<T>(&self, key: &str, check: impl FnOnce(&Value) -> Checked<T>) -> Result<T, RegistryError> {
        self.optional(key, check)?.ok_or_else(|| RegistryError::invalid(key, format!("Missing required key ({key})")))
    }
}

pub fn sized(text: &str, chars: RangeInclusive<usize>) -> Checked<String> {
    match chars.contains(&text.chars().count()) {
        true => Ok(text.to_owned()),
        false => Err(format!("{} is not between {} and {} characters long", quoted(text), chars.start(), chars.end())),
    }
}

pub fn text(value: &Value) -> Checked<&str> {
    value.as_str().ok_or_else(|| format!("{:.80} is not a string", value.to_string()))
}

pub fn timeout(value: &Value) -> Checked<u64> {
    value
        .as_u64()
        .filter(|seconds| (3..=120).contains(seconds))
        .ok_or_else(|| format!("{:.80} is not an integer from 3 to 120", value.to_string()))
}

pub fn tags(value: &Value) -> Checked<Vec<String>> {
    let tags = value.as_array().filter(|tags| tags.len() <= 10).ok_or("it is not an array of up to 10 strings")?;
    tags.iter().map(|tag| sized(text(tag)?, 1..=55)).collect()
}

pub fn metadata(value: &Value) -> Checked<BTreeMap<String, String>> {
    let members =
        value.as_object().filter(|members| members.len() <= 20).ok_or("it is not an object of up to 20 strings")?;
    members.iter().map(|(key, value)| Ok((sized(key, 1..=255)?, sized(text(value)?, 1..=255)?))).collect()
}
