//! The Streams actor, which keeps a Stream actor for each stream that needs one, and the handle for all
//! work on streams.

pub mod consumer_group;
pub mod consumers;
mod idempotency_expiry;
mod stream;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use self::consumer_group::ConsumerGroup;
use self::idempotency_expiry::{IdempotencyExpiry, IdempotencyExpiryArgs};
use self::stream::{Stream, StreamArgs};
use super::cluster::Cluster;
use super::supervision::{Actor, ActorHandle, Child, Exit, Placement, Supervision, Wake, stop_all};
use crate::model::clock::{Clock, TimeMs, Ttl};
use crate::model::error::{Error, Result};
use crate::model::event::Offset;
use crate::model::meters::{Meter, Meters, MetricPath};
use crate::model::names::{ConsumerId, Name, Namespace, StreamId};
use crate::model::settings::Settings;
use crate::model::view::StreamView;
use crate::storage::catalog::outbox;
use crate::storage::catalog::streams::{self, RetentionChange};
use crate::storage::engine::chunk::BlockWriter;
use crate::storage::engine::store::{AssignedOffsets, Commit, Committed, LogId, LogOp, Producer, Rejection, Snapshot};
use crate::storage::log::pages::LogPages;
use crate::storage::log::partitions::{self, PartitionReader};
use crate::storage::log::{self, idempotency};
use crate::storage::records::idempotency::IdempotencyRecord;
use crate::storage::records::keys;
use crate::storage::records::streams::StreamRecord;
use crate::storage::txn::database::Database;

#[derive(Clone)]
pub struct StreamsArgs {
    pub database: Database,
    pub clock: Clock,
    pub meters: Meters,
    pub settings: Arc<Settings>,
    pub cluster: Cluster,
    pub supervision: Supervision,
}

/// A stream's actor starts when it first has work: events to expire, or a consumer to serve.
struct StreamsActor {
    args: StreamsArgs,
    children: HashMap<LogId, Arc<Child<Stream>>>,
    idempotency_expiry: Child<IdempotencyExpiry>,
}

impl Actor for StreamsActor {
    const ROLE: &str = "streams";
    type Args = StreamsArgs;

    async fn start(args: StreamsArgs) -> Result<Self, Exit> {
        let StreamsArgs { database, clock, settings, cluster, .. } = args.clone();
        let idempotency_expiry = args
            .supervision
            .start(Placement::WithParent, IdempotencyExpiryArgs { database, clock, settings, cluster })
            .await?;
        Ok(Self { args, children: HashMap::new(), idempotency_expiry })
    }

    /// Starts the actors of streams that expire events, and lets go of those of deleted ones.
    async fn turn(&mut self) -> Result<Wake, Exit> {
        let changed = self.args.database.watch(&keys::all_streams());
        let streams = self.args.database.read().load_all(&keys::all_streams())?;
        let logs: HashSet<_> = streams.iter().map(|stream| stream.log).collect();
        self.children.retain(|log, _| logs.contains(log));
        for stream in streams.iter().filter(|stream| !stream.keeps_all()) {
            self.child(stream);
        }
        Ok(Wake::on_change(&changed))
    }

    async fn stop(&mut self) {
        stop_all(self.children.values().map(|child| &child.handle).chain([&self.idempotency_expiry.handle])).await;
    }
}

impl StreamsActor {
    fn child(&mut self, stream: &StreamRecord) -> Arc<Child<Stream>> {
        let spawn = || {
            let StreamsArgs { database, clock, meters, cluster, supervision, .. } = self.args.clone();
            let args =
                StreamArgs { database, clock, meters, cluster, supervision, id: stream.id.clone(), log: stream.log };
            self.args.supervision.spawn(stream.id.to_string(), Placement::WithParent, args)
        };
        self.children.entry(stream.log).or_insert_with(|| Arc::new(spawn())).clone()
    }

    fn find(&mut self, id: &StreamId) -> Result<Arc<Child<Stream>>> {
        Ok(self.child(&streams::get(&mut self.args.database.read(), id)?))
    }
}

pub struct StreamInfo {
    /// Tells the stream from earlier and later ones of its name.
    pub generation: u64,
    pub ttl: Ttl,
    /// What `bytes_max` is compared with.
    pub size_bytes: u64,
    pub bytes_max: Option<u64>,
    pub live: Range<Offset>,
    /// Each partition's own offsets of its live events.
    pub partitions: Vec<Range<Offset>>,
}

/// Which events to list. Times are half open, like offsets.
#[derive(Clone)]
pub struct EventSelection {
    pub from: Offset,
    pub times_ms: Range<TimeMs>,
    pub limit: u64,
}

/// What an append needs to know of its stream.
pub struct AppendTarget {
    pub id: StreamId,
    log: LogId,
    is_outbox: bool,
    events: Meter,
    bytes: Meter,
}

impl AppendTarget {
    /// Counts the events of a commit, and tells what has become of them.
    fn appended(&self, mut committed: Committed, events: u64, body_bytes: usize) -> AppendOutcome {
        self.events.count(events);
        self.bytes.count(body_bytes as u64);
        committed.appends.pop().filter(|_| !self.is_outbox).map_or(AppendOutcome::Accepted, AppendOutcome::Stored)
    }
}

/// What has become of the events of an append.
pub enum AppendOutcome {
    Stored(AssignedOffsets),
    /// They have no offsets, since there are none or they wait in the outbox of a topic on an external broker.
    Accepted,
    /// An earlier request with the same idempotency key has stored them.
    Repeated,
}

type AppendTargets = foldhash::HashMap<StreamId, Arc<AppendTarget>>;

pub struct Streams {
    database: Database,
    clock: Clock,
    meters: Meters,
    settings: Arc<Settings>,
    cluster: Cluster,
    stopping: watch::Receiver<bool>,
    /// A cache, which is emptied whenever any stream's record changes.
    append_targets: Mutex<(watch::Receiver<()>, AppendTargets)>,
    /// Signals when a consumer group has been moved or deleted.
    moved: watch::Sender<()>,
    actor: Child<StreamsActor>,
}

impl Streams {
    pub(super) async fn start(args: StreamsArgs, stopping: watch::Receiver<bool>) -> Result<Self> {
        let StreamsArgs { database, clock, meters, settings, cluster, supervision } = args.clone();
        let append_targets = Mutex::new((database.watch(&keys::all_streams()), AppendTargets::default()));
        let actor = supervision.start(Placement::WithParent, args).await?;
        Ok(Self {
            database,
            clock,
            meters,
            settings,
            cluster,
            stopping,
            append_targets,
            moved: watch::Sender::new(()),
            actor,
        })
    }

    pub fn handle(&self) -> &ActorHandle {
        &self.actor.handle
    }

    pub async fn create(&self, id: &StreamId) -> Result<()> {
        self.database.transact(|txn| streams::create(txn, id, self.clock.now_ms())).await
    }

    pub fn list(&self, namespace: &Namespace) -> Result<Vec<StreamRecord>> {
        self.database.read().load_all(&keys::streams(namespace))
    }

    pub fn get(&self, id: &StreamId) -> Result<StreamRecord> {
        streams::get(&mut self.database.read(), id)
    }

    pub fn info(&self, id: &StreamId) -> Result<StreamInfo> {
        let mut txn = self.database.read();
        let stream = streams::get(&mut txn, id)?;
        let snapshot = &**txn.snapshot();
        let live = streams::live_offsets(snapshot, &stream, self.clock.now_ms())?;
        let [starts, ends] = [live.start, live.end].map(|offset| partitions::offsets_at(snapshot, stream.log, offset));
        Ok(StreamInfo {
            generation: stream.generation(),
            ttl: stream.ttl,
            size_bytes: log::state(snapshot, stream.log)?.size_bytes(),
            bytes_max: stream.bytes_max,
            live,
            partitions: starts?.into_iter().zip(ends?).map(|(start, end)| start..end).collect(),
        })
    }

    pub fn append_target(&self, id: &StreamId) -> Result<Arc<AppendTarget>> {
        // The lock is not held across the read, which may wait for the database.
        let changed_since = {
            let (changed, known) = &mut *self.append_targets.lock();
            if changed.has_changed().unwrap_or(true) {
                changed.mark_unchanged();
                known.clear();
            }
            if let Some(target) = known.get(id) {
                return Ok(target.clone());
            }
            changed.clone()
        };
        streams::check_ordinary(id)?;
        let (stream, meter) = (self.get(id)?, |name| self.meters.system(&MetricPath::of_stream(id), name));
        let target = Arc::new(AppendTarget {
            id: id.clone(),
            log: stream.written_log(),
            is_outbox: stream.outbox.is_some(),
            events: meter("collect.events"),
            bytes: meter("collect.bytes"),
        });
        let (_, known) = &mut *self.append_targets.lock();
        if !changed_since.has_changed().unwrap_or(true) {
            known.insert(id.clone(), target.clone());
        }
        Ok(target)
    }

    fn check_outbox_capacity(&self, snapshot: &dyn Snapshot, stream: &AppendTarget) -> Result<()> {
        outbox::check_capacity(snapshot, &stream.id, stream.log, self.settings.outbox_bytes_max)
    }

    /// Sends the events to a partition of the writer's choice. Partitions only grow, so the stream still has it when
    /// the events commit.
    pub fn choose_partition(&self, stream: &AppendTarget, events: &mut BlockWriter, partition: u64) -> Result<u32> {
        if stream.is_outbox {
            return Err(Error::invalid("the partition can't be chosen in a topic on an external broker"));
        }
        let partition = streams::check_has_partition(&*self.database.store().snapshot(), stream.log, partition)?;
        events.choose_partition(partition);
        Ok(partition)
    }

    /// Appends all of the events or none, and returns their offsets once they are synced. The committer merges the
    /// appends that wait together, so no actor stands between.
    pub async fn append(&self, stream: &AppendTarget, events: BlockWriter, body_bytes: usize) -> Result<AppendOutcome> {
        let count = events.count();
        if count == 0 {
            return Ok(AppendOutcome::Accepted);
        }
        if stream.is_outbox {
            self.check_outbox_capacity(&*self.database.store().snapshot(), stream)?;
        }
        let logs = vec![(stream.log, LogOp::Append { producer: Producer::default(), blocks: events.into_blocks() })];
        match self.database.apply(Commit { logs, ..Commit::default() }).await {
            Ok(committed) => Ok(stream.appended(committed, count, body_bytes)),
            Err(Rejection::Failed(error)) => Err(error),
            Err(_) => Err(streams::missing(&stream.id)),
        }
    }

    /// [`Self::append`], unless the stream remembers these events under this key.
    pub async fn append_once(
        &self,
        stream: &AppendTarget,
        events: BlockWriter,
        body_bytes: usize,
        key: &str,
    ) -> Result<AppendOutcome> {
        let Self { database, clock, settings, .. } = self;
        let (count, blocks) = (events.count(), events.into_blocks());
        let idempotency_record = IdempotencyRecord::new(stream.log, key, &blocks, clock.now_ms());
        let append = database.transact_with_offsets(|txn| {
            txn.snapshot().log(stream.log)?.ok_or_else(|| streams::missing(&stream.id))?;
            let is_new = idempotency::save_if_new(txn, &idempotency_record, settings.idempotency_ttl_ms)?;
            if is_new && count > 0 {
                if stream.is_outbox {
                    self.check_outbox_capacity(&**txn.snapshot(), stream)?;
                }
                txn.append_blocks(stream.log, blocks.clone());
            }
            Ok(is_new)
        });
        let (is_new, committed) = append.await?;
        Ok(if is_new { stream.appended(committed, count, body_bytes) } else { AppendOutcome::Repeated })
    }

    pub fn events(&self, id: &StreamId, selection: &EventSelection) -> Result<LogPages> {
        let (_, log, Range { start, end }) = self.select(id, selection)?;
        Ok(LogPages::new(self.database.clone(), log, start..end.min(start.saturating_add(selection.limit))))
    }

    /// The selected events of one partition, from its own offset `own_offset` on. The limit counts only these.
    pub fn partition_events(
        &self,
        id: &StreamId,
        selection: &EventSelection,
        partition: u64,
        own_offset: Offset,
    ) -> Result<LogPages> {
        let (snapshot, log, offsets) = self.select(id, selection)?;
        let mut reader = PartitionReader::new(log, streams::check_has_partition(&*snapshot, log, partition)?);
        let offsets = reader.seek(&*snapshot, offsets.clone(), own_offset)?..offsets.end;
        Ok(LogPages::new(self.database.clone(), log, offsets).of_partition(reader, selection.limit))
    }

    /// The newest snapshot, the stream's log, and the live offsets in it that a selection covers before its limit.
    fn select(&self, id: &StreamId, selection: &EventSelection) -> Result<(Arc<dyn Snapshot>, LogId, Range<Offset>)> {
        let mut txn = self.database.read();
        let stream = streams::get(&mut txn, id)?;
        let snapshot = &**txn.snapshot();
        let state = log::state(snapshot, stream.log)?;
        let since = |time_ms| log::first_since(snapshot, stream.log, &state, time_ms);
        let live = streams::live_offsets(snapshot, &stream, self.clock.now_ms())?;
        let from = live.start.max(selection.from).max(since(selection.times_ms.start)?);
        Ok((txn.snapshot().clone(), stream.log, from..since(selection.times_ms.end)?))
    }

    pub fn views(&self, id: &StreamId) -> Result<Vec<StreamView>> {
        streams::views(&mut self.database.read(), id)
    }

    pub fn view(&self, id: &StreamId, name: &Name) -> Result<StreamView> {
        streams::view(&mut self.database.read(), id, name)
    }

    pub async fn put_view(&self, id: &StreamId, view: &StreamView) -> Result<()> {
        view.fields()?;
        self.database.transact(|txn| streams::put_view(txn, id, view, self.clock.now_ms())).await
    }

    pub async fn delete_view(&self, id: &StreamId, name: &Name) -> Result<()> {
        self.database.transact(|txn| streams::delete_view(txn, id, name)).await
    }

    pub async fn truncate(&self, id: &StreamId) -> Result<()> {
        streams::check_ordinary(id)?;
        self.database.transact(|txn| streams::truncate(txn, id)).await
    }

    /// Changes the retention, and raises the number of partitions if one is given, in one commit.
    pub async fn configure(&self, id: StreamId, retention: RetentionChange, partitions: Option<u32>) -> Result<()> {
        streams::check_ordinary(&id)?;
        let configure = self.database.transact(|txn| {
            streams::retain(txn, &id, retention, self.clock.now_ms())?;
            partitions.map_or(Ok(()), |count| streams::raise_partitions(txn, &id, count))
        });
        configure.await
    }

    pub async fn delete(&self, id: &StreamId) -> Result<()> {
        streams::check_ordinary(id)?;
        self.database.transact(|txn| streams::delete(txn, id)).await?;
        self.meters.forget_within(&MetricPath::of_stream(id));
        Ok(())
    }

    async fn group(&self, id: &StreamId, consumer: ConsumerId) -> Result<Arc<Child<ConsumerGroup>>> {
        let id = id.clone();
        let stream = self.actor.ask(async move |actor| actor.find(&id)).await?;
        stream.ask(async move |stream| stream.group(consumer)).await
    }
}
