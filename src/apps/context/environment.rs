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
use crate::storage::engine::store::LogId;
use crate::storage::records::programs::RunRecord;

/// What an instance is told about itself.
pub struct Environment {
    /// The instance's log, which also names its component and its number.
    pub log: ProgramLog,
    pub run: Arc<RunRecord>,
    pub emits: Emits,
    pub service_client: ServiceClient,
    pub settings: Arc<Settings>,
    pub meters: Meters,
    /// The manual clock, if the instance runs in an application's test.
    pub manual_clock: Option<ManualClock>,
}

/// What `emit` means to an instance.
pub enum Emits {
    /// A flowlet emits values. This holds the queue of each output that has a reader, where `None` is the unnamed
    /// output, and the flowlet's timers.
    Values(Vec<(Option<Name>, LogId)>, FlowletTimers),
    /// A mapper emits pairs for the reducers.
    Pairs,
    Nothing,
}

/// A pending call to a service, which ends in the reply or in the HTTP status and message of a failure. Polling it
/// needs no async runtime.
pub type ServiceCall = LocalBoxFuture<'static, Result<Reply, (u16, String)>>;

/// Sends a request to a service.
pub type ServiceClient = Box<dyn Fn(ProgramId, Request) -> ServiceCall>;
