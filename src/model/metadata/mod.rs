//! Properties and tags, and the rules for those that users set.

pub mod entity;
pub mod terms;

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::entity::Entity;
use super::error::{Error, Result, quoted};

const TEXT_CHARS_MAX: usize = 50;
const USER_BYTES_MAX: usize = 10 << 10;

pub const NAME_PROPERTY: &str = "entity-name";
pub const CREATED_PROPERTY: &str = "creation-time";
pub const SCHEMA_PROPERTY: &str = "schema";
/// What the API shows as the version of every application, and of an artifact that declares none.
pub const NO_VERSION: &str = "-SNAPSHOT";

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Annotations {
    pub properties: BTreeMap<String, String>,
    pub tags: BTreeSet<String>,
}

impl Annotations {
    pub fn is_empty(&self) -> bool {
        self.properties.is_empty() && self.tags.is_empty()
    }

    /// Adds a property, unless its value is empty.
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.properties.extend(Some((key.to_owned(), value.to_string())).filter(|(_, value)| !value.is_empty()));
        self
    }

    pub fn tagged(mut self, tags: impl IntoIterator<Item = impl ToString>) -> Self {
        self.tags.extend(tags.into_iter().map(|tag| tag.to_string()));
        self
    }

    pub fn extend(&mut self, other: Self) {
        self.properties.extend(other.properties);
        self.tags.extend(other.tags);
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Metadata {
    pub entity: Entity,
    /// For a custom entity, the key that was named as its type.
    pub custom_type: Option<String>,
    pub user: Annotations,
    pub system: Annotations,
}

impl Metadata {
    pub fn empty(entity: Entity) -> Self {
        Self { entity, custom_type: None, user: Annotations::default(), system: Annotations::default() }
    }

    /// The entity's name as it is shown. For a topic or a connector that is its label.
    pub fn name(&self) -> &str {
        self.system
            .properties
            .get(NAME_PROPERTY)
            .map_or(self.entity.identity(self.custom_type.as_deref()).1, |name| name)
    }
}

/// A user's change to the properties and tags in an entity's user scope.
#[derive(Debug, Clone)]
pub enum Change {
    Add(Annotations),
    /// Removes one property, or all of them for `None`.
    RemoveProperty(Option<String>),
    RemoveTag(Option<String>),
    Clear,
}

fn check_text(text: &str, is_value: bool) -> Result<()> {
    let is_allowed =
        |char: char| char.is_ascii_alphanumeric() || "-_".contains(char) || (is_value && char.is_ascii_whitespace());
    match text.chars().find(|char| !is_allowed(*char)) {
        Some(char) => Err(Error::invalid(format!(
            "it has the character {char:?}; use ASCII letters, digits, {}'-' and '_'",
            if is_value { "spaces, " } else { "" }
        ))),
        None if text.len() > TEXT_CHARS_MAX => Err(Error::invalid(format!("it has over {TEXT_CHARS_MAX} characters"))),
        None if text.is_empty() && !is_value => Err(Error::invalid("it is empty")),
        None => Ok(()),
    }
}

fn check(added: &Annotations) -> Result<()> {
    let unless_reserved =
        |is_reserved| if is_reserved { Err(Error::invalid("the word tags is reserved")) } else { Ok(()) };
    for (key, value) in &added.properties {
        check_text(key, false)
            .and(unless_reserved(key.eq_ignore_ascii_case("tags")))
            .map_err(|error| error.at(format_args!("the key {}", quoted(key))))?;
        check_text(value, true)
            .and(unless_reserved(value == "tags" || value == "TAGS"))
            .map_err(|error| error.at(format_args!("the value {} of {}", quoted(value), quoted(key))))?;
    }
    added
        .tags
        .iter()
        .try_for_each(|tag| check_text(tag, false).map_err(|error| error.at(format_args!("the tag {}", quoted(tag)))))
}

impl Change {
    pub fn apply(&self, mut user: Annotations) -> Result<Annotations> {
        match self {
            Self::Add(added) => check(added).map(|()| user.extend(added.clone()))?,
            Self::RemoveProperty(gone) => {
                user.properties.retain(|key, _| gone.as_ref().is_some_and(|gone| gone != key))
            }
            Self::RemoveTag(gone) => user.tags.retain(|tag| gone.as_ref().is_some_and(|gone| gone != tag)),
            Self::Clear => user = Annotations::default(),
        }
        let texts = user.properties.iter().flat_map(|(key, value)| [key, value]).chain(&user.tags);
        match texts.map(String::len).sum() {
            ..=USER_BYTES_MAX => Ok(user),
            // Two records that an upgrade has merged may be over the limit, and must be able to shrink.
            _ if !matches!(self, Self::Add(_)) => Ok(user),
            size => Err(Error::invalid(format!(
                "the entity's properties and tags would have {size} bytes; the limit is {USER_BYTES_MAX}"
            ))),
        }
    }
}
