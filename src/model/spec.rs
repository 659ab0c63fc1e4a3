//! What an application declares, whatever its language, and the rules that a declaration must keep.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::dataset::DatasetSpec;
use super::error::{Error, Result, listed, quoted};
use super::names::{Name, ProgramKind};
use super::shares::BUCKETS;

pub const INSTANCES_MAX: usize = BUCKETS;
const BATCH_MAX: u64 = 1_000_000;
const RETRIES_MAX: u64 = 1000;
const TICK_MS_MAX: u64 = 366 * 86_400_000;
/// The most streams, datasets, flows or procedures in an application, and flowlets in a flow.
const MEMBERS_MAX: usize = 1000;

/// The runtime arguments of a program.
pub type Arguments = BTreeMap<String, String>;

/// How the instances of a flowlet divide its input.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Partition {
    /// Whichever instance is free takes the next inputs.
    #[default]
    Fifo,
    /// Inputs go to the instances in turn, by position.
    RoundRobin,
    /// Inputs with the same key go to the same instance, in order.
    Hash,
}

/// What happens to an input that has used up its retries.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum OnFailure {
    /// It is kept as a dead letter, and the flow goes on.
    #[default]
    DeadLetter,
    /// It is logged and dropped.
    Skip,
    /// The flow stops before it, with the status `FAILED`.
    Stop,
}

/// Where a flowlet's input comes from.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Source {
    Stream(Name),
    Flowlet { name: Name, output: Option<Name> },
}

impl Source {
    pub fn parse(text: &str) -> Result<Self> {
        match text.split_once(':') {
            Some(("stream", name)) => Ok(Self::Stream(Name::parse("stream", name)?)),
            Some(_) => Err(Error::invalid(format!("{} is not stream:NAME, FLOWLET or FLOWLET.OUTPUT", quoted(text)))),
            None => {
                let (name, output) = text.split_once('.').map_or((text, None), |(name, output)| (name, Some(output)));
                let output = output.map(|output| Name::parse("output", output)).transpose()?;
                Ok(Self::Flowlet { name: Name::parse("flowlet", name)?, output })
            }
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stream(name) => write!(f, "stream:{name}"),
            Self::Flowlet { name, output: None } => write!(f, "{name}"),
            Self::Flowlet { name, output: Some(output) } => write!(f, "{name}.{output}"),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AppSpec {
    pub name: Name,
    pub version: Option<String>,
    pub description: String,
    pub streams: BTreeSet<Name>,
    pub datasets: IndexMap<Name, DatasetSpec>,
    pub flows: IndexMap<Name, FlowSpec>,
    pub procedures: IndexMap<Name, ProcedureSpec>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FlowSpec {
    pub description: String,
    pub flowlets: IndexMap<Name, FlowletSpec>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FlowletSpec {
    pub description: String,
    pub from: Vec<Source>,
    pub partition: Partition,
    pub instances: usize,
    pub batch: u64,
    pub retries: u64,
    pub on_failure: OnFailure,
    pub tick_ms: Option<u64>,
}

impl Default for FlowletSpec {
    fn default() -> Self {
        Self {
            description: String::new(),
            from: Vec::new(),
            partition: Partition::default(),
            instances: 1,
            batch: 100_000,
            retries: 3,
            on_failure: OnFailure::default(),
            tick_ms: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ProcedureSpec {
    pub description: String,
    pub instances: usize,
    pub methods: BTreeSet<String>,
}

fn check_range(member: &str, value: u64, min: u64, max: u64) -> Result<()> {
    if (min..=max).contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(format!("{member} must be from {min} to {max}, not {value}")))
}

pub fn check_instances(instances: usize) -> Result<()> {
    check_range("instances", instances as u64, 1, INSTANCES_MAX as u64)
}

impl AppSpec {
    /// Checks the declaration by itself; deploying checks it against what the namespace holds.
    pub fn check(&self) -> Result<()> {
        let counts = [self.streams.len(), self.datasets.len(), self.flows.len(), self.procedures.len()];
        for (what, count) in ["streams", "datasets", "flows", "procedures"].into_iter().zip(counts) {
            check_range(&format!("the number of {what}"), count as u64, 0, MEMBERS_MAX as u64)?;
        }
        for (name, flow) in &self.flows {
            flow.check(&format!("flows.{name}.flowlets"))?;
        }
        for (name, procedure) in &self.procedures {
            procedure.check().map_err(|error| error.at(format!("procedures.{name}")))?;
        }
        Ok(())
    }

    /// Every program with its description.
    pub fn programs(&self) -> impl Iterator<Item = (ProgramKind, &Name, &str)> {
        let flows = self.flows.iter().map(|(name, flow)| (ProgramKind::Flow, name, flow.description.as_str()));
        flows
            .chain(self.procedures.iter().map(|(name, spec)| (ProgramKind::Procedure, name, spec.description.as_str())))
    }

    /// A program's components with the instances that each declares, or `None` for an unknown program.
    pub fn components(&self, kind: ProgramKind, program: &Name) -> Option<IndexMap<Name, usize>> {
        Some(match kind {
            ProgramKind::Flow => {
                self.flows.get(program)?.flowlets.iter().map(|(name, spec)| (name.clone(), spec.instances)).collect()
            }
            ProgramKind::Procedure => [(program.clone(), self.procedures.get(program)?.instances)].into(),
        })
    }
}

impl ProcedureSpec {
    fn check(&self) -> Result<()> {
        check_instances(self.instances)?;
        check_range("the number of methods", self.methods.len() as u64, 1, MEMBERS_MAX as u64)?;
        self.methods.iter().try_for_each(|method| Name::parse("method", method).map(drop))
    }
}

impl FlowSpec {
    pub fn sources(&self) -> impl Iterator<Item = &Source> {
        self.flowlets.values().flat_map(|flowlet| &flowlet.from)
    }

    fn check(&self, path: &str) -> Result<()> {
        check_range("the number of flowlets", self.flowlets.len() as u64, 1, MEMBERS_MAX as u64)
            .map_err(|error| error.at(path))?;
        for (name, flowlet) in &self.flowlets {
            self.check_flowlet(flowlet).map_err(|error| error.at(format!("{path}.{name}")))?;
        }
        match self.find_cycle() {
            Some(cycle) => Err(Error::invalid(format!("{path}: these flowlets form a cycle: {}", listed(cycle)))),
            None => Ok(()),
        }
    }

    fn check_flowlet(&self, flowlet: &FlowletSpec) -> Result<()> {
        check_instances(flowlet.instances)?;
        check_range("batch", flowlet.batch, 1, BATCH_MAX)?;
        check_range("retries", flowlet.retries, 0, RETRIES_MAX)?;
        match flowlet.tick_ms {
            Some(tick_ms) => check_range("tick.everyMs", tick_ms, 1, TICK_MS_MAX)?,
            None if flowlet.from.is_empty() => return Err(Error::invalid("a flowlet needs `from` or `tick`")),
            None => {}
        }
        for (index, source) in flowlet.from.iter().enumerate() {
            if flowlet.from[..index].contains(source) {
                return Err(Error::invalid(format!("`from` names {source} twice")));
            }
            if let Source::Flowlet { name, .. } = source
                && !self.flowlets.contains_key(name)
            {
                return Err(Error::invalid(format!(
                    "`from` names the unknown flowlet {name}; this flow has {}, and a stream is written stream:{name}",
                    listed(self.flowlets.keys())
                )));
            }
        }
        Ok(())
    }

    fn find_cycle(&self) -> Option<Vec<&Name>> {
        let upstream_among = |name: &Name, among: &BTreeSet<&Name>| {
            self.flowlets[name].from.iter().find_map(|source| match source {
                Source::Flowlet { name, .. } if among.contains(name) => Some(name),
                _ => None,
            })
        };
        // Peel off the flowlets that nothing left feeds. Walking upstream from any that remain must loop.
        let mut left: BTreeSet<&Name> = self.flowlets.keys().collect();
        while let Some(free) = left.iter().copied().find(|name| upstream_among(name, &left).is_none()) {
            left.remove(free);
        }
        let mut walk = vec![*left.first()?];
        loop {
            let next = upstream_among(walk.last()?, &left)?;
            if let Some(start) = walk.iter().position(|name| *name == next) {
                return Some(walk.split_off(start));
            }
            walk.push(next);
        }
    }
}
