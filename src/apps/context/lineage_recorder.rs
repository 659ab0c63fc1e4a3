//! What an instance has read, written and declared, for its run's lineage. Each use is recorded once; after that
//! it costs one comparison.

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
pub enum Data {
    Dataset(Name),
    /// Or a topic.
    Stream(Name),
}

/// One way of using some data, by its place in the trail.
#[derive(Debug, Clone, Copy)]
pub struct Use(usize);

enum News {
    Use(Use),
    /// With the hash of their JSON.
    Operations(u128, Operations),
}

#[derive(Default)]
pub struct LineageRecorder {
    /// Whether each is recorded or among the news.
    uses: IndexMap<(Data, Mode), bool, RandomState>,
    declared: HashSet<u128>,
    news: Vec<News>,
    /// How many of the news came of earlier calls.
    kept: usize,
}

impl LineageRecorder {
    pub fn place(&mut self, data: Data, mode: Mode) -> Use {
        let entry = self.uses.entry((data, mode));
        let place = Use(entry.index());
        entry.or_default();
        place
    }

    #[inline]
    pub fn note(&mut self, place: Use) {
        if !self.uses[place.0] {
            self.uses[place.0] = true;
            self.news.push(News::Use(place));
        }
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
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
        self.news.push(News::Operations(hash, operations));
        Ok(())
    }

    /// A call that fails has still read what it read.
    #[inline]
    pub fn end_call(&mut self, succeeded: bool) {
        if !succeeded {
            self.take_back_writes();
        }
        self.kept = self.news.len();
    }

    #[cold]
    fn take_back_writes(&mut self) {
        for news in self.news.split_off(self.kept) {
            match news {
                News::Use(place) if self.uses.get_index(place.0).is_some_and(|((_, mode), _)| *mode == Mode::Read) => {
                    self.news.push(news)
                }
                News::Use(place) => self.uses[place.0] = false,
                News::Operations(hash, _) => drop(self.declared.remove(&hash)),
            }
        }
    }

    /// For a transaction that is given up.
    pub fn abandon(&mut self) {
        self.kept = 0;
        self.end_call(false);
    }

    pub fn forget_news(&mut self) {
        (self.news, self.kept) = (Vec::new(), 0);
    }

    pub fn news(&self, txn: &mut Txn, ComponentId { program, name }: &ComponentId) -> Result<RunActivity> {
        let (namespace, mut deeds) = (&program.app.namespace, RunActivity::default());
        let component = (program.kind != ProgramKind::Procedure).then(|| name.to_string());
        for news in &self.news {
            match news {
                News::Operations(_, operations) => deeds.operations.push(operations.clone()),
                News::Use(place) => {
                    let Some(((data, mode), _)) = self.uses.get_index(place.0) else { continue };
                    let data = match data {
                        Data::Dataset(name) => Entity::from(&namespace.dataset(name.clone())),
                        Data::Stream(name) => metadata::of_stream(txn, &namespace.stream(name.clone()))?,
                    };
                    deeds.accesses.push(Access { data, mode: *mode, component: component.clone() });
                }
            }
        }
        Ok(deeds)
    }
}

/// A bare name is a dataset's, unless only a stream has it.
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
