//! Entity ids, and the row keys that they become. The encoding is Kiji's, byte for byte.

use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::model::error::{Error, Result, quoted};
use crate::model::event::check_key_size;

pub const HASH_BYTES_MAX: usize = 16;
const HEX_PREFIX: &str = "hbase=hex:";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum ComponentType {
    String,
    Integer,
    Long,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Component {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: ComponentType,
}

/// A row key is some bytes of a hash, and then the id itself unless it is hidden.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct KeyFormat {
    pub hash_bytes: usize,
    pub hides_id: bool,
    /// The components of an id. There are none if an id is plain bytes.
    pub components: Vec<Component>,
    /// How many of the first components are hashed.
    pub hashed: usize,
    /// How many of the first components may not be null.
    pub required: usize,
}

pub fn to_hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

/// Reads a row key, or a bound of a scan, from hexadecimal.
pub fn from_hex(text: &str) -> Result<Vec<u8>> {
    let (pairs, rest) = text.as_bytes().as_chunks::<2>();
    let digit = |digit: u8| char::from(digit).to_digit(16).map(|digit| digit as u8);
    let key: Option<Vec<u8>> = pairs.iter().map(|[high, low]| Some(digit(*high)? << 4 | digit(*low)?)).collect();
    let key = key
        .filter(|_| rest.is_empty())
        .ok_or_else(|| Error::invalid(format!("{} is not a row key in hexadecimal", quoted(text))))?;
    check_key_size("row key", &key).map(|()| key)
}

/// Rewrites strings in single quotes as JSON.
fn requote(text: &str) -> String {
    let (mut json, mut open, mut chars) = (String::new(), None, text.chars());
    while let Some(char) = chars.next() {
        match char {
            '\\' if open.is_some() => match chars.next() {
                Some('\'') => json.push('\''),
                escaped => json.extend(['\\'].into_iter().chain(escaped)),
            },
            '\'' | '"' if open.is_none_or(|open| open == char) => {
                open = open.xor(Some(char));
                json.push('"');
            }
            '"' => json.push_str("\\\""),
            '\0'..' ' if open.is_some() => json.push_str(&format!("\\u{:04x}", u32::from(char))),
            _ => json.push(char),
        }
    }
    json
}

impl Component {
    fn encode(&self, value: &Value) -> Result<Vec<u8>> {
        let (encoded, expected) = match self.kind {
            ComponentType::String => {
                (value.as_str().filter(|text| !text.contains('\0')).map(Vec::from), "a string without NUL")
            }
            ComponentType::Integer => (
                value
                    .as_i64()
                    .and_then(|number| i32::try_from(number).ok())
                    .map(|number| (number ^ i32::MIN).to_be_bytes().into()),
                "a 32-bit integer",
            ),
            ComponentType::Long => {
                (value.as_i64().map(|number| (number ^ i64::MIN).to_be_bytes().into()), "a 64-bit integer")
            }
        };
        encoded.ok_or_else(|| {
            Error::invalid(format!("the component {} must be {expected}, not {:.80}", self.name, value.to_string()))
        })
    }

    fn decode(&self, rest: &mut &[u8]) -> Option<Value> {
        Some(match self.kind {
            _ if rest.is_empty() => Value::Null,
            ComponentType::String => {
                str::from_utf8(rest.split_off(..=memchr::memchr(0, rest)?)?).ok()?.trim_end_matches('\0').into()
            }
            ComponentType::Integer => (i32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?) ^ i32::MIN).into(),
            ComponentType::Long => (i64::from_be_bytes(rest.split_off(..8)?.try_into().ok()?) ^ i64::MIN).into(),
        })
    }
}

impl KeyFormat {
    fn assemble(&self, hashed: &[u8], id: &[u8]) -> Result<Vec<u8>> {
        let key = [&Md5::digest(hashed)[..self.hash_bytes], if self.hides_id { &[] } else { id }].concat();
        check_key_size("row key", &key)?;
        if key.is_empty() { Err(Error::invalid("an entity id can't be empty")) } else { Ok(key) }
    }

    /// The key of these components, of which the first `required` must be given.
    fn encode(&self, values: &[Value], required: usize) -> Result<Vec<u8>> {
        if values.len() > self.components.len() {
            return Err(Error::invalid(format!(
                "the entity id has {} components, and the table's have {}",
                values.len(),
                self.components.len()
            )));
        }
        let count = values.iter().rposition(|value| !value.is_null()).map_or(0, |last| last + 1).max(required);
        let (mut hashed, mut id) = (Vec::new(), Vec::new());
        for (index, component) in self.components[..count].iter().enumerate() {
            let encoded = component.encode(values.get(index).unwrap_or(&Value::Null))?;
            if index < self.hashed {
                hashed.extend(&encoded);
            }
            id.extend(encoded.into_iter().chain((component.kind == ComponentType::String).then_some(0)));
        }
        self.assemble(&hashed, &id)
    }

    /// The key of an id as programs give it: the components, or one by itself, or `{"rowKey": hex}`.
    pub fn key(&self, id: &Value) -> Result<Vec<u8>> {
        match id {
            Value::Object(_) => from_hex(
                id["rowKey"]
                    .as_str()
                    .ok_or_else(|| Error::invalid("an entity id is a list of components, or one of them"))?,
            ),
            Value::String(text) if self.components.is_empty() => self.assemble(text.as_bytes(), text.as_bytes()),
            _ if self.components.is_empty() => Err(Error::invalid("this table's entity ids are strings")),
            Value::Array(values) => self.encode(values, self.required),
            value => self.encode(std::slice::from_ref(value), self.required),
        }
    }

    /// The prefix of the row keys of all entities whose ids begin with these components.
    pub fn prefix(&self, first: &[Value]) -> Result<Vec<u8>> {
        if self.components.is_empty() || self.hides_id {
            return Err(Error::invalid("this table's keys show no components, so it can't be scanned by them"));
        }
        self.encode(first, if self.hash_bytes == 0 { 1 } else { self.hashed })
    }

    /// The key of an id as the HTTP API takes it.
    pub fn parse(&self, text: &str) -> Result<Vec<u8>> {
        if let Some(hex) = text.strip_prefix(HEX_PREFIX) {
            return from_hex(hex);
        }
        match self.components.first().map(|first| first.kind) {
            None => self.key(&text.strip_prefix(self.id_prefix()).unwrap_or(text).into()),
            Some(ComponentType::String) if !text.trim_start().starts_with(['[', '\'', '"']) => self.key(&text.into()),
            Some(_) => {
                let unreadable = |_| {
                    Error::invalid(format!(
                        "the entity id {} is not a list of components like ['text', 2]",
                        quoted(text)
                    ))
                };
                self.key(&requote(text).parse().map_err(unreadable)?)
            }
        }
    }

    fn id_prefix(&self) -> &'static str {
        if self.hash_bytes == 0 { "hbase=" } else { "kiji=" }
    }

    fn decode(&self, key: &[u8]) -> Option<Value> {
        let mut rest = key.get(self.hash_bytes..).filter(|_| !self.hides_id)?;
        if self.components.is_empty() {
            return str::from_utf8(rest).ok().map(Value::from);
        }
        self.components
            .iter()
            .map(|component| component.decode(&mut rest))
            .collect::<Option<_>>()
            .filter(|_| rest.is_empty())
    }

    /// Fails for a row key that no entity id encodes to, since such a row could never be found by its id.
    pub fn check(&self, key: &[u8]) -> Result<()> {
        let expected = match key.get(self.hash_bytes..) {
            Some(rest) if self.hides_id => rest.is_empty().then(|| key.to_vec()),
            Some(id) if self.components.is_empty() => self.assemble(id, id).ok(),
            _ => self.decode(key).and_then(|id| self.key(&id).ok()),
        };
        match expected.as_deref() == Some(key) {
            true => Ok(()),
            false => Err(Error::invalid(format!(
                "{:.80} is not the row key of an entity in this table's keys_format",
                to_hex(key)
            ))),
        }
    }

    /// The id as programs get it.
    pub fn id(&self, key: &[u8]) -> Value {
        self.decode(key).unwrap_or_else(|| json!({ "rowKey": to_hex(key) }))
    }

    /// The id as the HTTP API shows it.
    pub fn show(&self, key: &[u8]) -> String {
        let component = |value: &Value| match value.as_str() {
            Some(text) => format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'").replace('"', "\\\"")),
            None => value.to_string(),
        };
        match self.check(key).ok().and_then(|()| self.decode(key)) {
            Some(Value::Array(values)) => format!("[{}]", values.iter().map(component).collect::<Vec<_>>().join(", ")),
            Some(Value::String(text)) if !text.starts_with("hex:") => format!("{}{text}", self.id_prefix()),
            _ => format!("{HEX_PREFIX}{}", to_hex(key)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ComponentType::{Integer, Long, String};
    use super::*;

    fn formatted(kinds: &[ComponentType], hashed: usize) -> KeyFormat {
        let components = kinds.iter().map(|kind| Component { name: "c".into(), kind: *kind }).collect();
        KeyFormat { hash_bytes: 2, hides_id: false, components, hashed, required: 1 }
    }

    #[test]
    fn keys_are_those_of_kiji() {
        for (kinds, hashed, id, key) in [
            (&[Long][..], 1, "[1298404763]", "9ee9800000004d64159b"),
            (&[Long], 1, "[12345]", "44018000000000003039"),
            (&[String], 1, "['alice']", "6384616c69636500"),
            (&[Integer], 1, "[42]", "4a7f8000002a"),
            (&[Integer], 1, "[-1]", "37497fffffff"),
            (
                &[String, Integer, String],
                1,
                "['string1', 2, 'string3']",
                "34b5737472696e67310080000002737472696e673300",
            ),
            (
                &[String, Integer, String],
                2,
                "['string1', 2, 'string3']",
                "87f6737472696e67310080000002737472696e673300",
            ),
            (&[String, Integer, String], 1, "['string1', null, null]", "34b5737472696e673100"),
        ] {
            let format = formatted(kinds, hashed);
            assert_eq!(to_hex(&format.parse(id).unwrap()), key);
            assert_eq!(format.show(&from_hex(key).unwrap()), id);
        }
        for (hash_bytes, hides_id, key, shown) in [
            (16, true, "c700ed4fdb1d27055aa3faa2c2432283", "hbase=hex:c700ed4fdb1d27055aa3faa2c2432283"),
            (4, false, "c700ed4f1122", "kiji=\x11\x22"),
            (0, false, "1122", "hbase=\x11\x22"),
        ] {
            let format = KeyFormat { hash_bytes, hides_id, ..formatted(&[], 1) };
            assert_eq!([format.parse("\x11\x22"), format.parse(shown)].map(|key| to_hex(&key.unwrap())), [key, key]);
            assert_eq!(format.show(&from_hex(key).unwrap()), shown);
        }
    }

    #[test]
    fn a_wrong_id_or_key_is_refused() {
        let format = formatted(&[String, Integer, String], 1);
        for id in [
            "[]",
            "[1]",
            "['a', null, 'b']",
            "['a', 2147483648]",
            "['a', 1.5]",
            "['a', 1, 'b', 2]",
            r#"["\u0000"]"#,
            "['a",
        ] {
            assert!(format.parse(id).is_err(), "{id}");
        }
        for key in ["", "34", "34b5", "0000737472696e673100", "34b5737472696e6731", "34b5737472696e67310080"] {
            assert!(format.check(&from_hex(key).unwrap()).is_err(), "{key}");
        }
    }

    #[test]
    fn any_text_comes_back_from_its_shown_id() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let text: std::string::String = (0..random.usize(1..5))
                .map(|_| ["'", "\"", "\\", "\n", "é", "n", ", ", "hex:", "hbase="][random.usize(..9)])
                .collect();
            let raw = KeyFormat { hash_bytes: 0, ..formatted(&[], 1) };
            for (format, id) in [
                (formatted(&[String, Long], 1), json!([text, random.i64(..)])),
                (formatted(&[], 1), json!(text)),
                (raw, json!(text)),
            ] {
                let key = format.key(&id).unwrap();
                assert_eq!((format.parse(&format.show(&key)), format.id(&key)), (Ok(key), id), "seed {seed}");
            }
        }
    }
}
