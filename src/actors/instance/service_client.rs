//! Carries an instance's calls to services, on this node or on another.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::runtime::InstanceRuntime;
use crate::actors::cluster::{Cluster, PeerRequest, READ_ONLY_HEADER, ShardKey};
use crate::apps::context::ServiceClient;
use crate::apps::payload::{Reply, Request};
use crate::model::error::{Error, Result};
use crate::model::names::ProgramId;

/// A transaction that loses this often, priority and all, is losing to the services that it calls.
const CONFLICTS_WITH_SERVICES_MAX: u32 = 10;

/// What the service client knows of the instance's current attempt at a transaction.
#[derive(Default)]
pub struct CurrentAttempt {
    pub conflicts: Cell<u32>,
    pub has_priority: Cell<bool>,
    pub has_called: Cell<bool>,
    pub is_read_only: Cell<bool>,
}

fn peer_request(id: &ProgramId, request: &Request) -> PeerRequest {
    let escaped = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    let query: Vec<_> =
        request.query.iter().map(|(name, value)| format!("{}={}", escaped(name), escaped(value))).collect();
    let path = format!("{}/methods/{}?{}", id.path(), escaped(&request.path), query.join("&"));
    let headers = request.is_read_only.then(|| (READ_ONLY_HEADER.to_owned(), b"true".to_vec()));
    PeerRequest {
        headers: headers.into_iter().collect(),
        ..PeerRequest::new(&request.method, path, request.body.clone())
    }
}

fn refused(error: Error) -> (u16, String) {
    (error.kind.http_status(), error.to_string())
}

/// Calls a service on the node that runs it. `None` once that is this node.
async fn call_elsewhere(cluster: &Cluster, id: &ProgramId, request: &Request) -> Result<Option<Reply>, (u16, String)> {
    match cluster.fetch(&ShardKey::Application(id.app.clone()), &peer_request(id, request)).await.map_err(refused)? {
        Some((200, body)) => Ok(Some(Reply(body))),
        Some((status, body)) => {
            let (message, name) = (String::from_utf8_lossy(&body), id.to_string());
            Err((
                status,
                if message.starts_with(&name) {
                    message.trim_end().to_owned()
                } else {
                    format!("{name}: {}", message.trim_end())
                },
            ))
        }
        None => Ok(None),
    }
}

pub fn service_client(runtime: Arc<InstanceRuntime>, current_attempt: Rc<CurrentAttempt>) -> ServiceClient {
    Box::new(move |id, request| {
        current_attempt.has_called.set(true);
        let (runtime, request) =
            (runtime.clone(), Request { is_read_only: current_attempt.is_read_only.get(), ..request });
        let (conflicts, lease) = (
            current_attempt.conflicts.get(),
            current_attempt.has_priority.get().then(|| runtime.database.lease_priority()),
        );
        let submit = {
            let (runtime, id) = (runtime.clone(), id.clone());
            move |request| runtime.runs.submit(&id, |call_queues| call_queues.request(request))
        };
        // A call to a service on this node is queued at once, and not only when its future is awaited. `Err` keeps the
        // request for another node.
        let begun = match conflicts {
            CONFLICTS_WITH_SERVICES_MAX.. => Ok(Err(Error::conflict(format!(
                "this call has conflicted {conflicts} times; {id} may be writing what its caller reads"
            )))),
            _ if runtime.cluster.is_enabled() && runtime.runs.active(&id).is_none() => Err(request),
            _ => Ok(submit(request)),
        };
        Box::pin(async move {
            let _lease = lease;
            let ticket = match begun {
                Ok(ticket) => ticket,
                Err(request) => match call_elsewhere(&runtime.cluster, &id, &request).await? {
                    Some(reply) => return Ok(reply),
                    None => {
                        runtime.runs.await_arrival(&id).await;
                        submit(request)
                    }
                },
            };
            let answer = ticket.map_err(refused)?.answer().await.map_err(|error| refused(error.at(&id)))?;
            answer.map_err(|failure| (failure.status().unwrap_or(500), format!("{id}: {failure}")))
        })
    })
}
