//! Declares an application in Rust. Mistakes are reported when the server starts, as a deploy reports them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;

use super::context::Context;
use super::failure::{self, Failure};
use super::handlers::{Code, Flowlet, Procedure};
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::spec::{AppSpec, FlowSpec, FlowletSpec, OnFailure, Partition, ProcedureSpec, Source};

type Factory<T> = Box<dyn Fn() -> Box<T> + Send + Sync>;

/// An application: its streams, datasets and programs.
#[must_use]
#[derive(Default)]
pub struct Application {
    name: String,
    version: Option<String>,
    description: String,
    streams: Vec<String>,
    datasets: Vec<(String, DatasetType, BTreeMap<String, String>)>,
    flows: Vec<Flow>,
    procedures: Vec<ProcedureDef>,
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

    pub(crate) fn build(self) -> Result<NativeApp> {
        let name = Name::parse("application", &self.name)?;
        self.assemble(name.clone()).map_err(|error| error.at(format!("application {name}")))
    }

    fn assemble(self, name: Name) -> Result<NativeApp> {
        let mut code = NativeCode::default();
        let (mut datasets, mut flows, mut procedures) = (IndexMap::new(), IndexMap::new(), IndexMap::new());
        for (name, kind, properties) in self.datasets {
            let spec = DatasetSpec::new(kind, properties).map_err(|error| error.at(format!("dataset {name}")))?;
            insert_new(&mut datasets, "dataset", Name::parse_dotted("dataset", &name)?, spec)?;
        }
        for flow in self.flows {
            let (flow_name, mut flowlets) = (Name::parse("flow", &flow.name)?, IndexMap::new());
            for flowlet in flow.flowlets {
                let name = Name::parse("flowlet", &flowlet.name)?;
                let from = flowlet.from.iter().map(|source| Source::parse(source)).collect::<Result<_>>()?;
                insert_new(&mut flowlets, "flowlet", name.clone(), FlowletSpec { from, ..flowlet.spec })?;
                code.flowlets.insert((flow_name.clone(), name), flowlet.factory);
            }
            insert_new(&mut flows, "flow", flow_name, FlowSpec { description: flow.description, flowlets })?;
        }
        for procedure in self.procedures {
            let name = Name::parse("procedure", &procedure.name)?;
            insert_new(&mut procedures, "procedure", name.clone(), procedure.spec)?;
            code.procedures.insert(name, procedure.factory);
        }
        let streams = self.streams.iter().map(|name| Name::parse("stream", name)).collect::<Result<_>>()?;
        let spec = AppSpec {
            name,
            version: self.version,
            description: self.description,
            streams,
            datasets,
            flows,
            procedures,
        };
        spec.check()?;
        Ok(NativeApp { spec, code: Arc::new(code) })
    }
}

fn insert_new<T>(map: &mut IndexMap<Name, T>, what: &str, name: Name, value: T) -> Result<()> {
    match map.insert(name.clone(), value) {
        Some(_) => Err(Error::invalid(format!("{what} {name} is declared twice"))),
        None => Ok(()),
    }
}

/// An acyclic graph of flowlets.
#[must_use]
pub struct Flow {
    name: String,
    description: String,
    flowlets: Vec<FlowletDef>,
}

impl Flow {
    /// A flow without flowlets.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), description: String::new(), flowlets: Vec::new() }
    }

    /// Sets the description.
    pub fn description(self, description: &str) -> Self {
        Self { description: description.to_owned(), ..self }
    }

    /// Adds a flowlet.
    pub fn flowlet(mut self, flowlet: FlowletDef) -> Self {
        self.flowlets.push(flowlet);
        self
    }
}

/// A flowlet's place in its flow, and how to build its instances.
#[must_use]
pub struct FlowletDef {
    name: String,
    from: Vec<String>,
    spec: FlowletSpec,
    factory: Factory<dyn Flowlet>,
}

impl FlowletDef {
    /// `factory` builds each instance, on the thread where it will run.
    pub fn new<F: Flowlet>(name: &str, factory: impl Fn() -> F + Send + Sync + 'static) -> Self {
        Self {
            name: name.to_owned(),
            from: Vec::new(),
            spec: FlowletSpec::default(),
            factory: Box::new(move || Box::new(factory())),
        }
    }

    /// Adds an input: `stream:S`, `flowlet` or `flowlet.output`.
    pub fn from(mut self, source: &str) -> Self {
        self.from.push(source.to_owned());
        self
    }

    /// Sets how the instances divide the input.
    pub fn partition(mut self, partition: Partition) -> Self {
        self.spec.partition = partition;
        self
    }

    /// Sets the number of instances, which is 1 by default.
    pub fn instances(mut self, instances: usize) -> Self {
        self.spec.instances = instances;
        self
    }

    /// Sets the most inputs in one transaction.
    pub fn batch(mut self, inputs: u64) -> Self {
        self.spec.batch = inputs;
        self
    }

    /// Sets how often a failing input is tried again, which is 3 by default.
    pub fn retries(mut self, retries: u64) -> Self {
        self.spec.retries = retries;
        self
    }

    /// Sets what happens to an input that has used up its retries.
    pub fn on_failure(mut self, policy: OnFailure) -> Self {
        self.spec.on_failure = policy;
        self
    }

    /// Has [`Flowlet::on_tick`] called with this pause between calls.
    pub fn tick(mut self, every: Duration) -> Self {
        self.spec.tick_ms = Some(every.as_millis().try_into().unwrap_or(u64::MAX));
        self
    }
}

/// A procedure's methods, and how to build its instances.
#[must_use]
pub struct ProcedureDef {
    name: String,
    spec: ProcedureSpec,
    factory: Factory<dyn Procedure>,
}

impl ProcedureDef {
    /// `factory` builds each instance, on the thread where it will run.
    pub fn new<P: Procedure>(name: &str, methods: &[&str], factory: impl Fn() -> P + Send + Sync + 'static) -> Self {
        let spec = ProcedureSpec {
            description: String::new(),
            instances: 1,
            methods: methods.iter().map(|name| name.to_string()).collect(),
        };
        Self { name: name.to_owned(), spec, factory: Box::new(move || Box::new(factory())) }
    }

    /// Sets the description.
    pub fn description(mut self, description: &str) -> Self {
        self.spec.description = description.to_owned();
        self
    }

    /// Sets the number of instances, which is 1 by default.
    pub fn instances(mut self, instances: usize) -> Self {
        self.spec.instances = instances;
        self
    }
}

/// A checked application whose code is in this binary.
pub struct NativeApp {
    pub spec: AppSpec,
    pub code: Arc<dyn Code>,
}

#[derive(Default)]
struct NativeCode {
    flowlets: HashMap<(Name, Name), Factory<dyn Flowlet>>,
    procedures: HashMap<Name, Factory<dyn Procedure>>,
}

fn not_built_in(name: &Name) -> Failure {
    Failure::traced(&format!("this binary has no code for {name}"), "")
}

impl Code for NativeCode {
    fn flowlet(&self, flow: &Name, flowlet: &Name, _: &Context) -> failure::Result<Box<dyn Flowlet>> {
        self.flowlets
            .get(&(flow.clone(), flowlet.clone()))
            .map(|factory| factory())
            .ok_or_else(|| not_built_in(flowlet))
    }

    fn procedure(&self, procedure: &Name, _: &Context) -> failure::Result<Box<dyn Procedure>> {
        self.procedures.get(procedure).map(|factory| factory()).ok_or_else(|| not_built_in(procedure))
    }
}
