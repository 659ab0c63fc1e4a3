//! Names and ids. A [`Name`] is safe in a URL path, an HTTP header and a storage key.

use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::error::{Error, Result, quoted};

pub const NAME_BYTES_MAX: usize = 128;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Name(Arc<str>);

impl Name {
    /// `what` is the kind of thing being named, for the error message.
    pub fn parse(what: &str, text: &str) -> Result<Self> {
        Self::check(what, text, b"-_", "ASCII letters, digits, '-' and '_'")
    }

    /// Parses the name of a dataset or a metric, which may also have dots inside it.
    pub fn parse_dotted(what: &str, text: &str) -> Result<Self> {
        let inside = !text.starts_with('.') && !text.ends_with('.');
        let punctuation: &[u8] = if inside { b"-_." } else { b"-_" };
        Self::check(what, text, punctuation, "ASCII letters, digits, '-', '_' and inner dots")
    }

    /// A name from our own source code, which is not checked.
    pub fn literal(text: &'static str) -> Self {
        Self(text.into())
    }

    fn check(what: &str, text: &str, punctuation: &[u8], rule: &str) -> Result<Self> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || punctuation.contains(&byte);
        if (1..=NAME_BYTES_MAX).contains(&text.len()) && text.bytes().all(allowed) {
            return Ok(Self(text.into()));
        }
        Err(Error::invalid(format!("{} is not a valid {what} name: use 1 to {NAME_BYTES_MAX} {rule}", quoted(text))))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Namespace(Name);

impl Default for Namespace {
    fn default() -> Self {
        // Each thread has its own copy, so that requests neither allocate a name nor share a count of references.
        thread_local!(static DEFAULT: Name = Name::literal(Namespace::DEFAULT));
        Self(DEFAULT.with(Name::clone))
    }
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "namespace {}", self.0)
    }
}

impl Namespace {
    pub const DEFAULT: &str = "default";

    pub fn parse(text: &str) -> Result<Self> {
        Name::parse("namespace", text).map(Self)
    }

    pub fn dataset(&self, name: Name) -> DatasetName {
        DatasetName { namespace: self.clone(), name }
    }

    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub fn stream(&self, name: Name) -> StreamId {
        StreamId { namespace: self.clone(), name }
    }

    pub fn app(&self, name: Name) -> AppId {
        AppId { namespace: self.clone(), name }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StreamId {
    pub namespace: Namespace,
    pub name: Name,
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stream {}", self.name)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DatasetName {
    pub namespace: Namespace,
    pub name: Name,
}

impl fmt::Display for DatasetName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "dataset {}", self.name)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AppId {
    pub namespace: Namespace,
    pub name: Name,
}

impl AppId {
    /// The application's path in the HTTP API.
    pub fn path(&self) -> String {
        format!("/v3/namespaces/{}/apps/{}", self.namespace.as_str(), self.name)
    }

    pub fn program(&self, kind: ProgramKind, name: Name) -> ProgramId {
        ProgramId { app: self.clone(), kind, name }
    }
}

impl fmt::Display for AppId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "application {}", self.name)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ProgramKind {
    Flow,
    Procedure,
    MapReduce,
    Workflow,
    Service,
}

impl ProgramKind {
    pub const ALL: [Self; 5] = [Self::Flow, Self::Procedure, Self::MapReduce, Self::Workflow, Self::Service];

    /// Whether runs of this kind end by themselves.
    pub fn is_batch(self) -> bool {
        matches!(self, Self::MapReduce | Self::Workflow)
    }

    pub fn singular(self) -> &'static str {
        match self {
            Self::Flow => "flow",
            Self::Procedure => "procedure",
            Self::MapReduce => "mapreduce",
            Self::Workflow => "workflow",
            Self::Service => "service",
        }
    }

    /// The word for a component of a program of this kind.
    pub fn component_noun(self) -> &'static str {
        match self {
            Self::Flow => "flowlet",
            Self::Procedure => "procedure",
            Self::MapReduce => "task",
            Self::Workflow => "step",
            Self::Service => "runnable",
        }
    }

    /// The word for this kind in paths and metric contexts.
    pub fn plural(self) -> &'static str {
        match self {
            Self::Flow => "flows",
            Self::Procedure => "procedures",
            Self::MapReduce => "mapreduce",
            Self::Workflow => "workflows",
            Self::Service => "services",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ProgramId {
    pub app: AppId,
    pub kind: ProgramKind,
    pub name: Name,
}

impl ProgramId {
    /// The program's path in the HTTP API.
    pub fn path(&self) -> String {
        format!("{}/{}/{}", self.app.path(), self.kind.plural(), self.name)
    }

    pub fn component(&self, name: Name) -> ComponentId {
        ComponentId { program: self.clone(), name }
    }
}

impl fmt::Display for ProgramId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}.{}", self.kind.singular(), self.app.name, self.name)
    }
}

/// The part of a program that has instances: a flowlet, a runnable, a step, the mappers or reducers of a
/// job, or a procedure under its own name.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ComponentId {
    pub program: ProgramId,
    pub name: Name,
}

impl fmt::Display for ComponentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ProgramId { app, kind, name } = &self.program;
        if *kind == ProgramKind::Procedure {
            return self.program.fmt(f);
        }
        let what = kind.component_noun();
        write!(f, "{what} {}.{name}.{}", app.name, self.name)
    }
}

/// Names a consumer group to its clients.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ConsumerId(pub i64);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_could_escape_a_path_or_key_are_refused() {
        for bad in ["", "a/b", "a b", "a\0b", "..", "a.b", "é", &"x".repeat(129)] {
            assert!(Name::parse("stream", bad).is_err(), "{bad:?}");
        }
        for bad in ["..", ".a", "a.", "a/b"] {
            assert!(Name::parse_dotted("dataset", bad).is_err(), "{bad:?}");
        }
        assert_eq!(Name::parse("stream", "My_stream-2").unwrap().as_str(), "My_stream-2");
        assert_eq!(Name::parse_dotted("dataset", "a.b").unwrap().as_str(), "a.b");
    }
}
