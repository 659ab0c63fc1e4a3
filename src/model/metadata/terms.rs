//! The terms under which search finds an entity. They are part of the storage format: an entity's old terms are
//! found again from its record, to be removed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::{Map, Value};

use super::{Annotations, CREATED_PROPERTY, Metadata, NAME_PROPERTY, SCHEMA_PROPERTY};

/// Longer terms are not indexed.
pub const TERM_BYTES_MAX: usize = 512;
/// How many pieces of one text are indexed.
const PIECES_MAX: usize = 200;
/// How many fields of one schema are indexed.
const FIELDS_MAX: usize = 5000;

/// The term that every entity has. This and the next two are control characters, with which no term from a text begins.
pub const EVERY: &str = "\u{1}";
pub const BY_NAME: &str = "\u{2}";
pub const BY_CREATION: &str = "\u{3}";

/// The text in lower case, with `ς` replaced by `σ`. Which of the two `Σ` becomes depends on its neighbours, which a
/// prefix or a piece lacks.
fn folded(text: &str) -> String {
    text.to_lowercase().replace('ς', "σ")
}

/// The prefix of the index entries that a query's term finds. In the index, a zero byte ends each term.
pub fn prefix(term: &str) -> String {
    match term.strip_suffix('*') {
        None => folded(term) + "\0",
        Some("") => EVERY.to_owned(),
        Some(start) => folded(start),
    }
}

/// A prefix of index entries that finds every entity with this whole text under `key`, and perhaps others. `None` if
/// such a text is not indexed.
pub fn prefix_of_whole(key: &str, text: &str) -> Option<String> {
    let term = format!("{key}:{}", folded(text));
    (key != SCHEMA_PROPERTY && is_indexed(&term)).then(|| folded(&term) + "\0")
}

fn is_indexed(term: &str) -> bool {
    (1..=TERM_BYTES_MAX).contains(&term.len()) && !term.contains(char::is_control)
}

/// What follows the key in a query's term like `schema:amount` or `schema:*`.
pub fn within_schema(term: &str) -> Option<&str> {
    term.split_once(':').filter(|(key, _)| key.eq_ignore_ascii_case(SCHEMA_PROPERTY)).map(|(_, rest)| rest)
}

/// How often a query's term matches the entity's schema alone. `*` matches any schema once.
pub fn schema_weight(metadata: &Metadata, term: &str) -> u32 {
    if term == "*" {
        return metadata.system.properties.contains_key(SCHEMA_PROPERTY).into();
    }
    let (mut terms, start) = (Terms::default(), prefix(term));
    terms.add_fields(&metadata.system);
    terms.0.iter().filter(|(field, _)| format!("{field}\0").starts_with(&start)).map(|(_, weight)| weight).sum()
}

/// An entity's terms in lower case, each with the number of properties, tags and fields that give it.
#[derive(Default)]
pub struct Terms(pub BTreeMap<String, u32>);

impl Terms {
    fn add(&mut self, term: &str) {
        if is_indexed(term) {
            *self.0.entry(folded(term)).or_default() += 1;
        }
    }

    /// Adds the text and its pieces, each by itself and after `key:`. A key like `Flow:name` counts as `flow` too.
    fn add_text(&mut self, key: &str, text: &str) {
        let pieces = text.split(|char: char| char.is_whitespace() || "-_:,".contains(char)).take(PIECES_MAX);
        let tokens: BTreeSet<_> = pieces.chain([text]).filter(|token| !token.is_empty()).map(folded).collect();
        for token in &tokens {
            self.add(token);
            key.split_once(':')
                .map(|(first, _)| first)
                .into_iter()
                .chain([key])
                .for_each(|key| self.add(&format!("{key}:{token}")));
        }
        if tokens.is_empty() {
            self.add(&format!("{key}:"));
        }
    }

    fn add_fields(&mut self, system: &Annotations) {
        let mut fields = Fields::default();
        if let Some(schema) = system.properties.get(SCHEMA_PROPERTY).and_then(|schema| schema.parse().ok()) {
            fields.walk_root(&schema);
        }
        for (name, kind) in fields.found {
            self.add(&name);
            self.add(&format!("{name}:{kind}"));
        }
    }

    pub fn of(metadata: &Metadata) -> Self {
        let (mut terms, Metadata { entity, custom_type, user, system }) = (Self::default(), metadata);
        if user.is_empty() && system.is_empty() {
            return terms;
        }
        terms.add_text(entity.identity(custom_type.as_deref()).0, metadata.name());
        let texts = system.properties.iter().filter(|(key, _)| *key != SCHEMA_PROPERTY).chain(&user.properties);
        texts.for_each(|(key, value)| terms.add_text(key, value));
        system.tags.iter().chain(&user.tags).for_each(|tag| terms.add_text("tags", tag));

        terms.add_fields(system);
        let orders = [(BY_NAME, NAME_PROPERTY), (BY_CREATION, CREATED_PROPERTY)];
        let sorted = orders.map(|(order, key)| {
            Some(format!("{order}{:.256}", system.properties.get(key)?.to_lowercase().replace('\0', "")))
        });
        terms.0.extend(sorted.into_iter().flatten().chain([EVERY.to_owned()]).map(|term| (term, 1)));
        terms
    }
}

/// The names in a schema, at any depth, with their types.
#[derive(Default)]
struct Fields {
    found: BTreeSet<(String, String)>,
    named: HashMap<String, String>,
}

impl Fields {
    fn add(&mut self, name: &str, kind: String) {
        if self.found.len() < FIELDS_MAX {
            self.found.insert((name.to_owned(), kind));
        }
    }

    /// A schema is an Avro record or a map of fields, so at its root `type` may be the name of a field.
    fn walk_root(&mut self, schema: &Value) {
        match schema.as_object().filter(|_| schema["type"] != "record") {
            Some(fields) => self.walk_fields(fields),
            None => drop(self.walk(schema)),
        }
    }

    fn walk_fields(&mut self, fields: &Map<String, Value>) {
        for (name, field) in fields {
            let kind = self.walk(field);
            self.add(name, kind);
        }
    }

    /// Collects the fields within a type, and returns the type's name. A union of null and one other type has the name
    /// of that type.
    fn walk(&mut self, schema: &Value) -> String {
        let short = |name: &str| name.rsplit('.').next().unwrap_or(name).to_owned();
        let object = match schema {
            Value::String(name) => return self.named.get(&short(name)).unwrap_or(name).clone(),
            Value::Array(branches) => {
                let mut kinds: Vec<_> =
                    branches.iter().filter(|branch| *branch != "null").map(|branch| self.walk(branch)).collect();
                return if kinds.len() == 1 { kinds.remove(0) } else { "union".to_owned() };
            }
            Value::Object(object) => object,
            _ => return String::new(),
        };
        let (kind, name) = (schema["type"].as_str().unwrap_or_default(), schema["name"].as_str().map(short));
        match (kind, schema["fields"].as_array(), object.get("items").or(object.get("values"))) {
            ("record", Some(fields), _) => {
                name.iter().for_each(|name| self.add(name, kind.to_owned()));
                self.named.extend(name.map(|name| (name, kind.to_owned())));
                for field in fields {
                    let kind = self.walk(&field["type"]);
                    self.add(field["name"].as_str().unwrap_or_default(), kind);
                }
            }
            ("array" | "map", _, Some(inner)) => drop(self.walk(inner)),
            ("enum" | "fixed", ..) => self.named.extend(name.map(|name| (name, kind.to_owned()))),
            _ if !kind.is_empty() && (object.len() == 1 || object.contains_key("logicalType")) => {
                return self.walk(&schema["type"]);
            }
            _ => {
                self.walk_fields(object);
                return "record".to_owned();
            }
        }
        kind.to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sigma_is_found_wherever_a_word_is_cut() {
        for (text, query) in [("ΚΟΣΜΟΣ", "ΚΟΣ*"), ("κόσμος", "ΚΌΣΜΟΣ"), ("Σ", "size:Σ")] {
            let mut terms = Terms::default();
            terms.add_text("size", text);
            assert!(terms.0.keys().any(|term| format!("{term}\0").starts_with(&prefix(query))), "{query}");
        }
    }

    #[test]
    fn only_the_first_pieces_of_a_text_and_fields_of_a_schema_are_indexed() {
        let mut terms = Terms::default();
        terms.add_text("key", &(1..=201).map(|number| format!("p{number} ")).collect::<String>());
        assert_eq!(["p200", "p201"].map(|piece| terms.0.contains_key(piece)), [true, false]);

        let mut fields = Fields::default();
        fields.walk_root(&(1..=5001).map(|number| (format!("f{number}"), "int")).collect::<Value>());
        let is_found = |field: &str| fields.found.iter().any(|(name, _)| name == field);
        assert_eq!(["f5000", "f5001"].map(is_found), [true, false]);
    }
}
