//! A connector's settings once they have been checked against the definitions of its class. Tasks read them from here.

use std::collections::HashMap;
use std::time::Duration;

use super::definition::{Definition, Need, ValueKind, parse_duration};
use super::rows::columns::{Columns, Notation};
use super::rows::dates::{DateOrder, DateStyle};
use super::rows::numbers::DecimalMarks;
use super::stored_settings::{StoredSettings, columns, stored_key, text_of};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::Name;
use crate::model::settings::Settings;
use crate::storage::catalog::{connectors, datasets};
use crate::storage::records::connectors::ConnectorRecord;
use crate::storage::txn::Txn;

/// The settings behind [`Config::notation`], which every class has.
pub const NOTATION_SETTINGS: &[Definition] = &[
    Definition::optional(
        "decimal.mark",
        ValueKind::Choice(&[".", ","]),
        "The decimal mark decides whether a column reads 1,234 as a fraction or as a whole number.",
    ),
    Definition::optional(
        "date.order",
        ValueKind::Choice(&DateOrder::NAMES),
        "The order of day, month and year in a date like 01/02/2024.",
    ),
    Definition::optional(
        "date.year.min",
        ValueKind::Number(9900),
        "The earliest year that two digits can mean. With 1950, 49 is 2049 and 50 is 1950.",
    ),
];

/// A connector's settings with their defaults. Every required one is present, and every value is of its kind. The type
/// has no `Debug`, since it holds passwords.
pub struct Config {
    pub columns: Columns,
    values: HashMap<&'static str, String>,
}

/// A key without the differences that are easy to get wrong: case, punctuation, and the ways to name a folder.
fn spelling(key: &str) -> String {
    let letters = key.to_lowercase().replace(|char: char| !char.is_alphanumeric(), "");
    let folder = ["folder", "directory", "dir"].into_iter().find_map(|word| letters.strip_suffix(word));
    folder.map(|folder| format!("{}folder", folder.trim_start_matches("ftp"))).unwrap_or(letters)
}

/// Refuses an unknown key that looks like a misspelling of an absent setting. Other unknown keys pass, since Ohara's
/// clients send keys that no class has.
fn check_spelling(class: &str, definitions: &[&Definition], settings: &StoredSettings) -> Result<()> {
    let common = ["connector.name", "topics", "columns", "tasks.max", "numberOfTasks"];
    let known: Vec<_> = definitions.iter().map(|definition| definition.key).chain(common).collect();
    for given in settings.keys().filter(|key| !known.contains(&key.as_str())) {
        let spelt = spelling(given);
        let near = known.iter().filter_map(|key| {
            let right = spelling(key);
            let edits = strsim::osa_distance(&spelt, &right);
            (edits <= (right.len() / 5).min(2)).then_some((edits, *key))
        });
        if let Some((_, meant)) = near.min().filter(|(_, meant)| !settings.contains_key(stored_key(meant))) {
            return Err(Error::invalid(format!("{class} has no setting {}; did you mean {meant}?", quoted(given))));
        }
    }
    Ok(())
}

impl Config {
    /// Checks the stored settings against the class's definitions. A saved connection supplies the settings that the
    /// connector does not have itself.
    pub(super) fn load(
        txn: &mut Txn,
        connector: &ConnectorRecord,
        class_name: &str,
        definitions: &[&Definition],
        server: &Settings,
    ) -> Result<Self> {
        check_spelling(class_name, definitions, &connector.settings)?;
        let mut values = HashMap::new();
        for &definition in definitions {
            let Definition { key, kind, need, .. } = definition;
            let given = connector.settings.get(*key).and_then(text_of).or_else(|| values.remove(key));
            let text = match (given, need) {
                (Some(text), _) => text,
                (None, Need::Default(default)) => (*default).to_owned(),
                (None, Need::Optional) => continue,
                (None, Need::Required) => return Err(Error::invalid(format!("{key} is missing"))),
            };
            definition.check(&text, server)?;
            if let ValueKind::Connection(kind, fields) = kind {
                let connection =
                    connectors::connection(txn, &connector.namespace, *kind, text.parse().unwrap_or_default());
                let connection = connection
                    .map_err(|_| Error::invalid(format!("{key}: there is no such connection {}", quoted(&text))))?;
                values.extend(
                    fields.iter().filter_map(|(field, key)| Some((*key, text_of(connection.fields.get(*field)?)?))),
                );
            }
            if *kind == ValueKind::Dataset {
                Name::parse_dotted("dataset", &text)
                    .and_then(|name| datasets::get(txn, &connector.namespace.dataset(name)))
                    .map_err(|error| {
                        if error.is_of_environment() { error } else { Error::invalid(format!("{key}: {error}")) }
                    })?;
            }
            values.insert(*key, text);
        }
        let config = Self { columns: columns(&connector.settings)?, values };
        config.check_key_column().map(|()| config)
    }

    fn check_key_column(&self) -> Result<()> {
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

    /// How numbers and dates are written, by the settings alone. A file's reader learns more from the file.
    pub fn notation(&self) -> Notation {
        Notation {
            marks: DecimalMarks::new(self.text("decimal.mark").parse().ok()),
            dates: DateStyle::new(DateOrder::named(self.text("date.order")), self.text("date.year.min").parse().ok()),
        }
    }

    /// A setting that is a time, or a number of milliseconds.
    pub fn duration(&self, key: &str) -> Duration {
        parse_duration(self.text(key)).unwrap_or_else(|| Duration::from_millis(self.number(key)))
    }
}
