//! What a column's cells may hold. A stored value is JSON, with the revision of the schema that it was checked by.

use std::borrow::Cow;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::avro::Avro;
use crate::model::error::{Error, Result};
use crate::model::text::to_json;

/// A cell stores the number of its revision in one byte.
const REVISIONS_MAX: usize = 256;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum CellSchema {
    Counter,
    /// The name of a Java class, whose schema is not known here, so that any JSON passes.
    Class(String),
    /// Every schema that the column has had. The last is the current one, and reads all the others.
    Inline(Vec<Revision>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Revision {
    pub text: String,
    #[serde(skip)]
    parsed: OnceLock<Result<Avro>>,
}

impl PartialEq for Revision {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Revision {
    fn avro(&self) -> Result<&Avro> {
        self.parsed.get_or_init(|| Avro::parse(&self.text)).as_ref().map_err(Error::clone)
    }
}

/// A value that is to be written to a cell, in the form in which its writer gave it.
#[derive(Clone, Copy)]
pub enum CellInput<'a> {
    Json(&'a Value),
    /// JSON in which a string that does not fit the schema is tried again as the text of the value's JSON.
    JsonOrText(&'a Value),
    /// The value itself where a string is wanted, and otherwise its JSON.
    Text(&'a str),
}

impl CellInput<'_> {
    fn read<T>(self, wants_string: bool, check: impl Fn(&Value) -> Result<T>) -> Result<T> {
        match self {
            Self::Json(json) => check(json),
            Self::JsonOrText(json) => {
                check(json).or_else(|error| json.as_str().and_then(|text| check(&text.parse().ok()?).ok()).ok_or(error))
            }
            Self::Text(text) => match text.parse().ok().filter(|_| !wants_string) {
                Some(json) => check(&json).or_else(|error| check(&text.into()).map_err(|_| error)),
                None => check(&text.into()),
            },
        }
    }

    pub fn counter(self) -> Result<i64> {
        self.read(false, |json| {
            json.as_i64()
                .ok_or_else(|| Error::invalid(format!("expected a 64-bit counter, found {:.80}", json.to_string())))
        })
    }
}

impl CellSchema {
    pub fn inline(text: String) -> Result<Self> {
        let parsed = Ok(Avro::parse(&text)?).into();
        Ok(Self::Inline(vec![Revision { text, parsed }]))
    }

    pub fn is_counter(&self) -> bool {
        matches!(self, Self::Counter)
    }

    pub fn avro(&self) -> Result<Option<&Avro>> {
        if let Self::Inline(revisions) = self { revisions.last().map(Revision::avro).transpose() } else { Ok(None) }
    }

    /// The schema that results from declaring `new` for a column with this schema. Fails unless the existing cells stay
    /// readable.
    pub fn evolve(&self, new: Self) -> Result<Self> {
        match (self, new) {
            (Self::Counter, new @ Self::Counter) | (Self::Class(_), new @ Self::Class(_)) => Ok(new),
            (Self::Inline(old), Self::Inline(new)) if old.last() == new.last() => Ok(self.clone()),
            (Self::Inline(old), Self::Inline(new)) if old.len() < REVISIONS_MAX => {
                for earlier in old {
                    let unreadable = |error| {
                        Error::conflict(format!(
                            "the new schema can't read the cells of {:.200}: {error}",
                            earlier.text
                        ))
                    };
                    new[0].avro()?.check_reads(earlier.avro()?).map_err(unreadable)?;
                }
                Ok(Self::Inline([old.clone(), new].concat()))
            }
            (Self::Inline(_), Self::Inline(_)) => {
                Err(Error::conflict(format!("it has had {REVISIONS_MAX} schemas, the limit")))
            }
            _ => Err(Error::conflict("its type can't change between INLINE, CLASS and COUNTER")),
        }
    }

    /// Checks a value of the column's schema, or of `writer`. Returns the revision and the JSON to store.
    pub fn encode(&self, input: CellInput<'_>, writer: Option<&Avro>) -> Result<(u8, Vec<u8>)> {
        let own = self.avro()?;
        let wants_string = writer.or(own).is_some_and(|avro| matches!(avro.root, apache_avro::Schema::String));
        if let Some((own, writer)) = own.zip(writer) {
            own.check_reads(writer).map_err(|error| error.at("the column's schema can't read the given one"))?;
        }
        let json = input.read(wants_string, |json| match (own, writer) {
            (Some(own), Some(writer)) => own.resolve(writer, &writer.normalize(json)?),
            (Some(avro), None) | (None, Some(avro)) => avro.normalize(json),
            (None, None) => Ok(json.clone()),
        })?;
        Ok((if let Self::Inline(revisions) = self { (revisions.len() - 1) as u8 } else { 0 }, to_json(&json)))
    }

    /// Stored JSON as the current schema reads it.
    pub fn decode<'a>(&self, revision: u8, json: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let Self::Inline(revisions) = self else { return Ok(json.into()) };
        let Some([writer, .., reader]) = revisions.get(revision.into()..) else { return Ok(json.into()) };
        let json =
            serde_json::from_slice(json).map_err(|error| Error::internal(format!("a cell is damaged: {error}")))?;
        Ok(to_json(&reader.avro()?.resolve(writer.avro()?, &json)?).into())
    }
}
