//! Declares the programs that answer calls: procedures and services.

use std::time::Duration;

use super::{Factory, milliseconds};
use crate::apps::api::handlers::Procedure;
use crate::apps::api::services::Runnable;
use crate::model::spec::{ProcedureSpec, RunnableSpec};

/// A procedure's methods, and how to build its instances.
#[must_use]
pub struct ProcedureDef {
    pub(in crate::apps) name: String,
    pub(in crate::apps) spec: ProcedureSpec,
    pub(in crate::apps) factory: Factory<dyn Procedure>,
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

/// A set of runnables that start and stop together.
#[must_use]
pub struct Service {
    pub(in crate::apps) name: String,
    pub(in crate::apps) description: String,
    pub(in crate::apps) runnables: Vec<RunnableDef>,
}

impl Service {
    /// A service without runnables.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), description: String::new(), runnables: Vec::new() }
    }

    /// Sets the description.
    pub fn description(self, description: &str) -> Self {
        Self { description: description.to_owned(), ..self }
    }

    /// Adds a runnable.
    pub fn runnable(mut self, runnable: RunnableDef) -> Self {
        self.runnables.push(runnable);
        self
    }
}

/// What calls a runnable, and how to build its instances.
#[must_use]
pub struct RunnableDef {
    pub(in crate::apps) name: String,
    pub(in crate::apps) spec: RunnableSpec,
    pub(in crate::apps) factory: Factory<dyn Runnable>,
}

impl RunnableDef {
    /// `factory` builds each instance, on the thread where it will run.
    pub fn new<R: Runnable>(name: &str, factory: impl Fn() -> R + Send + Sync + 'static) -> Self {
        let spec = RunnableSpec { description: String::new(), instances: 1, handles: false, tick_ms: None };
        Self { name: name.to_owned(), spec, factory: Box::new(move || Box::new(factory())) }
    }

    /// Has [`Runnable::handle`] called for the service's requests.
    pub fn requests(mut self) -> Self {
        self.spec.handles = true;
        self
    }

    /// Has [`Runnable::on_tick`] called with this pause between calls.
    pub fn tick(mut self, every: Duration) -> Self {
        self.spec.tick_ms = Some(milliseconds(every));
        self
    }

    /// Sets the number of instances, which is 1 by default.
    pub fn instances(mut self, instances: usize) -> Self {
        self.spec.instances = instances;
        self
    }
}
