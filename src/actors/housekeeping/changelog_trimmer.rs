//! The actor that trims each dataset's changelog behind its slowest reader, and closes those that nothing reads.

use std::time::Duration;

use crate::actors::cluster::Cluster;
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::model::clock::Clock;
use crate::model::names::DatasetName;
use crate::storage::catalog::changelogs::{self, ClientRetention};
use crate::storage::records::keys;
use crate::storage::txn::database::Database;

const PAUSE: Duration = Duration::from_secs(1);
const CHANGELOGS_PER_COMMIT: usize = 64;

#[derive(Clone)]
pub struct ChangelogTrimmerArgs {
    pub database: Database,
    pub clock: Clock,
    pub retention: ClientRetention,
    pub cluster: Cluster,
}

pub struct ChangelogTrimmer {
    args: ChangelogTrimmerArgs,
    /// The datasets that this round has yet to visit.
    left: Vec<DatasetName>,
}

impl Actor for ChangelogTrimmer {
    const ROLE: &str = "changelog trimmer";
    type Args = ChangelogTrimmerArgs;

    async fn start(args: ChangelogTrimmerArgs) -> Result<Self, Exit> {
        Ok(Self { args, left: Vec::new() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let ChangelogTrimmerArgs { database, clock, retention, cluster } = &self.args;
        if let Some(wake) = cluster.stand_by(Self::ROLE)? {
            return Ok(wake);
        }
        if self.left.is_empty() {
            let opened = database.watch(&keys::all_changelogs());
            self.left.extend(database.read().load_all(&keys::all_changelogs())?.into_iter().map(|it| it.dataset));
            if self.left.is_empty() {
                return Ok(Wake::on_change(&opened));
            }
        }
        let part = self.left.split_off(self.left.len().saturating_sub(CHANGELOGS_PER_COMMIT));
        let now_ms = clock.now_ms();
        database
            .transact(|txn| part.iter().try_for_each(|name| changelogs::trim(txn, name, *retention, now_ms)))
            .await?;
        Ok(if self.left.is_empty() { Wake::after(PAUSE) } else { Wake::soon() })
    }
}
