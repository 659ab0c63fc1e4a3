//! A connector's settings as they are stored and shown: a JSON object, which may be incomplete until the connector is
//! started. The functions here read the settings that every class has.

use serde::Deserialize;
use serde_json::{Map, Value};

use super::rows::columns::Columns;
use crate::model::error::{Error, Result, quoted};

pub const TASKS_MAX: u64 = 32;
pub const MASK: &str = "********";

pub type StoredSettings = Map<String, Value>;

pub(super) fn text_of(value: &Value) -> Option<String> {
    Some(value)
        .filter(|value| !value.is_null())
        .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        .filter(|text| !text.is_empty())
}

pub fn class_name(settings: &StoredSettings) -> Option<&str> {
    settings.get("connector.class")?.as_str()
}

pub fn topics(settings: &StoredSettings) -> Result<Vec<String>> {
    let topics = settings.get("topics").map(Vec::deserialize).transpose();
    topics.map(Option::unwrap_or_default).map_err(|_| Error::invalid("topics must be a list of the ids of topics"))
}

pub fn tasks(settings: &StoredSettings) -> Result<usize> {
    let Some(text) = settings.get("tasks.max").and_then(text_of) else { return Ok(1) };
    let count = text.parse().ok().filter(|count| (1..=TASKS_MAX as usize).contains(count));
    count.ok_or_else(|| Error::invalid(format!("numberOfTasks must be from 1 to {TASKS_MAX}, not {}", quoted(text))))
}

pub(super) fn columns(settings: &StoredSettings) -> Result<Columns> {
    settings.get("columns").map(Columns::parse).transpose().map(Option::unwrap_or_default)
}

/// The key under which a member of a request is stored. Older clients have other names for four settings.
pub(super) fn stored_key(member: &str) -> &str {
    match member {
        "name" => "connector.name",
        "className" => "connector.class",
        "schema" => "columns",
        "numberOfTasks" => "tasks.max",
        key => key,
    }
}
