//! Requests from one node to another. They use the ordinary routes, with a secret from the store in place of a user's
//! credential, which the node that received the user's request has checked already.

use std::io::{ErrorKind, Read};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use ureq::http::{Request, Response};
use ureq::{Body, Timeout};
use uuid::Uuid;

use super::handle::Cluster;
use super::local_node::{LocalNode, TIMEOUT};
use super::shard_key::ShardKey;
use crate::actors::off_thread;
use crate::model::error::{Error, Kind, Result};
use crate::storage::records::cluster::NodeRecord;
use crate::storage::records::keys;

/// Carries the id of the node that the request is meant for, and the cluster's secret.
pub const NODE_HEADER: &str = "x-flowstead-node";
pub const READ_ONLY_HEADER: &str = "x-flowstead-read-only";
/// Names the user who has submitted a query.
pub const USER_HEADER: &str = "x-flowstead-user";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Longer than it takes for a dead node's work to move.
const UNREACHABLE_TIMEOUT: Duration = Duration::from_secs(12);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
const ASK_TIMEOUT: Duration = Duration::from_secs(3);
/// The most requests that may wait for one node.
const WAITING_MAX: usize = 1024;
const MISDIRECTED: u16 = 421;

#[derive(Clone, Default)]
pub struct PeerRequest {
    pub method: String,
    /// The path, with its query string.
    pub path: String,
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Bytes,
}

impl PeerRequest {
    pub fn new(method: &str, path: String, body: impl Into<Bytes>) -> Self {
        Self { method: method.to_owned(), path, headers: Vec::new(), body: body.into() }
    }
}

fn was_never_sent(error: &ureq::Error) -> bool {
    use ErrorKind::{ConnectionRefused, HostUnreachable, NetworkUnreachable};
    match error {
        ureq::Error::Io(error) => matches!(error.kind(), ConnectionRefused | HostUnreachable | NetworkUnreachable),
        _ => matches!(
            error,
            ureq::Error::ConnectionFailed | ureq::Error::HostNotFound | ureq::Error::Timeout(Timeout::Connect)
        ),
    }
}

fn lost(node: &NodeRecord, cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("the node at {} did not answer, and may have acted: {cause}", node.url))
}

/// A frozen node holds the thread until the time-out, so this takes no thread that other work needs.
async fn on_own_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let (reply, answer) = tokio::sync::oneshot::channel();
    let thread = std::thread::Builder::new().name("forward".to_owned()).spawn(move || drop(reply.send(work())));
    thread.map_err(|error| Error::unavailable(format!("can't start a thread: {error}")))?;
    answer.await.map_err(|_| Error::internal("a thread that forwards has panicked"))?
}

/// Reads the status and the body of a response.
async fn read_whole(mut response: Response<Body>) -> Result<(u16, Vec<u8>)> {
    let read = move || {
        let mut body = Vec::new();
        let read = response.body_mut().as_reader().read_to_end(&mut body);
        read.map_err(|error| Error::unavailable(format!("another node's answer broke off: {error}")))?;
        Ok((response.status().as_u16(), body))
    };
    off_thread(read).await
}

impl LocalNode {
    fn waiting_slot_for(&self, node: Uuid) -> Option<Arc<()>> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|_, slots| Arc::strong_count(slots) > 1);
        Some(waiting.entry(node).or_default().clone()).filter(|slots| Arc::strong_count(slots) <= WAITING_MAX + 1)
    }
}

/// Sleeps without the runtime's timer, since a Rust program that calls a service blocks its runtime's thread.
pub async fn pause(time: Duration) {
    drop(tokio::task::spawn_blocking(move || std::thread::sleep(time)).await);
}

impl Cluster {
    /// Whether a value of [`NODE_HEADER`] is meant for this node. Fails unless it has the secret.
    pub fn recognize(&self, shown: &str) -> Result<bool> {
        let ((meant, shown), secret) =
            (shown.split_once(' ').unwrap_or_default(), self.database.read().load(&keys::node_secret())?);
        let is_right = |secret: String| {
            aws_lc_rs::constant_time::verify_slices_are_equal(secret.as_bytes(), shown.as_bytes()).is_ok()
        };
        if !secret.is_some_and(is_right) {
            return Err(Error::forbidden("this is not the secret of the cluster's nodes"));
        }
        Ok(meant.parse().ok() == self.node_id())
    }

    /// The inner error says why the request has certainly not reached the node, so that it can be sent again.
    async fn send(
        &self,
        node: &NodeRecord,
        peer_request: &PeerRequest,
        limit: Duration,
    ) -> Result<Result<Response<Body>, String>> {
        let local_node = self.local_node.as_ref().ok_or_else(|| Error::internal("there is no other node"))?;
        let agent = local_node.agent.clone();
        let secret = self.database.read().load(&keys::node_secret())?.unwrap_or_default();
        let request =
            Request::builder().method(peer_request.method.as_str()).uri(format!("{}{}", node.url, peer_request.path));
        let request =
            peer_request.headers.iter().fold(request, |request, (name, value)| request.header(name, value.as_slice()));
        let (request, body) = (request.header(NODE_HEADER, format!("{} {secret}", node.id)), peer_request.body.clone());
        let Some(slot) = local_node.waiting_slot_for(node.id) else {
            return Err(Error::unavailable(format!(
                "{WAITING_MAX} requests wait for the node at {} already",
                node.url
            )));
        };
        let send = on_own_thread(move || {
            let _slot = slot;
            let request = request
                .body(&*body)
                .map_err(|error| Error::invalid(format!("it can't be passed to another node: {error}")))?;
            let config =
                agent.configure_request(request).timeout_connect(Some(CONNECT_TIMEOUT)).timeout_global(Some(limit));
            // Below the server's keep-alive, so that no request goes out on a connection that is being closed.
            Ok(agent.run(config.max_idle_age(Duration::from_secs(1)).allow_non_standard_methods(true).build()))
        });
        let removal = async {
            let mut changes = self.changes();
            while !self.nodes().is_ok_and(|nodes| !nodes.contains(node)) && changes.changed().await.is_ok() {}
        };
        tokio::select! {
            biased;
            sent = send => match sent? {
                Ok(response) if response.status() == MISDIRECTED && response.headers().contains_key(NODE_HEADER) => {
                    Ok(Err("another node answers there".to_owned()))
                }
                Ok(response) => Ok(Ok(response)),
                Err(error) if was_never_sent(&error) => Ok(Err(error.to_string())),
                Err(error) => Err(lost(node, error)),
            },
            () = removal => Err(lost(node, "it has lost its lease")),
        }
    }

    /// The node that owns the work, unless it is this one or there is none.
    pub fn remote_owner(&self, shard_key: &ShardKey) -> Result<Option<NodeRecord>> {
        if !self.is_enabled() {
            return Ok(None);
        }
        Ok(shard_key.node(&mut self.database.read())?.filter(|node| Some(node.id) != self.node_id()))
    }

    /// The answer of the node that owns the work, or `None` once that is this node. While the owner can't be reached,
    /// this waits for the work to move.
    pub async fn forward(&self, shard_key: &ShardKey, peer_request: &PeerRequest) -> Result<Option<Response<Body>>> {
        let began = Instant::now();
        while let Some(node) = self.remote_owner(shard_key)? {
            match self.send(&node, peer_request, TIMEOUT).await? {
                Ok(response) => return Ok(Some(response)),
                Err(cause) if began.elapsed() > UNREACHABLE_TIMEOUT => {
                    return Err(Error::unavailable(format!(
                        "the node at {} can't be reached ({cause}); see --advertise",
                        node.url
                    )));
                }
                Err(_) => pause(Duration::from_millis(100)).await,
            }
        }
        Ok(None)
    }

    /// [`Self::forward`], with the status and the body.
    pub async fn fetch(&self, shard_key: &ShardKey, peer_request: &PeerRequest) -> Result<Option<(u16, Vec<u8>)>> {
        let Some(response) = self.forward(shard_key, peer_request).await? else { return Ok(None) };
        read_whole(response).await.map(Some)
    }

    /// The body of each other node's answer, or `None` for a node that has not answered soon and well.
    pub async fn ask_others(&self, peer_request: &PeerRequest) -> Result<Vec<Option<Vec<u8>>>> {
        let nodes = if self.is_enabled() { self.nodes()? } else { Vec::new() };
        let ask = async |node| {
            let (status, body) = read_whole(self.send(node, peer_request, ASK_TIMEOUT).await.ok()?.ok()?).await.ok()?;
            (status == 200).then_some(body)
        };
        Ok(join_all(nodes.iter().filter(|node| Some(node.id) != self.node_id()).map(ask)).await)
    }

    /// Has the node that owns the work make a change. Returns false if that is this node.
    pub async fn delegate(&self, shard_key: &ShardKey, peer_request: impl FnOnce() -> PeerRequest) -> Result<bool> {
        let answer =
            if self.remote_owner(shard_key)?.is_some() { self.fetch(shard_key, &peer_request()).await? } else { None };
        match answer {
            None => Ok(false),
            Some((200, _)) => self.catch_up().await.map(|()| true),
            Some((status, body)) => Err(Error::new(Kind::of_status(status), String::from_utf8_lossy(&body).trim_end())),
        }
    }

    /// Waits until this node's snapshots show all that has been committed so far, on any node.
    pub async fn catch_up(&self) -> Result<()> {
        futures_util::future::OptionFuture::from(self.database.store().catch_up()).await.unwrap_or(Ok(()))
    }

    /// Has the other nodes store the metrics and the log lines that they hold, as far as they answer soon.
    pub async fn flush_others(&self) {
        let peer_request = PeerRequest::new("POST", "/v3/cluster/flush".to_owned(), "");
        let mut others = if self.is_enabled() { self.nodes().unwrap_or_default() } else { return };
        others.retain(|node| Some(node.id) != self.node_id());
        if !others.is_empty() {
            join_all(others.iter().map(|node| self.send(node, &peer_request, FLUSH_TIMEOUT))).await;
            drop(self.catch_up().await);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::clock::Clock;
    use crate::model::settings::Settings;
    use crate::storage::engine::embedded::EmbeddedStore;
    use crate::storage::txn::database::Database;

    #[tokio::test]
    async fn a_request_too_many_for_one_node_is_refused_unsent() {
        let (directory, peer) = (tempfile::tempdir().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
        let store = Arc::new(EmbeddedStore::open(directory.path(), 1 << 20, Clock::system()).unwrap());
        let settings = Settings::from_flags(&["--store=unopened"]);
        let cluster = Cluster::new(Database::new(store, metrics::Histogram::noop()), &settings);
        let (local_node, url) =
            (cluster.local_node.as_ref().unwrap(), format!("http://{}", peer.local_addr().unwrap()));
        let node = NodeRecord { id: Uuid::new_v4(), url, location: String::new() };

        let mut slots: Vec<_> = (0..1024).map(|_| local_node.waiting_slot_for(node.id).unwrap()).collect();
        let peer_request = PeerRequest::new("GET", "/healthz".to_owned(), "");
        let refusal = cluster.send(&node, &peer_request, FLUSH_TIMEOUT).await.err().unwrap();
        assert!(refusal.kind == Kind::Unavailable && refusal.message.contains("1024 requests wait"), "{refusal}");
        peer.set_nonblocking(true).unwrap();
        assert_eq!(peer.accept().unwrap_err().kind(), ErrorKind::WouldBlock);

        assert!(local_node.waiting_slot_for(Uuid::new_v4()).is_some(), "another node has seats of its own");
        slots.pop();
        assert!(local_node.waiting_slot_for(node.id).is_some());
    }
}
