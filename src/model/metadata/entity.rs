//! Whatever can carry metadata or appear in lineage, as a namespace and a path of keys and values within it.

use serde::{Deserialize, Serialize};

use crate::model::error::{Error, Result, quoted};
use crate::model::names::{AppId, DatasetName, Name, Namespace, ProgramId};

const VALUE_BYTES_MAX: usize = 256;
const PATH_BYTES_MAX: usize = 2048;

/// What CDAP calls a run, whose key here is `run`.
pub const RUN_TYPE: &str = "program_run";

/// Each key that the server knows, and its word in a URL. Programs come last.
const KEYS: [(&str, &str); 17] = [
    ("application", "apps"),
    ("artifact", "artifacts"),
    ("version", "versions"),
    ("dataset", "datasets"),
    ("stream", "streams"),
    ("view", "views"),
    ("topic", "topics"),
    ("connector", "connectors"),
    ("schedule", "schedules"),
    ("run", "runs"),
    ("flow", "flows"),
    ("procedure", "procedures"),
    ("mapreduce", "mapreduce"),
    ("workflow", "workflows"),
    ("service", "services"),
    ("spark", "spark"),
    ("worker", "workers"),
];

pub fn is_program(key: &str) -> bool {
    KEYS.iter().skip_while(|(known, _)| *known != "flow").any(|(known, _)| *known == key)
}

/// A key as it is stored, from any of its spellings.
pub fn key_of(word: &str) -> String {
    let word = word.to_ascii_lowercase();
    let word = if word == "app" { "apps" } else { &word };
    KEYS.iter().find(|(_, plural)| *plural == word).map_or(word, |(key, _)| key).to_owned()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntityKind {
    Namespace,
    Application,
    Program,
    Run,
    Schedule,
    Artifact,
    Dataset,
    Stream,
    View,
    Topic,
    Connector,
    Custom,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Entity {
    pub namespace: Namespace,
    /// The path as pairs of a key and a value, none of which contains a zero byte.
    pub parts: Vec<(String, String)>,
}

impl Entity {
    pub fn root(namespace: &Namespace) -> Self {
        Self { namespace: namespace.clone(), parts: Vec::new() }
    }

    pub fn new(namespace: &Namespace, key: &str, value: impl ToString) -> Self {
        Self::root(namespace).child(key, value)
    }

    pub fn child(mut self, key: &str, value: impl ToString) -> Self {
        self.parts.push((key.to_owned(), value.to_string().replace(char::is_control, " ")));
        self
    }

    /// The entity that the first `depth` parts of this path name.
    pub fn ancestor(&self, depth: usize) -> Self {
        Self { namespace: self.namespace.clone(), parts: self.parts.iter().take(depth).cloned().collect() }
    }

    /// Parses the segments of a URL. An application's version is dropped, since its metadata is the same in all
    /// versions.
    pub fn parse(namespace: &Namespace, segments: &[String]) -> Result<Self> {
        if segments.iter().map(|segment| segment.len() + 1).sum::<usize>() > PATH_BYTES_MAX {
            return Err(Error::invalid(format!("an entity's path may have {PATH_BYTES_MAX} bytes")));
        }
        let mut entity = Self::root(namespace);
        for [word, value] in segments.as_chunks().0 {
            let key = key_of(Name::parse("entity key", word)?.as_str());
            if !(1..=VALUE_BYTES_MAX).contains(&value.len()) || value.contains(char::is_control) {
                return Err(Error::invalid(format!(
                    "the {key} {} must have 1 to {VALUE_BYTES_MAX} bytes, and no control characters",
                    quoted(value)
                )));
            }
            if key == "namespace" || entity.has_key(&key) {
                return Err(Error::invalid(format!("the path has the key {key} twice")));
            }
            if key != "version" || entity.kind() != EntityKind::Application {
                entity = entity.child(&key, value);
            }
        }
        Ok(entity.canonical())
    }

    pub fn has_key(&self, key: &str) -> bool {
        self.parts.iter().any(|(known, _)| known == key)
    }

    /// This entity with its program and its run under the keys that the server uses. CDAP names a program by two pairs,
    /// as in `type/Service/programs/P`, and a run by the key `program_run`. A part stays as it is if its new key is
    /// already in the path.
    pub fn canonical(mut self) -> Self {
        if let [(application, _), (type_key, kind), (program, name), ..] = self.parts.as_slice()
            && matches!((&**application, &**type_key, &**program), ("application", "type", "program" | "programs"))
            && let kind = key_of(kind)
            && is_program(&kind)
            && !self.has_key(&kind)
        {
            let program = (kind, name.clone());
            self.parts.splice(1..3, [program]);
        }
        if self.parts.get(2).is_some_and(|(key, _)| key == RUN_TYPE)
            && self.ancestor(2).kind() == EntityKind::Program
            && !self.has_key("run")
        {
            "run".clone_into(&mut self.parts[2].0);
        }
        self
    }

    pub fn kind(&self) -> EntityKind {
        match *self.parts.iter().take(4).map(|(key, _)| key.as_str()).collect::<Vec<_>>() {
            [] => EntityKind::Namespace,
            ["application"] => EntityKind::Application,
            ["application", "schedule"] => EntityKind::Schedule,
            ["application", program] if is_program(program) => EntityKind::Program,
            ["application", program, "run"] if is_program(program) => EntityKind::Run,
            ["artifact", "version"] => EntityKind::Artifact,
            ["dataset"] => EntityKind::Dataset,
            ["stream"] => EntityKind::Stream,
            ["topic"] => EntityKind::Topic,
            ["stream" | "topic", "view"] => EntityKind::View,
            ["connector"] => EntityKind::Connector,
            _ => EntityKind::Custom,
        }
    }

    /// Whether the entity holds data that runs read and write.
    pub fn is_data(&self) -> bool {
        matches!(self.kind(), EntityKind::Dataset | EntityKind::Stream | EntityKind::Topic)
    }

    /// The entity's type and name. The type of a custom entity is `custom_type`, or else its last key.
    pub fn identity(&self, custom_type: Option<&str>) -> (&str, &str) {
        let wanted = if self.kind() == EntityKind::Artifact { Some("artifact") } else { custom_type };
        let part = self.parts.iter().rfind(|(key, _)| Some(key.as_str()) == wanted).or(self.parts.last());
        let (key, name) = part.map_or(("namespace", self.namespace.as_str()), |(key, name)| (key, name));
        match self.kind() {
            EntityKind::Program => ("program", name),
            EntityKind::Run => (RUN_TYPE, name),
            _ => (key, name),
        }
    }

    pub fn name(&self) -> &str {
        self.identity(None).1
    }

    /// The path's keys and values in turn, spelt as in a URL.
    pub fn segments(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().flat_map(|(key, value)| {
            [KEYS.iter().find(|(known, _)| known == key).map_or(key.as_str(), |(_, plural)| plural), value]
        })
    }
}

impl From<&AppId> for Entity {
    fn from(id: &AppId) -> Self {
        Self::new(&id.namespace, "application", &id.name)
    }
}

impl From<&ProgramId> for Entity {
    fn from(id: &ProgramId) -> Self {
        Self::from(&id.app).child(id.kind.singular(), &id.name)
    }
}

impl From<&DatasetName> for Entity {
    fn from(name: &DatasetName) -> Self {
        Self::new(&name.namespace, "dataset", &name.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_and_its_run_have_one_path_however_they_are_spelt() {
        for (path, canonical) in [
            ("apps/A/versions/-SNAPSHOT/type/MapReduce/programs/P", "apps/A/mapreduce/P"),
            ("application/A/type/SERVICE/program/P/program_run/1", "apps/A/services/P/runs/1"),
            ("apps/A/type/Flow/programs/P/field/f", "apps/A/flows/P/field/f"),
            ("apps/A/type/Recipe/programs/P", "apps/A/type/Recipe/programs/P"),
            ("datasets/d/type/Flow/programs/P", "datasets/d/type/Flow/programs/P"),
            ("apps/A/type/Flow/programs/P/flows/F", "apps/A/type/Flow/programs/P/flows/F"),
            ("apps/A/flows/F/program_run/1/runs/2", "apps/A/flows/F/program_run/1/runs/2"),
        ] {
            let segments: Vec<_> = path.split('/').map(str::to_owned).collect();
            let entity = Entity::parse(&Namespace::default(), &segments).unwrap();
            assert_eq!(entity.segments().collect::<Vec<_>>().join("/"), canonical);
        }
    }
}
