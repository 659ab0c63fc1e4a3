//! Declares the programs that run to an end: MapReduce jobs and workflows.

use std::sync::Arc;

use super::Factory;
use crate::apps::api::jobs::MapReduce;
use crate::apps::context::Context;
use crate::apps::failure::Result;
use crate::model::schedule::Schedule;

pub(in crate::apps) type SharedAction = Arc<dyn Fn(&Context) -> Result + Send + Sync>;

/// A job's input and phases, and how to build its tasks.
#[must_use]
pub struct MapReduceDef {
    pub(in crate::apps) name: String,
    pub(in crate::apps) description: String,
    pub(in crate::apps) input: String,
    pub(in crate::apps) combines: bool,
    pub(in crate::apps) reduces: bool,
    pub(in crate::apps) factory: Factory<dyn MapReduce>,
}

impl MapReduceDef {
    /// A job with mappers alone. `input` is `dataset:D` or `stream:S`.
    pub fn new<M: MapReduce>(name: &str, input: &str, factory: impl Fn() -> M + Send + Sync + 'static) -> Self {
        let (name, description, input) = (name.to_owned(), String::new(), input.to_owned());
        Self {
            name,
            description,
            input,
            combines: false,
            reduces: false,
            factory: Box::new(move || Box::new(factory())),
        }
    }

    /// Sets the description.
    pub fn description(self, description: &str) -> Self {
        Self { description: description.to_owned(), ..self }
    }

    /// Has [`MapReduce::reduce`] called for what the mappers emit.
    pub fn reducers(self) -> Self {
        Self { reduces: true, ..self }
    }

    /// Has [`MapReduce::combine`] called between the mappers and the reducers.
    pub fn combiner(self) -> Self {
        Self { combines: true, ..self }
    }
}

/// Steps that run in order, by hand or on a schedule.
#[must_use]
pub struct Workflow {
    pub(in crate::apps) name: String,
    pub(in crate::apps) description: String,
    /// Each step's name, with its function unless the step runs a job.
    pub(in crate::apps) steps: Vec<(String, Option<SharedAction>)>,
    pub(in crate::apps) schedules: Vec<(String, Schedule)>,
}

impl Workflow {
    /// A workflow without steps.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), description: String::new(), steps: Vec::new(), schedules: Vec::new() }
    }

    /// Sets the description.
    pub fn description(self, description: &str) -> Self {
        Self { description: description.to_owned(), ..self }
    }

    /// Adds a step that runs one of the application's jobs.
    pub fn mapreduce(mut self, job: &str) -> Self {
        self.steps.push((job.to_owned(), None));
        self
    }

    /// Adds a step that calls `run` in one transaction.
    pub fn action(mut self, name: &str, run: impl Fn(&Context) -> Result + Send + Sync + 'static) -> Self {
        self.steps.push((name.to_owned(), Some(Arc::new(run))));
        self
    }

    /// Adds a schedule: a cron expression, in a time zone such as `UTC` or `Europe/Berlin`.
    pub fn schedule(mut self, name: &str, cron: &str, timezone: &str) -> Self {
        self.schedules.push((name.to_owned(), Schedule::new(cron, timezone)));
        self
    }
}
