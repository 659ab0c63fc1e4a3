//! The layout of the key space. A key is one tag byte, then names (each ended by a zero byte) or
//! big-endian numbers. This file is part of the storage format.

use std::marker::PhantomData;

use super::catalog::apps::AppRecord;
use super::catalog::datasets::{DatasetId, DatasetRecord};
use super::catalog::programs::{ProgramRecord, RunRecord};
use super::catalog::streams::StreamRecord;
use super::positions::{FlowletId, Hand};
use super::store::{Key, KeyRange, LogId};
use crate::model::event::Offset;
use crate::model::names::{AppId, ConsumerId, Name, Namespace, ProgramId, StreamId};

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

    fn app(self, id: &AppId) -> Self {
        self.name(id.namespace.as_str()).name(id.name.as_str())
    }

    fn program(self, id: &ProgramId) -> Self {
        self.app(&id.app).name(id.kind.singular()).name(id.name.as_str())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn key(&self) -> Key {
        self.bytes().into()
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

pub fn last_id() -> Path<u64> {
    Path::new(b'#')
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

pub fn consumer_count(stream: LogId) -> Path<i64> {
    Path::new(b'G').number(stream.0)
}

pub fn consumers(stream: LogId) -> Path<Offset> {
    Path::new(b'g').number(stream.0)
}

pub fn consumer(stream: LogId, id: ConsumerId) -> Path<Offset> {
    consumers(stream).number(id.0.cast_unsigned())
}

pub fn dataset(namespace: &Namespace, name: &Name) -> Path<DatasetRecord> {
    Path::new(b'd').name(namespace.as_str()).name(name.as_str())
}

pub fn apps(namespace: &Namespace) -> Path<AppRecord> {
    Path::new(b'a').name(namespace.as_str())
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

pub fn hands(flowlet: FlowletId) -> Path<Hand> {
    Path::new(b'h').number(flowlet.0)
}

pub fn hand(flowlet: FlowletId, instance: usize) -> Path<Hand> {
    hands(flowlet).number(instance as u64)
}

pub fn all_unclaimed(flowlet: FlowletId) -> Path<Offset> {
    Path::new(b'u').number(flowlet.0)
}

pub fn unclaimed(flowlet: FlowletId, input: LogId) -> Path<Offset> {
    all_unclaimed(flowlet).number(input.0)
}

/// Counts the replays and deletions of a flowlet's dead letters, so that two of them conflict.
pub fn dead_letter_moves(flowlet: FlowletId) -> Path<u64> {
    Path::new(b'm').number(flowlet.0)
}

const CELL_TAG: u8 = b'c';
pub const CELLS_PREFIX_BYTES: usize = 9;

/// What every cell key of a dataset begins with; [`super::cells`] has the rest.
pub fn cells(dataset: DatasetId) -> [u8; CELLS_PREFIX_BYTES] {
    let mut prefix = [CELL_TAG; CELLS_PREFIX_BYTES];
    prefix[1..].copy_from_slice(&dataset.0.to_be_bytes());
    prefix
}

/// The dataset that a key is a cell of.
pub fn dataset_of(key: &[u8]) -> Option<DatasetId> {
    key.strip_prefix(&[CELL_TAG])?.first_chunk().map(|id| DatasetId(u64::from_be_bytes(*id)))
}
