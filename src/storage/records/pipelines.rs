//! Pipelines and stream apps, as the Ohara API knows them.

use std::fmt;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::clock::TimeMs;
use crate::model::error::{Error, quoted};
use crate::model::names::{Name, ProgramId};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PipelineRecord {
    pub id: Uuid,
    pub name: String,
    /// The links, which may name objects that have since been deleted.
    pub links: Vec<PipelineLink>,
    pub modified_ms: TimeMs,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PipelineLink {
    pub from: Uuid,
    pub to: Vec<Uuid>,
}

impl fmt::Display for PipelineRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pipeline {}", quoted(&self.name))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StreamAppRecord {
    pub id: Uuid,
    pub name: String,
    pub flow: ProgramId,
    /// The topics that the flow means by `topic:from` and `topic:to`.
    pub from: Vec<Name>,
    pub to: Vec<Name>,
    /// The pipeline for which the stream app's archive was uploaded, and the archive's name.
    pub upload: Option<(Uuid, String)>,
    pub modified_ms: TimeMs,
}

impl fmt::Display for StreamAppRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stream app {}", quoted(&self.name))
    }
}

impl StreamAppRecord {
    /// A stream app that is named after the flow's application and has no topics yet.
    pub fn new(flow: ProgramId) -> Self {
        let name = flow.app.name.to_string();
        Self { id: Uuid::new_v4(), name, flow, from: Vec::new(), to: Vec::new(), upload: None, modified_ms: 0 }
    }

    pub fn lacks(&self, member: &str) -> Error {
        Error::invalid(format!("{member} of {self} must name at least one topic"))
    }
}
