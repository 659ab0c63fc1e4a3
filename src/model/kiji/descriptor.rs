//! The descriptor, which is Kiji's JSON for a table's layout. This module reads a descriptor, applies it to the table's
//! previous layout, and writes a layout as a descriptor again.

use std::collections::HashSet;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::cell_schema::CellSchema;
use super::entity::{Component, HASH_BYTES_MAX, KeyFormat};
use super::layout::{CellSpec, ElementInfo, Family, Layout, LocalityGroup, Retention, UNLIMITED};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::NAME_BYTES_MAX;

const PACKAGE: &str = "org.kiji.schema.avro.";
const SLOTS_MAX: usize = 1000;
const ELEMENT_MEMBERS: [&str; 7] = ["id", "name", "aliases", "enabled", "description", "delete", "renamed_from"];

/// One of the descriptor's records.
struct DescriptorRecord<'a>(&'a Map<String, Value>);

/// Takes a value out of its union's wrapper, if it has one.
fn unwrapped(json: &Value) -> &Value {
    let wrapper = json.as_object().filter(|members| members.len() == 1).and_then(|members| members.iter().next());
    wrapper
        .filter(|(name, _)| name.starts_with(PACKAGE) || ["string", "int", "long", "array"].contains(&name.as_str()))
        .map_or(json, |(_, value)| value)
}

impl<'a> DescriptorRecord<'a> {
    /// `ignored` names the members of Kiji's format that mean nothing here. Any other member that is not `known` is
    /// refused as a misspelling.
    fn new(json: &'a Value, known: &[&str], ignored: &[&str]) -> Result<Self> {
        let members = unwrapped(json).as_object().ok_or_else(|| Error::invalid("it must be a JSON object"))?;
        match members.keys().find(|name| !known.contains(&name.as_str()) && !ignored.contains(&name.as_str())) {
            Some(unknown) => {
                Err(Error::invalid(format!("unknown member {}; there are {}", quoted(unknown), listed(known))))
            }
            None => Ok(Self(members)),
        }
    }

    fn get(&self, name: &str) -> Option<&'a Value> {
        self.0.get(name).map(unwrapped).filter(|value| !value.is_null())
    }

    fn optional<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.get(name).map(T::deserialize).transpose().map_err(|error| Error::invalid(format!("{name}: {error}")))
    }

    fn required<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        self.optional(name)?.ok_or_else(|| Error::invalid(format!("{name} is missing")))
    }

    fn list(&self, name: &str) -> Result<&'a [Value]> {
        self.get(name).map_or(Ok(&[]), |list| {
            list.as_array().map(Vec::as_slice).ok_or_else(|| Error::invalid(format!("{name} must be a list")))
        })
    }

    /// Reads a member that must be one of `choices`, of which the first is the default.
    fn choice(&self, name: &str, choices: &[&str]) -> Result<String> {
        let choice = self.optional(name)?.unwrap_or_else(|| choices[0].to_owned());
        if choices.contains(&&*choice) {
            Ok(choice)
        } else {
            Err(Error::invalid(format!("{name} must be one of {}, not {}", listed(choices), quoted(choice))))
        }
    }

    fn number(&self, name: &str, default: usize, min: usize, max: usize) -> Result<usize> {
        let number = self.optional(name)?.unwrap_or(default);
        if (min..=max).contains(&number) {
            Ok(number)
        } else {
            Err(Error::invalid(format!("{name} must be from {min} to {max}, not {number}")))
        }
    }
}

fn check_names<'a>(what: &str, names: impl IntoIterator<Item = &'a str>) -> Result<()> {
    let mut seen = HashSet::new();
    for name in names {
        let is_allowed = |(index, byte): (usize, u8)| {
            byte == b'_' || byte.is_ascii_alphabetic() || (index > 0 && byte.is_ascii_digit())
        };
        if !(1..=NAME_BYTES_MAX).contains(&name.len()) || !name.bytes().enumerate().all(is_allowed) {
            let rule = "ASCII letters, digits and '_', and no digit first";
            return Err(Error::invalid(format!(
                "{} is not a valid {what} name: use 1 to {NAME_BYTES_MAX} {rule}",
                quoted(name)
            )));
        }
        if !seen.insert(name) {
            return Err(Error::invalid(format!("the {what} name {name} is used twice")));
        }
    }
    Ok(())
}

fn key_format(json: &Value) -> Result<KeyFormat> {
    let known =
        ["encoding", "components", "salt", "range_scan_start_index", "nullable_start_index", "hash_type", "hash_size"];
    let record = DescriptorRecord::new(json, &known, &[])?;
    record.choice("hash_type", &["MD5"])?;
    let plain =
        |hash_bytes, hides_id| Ok(KeyFormat { hash_bytes, hides_id, components: Vec::new(), hashed: 1, required: 1 });
    match &*record.choice("encoding", &["FORMATTED", "RAW", "HASH", "HASH_PREFIX"])? {
        "RAW" => return plain(0, false),
        "HASH" => return plain(HASH_BYTES_MAX, true),
        "HASH_PREFIX" => {
            return plain(record.number("hash_size", record.required("hash_size")?, 1, HASH_BYTES_MAX)?, false);
        }
        _ => {}
    }
    let components: Vec<Component> = record.optional("components")?.unwrap_or_default();
    check_names("component", components.iter().map(|component| &*component.name))?;
    if components.is_empty() {
        return Err(Error::invalid("a FORMATTED key needs components"));
    }
    let hashed = record.number("range_scan_start_index", 1, 1, components.len())?;
    let required = record.number("nullable_start_index", 1, 1, components.len())?;
    let (mut hash_bytes, mut hides_id) = (2, false);
    if let Some(salt) = record.get("salt") {
        let salt = DescriptorRecord::new(salt, &["hash_type", "hash_size", "suppress_key_materialization"], &[])?;
        salt.choice("hash_type", &["MD5"])?;
        hides_id = salt.optional("suppress_key_materialization")?.unwrap_or(false);
        hash_bytes = salt.number("hash_size", HASH_BYTES_MAX, hides_id.into(), HASH_BYTES_MAX)?;
    }
    if hides_id && hashed < components.len() {
        return Err(Error::invalid(
            "suppress_key_materialization needs every component hashed; raise range_scan_start_index",
        ));
    }
    Ok(KeyFormat { hash_bytes, hides_id, components, hashed, required })
}

fn cell_spec(json: &Value, old: Option<&CellSpec>) -> Result<CellSpec> {
    let record = DescriptorRecord::new(
        json,
        &["type", "value", "storage"],
        &["avro_validation_policy", "specific_reader_schema_class", "default_reader", "readers", "writers", "written"],
    )?;
    let schema = match &*record.choice("type", &["INLINE", "CLASS", "COUNTER"])? {
        "COUNTER" => CellSchema::Counter,
        "CLASS" => CellSchema::Class(record.required("value")?),
        // The value may be the schema's JSON, or a string that holds it.
        _ => CellSchema::inline(
            record
                .required("value")
                .map(|value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned))?,
        )?,
    };
    let schema = if let Some(old) = old { old.schema.evolve(schema)? } else { schema };
    Ok(CellSpec { schema, storage: record.choice("storage", &["HASH", "UID", "FINAL"])? })
}

/// Matches the groups, families and columns of a descriptor with those of the previous layout, so that they keep their
/// ids.
struct LayoutMatcher {
    last_id: u32,
    /// The ids that the descriptor has kept or deleted.
    matched_ids: HashSet<u32>,
    /// Whether `reference_layout`, if it is given, names the layout as it is.
    is_reference_current: Option<bool>,
}

impl LayoutMatcher {
    /// Reads a list of groups, families or columns. `build` is given each element's predecessor among `old`.
    fn read_elements<'a, T>(
        &mut self,
        (what, members): (&str, &[&str]),
        list: &[Value],
        old: &[(&ElementInfo, &'a T)],
        mut build: impl FnMut(&mut Self, &DescriptorRecord<'_>, ElementInfo, Option<&'a T>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut read = |json| {
            let record =
                DescriptorRecord::new(json, &[members, &ELEMENT_MEMBERS].concat(), &["block_size", "bloom_type"])?;
            let (name, renamed_from): (String, Option<String>) =
                (record.required("name")?, record.optional("renamed_from")?);
            // A rename or a deletion that has happened already is no mistake, so a descriptor can be sent again.
            let find = |name: &String| old.iter().find(|(info, _)| info.name == *name);
            let old = match (renamed_from.as_ref().and_then(find), find(&name), self.is_reference_current) {
                (Some((former, _)), Some(_), None) if former.name != name => {
                    return Err(Error::conflict(format!(
                        "both it and {} exist; drop renamed_from, or give reference_layout to mean it",
                        former.name
                    )));
                }
                (former, namesake, Some(false)) => namesake.or(former),
                (former, namesake, _) => former.or(namesake),
            };
            let id = old.map_or(self.last_id + 1, |(info, _)| info.id);
            if old.is_some() && !self.matched_ids.insert(id) {
                return Err(Error::invalid("it is named twice"));
            }
            if record.optional("delete")?.unwrap_or(false) {
                return Ok(None);
            }
            self.last_id = self.last_id.max(id);
            let (aliases, description) =
                (record.optional("aliases")?.unwrap_or_default(), record.optional("description")?.unwrap_or_default());
            let info =
                ElementInfo { id, name, aliases, enabled: record.optional("enabled")?.unwrap_or(true), description };
            build(self, &record, info, old.map(|(_, old)| *old)).map(Some)
        };
        let context = |json: &Value| format!("{what} {:.80}", json["name"].as_str().unwrap_or("without a name"));
        list.iter().filter_map(|json| read(json).map_err(|error| error.at(context(json))).transpose()).collect()
    }

    fn check_none_dropped<'a>(&self, what: &str, old: impl IntoIterator<Item = &'a ElementInfo>) -> Result<()> {
        match old.into_iter().find(|info| !self.matched_ids.contains(&info.id)) {
            Some(info) => Err(Error::conflict(format!(
                "the {what} {} is left out; to delete it with its cells, list it with \"delete\": true",
                info.name
            ))),
            None => Ok(()),
        }
    }

    fn family(&mut self, record: &DescriptorRecord<'_>, info: ElementInfo, old: Option<&Family>) -> Result<Family> {
        let (map_schema, columns) = (record.get("map_schema"), record.list("columns")?);
        if map_schema.is_some() && !columns.is_empty() {
            return Err(Error::invalid("give either columns or a map_schema"));
        }
        if old.is_some_and(|old| old.map_schema.is_some() != map_schema.is_some()) {
            return Err(Error::conflict("it can't change between columns and a map_schema"));
        }
        let map_schema =
            map_schema.map(|json| cell_spec(json, old.and_then(|old| old.map_schema.as_ref()))).transpose()?;
        let old: Vec<_> = old.iter().flat_map(|old| &old.columns).map(|column| (&column.0, column)).collect();
        let columns = self.read_elements(("column", &["column_schema"]), columns, &old, |_, record, info, old| {
            Ok((info, cell_spec(&record.required("column_schema")?, old.map(|(_, cell_spec)| cell_spec))?))
        })?;
        check_names("column", columns.iter().flat_map(|(info, _)| info.names()))?;
        self.check_none_dropped("column", old.iter().map(|(info, _)| *info))?;
        Ok(Family { info, map_schema, columns })
    }
}

impl Layout {
    /// The layout that a descriptor gives to the table `name`, which has the layout `old` if it exists.
    pub fn describe(text: &str, name: Option<&str>, old: Option<&Self>) -> Result<Self> {
        let json = text.parse().map_err(|error| Error::invalid(format!("the layout is not JSON: {error}")))?;
        let known =
            ["name", "description", "keys_format", "locality_groups", "version", "layout_id", "reference_layout"];
        let record = DescriptorRecord::new(&json, &known, &["max_filesize", "memstore_flushsize"])
            .map_err(|error| error.at("the layout"))?;
        if let Some((given, name)) = record.optional::<String>("name")?.zip(name).filter(|(given, name)| given != name)
        {
            return Err(Error::invalid(format!("the layout is for the table {}, not {name}", quoted(given))));
        }
        let keys = key_format(&record.required("keys_format")?).map_err(|error| error.at("keys_format"))?;
        if old.is_some_and(|old| old.keys != keys) {
            return Err(Error::conflict("keys_format can't change; make another table"));
        }

        let reference = record.optional::<String>("reference_layout")?;
        let is_reference_current =
            reference.as_ref().zip(old).map(|(reference, old)| *reference == old.revision.to_string());
        let mut matcher = LayoutMatcher {
            is_reference_current,
            last_id: old.map_or(0, |old| old.last_id),
            matched_ids: HashSet::new(),
        };
        let old_groups: Vec<_> = old.iter().flat_map(|old| &old.groups).map(|group| (&group.info, group)).collect();
        // A family may move to another group.
        let old_families: Vec<_> =
            old_groups.iter().flat_map(|(_, group)| &group.families).map(|family| (&family.info, family)).collect();
        let members = ["in_memory", "max_versions", "ttl_seconds", "compression_type", "families"];
        record.required::<Value>("locality_groups")?;
        let groups = matcher.read_elements(
            ("locality group", &members),
            record.list("locality_groups")?,
            &old_groups,
            |matcher, record, info, _| {
                let limit = |name| {
                    record
                        .required::<Value>(name)
                        .and_then(|_| record.number(name, 0, 1, UNLIMITED as usize))
                        .map(|limit| limit as u32)
                };
                Ok(LocalityGroup {
                    info,
                    retention: Retention { max_versions: limit("max_versions")?, ttl_seconds: limit("ttl_seconds")? },
                    in_memory: record.optional("in_memory")?.unwrap_or(false),
                    compression: record.choice("compression_type", &["NONE", "GZ", "LZO", "SNAPPY"])?,
                    families: matcher.read_elements(
                        ("family", &["columns", "map_schema"]),
                        record.list("families")?,
                        &old_families,
                        LayoutMatcher::family,
                    )?,
                })
            },
        )?;
        check_names("locality group", groups.iter().flat_map(|group| group.info.names()))?;
        check_names("family", groups.iter().flat_map(|group| &group.families).flat_map(|family| family.info.names()))?;
        let is_deleted = |info: &ElementInfo| {
            matcher.matched_ids.contains(&info.id) && !groups.iter().any(|group| group.info.id == info.id)
        };
        let remaining = old_groups.iter().filter(|(info, _)| !is_deleted(info)).flat_map(|(_, group)| &group.families);
        matcher.check_none_dropped("family", remaining.map(|family| &family.info))?;

        let (description, version) = (
            record.optional("description")?.unwrap_or_default(),
            record.optional("version")?.unwrap_or_else(|| "layout-1.1".to_owned()),
        );
        let layout = Self {
            description,
            version,
            revision: old.map_or(1, |old| old.revision),
            last_id: matcher.last_id,
            keys,
            groups,
        };
        if layout.all_slots().count() > SLOTS_MAX {
            return Err(Error::invalid(format!("a table may have {SLOTS_MAX} columns and map families")));
        }
        let Some(old) = old.filter(|old| **old != layout) else { return Ok(layout) };
        match reference.filter(|_| is_reference_current == Some(false)) {
            Some(reference) => Err(Error::conflict(format!(
                "reference_layout is {}, but the table's layout_id is {}",
                quoted(reference),
                old.revision
            ))),
            None => Ok(Self { revision: old.revision + 1, ..layout }),
        }
    }

    /// The descriptor, in Avro's JSON with wrapped unions.
    pub fn show(&self, name: &str) -> Value {
        let family = |family: &Family| {
            let columns = family
                .columns
                .iter()
                .map(|(info, cell_spec)| show_element(info, json!({ "column_schema": show_cell_spec(cell_spec) })));
            let map_schema = family.map_schema.as_ref().map(|cell_spec| wrap("CellSchema", show_cell_spec(cell_spec)));
            show_element(&family.info, json!({ "map_schema": map_schema, "columns": columns.collect::<Value>() }))
        };
        let group = |LocalityGroup { info, retention, in_memory, compression, families }: &LocalityGroup| {
            let (Retention { max_versions, ttl_seconds }, families) =
                (retention, families.iter().map(family).collect::<Value>());
            show_element(
                info,
                json!({ "in_memory": in_memory, "max_versions": max_versions, "ttl_seconds": ttl_seconds, "compression_type": compression, "families": families }),
            )
        };
        json!({
            "name": name,
            "description": self.description,
            "keys_format": show_keys(&self.keys),
            "locality_groups": self.groups.iter().map(group).collect::<Value>(),
            "version": self.version,
            "layout_id": { "string": self.revision.to_string() },
            "reference_layout": null,
        })
    }
}

fn wrap(record: &str, value: Value) -> Value {
    json!({ format!("{PACKAGE}{record}"): value })
}

fn show_element(info: &ElementInfo, rest: Value) -> Value {
    let members = [json!(info), rest, json!({ "delete": false, "renamed_from": null })];
    members.into_iter().filter_map(|members| Map::deserialize(members).ok()).flatten().collect()
}

fn show_cell_spec(CellSpec { schema, storage }: &CellSpec) -> Value {
    let (kind, value) = match schema {
        CellSchema::Counter => ("COUNTER", None),
        CellSchema::Class(name) => ("CLASS", Some(name)),
        CellSchema::Inline(revisions) => ("INLINE", revisions.last().map(|revision| &revision.text)),
    };
    json!({ "storage": storage, "type": kind, "value": value.map(|value| json!({ "string": value })) })
}

fn show_keys(KeyFormat { hash_bytes, hides_id, components, hashed, required }: &KeyFormat) -> Value {
    if components.is_empty() {
        let (encoding, hash_type) =
            (if *hides_id { "HASH" } else { "HASH_PREFIX" }, (*hash_bytes > 0).then(|| wrap("HashType", "MD5".into())));
        return wrap(
            "RowKeyFormat",
            json!({ "encoding": if *hash_bytes == 0 { "RAW" } else { encoding }, "hash_type": hash_type, "hash_size": hash_bytes }),
        );
    }
    let salt = wrap(
        "HashSpec",
        json!({ "hash_type": "MD5", "hash_size": hash_bytes, "suppress_key_materialization": hides_id }),
    );
    wrap(
        "RowKeyFormat2",
        json!({ "encoding": "FORMATTED", "salt": salt, "range_scan_start_index": hashed, "nullable_start_index": required, "components": components }),
    )
}
