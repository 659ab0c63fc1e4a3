//! The checks for a supervisor or a load balancer.

use super::State;
use super::error::{Reply, text};
use crate::actors::monitor;

/// Fails only when a restart is the remedy.
pub async fn alive(state: State) -> Reply {
    state.fabric.services.database.store().health()?;
    text("OK\n")
}

pub async fn ready(state: State) -> Reply {
    monitor::check_ready(&state.fabric)?;
    text("OK\n")
}
