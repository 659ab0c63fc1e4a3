//! Applications in JavaScript. Each instance has a QuickJS runtime of its own, which evaluates the
//! application's module and so shares no memory with any other.

mod bindings;
mod convert;
mod datasets;
mod dates;
mod definition;
mod engine;
mod ffi;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod globals;
mod instance;
mod key;
mod limits;
mod modules;
mod node;
mod prelude;
pub mod suite;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;

use self::engine::Engine;
use self::instance::JsInstance;
use super::api::handlers::Procedure;
use super::api::jobs::MapReduce;
use super::api::services::Runnable;
use super::context::Context;
use super::context::open_windows::{OpenWindows, WindowCache};
use super::failure;
use super::package::archive::Sources;
use super::package::code::{AppCode, BuiltFlowlet, StepAction};
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::settings::Settings;
use crate::model::spec::AppSpec;

pub struct JsCode(Arc<Sources>);

impl JsCode {
    pub fn new(sources: Sources) -> Self {
        Self(Arc::new(sources))
    }

    /// Evaluates the module and reads what it declares. What the module logs meanwhile belongs to no program, and is
    /// dropped.
    pub fn declaration(&self, settings: &Settings) -> Result<AppSpec> {
        let spec = Engine::new(self.0.clone(), settings, None)
            .and_then(|engine| engine.run(|js| Ok(definition::read(modules::evaluate(js, &self.0.entry)?))))
            .map_err(|failure| Error::invalid(failure.to_string()))??;
        spec.check()?;
        Ok(spec)
    }
}

impl AppCode for JsCode {
    fn flowlet(&self, flow: &Name, flowlet: &Name, ctx: &Context) -> failure::Result<BuiltFlowlet> {
        let instance = JsInstance::new(&self.0, &["flows", flow.as_str(), "flowlets", flowlet.as_str()], ctx)?;
        let windows =
            window::JsWindow::of(&instance)?.map(|window| Box::new(WindowCache::new(window)) as Box<dyn OpenWindows>);
        let key = key::function_of(&instance)?;
        Ok((Box::new(instance), windows, key))
    }

    fn procedure(&self, procedure: &Name, ctx: &Context) -> failure::Result<Box<dyn Procedure>> {
        Ok(Box::new(JsInstance::new(&self.0, &["procedures", procedure.as_str(), "methods"], ctx)?))
    }

    fn runnable(&self, service: &Name, runnable: &Name, ctx: &Context) -> failure::Result<Box<dyn Runnable>> {
        Ok(Box::new(JsInstance::new(&self.0, &["services", service.as_str(), "runnables", runnable.as_str()], ctx)?))
    }

    fn mapreduce(&self, job: &Name, ctx: &Context) -> failure::Result<Box<dyn MapReduce>> {
        Ok(Box::new(JsInstance::new(&self.0, &["mapreduce", job.as_str()], ctx)?))
    }

    fn action(&self, workflow: &Name, step: usize, ctx: &Context) -> failure::Result<StepAction> {
        let instance = JsInstance::new(&self.0, &["workflows", workflow.as_str(), "steps", &step.to_string()], ctx)?;
        Ok(Box::new(move |ctx| instance.call_hook("run", ctx)))
    }
}
