//! The actor that deletes idempotency keys once they have expired. No request depends on it.

use std::sync::Arc;
use std::time::Duration;

use crate::actors::cluster::Cluster;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::clock::{Clock, TimeMs};
use crate::model::settings::Settings;
use crate::storage::log::idempotency;
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

const PAUSE_MIN: Duration = Duration::from_secs(1);
/// The wall clock can jump, so no wait is longer.
const PAUSE_MAX: Duration = Duration::from_secs(3600);
/// An idempotency record is committed within this long of its time.
const COMMIT_MS_MAX: u64 = 60_000;

#[derive(Clone)]
pub struct IdempotencyExpiryArgs {
    pub database: Database,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
}

pub struct IdempotencyExpiry {
    args: IdempotencyExpiryArgs,
    /// No record is older than this. A search starts here, and so crosses no earlier tombstones.
    oldest_ms: TimeMs,
}

impl Actor for IdempotencyExpiry {
    const ROLE: &str = "receipts";
    type Args = IdempotencyExpiryArgs;

    async fn start(args: IdempotencyExpiryArgs) -> Result<Self, Exit> {
        Ok(Self { args, oldest_ms: 0 })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        if let Some(wake) = self.args.cluster.stand_by(Self::ROLE)? {
            return Ok(wake);
        }
        let IdempotencyExpiryArgs { database, clock, settings, .. } = &self.args;
        let (issued, now_ms) = (database.watch(&keys::all_idempotency_records()), clock.now_ms());
        let before_ms = now_ms.saturating_sub(settings.idempotency_ttl_ms);
        let next_ms = database.transact(|txn| idempotency::expire_some(txn, self.oldest_ms, before_ms)).await?;
        self.oldest_ms = next_ms.unwrap_or(now_ms).min(now_ms.saturating_sub(COMMIT_MS_MAX));
        Ok(match next_ms.map(|next_ms| next_ms.checked_sub(before_ms)) {
            None => Wake::on_change(&issued),
            Some(None) => Wake::soon(),
            Some(Some(wait_ms)) => Wake::after(Duration::from_millis(wait_ms).clamp(PAUSE_MIN, PAUSE_MAX)),
        })
    }
}
