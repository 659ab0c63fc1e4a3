//! Declares an application as a whole.

use std::collections::BTreeMap;

use super::batch::{MapReduceDef, Workflow};
use super::flow::Flow;
use super::serving::{ProcedureDef, Service};
use crate::model::dataset::DatasetType;

/// An application: its streams, datasets and programs.
#[must_use]
#[derive(Default)]
pub struct Application {
    pub(in crate::apps) name: String,
    pub(in crate::apps) version: Option<String>,
    pub(in crate::apps) description: String,
    pub(in crate::apps) streams: Vec<String>,
    pub(in crate::apps) datasets: Vec<(String, DatasetType, BTreeMap<String, String>)>,
    pub(in crate::apps) sql: Vec<String>,
    pub(in crate::apps) flows: Vec<Flow>,
    pub(in crate::apps) procedures: Vec<ProcedureDef>,
    pub(in crate::apps) jobs: Vec<MapReduceDef>,
    pub(in crate::apps) workflows: Vec<Workflow>,
    pub(in crate::apps) services: Vec<Service>,
}

impl Application {
    /// An empty application.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// Sets the version.
    pub fn version(self, version: &str) -> Self {
        Self { version: Some(version.to_owned()), ..self }
    }

    /// Sets the description.
    pub fn description(self, description: &str) -> Self {
        Self { description: description.to_owned(), ..self }
    }

    /// Declares a stream, which is created if it is missing.
    pub fn stream(mut self, name: &str) -> Self {
        self.streams.push(name.to_owned());
        self
    }

    /// Declares a dataset, which is created if it is missing.
    pub fn dataset(mut self, name: &str, kind: DatasetType, properties: &[(&str, &str)]) -> Self {
        let properties = properties.iter().map(|(key, value)| (key.to_string(), value.to_string()));
        self.datasets.push((name.to_owned(), kind, properties.collect()));
        self
    }

    /// Declares SQL objects, by `CREATE STREAM`, `TABLE`, `INDEX`, `VIEW` and `MATERIALIZED VIEW` statements that
    /// semicolons divide. Those that are missing are created. When the text has changed since the server's last start,
    /// tables and streams also gain their new columns, and changed views are replaced.
    pub fn sql(mut self, statements: &str) -> Self {
        self.sql.push(statements.to_owned());
        self
    }

    /// Adds a flow.
    pub fn flow(mut self, flow: Flow) -> Self {
        self.flows.push(flow);
        self
    }

    /// Adds a procedure.
    pub fn procedure(mut self, procedure: ProcedureDef) -> Self {
        self.procedures.push(procedure);
        self
    }

    /// Adds a MapReduce job.
    pub fn mapreduce(mut self, job: MapReduceDef) -> Self {
        self.jobs.push(job);
        self
    }

    /// Adds a workflow.
    pub fn workflow(mut self, workflow: Workflow) -> Self {
        self.workflows.push(workflow);
        self
    }

    /// Adds a service.
    pub fn service(mut self, service: Service) -> Self {
        self.services.push(service);
        self
    }
}
