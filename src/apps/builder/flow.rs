//! Declares flows.

use std::time::Duration;

use super::{Factory, milliseconds};
use crate::apps::handlers::Flowlet;
use crate::model::spec::{FlowletSpec, OnFailure, Partition};

/// An acyclic graph of flowlets.
#[must_use]
pub struct Flow {
    pub(super) name: String,
    pub(super) description: String,
    pub(super) flowlets: Vec<FlowletDef>,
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
    pub(super) name: String,
    pub(super) from: Vec<String>,
    pub(super) spec: FlowletSpec,
    pub(super) factory: Factory<dyn Flowlet>,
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
        self.spec.tick_ms = Some(milliseconds(every));
        self
    }
}
