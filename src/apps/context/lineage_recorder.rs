//! Collects what an instance has read, written and declared, for its run's lineage. Each access is recorded once; after
//! that it costs one comparison.

use std::collections::HashSet;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use xxhash_rust::xxh3::xxh3_128;

use crate::model::error::{Error, Result, quoted};
use crate::model::lineage::operations::Operations;
use crate::model::lineage::{Access, Mode, RunActivity};
use crate::model::metadata::entity::Entity;
use crate::model::names::{ComponentId, Name, Namespace, ProgramKind};
use crate::storage::catalog::topics;
use crate::storage::metadata;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

const DECLARATIONS_MAX: usize = 100;
const DECLARATION_BYTES_MAX: usize = 256 << 10;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum LineageTarget {
    Dataset(Name),
    /// A stream or a topic.
    Stream(Name),
}

/// A target and a mode of access, by their index in the recorder.
#[derive(Debug, Clone, Copy)]
pub struct AccessId(usize);

enum LineageEvent {
    Access(AccessId),
    /// A declared list of field operations, with the hash of its JSON.
    Operations(u128, Operations),
}

#[derive(Default)]
pub struct LineageRecorder {
    /// For each known access, whether it is already stored or pending.
    accesses: IndexMap<(LineageTarget, Mode), bool, RandomState>,
    /// The hashes of the lists of operations that are stored or pending.
    declared: HashSet<u128>,
    /// The events that are not stored yet.
    pending: Vec<LineageEvent>,
    /// How many of the pending events came from calls before the current one.
    before_call: usize,
}

impl LineageRecorder {
    pub fn access_id(&mut self, data: LineageTarget, mode: Mode) -> AccessId {
        let entry = self.accesses.entry((data, mode));
        let id = AccessId(entry.index());
        entry.or_default();
        id
    }

    #[inline]
    pub fn record(&mut self, id: AccessId) {
        if !self.accesses[id.0] {
            self.accesses[id.0] = true;
            self.pending.push(LineageEvent::Access(id));
        }
    }

    #[inline]
    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Adds a list of field operations, unless the instance has declared the same JSON before.
    pub(super) fn declare(&mut self, txn: &mut Txn, namespace: &Namespace, json: &[u8]) -> Result<()> {
        let hash = xxh3_128(json);
        if self.declared.contains(&hash) {
            return Ok(());
        }
        if json.len() > DECLARATION_BYTES_MAX || self.declared.len() == DECLARATIONS_MAX {
            return Err(Error::too_large(format!(
                "an instance may declare {DECLARATIONS_MAX} different lists of operations, each of {DECLARATION_BYTES_MAX} bytes"
            )));
        }
        let operations =
            Operations::declared(json, |name, other| match other.filter(|other| *other != namespace.as_str()) {
                Some(other) => {
                    Err(Error::invalid(format!("its endPoint must be in {namespace}, not in {}", quoted(other))))
                }
                None => end_point(txn, namespace, name),
            })?;
        self.declared.insert(hash);
        self.pending.push(LineageEvent::Operations(hash, operations));
        Ok(())
    }

    /// Takes back the writes and declarations of a failed call. Its reads stay, since they did happen.
    #[inline]
    pub fn end_call(&mut self, succeeded: bool) {
        if !succeeded {
            self.undo_writes();
        }
        self.before_call = self.pending.len();
    }

    #[cold]
    fn undo_writes(&mut self) {
        for event in self.pending.split_off(self.before_call) {
            match event {
                LineageEvent::Access(id)
                    if self.accesses.get_index(id.0).is_some_and(|((_, mode), _)| *mode == Mode::Read) =>
                {
                    self.pending.push(event)
                }
                LineageEvent::Access(id) => self.accesses[id.0] = false,
                LineageEvent::Operations(hash, _) => drop(self.declared.remove(&hash)),
            }
        }
    }

    /// Takes back all pending writes and declarations, when their transaction is given up.
    pub fn abandon(&mut self) {
        self.before_call = 0;
        self.end_call(false);
    }

    pub fn clear_pending(&mut self) {
        (self.pending, self.before_call) = (Vec::new(), 0);
    }

    pub fn pending_activity(&self, txn: &mut Txn, ComponentId { program, name }: &ComponentId) -> Result<RunActivity> {
        let (namespace, mut activity) = (&program.app.namespace, RunActivity::default());
        let component = (program.kind != ProgramKind::Procedure).then(|| name.to_string());
        for event in &self.pending {
            match event {
                LineageEvent::Operations(_, operations) => activity.operations.push(operations.clone()),
                LineageEvent::Access(id) => {
                    let Some(((data, mode), _)) = self.accesses.get_index(id.0) else { continue };
                    let data = match data {
                        LineageTarget::Dataset(name) => Entity::from(&namespace.dataset(name.clone())),
                        LineageTarget::Stream(name) => metadata::of_stream(txn, &namespace.stream(name.clone()))?,
                    };
                    activity.accesses.push(Access { data, mode: *mode, component: component.clone() });
                }
            }
        }
        Ok(activity)
    }
}

/// Resolves the `endPoint` of an operation. A name without a prefix is a dataset's, unless only a stream has it.
fn end_point(txn: &mut Txn, namespace: &Namespace, name: &str) -> Result<Entity> {
    let (kind, name) = name.split_once(':').unwrap_or(("", name));
    let stream = match kind {
        "topic" => topics::find(txn, namespace, name)?.id,
        "stream" => namespace.stream(Name::parse("stream", name)?),
        "dataset" | "" => {
            let dataset = namespace.dataset(Name::parse_dotted("dataset", name)?);
            let stream = namespace.stream(dataset.name.clone());
            if !kind.is_empty()
                || txn.get(keys::dataset(&dataset).bytes())?.is_some()
                || txn.get(keys::stream(&stream).bytes())?.is_none()
            {
                return Ok(Entity::from(&dataset));
            }
            stream
        }
        _ => return Err(Error::invalid(format!("an endPoint is a dataset, stream or topic, and no {}", quoted(kind)))),
    };
    metadata::of_stream(txn, &stream)
}
