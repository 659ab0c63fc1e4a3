//! Makes one set of stored settings from a request. A reply shows the settings under `settings` and again in the
//! members that older clients read, and a client may send it back with a change in any of those places.

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::stored_settings::{StoredSettings, columns, stored_key, tasks, text_of, topics};
use crate::model::error::{Error, Result, quoted};
use crate::storage::records::connectors::ConnectorRecord;

/// The members of a reply that report status and are not settings.
const STATUS: [&str; 9] =
    ["id", "lastModified", "state", "error", "lastError", "lastProgress", "lag", "deadLetters", "metrics"];

/// One place where a request gives a setting.
struct Mention {
    member: String,
    value: Value,
    is_in_settings: bool,
}

fn gather(
    mut object: StoredSettings,
    is_in_settings: bool,
    mentions: &mut IndexMap<String, Vec<Mention>>,
) -> Result<()> {
    object.retain(|_, value| !value.is_null());
    if object.contains_key("connector.name") {
        object.shift_remove("name");
    }
    for (member, value) in object {
        match (member.as_str(), value) {
            ("settings", Value::Object(inner)) => gather(inner, true, mentions)?,
            ("configs", Value::Object(inner)) => gather(inner, is_in_settings, mentions)?,
            ("settings" | "configs", _) => return Err(Error::invalid(format!("{member} must be an object"))),
            (_, value) => {
                mentions.entry(stored_key(&member).to_owned()).or_default().push(Mention {
                    member,
                    value,
                    is_in_settings,
                });
            }
        }
    }
    Ok(())
}

fn is_same(one: &Value, other: &Value) -> bool {
    one == other || text_of(one) == text_of(other)
}

/// Picks a setting's value. Where its mentions disagree, the one that differs from `shown` is the change that the user
/// means. `shown` is given only for the latest reply, or else a repeated request would undo its own change.
fn choose(key: &str, mut mentions: Vec<Mention>, shown: Option<&Value>) -> Result<Option<Value>> {
    let is_changed = |mention: &Mention| shown.is_none_or(|shown| !is_same(&mention.value, shown));
    if mentions.iter().any(is_changed) {
        mentions.retain(is_changed);
    }
    if mentions.iter().any(|mention| mention.member == "connector.name") {
        mentions.retain(|mention| mention.member != "name");
    }
    if mentions.iter().any(|mention| !is_same(&mention.value, &mentions[0].value)) {
        let named = mentions.iter().map(|mention| &*mention.member).find(|member| *member != key).unwrap_or(key);
        return Err(Error::invalid(format!("{} is given twice, with different values", quoted(named))));
    }
    Ok(mentions.pop().map(|mention| mention.value))
}

/// `old` is the connector that the request replaces.
fn merge(mut request: StoredSettings, old: Option<&ConnectorRecord>) -> Result<StoredSettings> {
    let (id, has_settings) = (request.get("id").cloned(), request.get("settings").is_some_and(Value::is_object));
    let is_own_reply =
        has_settings && old.is_some_and(|old| request.get("lastModified") == Some(&json!(old.modified_ms)));
    let mut shown: StoredSettings = [("topics", json!([])), ("columns", json!([])), ("tasks.max", json!(1))]
        .into_iter()
        .chain(id.map(|id| ("connector.name", id)))
        .map(|(key, value)| (key.to_owned(), value))
        .collect();
    shown.extend(old.into_iter().flat_map(|old| old.settings.clone()));
    request.retain(|member, _| !STATUS.contains(&member.as_str()));
    let (mut mentions, mut settings) = (IndexMap::new(), StoredSettings::new());
    gather(request, false, &mut mentions)?;
    for (key, mut mentions) in mentions {
        // What a reply merely repeats does not bring back a key that was taken out of its `settings`.
        let shown = shown.get(&key).filter(|_| is_own_reply);
        if let Some(shown) = shown {
            mentions.retain(|mention| mention.is_in_settings || !is_same(&mention.value, shown));
        }
        settings.extend(choose(&key, mentions, shown)?.map(|value| (key, value)));
    }
    Ok(settings)
}

/// Turns a request into the settings to store. They may be incomplete, but the settings that all classes have in common
/// must be well formed.
pub fn normalize(request: StoredSettings, old: Option<&ConnectorRecord>) -> Result<StoredSettings> {
    let given = merge(request, old)?;
    if let Some(key) = ["connector.name", "connector.class"]
        .into_iter()
        .find(|key| given.get(*key).is_some_and(|value| !value.is_string()))
    {
        return Err(Error::invalid(format!("{key} must be a string")));
    }
    topics(&given).and(tasks(&given)).and(columns(&given)).map(|_| given)
}
