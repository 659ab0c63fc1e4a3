//! The Scheduler actor, which records a run of each workflow that is due, and the handle for schedules.

use std::sync::Arc;
use std::time::Duration;

use crate::actors::cluster::{Cluster, ShardKey};
use crate::actors::supervision::{Actor, ActorHandle, Child, Exit, Placement, Supervision, Wake};
use crate::apps::context::program_log::LogBuffer;
use crate::model::clock::Clock;
use crate::model::clock::manual::ClockFollower;
use crate::model::error::Result;
use crate::model::log_line::Level;
use crate::model::names::{Name, ProgramId};
use crate::storage::catalog::schedules;
use crate::storage::records::keys;
use crate::storage::records::programs::ScheduleRecord;
use crate::storage::txn::database::Database;

/// The wall clock can jump, so no wait is longer.
const PAUSE_MAX: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct SchedulerArgs {
    pub database: Database,
    pub clock: Clock,
    pub log_buffer: Arc<LogBuffer>,
    pub cluster: Cluster,
}

struct SchedulerActor {
    args: SchedulerArgs,
    follower: Option<ClockFollower>,
}

impl Actor for SchedulerActor {
    const ROLE: &str = "scheduler";
    type Args = SchedulerArgs;

    async fn start(args: SchedulerArgs) -> Result<Self, Exit> {
        let follower = args.clock.follower();
        Ok(Self { args, follower })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        self.follower.iter_mut().for_each(ClockFollower::begin_turn);
        let SchedulerArgs { database, clock, log_buffer, cluster } = &self.args;
        // A firing changes its schedule, and so brings the next turn.
        let changed = Wake::on_change(&database.watch(&keys::all_schedules()));
        let changed = Wake::first_of([changed, Wake::on_change(&cluster.changes())]);
        let (mut all, now_ms) = (Vec::new(), clock.now_ms());
        for schedule in database.read().load_all(&keys::all_schedules())? {
            all.extend(
                cluster.owns(&ShardKey::named(keys::schedules(&schedule.workflow).bytes()))?.then_some(schedule),
            );
        }
        for ScheduleRecord { workflow, name, .. } in all.iter().filter(|schedule| schedule.is_due(now_ms)) {
            if let Some(reason) = database.transact(|txn| schedules::fire(txn, workflow, name, clock.now_ms())).await? {
                log_buffer.report(workflow, Level::Warn, format_args!("schedule {name} skipped a run: {reason}"));
            }
        }
        let next_ms = all.iter().filter_map(|schedule| schedule.next_ms).min();
        let due =
            next_ms.map(|next_ms| Wake::after(Duration::from_millis(next_ms.saturating_sub(now_ms)).min(PAUSE_MAX)));
        let clock_round = self.follower.as_ref().map(|follower| Wake::on(follower.end_turn(next_ms)));
        Ok(Wake::first_of([due, clock_round, Some(changed)].into_iter().flatten()))
    }
}

pub struct Scheduler {
    database: Database,
    clock: Clock,
    actor: Child<SchedulerActor>,
}

impl Scheduler {
    pub async fn start(args: SchedulerArgs, supervision: &Supervision) -> Result<Self> {
        let SchedulerArgs { database, clock, .. } = args.clone();
        Ok(Self { database, clock, actor: supervision.start(Placement::WithParent, args).await? })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    pub fn list(&self, workflow: &ProgramId) -> Result<Vec<ScheduleRecord>> {
        schedules::list(&mut self.database.read(), workflow)
    }

    pub async fn set_suspended(&self, workflow: &ProgramId, name: &Name, is_suspended: bool) -> Result<()> {
        let Self { database, clock, .. } = self;
        database.transact(|txn| schedules::set_suspended(txn, workflow, name, is_suspended, clock.now_ms())).await
    }
}
