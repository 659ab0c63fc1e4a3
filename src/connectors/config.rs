//! A connector's settings: as they are stored and shown, and checked for a start.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::class::{CLASSES, Class, Definition, Kind, Need};
use super::rows::columns::{Columns, Notation};
use super::rows::dates::{DateStyle, Order};
use super::rows::numbers::Marks;
use super::{file_systems, merge};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::Name;
use crate::model::settings::Settings;
use crate::storage::catalog::connectors::{self, ConnectorRecord};
use crate::storage::catalog::datasets;
use crate::storage::txn::Txn;

pub const TASKS_MAX: u64 = 32;
pub const MASK: &str = "********";

pub type Stored = Map<String, Value>;

pub(super) fn text_of(value: &Value) -> Option<String> {
    Some(value)
        .filter(|value| !value.is_null())
        .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        .filter(|text| !text.is_empty())
}

pub fn class_name(settings: &Stored) -> Option<&str> {
    settings.get("connector.class")?.as_str()
}

pub fn topics(settings: &Stored) -> Result<Vec<String>> {
    let topics = settings.get("topics").map(Vec::deserialize).transpose();
    topics.map(Option::unwrap_or_default).map_err(|_| Error::invalid("topics must be a list of the ids of topics"))
}

pub fn tasks(settings: &Stored) -> Result<usize> {
    let Some(text) = settings.get("tasks.max").and_then(text_of) else { return Ok(1) };
    let count = text.parse().ok().filter(|count| (1..=TASKS_MAX as usize).contains(count));
    count.ok_or_else(|| Error::invalid(format!("numberOfTasks must be from 1 to {TASKS_MAX}, not {}", quoted(text))))
}

fn columns(settings: &Stored) -> Result<Columns> {
    settings.get("columns").map(Columns::parse).transpose().map(Option::unwrap_or_default)
}

/// Settings as they are stored. They may be incomplete, but the common ones must be well formed.
pub fn normalize(request: Stored, old: Option<&ConnectorRecord>) -> Result<Stored> {
    let given = merge::settings(request, old)?;
    if let Some(key) = ["connector.name", "connector.class"]
        .into_iter()
        .find(|key| given.get(*key).is_some_and(|value| !value.is_string()))
    {
        return Err(Error::invalid(format!("{key} must be a string")));
    }
    topics(&given).and(tasks(&given)).and(columns(&given)).map(|_| given)
}

/// A URL can have a password before its host, and secrets in its query.
fn masked_url(url: &str) -> String {
    let (scheme, rest) =
        url.split_once("://").map_or((String::new(), url), |(scheme, rest)| (format!("{scheme}://"), rest));
    let (user, rest) = match rest.rsplit_once('@') {
        // The @ may as well be in a password in the query.
        Some((before, _)) if before.contains(['?', '=']) => return format!("{scheme}{MASK}"),
        Some((_, host)) => (format!("{MASK}@"), host),
        None => (String::new(), rest),
    };
    let (place, query) = rest.find(['?', ';']).map_or((rest, String::new()), |at| (&rest[..at], format!("?{MASK}")));
    format!("{scheme}{user}{place}{query}")
}

/// The settings of a connector, or the fields of a connection, for someone who may see no secrets.
pub fn masked(mut settings: Stored) -> Stored {
    for (key, value) in &mut settings {
        let (key, is_kind) = (key.to_lowercase(), |is_meant: fn(Kind) -> bool| {
            CLASSES.iter().flat_map(Class::definitions).any(|(known, kind, ..)| known == key && is_meant(*kind))
        });
        if key.contains("password") || is_kind(|kind| kind == Kind::Password) {
            *value = MASK.into();
        } else if let Some(url) = value.as_str().filter(|_| key.ends_with("url") || key == "uri") {
            // The path of a webhook is often its secret.
            let end =
                url.match_indices('/').nth(2).filter(|_| url.to_lowercase().starts_with("http")).map(|(end, _)| end);
            *value = end.map_or_else(|| masked_url(url), |end| format!("{}/{MASK}", masked_url(&url[..end]))).into();
        }
    }
    settings
}

/// Like `1 second`, `500 ms` or `PT1S`.
fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.to_lowercase();
    let text = text.strip_prefix("pt").unwrap_or(&text);
    let (number, unit) = text.split_at(text.find(|char: char| char.is_ascii_alphabetic())?);
    let seconds = match unit.strip_suffix('s').filter(|unit| unit.len() > 1).unwrap_or(unit) {
        "ms" | "milli" | "millisecond" => 0.001,
        "s" | "sec" | "second" => 1.0,
        "m" | "min" | "minute" => 60.0,
        "h" | "hour" => 3600.0,
        _ => return None,
    };
    Some(number.trim().parse::<f64>().ok()? * seconds)
        .filter(|seconds| (0.001..=86_400.0).contains(seconds))
        .map(Duration::from_secs_f64)
}

/// The settings of a class, each of which is there if it is required, and is of its kind. It has no `Debug`.
pub struct Config {
    pub class: &'static Class,
    pub columns: Columns,
    values: HashMap<&'static str, String>,
}

/// The scheme of a web address may be in either letter case.
fn begins_with(url: &str, beginning: &str) -> bool {
    url.starts_with(beginning) || (beginning.starts_with("http") && url.to_lowercase().starts_with(beginning))
}

fn check((key, kind, ..): &Definition, text: &str, server: &Settings) -> Result<()> {
    let rule = match kind {
        _ if text.contains(['\0', '\r', '\n']) => "on one line".to_owned(),
        Kind::Number(max) if !text.parse().is_ok_and(|number| (1..=*max).contains(&number)) => {
            format!("a number from 1 to {max}")
        }
        Kind::Boolean if text.to_lowercase().parse::<bool>().is_err() => "true or false".to_owned(),
        Kind::Duration if parse_duration(text).is_none() => {
            "a time like 1 second, from a millisecond to a day".to_owned()
        }
        Kind::Choice(choices) if !choices.iter().any(|choice| choice.eq_ignore_ascii_case(text)) => {
            format!("one of {}", listed(choices.iter().map(quoted)))
        }
        Kind::Encoding if encoding_rs::Encoding::for_label_no_replacement(text.as_bytes()).is_none() => {
            "an encoding like UTF-8, windows-1252 or Shift_JIS".to_owned()
        }
        Kind::Url(beginnings) if !beginnings.iter().any(|beginning| begins_with(text, beginning)) => {
            format!("a URL that begins with {}", beginnings.join(" or "))
        }
        Kind::Path => return file_systems::within_roots(text, server).map(drop).map_err(|error| error.at(key)),
        _ => return Ok(()),
    };
    let shown =
        if matches!(kind, Kind::Password | Kind::Url(_)) { String::new() } else { format!(", not {}", quoted(text)) };
    Err(Error::invalid(format!("{key} must be {rule}{shown}")))
}

/// A key without the differences that are easy to get wrong: case, punctuation, and the ways to name a folder.
fn spelling(key: &str) -> String {
    let letters = key.to_lowercase().replace(|char: char| !char.is_alphanumeric(), "");
    let folder = ["folder", "directory", "dir"].into_iter().find_map(|word| letters.strip_suffix(word));
    folder.map(|folder| format!("{}folder", folder.trim_start_matches("ftp"))).unwrap_or(letters)
}

/// Ohara's clients send keys that no class has, so only one that seems to stand for a setting that is absent is refused.
fn check_spelling(class: &Class, settings: &Stored) -> Result<()> {
    let common = ["connector.name", "topics", "columns", "tasks.max", "numberOfTasks"];
    let known: Vec<_> = class.definitions().map(|(key, ..)| *key).chain(common).collect();
    for given in settings.keys().filter(|key| !known.contains(&key.as_str())) {
        let spelt = spelling(given);
        let near = known.iter().filter_map(|key| {
            let right = spelling(key);
            let edits = strsim::osa_distance(&spelt, &right);
            (edits <= (right.len() / 5).min(2)).then_some((edits, *key))
        });
        if let Some((_, meant)) = near.min().filter(|(_, meant)| !settings.contains_key(merge::key_of(meant))) {
            let class = class.short_name;
            return Err(Error::invalid(format!("{class} has no setting {}; did you mean {meant}?", quoted(given))));
        }
    }
    Ok(())
}

impl Config {
    /// What a connection has is taken where the connector does not say otherwise.
    pub fn load(txn: &mut Txn, connector: &ConnectorRecord, server: &Settings) -> Result<Self> {
        let class =
            Class::find(class_name(&connector.settings).ok_or_else(|| Error::invalid("connector.class is missing"))?)?;
        check_spelling(class, &connector.settings)?;
        let mut values = HashMap::new();
        for definition @ (key, kind, need, _) in class.definitions() {
            let given = connector.settings.get(*key).and_then(text_of).or_else(|| values.remove(key));
            let text = match (given, need) {
                (Some(text), _) => text,
                (None, Need::Default(default)) => (*default).to_owned(),
                (None, Need::Optional) => continue,
                (None, Need::Required) => return Err(Error::invalid(format!("{key} is missing"))),
            };
            check(definition, &text, server)?;
            if let Kind::Connection(kind, fields) = kind {
                let connection =
                    connectors::connection(txn, &connector.namespace, *kind, text.parse().unwrap_or_default());
                let connection = connection
                    .map_err(|_| Error::invalid(format!("{key}: there is no such connection {}", quoted(&text))))?;
                values.extend(
                    fields.iter().filter_map(|(field, key)| Some((*key, text_of(connection.fields.get(*field)?)?))),
                );
            }
            if *kind == Kind::Dataset {
                Name::parse_dotted("dataset", &text)
                    .and_then(|name| datasets::get(txn, &connector.namespace.dataset(name)))
                    .map_err(|error| {
                        if error.is_of_environment() { error } else { Error::invalid(format!("{key}: {error}")) }
                    })?;
            }
            values.insert(*key, text);
        }
        let config = Self { class, columns: columns(&connector.settings)?, values };
        config.check_columns()?;
        (class.check)(&config, server).map(|()| config)
    }

    fn check_columns(&self) -> Result<()> {
        if self.class.needs_columns() && self.columns.0.is_empty() {
            return Err(Error::invalid("columns is missing"));
        }
        let names: Vec<&str> = self.columns.0.iter().map(|column| &*column.new_name).collect();
        self.optional("key.column").filter(|key| !names.is_empty() && !names.contains(key)).map_or(Ok(()), |key| {
            Err(Error::invalid(format!("key.column must be among the columns {}, not {}", listed(names), quoted(key))))
        })
    }

    pub fn optional(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }

    pub fn text(&self, key: &str) -> &str {
        self.optional(key).unwrap_or_default()
    }

    /// The names in a setting that lists them with commas.
    pub fn names(&self, key: &str) -> Vec<&str> {
        self.text(key).split(',').map(str::trim).filter(|name| !name.is_empty()).collect()
    }

    pub fn is(&self, key: &str, choice: &str) -> bool {
        self.text(key).eq_ignore_ascii_case(choice)
    }

    pub fn number(&self, key: &str) -> u64 {
        self.text(key).parse().unwrap_or_default()
    }

    /// For a row that stands alone.
    pub fn notation(&self) -> Notation {
        Notation {
            marks: Marks::new(self.text("decimal.mark").parse().ok()),
            dates: DateStyle::new(Order::named(self.text("date.order")), self.text("date.year.min").parse().ok()),
        }
    }

    /// A setting that is a time, or a number of milliseconds.
    pub fn duration(&self, key: &str) -> Duration {
        parse_duration(self.text(key)).unwrap_or_else(|| Duration::from_millis(self.number(key)))
    }
}

#[cfg(test)]
mod tests {
    use super::masked_url;

    #[test]
    fn a_url_shows_no_secret_wherever_it_has_one() {
        for (url, shown) in [
            ("hdfs://namenode:9000/a", "hdfs://namenode:9000/a"),
            ("jdbc:postgresql://u:pa;s@s@h/db", "jdbc:postgresql://********@h/db"),
            ("jdbc:mysql://h/db?password=x", "jdbc:mysql://h/db?********"),
            ("jdbc:mysql://h/db;password=x@y", "jdbc:mysql://********"),
        ] {
            assert_eq!(masked_url(url), shown);
        }
    }
}
