//! Lets another node of the cluster have this one store its pending metrics and log lines.

use crate::http::openapi::About;
use crate::http::server::reply::{Reply, done};
use crate::http::server::state::State;

pub const FLUSH: About = |it| it.is("Server", "flush node", "Store the metrics and log lines that this node holds");

pub async fn flush(state: State) -> Reply {
    tokio::join!(state.root.metrics.flush(), state.root.logs.flush());
    done()
}
