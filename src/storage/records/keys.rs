//! The layout of the key space. A key is one tag byte, then names (each ended by a zero byte) or
//! big-endian numbers. This file is part of the storage format.

use std::marker::PhantomData;

use uuid::Uuid;

use crate::model::access::UserName;
use crate::model::consumer::ConsumerGroupState;
use crate::model::event::Offset;
use crate::model::input_ranges::InputRange;
use crate::model::lineage::operations::Operations;
use crate::model::lineage::{Run, RunId};
use crate::model::metadata::entity::Entity;
use crate::model::metadata::{Annotations, Metadata};
use crate::model::meters::{SeriesKey, SeriesRecord};
use crate::model::names::{AppId, ComponentId, ConsumerId, DatasetName, Name, Namespace, ProgramId, StreamId};
use crate::model::registry::ServiceId;
use crate::model::text::to_json;
use crate::model::view::StreamView;
use crate::storage::catalog::apps::AppRecord;
use crate::storage::catalog::assignments::Assignment;
use crate::storage::catalog::brokers::{BrokerRecord, Fingerprint, Mirrored, Side, Spread};
use crate::storage::catalog::connectors::{ConnectionRecord, ConnectorRecord};
use crate::storage::catalog::datasets::{DatasetId, DatasetRecord, Garbage, Owner};
use crate::storage::catalog::namespaces::NamespaceRecord;
use crate::storage::catalog::nodes::{NodeHeartbeat, NodeRecord};
use crate::storage::catalog::pipelines::{PipelineRecord, StreamAppRecord};
use crate::storage::catalog::programs::{FinishedRun, ProgramRecord, RunRecord};
use crate::storage::catalog::registry::{ServiceRecord, ValueRecord};
use crate::storage::catalog::rejected_files::{RejectedFile, Totals};
use crate::storage::catalog::schedules::ScheduleRecord;
use crate::storage::catalog::streams::StreamRecord;
use crate::storage::catalog::topics::TopicRecord;
use crate::storage::catalog::users::{Credential, UserRecord};
use crate::storage::catalog::workflows::Progress;
use crate::storage::checkpoint::keyed_state::StateId;
use crate::storage::checkpoint::positions::{Checkpoint, FlowletId};
use crate::storage::dataset::staged_writes::StagedWritesId;
use crate::storage::engine::store::{Key, KeyRange, LogId};
use crate::storage::lineage::{LineageEvent, Shared, Unsent};
use crate::storage::log::idempotency::IdempotencyRecord;
use crate::storage::metadata::Hit;

/// A key, or a prefix of keys, whose values are `T` as JSON.
pub struct Path<T>(Vec<u8>, PhantomData<fn() -> T>);

impl<T> Path<T> {
    fn new(tag: u8) -> Self {
        Self(vec![tag], PhantomData)
    }

    fn name(mut self, name: &str) -> Self {
        self.0.extend(name.bytes().chain([0]));
        self
    }

    fn number(mut self, number: u64) -> Self {
        self.0.extend(number.to_be_bytes());
        self
    }

    fn uuid(mut self, id: Uuid) -> Self {
        self.0.extend(id.as_bytes());
        self
    }

    fn app(self, id: &AppId) -> Self {
        self.name(id.namespace.as_str()).name(id.name.as_str())
    }

    fn program(self, id: &ProgramId) -> Self {
        self.app(&id.app).name(id.kind.singular()).name(id.name.as_str())
    }

    /// A prefix of the keys of the entities within it.
    fn entity(self, entity: &Entity) -> Self {
        entity.parts.iter().fold(self.name(entity.namespace.as_str()), |path, (key, value)| path.name(key).name(value))
    }

    fn run(self, run: &RunId) -> Self {
        self.name(run.job.namespace.as_str()).uuid(run.id)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn key(&self) -> Key {
        self.bytes().into()
    }

    /// The first byte, which all keys with values of this type share.
    pub fn tag(&self) -> u8 {
        self.0[0]
    }

    pub fn range(&self) -> KeyRange {
        prefix_range(self.0.clone())
    }
}

/// All keys that begin with `prefix`, whose first byte is a tag and so below 0xff.
pub fn prefix_range(prefix: Vec<u8>) -> KeyRange {
    let mut end = prefix.clone();
    while end.pop_if(|byte| *byte == 0xff).is_some() {}
    if let Some(last) = end.last_mut() {
        *last += 1;
    }
    prefix..end
}

pub const LAST_ID_TAG: u8 = b'#';

pub fn last_id() -> Path<u64> {
    Path::new(LAST_ID_TAG)
}

pub fn all_streams() -> Path<StreamRecord> {
    Path::new(b's')
}

pub fn streams(namespace: &Namespace) -> Path<StreamRecord> {
    all_streams().name(namespace.as_str())
}

pub fn stream(id: &StreamId) -> Path<StreamRecord> {
    streams(&id.namespace).name(id.name.as_str())
}

pub fn views(stream: &StreamId) -> Path<StreamView> {
    Path::new(b'v').name(stream.namespace.as_str()).name(stream.name.as_str())
}

pub fn view(stream: &StreamId, name: &Name) -> Path<StreamView> {
    views(stream).name(name.as_str())
}

pub fn consumer_count(stream: LogId) -> Path<i64> {
    Path::new(b'G').number(stream.0)
}

pub fn consumers(stream: LogId) -> Path<ConsumerGroupState> {
    Path::new(b'g').number(stream.0)
}

pub fn consumer(stream: LogId, id: ConsumerId) -> Path<ConsumerGroupState> {
    consumers(stream).number(id.0.cast_unsigned())
}

pub fn receipt(stream: LogId, key: &str) -> Path<IdempotencyRecord> {
    Path::new(b'j').of_stream(stream, key)
}

/// By their time.
pub fn all_idempotency_records() -> Path<IdempotencyRecord> {
    Path::new(b'O')
}

pub fn idempotency_records_at(time_ms: u64) -> Path<IdempotencyRecord> {
    all_idempotency_records().number(time_ms)
}

impl Path<IdempotencyRecord> {
    pub fn of_stream(self, stream: LogId, key: &str) -> Self {
        self.number(stream.0).name(key)
    }
}

pub fn namespaces() -> Path<NamespaceRecord> {
    Path::new(b'n')
}

pub fn namespace(name: &Namespace) -> Path<NamespaceRecord> {
    namespaces().name(name.as_str())
}

pub fn all_datasets() -> Path<DatasetRecord> {
    Path::new(b'd')
}

pub fn datasets(namespace: &Namespace) -> Path<DatasetRecord> {
    all_datasets().name(namespace.as_str())
}

pub fn dataset(name: &DatasetName) -> Path<DatasetRecord> {
    datasets(&name.namespace).name(name.name.as_str())
}

pub fn all_garbage() -> Path<Garbage> {
    Path::new(b'x')
}

pub fn garbage(garbage: Garbage) -> Path<Garbage> {
    let (Garbage::Cells(DatasetId(id)) | Garbage::StagedWrites(StagedWritesId(id)) | Garbage::State(StateId(id))) =
        garbage;
    all_garbage().number(id)
}

/// Those of SQL queries.
pub fn layers_of_queries() -> Path<StagedWritesId> {
    Path::new(b'Y')
}

/// A node's handles begin as its id does.
pub fn layers_of_node(node: Uuid) -> Path<StagedWritesId> {
    let mut path = layers_of_queries();
    path.0.extend(node.to_string().bytes().take(8));
    path
}

pub fn staged_layers(owner: Owner<'_>) -> Path<StagedWritesId> {
    match owner {
        Owner::Job(job) => Path::new(b'y').program(job),
        Owner::Query(handle) => layers_of_queries().name(&handle.to_string()),
    }
}

pub fn staged_layer(owner: Owner<'_>, layer: StagedWritesId) -> Path<StagedWritesId> {
    staged_layers(owner).number(layer.0)
}

pub fn all_apps() -> Path<AppRecord> {
    Path::new(b'a')
}

pub fn apps(namespace: &Namespace) -> Path<AppRecord> {
    all_apps().name(namespace.as_str())
}

pub fn app(id: &AppId) -> Path<AppRecord> {
    apps(&id.namespace).name(id.name.as_str())
}

pub fn program(id: &ProgramId) -> Path<ProgramRecord> {
    Path::new(b'p').program(id)
}

pub fn all_runs() -> Path<RunRecord> {
    Path::new(b'r')
}

pub fn runs(namespace: &Namespace) -> Path<RunRecord> {
    all_runs().name(namespace.as_str())
}

pub fn runs_of_app(id: &AppId) -> Path<RunRecord> {
    all_runs().app(id)
}

pub fn run(id: &ProgramId) -> Path<RunRecord> {
    all_runs().program(id)
}

pub fn finished_runs(id: &ProgramId) -> Path<FinishedRun> {
    Path::new(b'H').program(id)
}

/// Later runs sort first.
pub fn finished_run(id: &ProgramId, number: u64) -> Path<FinishedRun> {
    finished_runs(id).number(!number)
}

pub fn progress(workflow: &ProgramId) -> Path<Progress> {
    Path::new(b'w').program(workflow)
}

pub fn all_schedules() -> Path<ScheduleRecord> {
    Path::new(b'S')
}

pub fn schedules_of_app(id: &AppId) -> Path<ScheduleRecord> {
    all_schedules().app(id)
}

pub fn schedules(workflow: &ProgramId) -> Path<ScheduleRecord> {
    all_schedules().program(workflow)
}

pub fn schedule(workflow: &ProgramId, name: &Name) -> Path<ScheduleRecord> {
    schedules(workflow).name(name.as_str())
}

pub fn all_program_logs() -> Path<LogId> {
    Path::new(b'L')
}

pub fn program_log(id: &ProgramId) -> Path<LogId> {
    all_program_logs().program(id)
}

pub fn all_series() -> Path<SeriesRecord> {
    Path::new(b'M')
}

pub fn series(key: &SeriesKey) -> Path<SeriesRecord> {
    all_series().uuid(Uuid::from_u128(xxhash_rust::xxh3::xxh3_128(&to_json(key))))
}

/// The points of one interval, which are not JSON; see [`super::series`].
pub fn points(length_seconds: u64, start_second: u64) -> Path<()> {
    Path::new(b'P').number(length_seconds).number(start_second)
}

/// The size of a system service's pool.
pub fn pool_size(service: &str) -> Path<usize> {
    Path::new(b'z').name(service)
}

pub fn all_services() -> Path<ServiceRecord> {
    Path::new(b'V')
}

pub fn services(namespace: &Namespace) -> Path<ServiceRecord> {
    all_services().name(namespace.as_str())
}

pub fn service(namespace: &Namespace, id: &str) -> Path<ServiceRecord> {
    services(namespace).name(id)
}

/// The id under which a running custom service is in the registry.
pub fn announced(program: &ProgramId) -> Path<ServiceId> {
    Path::new(b'A').program(program)
}

pub fn values(namespace: &Namespace) -> Path<ValueRecord> {
    Path::new(b'C').name(namespace.as_str())
}

pub fn value(namespace: &Namespace, id: &str) -> Path<ValueRecord> {
    values(namespace).name(id)
}

/// Counters of a namespace's services and values, which are not JSON.
pub fn registry_counts(namespace: &Namespace) -> Path<()> {
    Path::new(b'N').name(namespace.as_str())
}

pub fn registry_count(namespace: &Namespace, what: &str) -> Path<()> {
    registry_counts(namespace).name(what)
}

pub fn all_topics() -> Path<TopicRecord> {
    Path::new(b't')
}

pub fn topics(namespace: &Namespace) -> Path<TopicRecord> {
    all_topics().name(namespace.as_str())
}

pub fn topic(id: &StreamId) -> Path<TopicRecord> {
    topics(&id.namespace).name(id.name.as_str())
}

pub fn all_brokers() -> Path<BrokerRecord> {
    Path::new(b'B')
}

pub fn brokers(namespace: &Namespace) -> Path<BrokerRecord> {
    all_brokers().name(namespace.as_str())
}

pub fn broker(namespace: &Namespace, name: &Name) -> Path<BrokerRecord> {
    brokers(namespace).name(name.as_str())
}

/// What is kept for a topic on a broker, each kind of which has a type of its own.
pub fn link_state<T>(outbox: LogId) -> Path<T> {
    Path::new(b'f').number(outbox.0)
}

pub fn inbound(outbox: LogId) -> Path<Side<Mirrored>> {
    link_state(outbox).name("in")
}

pub fn outbound(outbox: LogId) -> Path<Side<Spread>> {
    link_state(outbox).name("out")
}

/// Of records that were read from a lane, oldest first.
pub fn fingerprints(outbox: LogId, lane: usize) -> Path<Vec<Fingerprint>> {
    link_state(outbox).name("fingerprints").number(lane as u64)
}

/// Is there while the deletion of a topic waits for its tasks to end.
pub fn closing(outbox: LogId) -> Path<()> {
    link_state(outbox).name("closing")
}

/// Counts the replays and deletions of a topic's dead letters, so that two of them conflict.
pub fn refusal_moves(outbox: LogId) -> Path<u64> {
    link_state(outbox).name("moves")
}

pub fn connections(namespace: &Namespace) -> Path<ConnectionRecord> {
    Path::new(b'i').name(namespace.as_str())
}

pub fn connection(namespace: &Namespace, id: Uuid) -> Path<ConnectionRecord> {
    connections(namespace).uuid(id)
}

pub fn all_connectors() -> Path<ConnectorRecord> {
    Path::new(b'o')
}

pub fn connectors(namespace: &Namespace) -> Path<ConnectorRecord> {
    all_connectors().name(namespace.as_str())
}

pub fn connector(namespace: &Namespace, id: Uuid) -> Path<ConnectorRecord> {
    connectors(namespace).uuid(id)
}

/// What a connector's tasks keep, each kind of which has a type of its own.
pub fn connector_state<T>(connector: Uuid, names: &[&str]) -> Path<T> {
    names.iter().fold(Path::new(b'q').uuid(connector), |path, name| path.name(name))
}

pub fn rejected_totals(connector: Uuid) -> Path<Totals> {
    connector_state(connector, &["rejected totals"])
}

pub fn rejected_files(connector: Uuid) -> Path<RejectedFile> {
    connector_state(connector, &["rejected file"])
}

/// Later ones sort first.
pub fn rejected_file(connector: Uuid, id: u64) -> Path<RejectedFile> {
    rejected_files(connector).number(!id)
}

/// The ids of the rejected files that had this name.
pub fn rejections_of_name(connector: Uuid, name: &str) -> Path<u64> {
    connector_state(connector, &["rejected name", name])
}

pub fn rejection_of_name(connector: Uuid, name: &str, id: u64) -> Path<u64> {
    rejections_of_name(connector, name).number(id)
}

pub fn pipelines(namespace: &Namespace) -> Path<PipelineRecord> {
    Path::new(b'e').name(namespace.as_str())
}

pub fn pipeline(namespace: &Namespace, id: Uuid) -> Path<PipelineRecord> {
    pipelines(namespace).uuid(id)
}

pub fn stream_apps(namespace: &Namespace) -> Path<StreamAppRecord> {
    Path::new(b'b').name(namespace.as_str())
}

pub fn stream_app(namespace: &Namespace, id: Uuid) -> Path<StreamAppRecord> {
    stream_apps(namespace).uuid(id)
}

pub fn metadata(entity: &Entity) -> Path<Metadata> {
    Path::new(b'D').entity(entity)
}

/// Of the entities whose paths begin with this key.
pub fn metadata_under(namespace: &Namespace, first_key: &str) -> Path<Metadata> {
    metadata(&Entity::root(namespace)).name(first_key)
}

pub fn index(namespace: &Namespace) -> Path<Hit> {
    Path::new(b'I').name(namespace.as_str())
}

/// It ends in the key of the entity's record.
pub fn hit(entity: &Entity, term: &str) -> Path<Hit> {
    let mut path = index(&entity.namespace).name(term);
    path.0.extend(metadata(entity).0);
    path
}

pub fn all_lineage_runs() -> Path<Run> {
    Path::new(b'R')
}

/// Those of a job, or of all jobs within an entity.
pub fn lineage_runs(scope: &Entity) -> Path<Run> {
    all_lineage_runs().entity(scope)
}

/// Later runs sort first.
pub fn lineage_run(run: &RunId) -> Path<Run> {
    lineage_runs(&run.job).name("").number(!run.started_ms).uuid(run.id)
}

pub fn deeds(run: &RunId) -> Path<LineageEvent> {
    Path::new(b'Q').run(run)
}

pub fn deed(run: &RunId, hash: Uuid) -> Path<LineageEvent> {
    deeds(run).uuid(hash)
}

pub fn touches(data: &Entity) -> Path<Shared<()>> {
    Path::new(b'X').entity(data).name("")
}

pub fn touch(data: &Entity, job: &Entity) -> Path<Shared<()>> {
    touches(data).entity(job)
}

pub fn operations(job: &Entity, hash: Uuid) -> Path<Shared<Operations>> {
    Path::new(b'F').entity(job).name("").uuid(hash)
}

/// All touches, and all operations.
pub fn shared_by_runs() -> [KeyRange; 2] {
    b"XF".map(|tag| prefix_range(vec![tag]))
}

pub fn all_kept_metadata(run: &RunId) -> Path<Annotations> {
    Path::new(b'Z').run(run)
}

pub fn kept_metadata(run: &RunId, entity: &Entity) -> Path<Annotations> {
    all_kept_metadata(run).entity(entity)
}

pub fn all_unsent() -> Path<Unsent> {
    Path::new(b'W')
}

/// A run's start sorts before its state.
pub fn unsent(run: &RunId, is_start: bool) -> Path<Unsent> {
    all_unsent().name(run.job.namespace.as_str()).number(run.started_ms).uuid(run.id).number(u64::from(!is_start))
}

pub fn lineage_of(namespace: &Namespace) -> [KeyRange; 6] {
    b"RQXFZW".map(|tag| Path::<()>::new(tag).name(namespace.as_str()).range())
}

pub fn users() -> Path<UserRecord> {
    Path::new(b'U')
}

pub fn user(name: &UserName) -> Path<UserRecord> {
    users().name(name.as_str())
}

/// By the hash of its secret.
pub fn credential(hash: &str) -> Path<Credential> {
    Path::new(b'K').name(hash)
}

pub fn credentials_of(user: &UserName) -> Path<Credential> {
    Path::new(b'J').name(user.as_str())
}

pub fn credential_of(user: &UserName, hash: &str) -> Path<Credential> {
    credentials_of(user).name(hash)
}

pub fn audit_log() -> Path<LogId> {
    Path::new(b'T')
}

pub fn all_checkpoints() -> Path<Checkpoint> {
    Path::new(b'h')
}

pub fn checkpoints(flowlet: FlowletId) -> Path<Checkpoint> {
    all_checkpoints().number(flowlet.0)
}

pub fn checkpoint(flowlet: FlowletId, instance: usize) -> Path<Checkpoint> {
    checkpoints(flowlet).number(instance as u64)
}

pub fn all_unclaimed(flowlet: FlowletId) -> Path<Offset> {
    Path::new(b'u').number(flowlet.0)
}

pub fn unclaimed(flowlet: FlowletId, input: LogId) -> Path<Offset> {
    all_unclaimed(flowlet).number(input.0)
}

pub fn all_parked(flowlet: FlowletId) -> Path<Vec<InputRange>> {
    Path::new(b'k').number(flowlet.0)
}

/// What a flowlet had not read of an input when it last had it.
pub fn parked(flowlet: FlowletId, input: LogId) -> Path<Vec<InputRange>> {
    all_parked(flowlet).number(input.0)
}

/// Counts the replays and deletions of a flowlet's dead letters, so that two of them conflict.
pub fn dead_letter_moves(flowlet: FlowletId) -> Path<u64> {
    Path::new(b'm').number(flowlet.0)
}

/// The members of a cluster, by their ids.
pub fn nodes() -> Path<Vec<NodeRecord>> {
    Path::new(b'1')
}

pub fn heartbeat(node: Uuid) -> Path<NodeHeartbeat> {
    Path::new(b'2').uuid(node)
}

/// What nodes show each other.
pub fn node_secret() -> Path<String> {
    Path::new(b'3')
}

pub fn all_assignments() -> Path<Assignment> {
    Path::new(b'4')
}

pub fn assignments(flow: &ProgramId) -> Path<Assignment> {
    all_assignments().program(flow)
}

pub fn assignments_of_flowlet(flowlet: &ComponentId) -> Path<Assignment> {
    assignments(&flowlet.program).name(flowlet.name.as_str())
}

pub fn assignment(flowlet: &ComponentId, instance: usize) -> Path<Assignment> {
    assignments_of_flowlet(flowlet).number(instance as u64)
}

/// In a cluster, counts the timers that a flowlet's instances have set for each other. It is not JSON.
pub fn bell(timers: StateId) -> Path<()> {
    Path::new(b'5').number(timers.0)
}

/// Counts the services that were registered on another node than the one with their deadline. It is not JSON.
pub fn stray_services() -> Path<()> {
    Path::new(b'6')
}

const CELL_TAG: u8 = b'c';
const LAYER_TAG: u8 = b'l';
const STATE_TAG: u8 = b'E';
pub const CELLS_PREFIX_BYTES: usize = 9;

fn tagged(tag: u8, id: u64) -> [u8; CELLS_PREFIX_BYTES] {
    let mut prefix = [tag; CELLS_PREFIX_BYTES];
    prefix[1..].copy_from_slice(&id.to_be_bytes());
    prefix
}

/// What every key of a dataset begins with; [`super::cells`] has the rest.
pub fn cells(dataset: DatasetId) -> [u8; CELLS_PREFIX_BYTES] {
    tagged(CELL_TAG, dataset.0)
}

/// Stands in for a dataset's prefix in the keys of a layer.
pub fn layer(layer: StagedWritesId) -> [u8; CELLS_PREFIX_BYTES] {
    tagged(LAYER_TAG, layer.0)
}

/// What the keys of a flowlet's timers or windows begin with; [`super::state`] has the rest.
pub fn state(state: StateId) -> [u8; CELLS_PREFIX_BYTES] {
    tagged(STATE_TAG, state.0)
}

pub fn state_of(key: &[u8]) -> Option<StateId> {
    key.strip_prefix(&[STATE_TAG])?.first_chunk().map(|id| StateId(u64::from_be_bytes(*id)))
}

/// Whether it is a cell, a timer or a window.
pub fn is_data(key: &[u8]) -> bool {
    matches!(key.first(), Some(&(CELL_TAG | LAYER_TAG | STATE_TAG)))
}

/// Whether it is about the nodes that run now, and so belongs in no copy.
pub fn is_of_nodes(key: &[u8]) -> bool {
    key.first().is_some_and(|tag| {
        [nodes().tag(), heartbeat(Uuid::nil()).tag(), node_secret().tag(), all_assignments().tag()].contains(tag)
    })
}

pub fn is_in_layer(key: &[u8]) -> bool {
    key.first() == Some(&LAYER_TAG)
}

/// The dataset that a key is a cell of.
pub fn dataset_of(key: &[u8]) -> Option<DatasetId> {
    key.strip_prefix(&[CELL_TAG])?.first_chunk().map(|id| DatasetId(u64::from_be_bytes(*id)))
}
