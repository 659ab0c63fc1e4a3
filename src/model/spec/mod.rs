//! What an application declares, whatever its language, and the rules that a declaration must keep.

mod batch;
mod flow;
mod renames;

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

pub use self::batch::{JobInput, MapReduceSpec, Step, WorkflowSpec};
pub use self::flow::{FlowSpec, FlowletSpec, InputSource, OnFailure, Partition};
pub use self::renames::{NewNames, Renames, renamed};
use super::dataset::DatasetSpec;
use super::error::{Error, Result};
use super::input_ranges::KEY_GROUPS;
use super::names::{Name, ProgramKind};

pub const INSTANCES_MAX: usize = KEY_GROUPS;
const TICK_MS_MAX: u64 = 366 * 86_400_000;
/// The most members in any one list of a declaration.
const MEMBERS_MAX: u64 = 1000;

/// The runtime arguments of a program.
pub type Arguments = BTreeMap<String, String>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AppSpec {
    pub name: Name,
    pub version: Option<String>,
    pub description: String,
    pub streams: BTreeSet<Name>,
    pub datasets: IndexMap<Name, DatasetSpec>,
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
    /// Whether it takes requests.
    pub handles: bool,
    pub tick_ms: Option<u64>,
}

fn check_range(member: &str, value: u64, min: u64, max: u64) -> Result<()> {
    if (min..=max).contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(format!("{member} must be from {min} to {max}, not {value}")))
}

fn check_count(what: &str, count: usize, min: u64) -> Result<()> {
    check_range(&format!("the number of {what}"), count as u64, min, MEMBERS_MAX)
}

fn check_tick(tick_ms: u64) -> Result<()> {
    check_range("tick.everyMs", tick_ms, 1, TICK_MS_MAX)
}

pub fn check_instances(instances: usize) -> Result<()> {
    check_range("instances", instances as u64, 1, INSTANCES_MAX as u64)
}

fn check_each<T>(path: &str, members: &IndexMap<Name, T>, check: impl Fn(&T) -> Result<()>) -> Result<()> {
    members.iter().try_for_each(|(name, member)| check(member).map_err(|error| error.at(format!("{path}.{name}"))))
}

impl AppSpec {
    /// Checks the declaration by itself; deploying checks it against what the namespace holds.
    pub fn check(&self) -> Result<()> {
        check_count("streams", self.streams.len(), 0)?;
        check_count("datasets", self.datasets.len(), 0)?;
        check_count("programs", self.programs().count(), 0)?;
        renames::check("flows", &self.flows)?;
        for (name, flow) in &self.flows {
            flow.check(&format!("flows.{name}.flowlets"))?;
        }
        check_each("procedures", &self.procedures, ProcedureSpec::check)?;
        check_each("mapreduce", &self.mapreduce, MapReduceSpec::check)?;
        check_each("workflows", &self.workflows, |workflow| workflow.check(&self.mapreduce))?;
        check_each("services", &self.services, ServiceSpec::check)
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

    /// A program or a flowlet whose history, positions or windows a change to `next` discards.
    pub fn first_lost_in(&self, next: &Self) -> Option<String> {
        let this = Renames::declared(self, next).apply(self);
        let program = this.programs().find(|(kind, name, _)| next.components(*kind, name).is_none());
        let shape = |flowlet: &FlowletSpec| flowlet.window.map(|window| window.shape);
        let flowlet = |(flow, spec): (&Name, &FlowSpec)| {
            let is_kept = |name: &Name, was: &FlowletSpec| {
                let is = next.flows[flow].flowlets.get(name);
                is.is_some_and(|is| shape(is) == shape(was) && was.from.iter().all(|from| is.from.contains(from)))
            };
            let (name, _) = spec.flowlets.iter().find(|(name, was)| !is_kept(name, was))?;
            Some(format!("flowlet {flow}.{name}"))
        };
        program
            .map(|(kind, name, _)| format!("{} {name}", kind.singular()))
            .or_else(|| this.flows.iter().find_map(flowlet))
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

    /// The datasets that the application declares, or that one of its jobs reads.
    pub fn known_datasets(&self) -> BTreeSet<&Name> {
        let inputs = self
            .mapreduce
            .values()
            .filter_map(|job| if let JobInput::Dataset(name) = &job.input { Some(name) } else { None });
        self.datasets.keys().chain(inputs).collect()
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
