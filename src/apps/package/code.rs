//! The interface between the runtime and an application's code. Rust and JavaScript both implement it, so the runtime
//! has one code path.

use crate::apps::api::handlers::{Flowlet, Procedure};
use crate::apps::api::jobs::MapReduce;
use crate::apps::api::services::Runnable;
use crate::apps::context::Context;
use crate::apps::context::open_windows::OpenWindows;
use crate::apps::failure::Result;
use crate::apps::input_key::KeyFunction;
use crate::model::names::Name;

/// A workflow's step that is a function.
pub type StepAction = Box<dyn FnMut(&Context) -> Result>;

/// A flowlet's handlers, and its windows and its key function if it has them.
pub type BuiltFlowlet = (Box<dyn Flowlet>, Option<Box<dyn OpenWindows>>, Option<KeyFunction>);

/// Builds the instances of an application's components.
pub trait AppCode: Send + Sync {
    fn flowlet(&self, flow: &Name, flowlet: &Name, ctx: &Context) -> Result<BuiltFlowlet>;

    fn procedure(&self, procedure: &Name, ctx: &Context) -> Result<Box<dyn Procedure>>;

    fn runnable(&self, service: &Name, runnable: &Name, ctx: &Context) -> Result<Box<dyn Runnable>>;

    fn mapreduce(&self, job: &Name, ctx: &Context) -> Result<Box<dyn MapReduce>>;

    fn action(&self, workflow: &Name, step: usize, ctx: &Context) -> Result<StepAction>;
}
