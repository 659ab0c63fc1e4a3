//! The task that polls the journal table, so that this node sees the commits of the others.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::connection::{ConnectionSlot, TIMEOUT};
use super::node::NodeState;
use crate::model::error::Result;

/// The pause between two polls of the journal doubles while other nodes commit nothing.
const PAUSE_MIN: Duration = Duration::from_millis(4);
const PAUSE_MAX: Duration = Duration::from_millis(64);

/// Polls after each pause, and at once when a caller asks to catch up. One poll answers all who asked before it began.
pub async fn run(node: Arc<NodeState>, mut requests: mpsc::UnboundedReceiver<oneshot::Sender<Result<()>>>) {
    let (slot, mut pause) = (ConnectionSlot::for_journal(), PAUSE_MIN);
    loop {
        let mut waiters = Vec::new();
        if tokio::time::timeout(pause, requests.recv_many(&mut waiters, usize::MAX)).await == Ok(0) {
            return;
        }
        let poll = async || node.catch_up(&*slot.get(&node.pool.factory).await?).await;
        let outcome = node.health.track_poll(async {
            let began = Instant::now();
            Ok(match poll().await {
                // The connection may have been cut without the database being away.
                Err(_) if node.health.check_reads().is_ok() && began.elapsed() < TIMEOUT => poll().await,
                outcome => outcome,
            }?)
        });
        let outcome = outcome.await;
        pause = if matches!(outcome, Ok(true)) { PAUSE_MIN } else { PAUSE_MAX.min(2 * pause) };
        let outcome = outcome.map(drop);
        waiters.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())));
    }
}
