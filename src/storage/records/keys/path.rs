//! The builder of keys, which also carries the type of their values.

use std::marker::PhantomData;

use uuid::Uuid;

use super::tag::Tag;
use crate::model::lineage::RunId;
use crate::model::metadata::entity::Entity;
use crate::model::names::{AppId, ProgramId};
use crate::storage::engine::store::{Key, KeyRange};

/// A key, or a prefix of keys, whose values are `T` as JSON.
pub struct Path<T>(Vec<u8>, PhantomData<fn() -> T>);

impl<T> Path<T> {
    pub(super) fn new(tag: Tag) -> Self {
        Self(vec![tag as u8], PhantomData)
    }

    pub(super) fn name(mut self, name: &str) -> Self {
        self.0.extend(name.bytes().chain([0]));
        self
    }

    pub(super) fn number(mut self, number: u64) -> Self {
        self.0.extend(number.to_be_bytes());
        self
    }

    pub(super) fn uuid(mut self, id: Uuid) -> Self {
        self.0.extend(id.as_bytes());
        self
    }

    pub(super) fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    pub(super) fn app(self, id: &AppId) -> Self {
        self.name(id.namespace.as_str()).name(id.name.as_str())
    }

    pub(super) fn program(self, id: &ProgramId) -> Self {
        self.app(&id.app).name(id.kind.singular()).name(id.name.as_str())
    }

    /// Adds the entity's path, which is also a prefix of the paths of the entities within it.
    pub(super) fn entity(self, entity: &Entity) -> Self {
        entity.parts.iter().fold(self.name(entity.namespace.as_str()), |path, (key, value)| path.name(key).name(value))
    }

    pub(super) fn run(self, run: &RunId) -> Self {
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
