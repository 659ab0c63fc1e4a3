//! What the runtime gives an instance's context when it builds the instance.

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;

use super::program_log::ProgramLog;
use super::timers::FlowletTimers;
use crate::apps::payload::{Reply, Request};
use crate::model::clock::manual::ManualClock;
use crate::model::meters::Meters;
use crate::model::names::{Name, ProgramId};
use crate::model::settings::Settings;
use crate::storage::catalog::programs::RunRecord;
use crate::storage::engine::store::LogId;

/// What an instance is told about itself.
pub struct Environment {
    /// Also names the component and the instance.
    pub log: ProgramLog,
    pub run: Arc<RunRecord>,
    pub emits: Emits,
    pub service_client: ServiceClient,
    pub settings: Arc<Settings>,
    pub meters: Meters,
    /// The clock, if a test moves it.
    pub manual_clock: Option<ManualClock>,
}

/// What `emit` means to an instance.
pub enum Emits {
    /// A flowlet's values, with the queue of each output that something reads; `None` is the unnamed output.
    /// A flowlet also has timers.
    Values(Vec<(Option<Name>, LogId)>, FlowletTimers),
    /// A mapper's pairs.
    Pairs,
    Nothing,
}

/// A service's reply, or the HTTP status and message of its failure. It needs no runtime to be polled.
pub type ServiceCall = LocalBoxFuture<'static, Result<Reply, (u16, String)>>;

/// Sends a request to a service.
pub type ServiceClient = Box<dyn Fn(ProgramId, Request) -> ServiceCall>;
