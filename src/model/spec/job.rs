//! Programs that run to an end: MapReduce jobs, and the workflows that string them together.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::limits::{check_count, check_each};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::Name;
use crate::model::schedule::Schedule;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum JobInput {
    Dataset(Name),
    Stream(Name),
}

impl JobInput {
    pub fn parse(text: &str) -> Result<Self> {
        match text.split_once(':') {
            Some(("dataset", name)) => Name::parse_dotted("dataset", name).map(Self::Dataset),
            Some(("stream", name)) => Name::parse("stream", name).map(Self::Stream),
            _ => Err(Error::invalid(format!("{} is not dataset:NAME or stream:NAME", quoted(text)))),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MapReduceSpec {
    pub description: String,
    pub input: JobInput,
    pub combines: bool,
    pub reduces: bool,
}

impl MapReduceSpec {
    pub(super) fn check(&self) -> Result<()> {
        if self.combines && !self.reduces { Err(Error::invalid("it has `combine` but no `reduce`")) } else { Ok(()) }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Step {
    MapReduce(Name),
    /// A function of the application, run in one transaction.
    Action(Name),
}

impl Step {
    pub fn parse(text: &str) -> Result<Self> {
        let name = text
            .strip_prefix("mapreduce:")
            .ok_or_else(|| Error::invalid(format!("{} is not mapreduce:NAME", quoted(text))))?;
        Name::parse("mapreduce", name).map(Self::MapReduce)
    }

    pub fn name(&self) -> &Name {
        let (Self::MapReduce(name) | Self::Action(name)) = self;
        name
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WorkflowSpec {
    pub description: String,
    pub steps: Vec<Step>,
    pub schedules: IndexMap<Name, Schedule>,
}

impl WorkflowSpec {
    pub(super) fn check(&self, jobs: &IndexMap<Name, MapReduceSpec>) -> Result<()> {
        check_count("steps", self.steps.len(), 1)?;
        check_count("schedules", self.schedules.len(), 0)?;
        for (index, step) in self.steps.iter().enumerate() {
            if matches!(step, Step::MapReduce(name) if !jobs.contains_key(name)) {
                let (name, known) = (step.name(), listed(jobs.keys()));
                return Err(Error::invalid(format!(
                    "steps[{index}] names the unknown mapreduce {name}; the application has {known}"
                )));
            }
        }
        check_each("schedules", &self.schedules, Schedule::check)
    }
}
