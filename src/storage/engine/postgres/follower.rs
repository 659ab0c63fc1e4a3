//! The task that polls the journal table, so that this node sees the commits of the others.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::connection::{Line, TIMEOUT};
use super::node::Node;
use crate::model::error::Result;

/// The pause between two looks at the journal doubles while other nodes commit nothing.
const PAUSE_MIN: Duration = Duration::from_millis(4);
const PAUSE_MAX: Duration = Duration::from_millis(64);

/// One look answers all who asked before it began.
pub async fn run(node: Arc<Node>, mut asks: mpsc::UnboundedReceiver<oneshot::Sender<Result<()>>>) {
    let (line, mut pause) = (Line::for_journal(), PAUSE_MIN);
    loop {
        let mut askers = Vec::new();
        if tokio::time::timeout(pause, asks.recv_many(&mut askers, usize::MAX)).await == Ok(0) {
            return;
        }
        let look = async || node.catch_up(&*line.get(&node.pool.connector).await?).await;
        let outcome = node.health.watch_look(async {
            let began = Instant::now();
            Ok(match look().await {
                // The connection may have been cut without the database being away.
                Err(_) if node.health.check_reads().is_ok() && began.elapsed() < TIMEOUT => look().await,
                outcome => outcome,
            }?)
        });
        let outcome = outcome.await;
        pause = if matches!(outcome, Ok(true)) { PAUSE_MIN } else { PAUSE_MAX.min(2 * pause) };
        let outcome = outcome.map(drop);
        askers.into_iter().for_each(|asker| drop(asker.send(outcome.clone())));
    }
}
