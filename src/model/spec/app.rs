//! The declaration of a whole application, with its procedures and services.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::earlier_names;
use super::flow::{FlowSpec, InputSource};
use super::job::{JobInput, MapReduceSpec, WorkflowSpec};
use super::limits::{check_count, check_each, check_instances, check_tick};
use crate::model::dataset::DatasetSpec;
use crate::model::error::{Error, Result};
use crate::model::names::{Name, ProgramKind};
use crate::model::sql_script::{self, Statement};

const SQL_BYTES_MAX: usize = 1 << 20;

/// The runtime arguments of a program.
pub type Arguments = BTreeMap<String, String>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AppSpec {
    pub name: Name,
    pub version: Option<String>,
    pub description: String,
    pub streams: BTreeSet<Name>,
    pub datasets: IndexMap<Name, DatasetSpec>,
    /// Scripts of `CREATE` statements.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sql: Vec<String>,
    pub flows: IndexMap<Name, FlowSpec>,
    pub procedures: IndexMap<Name, ProcedureSpec>,
    pub mapreduce: IndexMap<Name, MapReduceSpec>,
    pub workflows: IndexMap<Name, WorkflowSpec>,
    pub services: IndexMap<Name, ServiceSpec>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ProcedureSpec {
    pub description: String,
    pub instances: usize,
    pub methods: BTreeSet<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ServiceSpec {
    pub description: String,
    pub runnables: IndexMap<Name, RunnableSpec>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunnableSpec {
    pub description: String,
    pub instances: usize,
    /// Whether the runnable takes requests.
    pub handles: bool,
    pub tick_ms: Option<u64>,
}

impl AppSpec {
    /// Checks the declaration by itself; deploying checks it against what the namespace holds.
    pub fn check(&self) -> Result<()> {
        check_count("streams", self.streams.len(), 0)?;
        check_count("datasets", self.datasets.len(), 0)?;
        if self.sql.iter().map(String::len).sum::<usize>() > SQL_BYTES_MAX {
            return Err(Error::invalid(format!("sql: it is longer than {SQL_BYTES_MAX} bytes")));
        }
        check_count("SQL scripts", self.sql.len(), 0)?;
        check_count("SQL statements", self.sql_statements().len(), 0)?;
        check_count("programs", self.programs().count(), 0)?;
        earlier_names::check("flows", &self.flows)?;
        for (name, flow) in &self.flows {
            flow.check(&format!("flows.{name}.flowlets"))?;
        }
        check_each("procedures", &self.procedures, ProcedureSpec::check)?;
        check_each("mapreduce", &self.mapreduce, MapReduceSpec::check)?;
        check_each("workflows", &self.workflows, |workflow| workflow.check(&self.mapreduce))?;
        check_each("services", &self.services, ServiceSpec::check)
    }

    /// Each statement of `sql`, with the words by which an error says where it stands.
    pub fn sql_statements(&self) -> Vec<(String, Statement<'_>)> {
        let mut statements = Vec::new();
        for (index, text) in self.sql.iter().enumerate() {
            let member = if self.sql.len() == 1 { "sql".to_owned() } else { format!("sql[{index}]") };
            let script = sql_script::split(text);
            let all = script.ended.into_iter().chain(script.rest);
            statements.extend(all.map(|statement| (format!("{member}, line {}", statement.line), statement)));
        }
        statements
    }

    /// Every program with its description.
    pub fn programs(&self) -> impl Iterator<Item = (ProgramKind, &Name, &String)> {
        let flows = self.flows.iter().map(|(name, spec)| (ProgramKind::Flow, name, &spec.description));
        flows
            .chain(self.procedures.iter().map(|(name, spec)| (ProgramKind::Procedure, name, &spec.description)))
            .chain(self.mapreduce.iter().map(|(name, spec)| (ProgramKind::MapReduce, name, &spec.description)))
            .chain(self.workflows.iter().map(|(name, spec)| (ProgramKind::Workflow, name, &spec.description)))
            .chain(self.services.iter().map(|(name, spec)| (ProgramKind::Service, name, &spec.description)))
    }

    /// A program's scalable components with the instances that each declares, or `None` for an unknown program.
    pub fn components(&self, kind: ProgramKind, program: &Name) -> Option<IndexMap<Name, usize>> {
        Some(match kind {
            ProgramKind::Flow => {
                self.flows.get(program)?.flowlets.iter().map(|(name, spec)| (name.clone(), spec.instances)).collect()
            }
            ProgramKind::Service => self
                .services
                .get(program)?
                .runnables
                .iter()
                .map(|(name, spec)| (name.clone(), spec.instances))
                .collect(),
            ProgramKind::Procedure => [(program.clone(), self.procedures.get(program)?.instances)].into(),
            ProgramKind::MapReduce => self.mapreduce.get(program).map(|_| IndexMap::new())?,
            ProgramKind::Workflow => self.workflows.get(program).map(|_| IndexMap::new())?,
        })
    }

    /// The streams that a program reads.
    pub fn input_streams(&self, kind: ProgramKind, program: &Name) -> BTreeSet<&Name> {
        let of_flow =
            self.flows.get(program).filter(|_| kind == ProgramKind::Flow).into_iter().flat_map(FlowSpec::sources);
        let of_job = self.mapreduce.get(program).filter(|_| kind == ProgramKind::MapReduce).map(|job| &job.input);
        let of_flow =
            of_flow.filter_map(|source| if let InputSource::Stream(name) = source { Some(name) } else { None });
        of_flow
            .chain(of_job.and_then(|input| if let JobInput::Stream(name) = input { Some(name) } else { None }))
            .collect()
    }

    /// The datasets whose changes a flow of the application reads.
    pub fn changelogs_read(&self) -> BTreeSet<&Name> {
        self.flows.values().flat_map(FlowSpec::sources).filter_map(InputSource::changed_dataset).collect()
    }

    /// The datasets that the application declares, or that are the input of one of its jobs or flows.
    pub fn known_datasets(&self) -> BTreeSet<&Name> {
        let inputs = self
            .mapreduce
            .values()
            .filter_map(|job| if let JobInput::Dataset(name) = &job.input { Some(name) } else { None });
        self.datasets.keys().chain(inputs).chain(self.changelogs_read()).collect()
    }
}

impl ProcedureSpec {
    fn check(&self) -> Result<()> {
        check_instances(self.instances)?;
        check_count("methods", self.methods.len(), 1)?;
        self.methods.iter().try_for_each(|method| Name::parse("method", method).map(drop))
    }
}

impl ServiceSpec {
    fn check(&self) -> Result<()> {
        check_count("runnables", self.runnables.len(), 1)?;
        check_each("runnables", &self.runnables, |runnable| match runnable.tick_ms {
            None if !runnable.handles => Err(Error::invalid("a runnable needs `handle` or `tick`")),
            tick_ms => tick_ms.map_or(Ok(()), check_tick).and_then(|()| check_instances(runnable.instances)),
        })
    }
}
