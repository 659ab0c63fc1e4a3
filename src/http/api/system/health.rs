//! The checks for a supervisor or a load balancer. They are open to anyone, so with `--secure` they give no reason.

use crate::control::monitor;
use crate::http::openapi::About;
use crate::http::server::reply::{Reply, text};
use crate::http::server::state::State;
use crate::model::error::{Error, Result};

fn answer(state: &State, health: Result<()>) -> Reply {
    health.map_err(|error| {
        if state.root.settings.secure { Error::unavailable("not healthy; see the monitor API") } else { error }
    })?;
    text("OK\n")
}

pub const ALIVE: About = |it| {
    it.is("Server", "check health", "Check that the store accepts writes")
        .note("A 503 calls for a restart. A node of a cluster answers 200 while its store is away.")
        .gives_text("OK\n")
};

/// Fails only when a restart is the remedy.
pub async fn alive(state: State) -> Reply {
    let root = &state.root;
    // A restart does not help a cluster, whose PostgreSQL store comes back by itself.
    answer(&state, if root.cluster.is_enabled() { Ok(()) } else { root.database.store().health() })
}

pub const READY: About =
    |it| it.is("Server", "check readiness", "Check that every system service is up").gives_text("OK\n");

pub async fn ready(state: State) -> Reply {
    answer(&state, monitor::check_ready(&state.control))
}
