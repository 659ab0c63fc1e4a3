//! The Logs actor, which stores the lines that programs have written to the log buffer and enforces retention, and the
//! handle that reads their logs.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::actors::cluster::Cluster;
use crate::actors::off_thread;
use crate::actors::supervision::{Actor, ActorHandle, Child, Exit, Placement, Supervision, Wake};
use crate::apps::context::program_log::LogBuffer;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::model::log_line::LogLine;
use crate::model::names::ProgramId;
use crate::model::settings::Settings;
use crate::storage::catalog::{program_logs, programs};
use crate::storage::engine::store::LogId;
use crate::storage::log::pages::LogPages;
use crate::storage::log::{self, LogReader};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// Lines within this time are stored in one commit.
const SAVE_PAUSE: Duration = Duration::from_millis(250);
/// How often the logs of quiet programs are trimmed.
const TRIM_PAUSE: Duration = Duration::from_secs(3600);
/// A line is stored no later than this after it was written, unless the store is stuck.
const DELAY_MS_MAX: u64 = 60_000;

#[derive(Clone)]
pub struct LogsArgs {
    pub database: Database,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    pub log_buffer: Arc<LogBuffer>,
}

struct LogsActor {
    args: LogsArgs,
    next_trim: Instant,
}

impl Actor for LogsActor {
    const ROLE: &str = "log";
    type Args = LogsArgs;

    async fn start(args: LogsArgs) -> Result<Self, Exit> {
        Ok(Self { args, next_trim: Instant::now() })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        self.save().await?;
        let LogsArgs { database, settings, clock, log_buffer, .. } = &self.args;
        if self.next_trim <= Instant::now() {
            let trim_all = |txn: &mut Txn| {
                let logs = txn.load_all(&keys::all_program_logs())?;
                logs.into_iter().try_for_each(|log| program_logs::trim(txn, log, settings, clock.now_ms()))
            };
            database.transact(trim_all).await?;
            self.next_trim = Instant::now() + TRIM_PAUSE;
        }
        let written = log_buffer.written.clone().notified_owned();
        let written = Wake::on(async {
            written.await;
            tokio::time::sleep(SAVE_PAUSE).await;
        });
        Ok(Wake::first_of([written, Wake::after(self.next_trim.saturating_duration_since(Instant::now()))]))
    }

    async fn stop(&mut self) {
        if let Err(error) = self.save().await {
            tracing::warn!("the last log lines were not stored: {error}");
        }
    }
}

impl LogsActor {
    async fn save(&self) -> Result<()> {
        let LogsArgs { database, settings, clock, log_buffer, .. } = &self.args;
        let pages = log_buffer.take();
        let append = |txn: &mut Txn| {
            pages
                .iter()
                .try_for_each(|(program, lines)| program_logs::append(txn, program, lines, settings, clock.now_ms()))
        };
        database.transact(append).await
    }
}

/// Where to read a few lines.
#[derive(Clone, Copy)]
pub enum LogSeek {
    After(Offset),
    /// `None` is the end of the log.
    Before(Option<Offset>),
}

pub struct Logs {
    database: Database,
    clock: Clock,
    settings: Arc<Settings>,
    cluster: Cluster,
    actor: Child<LogsActor>,
}

impl Logs {
    pub async fn start(args: LogsArgs, cluster: Cluster, supervision: &Supervision) -> Result<Self> {
        let LogsArgs { database, clock, settings, .. } = args.clone();
        Ok(Self { database, clock, settings, cluster, actor: supervision.start(Placement::SystemPool, args).await? })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    /// Stores the lines that wait on this node.
    pub async fn flush(&self) {
        if let Err(error) = self.actor.ask(async |actor| actor.save().await).await {
            tracing::debug!("a log is read without its latest lines: {error}");
        }
    }

    /// The program's log with all lines so far, and the offsets that retention keeps. `None` if it has no lines.
    async fn open(&self, program: &ProgramId) -> Result<Option<(Txn, LogId, Range<Offset>)>> {
        let Self { database, settings, clock, .. } = self;
        programs::get(&mut database.read(), program)?;
        tokio::join!(self.flush(), self.cluster.flush_others());
        let mut txn = Txn::new(database.store().frozen_snapshot(), false);
        let Some(log) = txn.load(&keys::program_log(program))? else { return Ok(None) };
        let kept =
            program_logs::first_kept(&txn, log, settings, clock.now_ms())?..log::state(&**txn.snapshot(), log)?.end;
        Ok(Some((txn, log, kept)))
    }

    /// Covers every line written within `times_ms`, and some later ones.
    pub async fn during(&self, program: &ProgramId, times_ms: &Range<TimeMs>) -> Result<Option<LogPages>> {
        let Some((txn, log, kept)) = self.open(program).await? else { return Ok(None) };
        let snapshot = &**txn.snapshot();
        let state = log::state(snapshot, log)?;
        let since = |time_ms| log::first_since(snapshot, log, &state, time_ms);
        let offsets = kept.start.max(since(times_ms.start)?)..since(times_ms.end.saturating_add(DELAY_MS_MAX))?;
        Ok(Some(LogPages::new(self.database.clone(), log, offsets)))
    }

    /// The nearest `count` lines that are wanted, oldest first.
    pub async fn near(
        &self,
        program: &ProgramId,
        seek: LogSeek,
        count: usize,
        is_wanted: impl Fn(&LogLine) -> bool + Send + 'static,
    ) -> Result<Vec<(Offset, LogLine)>> {
        let Some((txn, log, kept)) = self.open(program).await? else { return Ok(Vec::new()) };
        off_thread(move || {
            let offsets: Box<dyn Iterator<Item = Offset>> = match seek {
                LogSeek::After(offset) => Box::new(kept.start.max(offset.saturating_add(1))..kept.end),
                LogSeek::Before(offset) => Box::new((kept.start..offset.unwrap_or(Offset::MAX).min(kept.end)).rev()),
            };
            let mut reader = LogReader::new(log);
            let lines =
                offsets.map(|offset| Ok((offset, program_logs::parse(&reader.entry(&**txn.snapshot(), offset)?)?)));
            let wanted = lines.filter(|line| line.as_ref().map_or(true, |(_, line)| is_wanted(line)));
            let mut lines = wanted.take(count).collect::<Result<Vec<_>>>()?;
            lines.sort_by_key(|(offset, _)| *offset);
            Ok(lines)
        })
        .await
    }
}
