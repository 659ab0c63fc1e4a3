//! Reads, changes and searches the metadata of entities, and reads their lineage.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde_json::value::{RawValue, to_raw_value};

use crate::actors::root::Root;
use crate::actors::supervision::concurrency_limit::ConcurrencyLimit;
use crate::model::clock::Clock;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result};
use crate::model::lineage::open_lineage;
use crate::model::metadata::entity::{Entity, EntityKind};
use crate::model::metadata::{Annotations, CREATED_PROPERTY, Change, Metadata, NAME_PROPERTY};
use crate::model::names::{Name, Namespace};
use crate::model::settings::Settings;
use crate::sql::table::Table;
use crate::storage::catalog::entities;
use crate::storage::dataset::Dataset;
use crate::storage::lineage::fields::FieldTracer;
use crate::storage::metadata::search::{Search, SearchResults};
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;
use crate::storage::{lineage, metadata};

pub struct MetadataService {
    database: Database,
    clock: Clock,
    settings: Arc<Settings>,
    workers: ConcurrencyLimit,
}

impl MetadataService {
    pub fn new(root: &Root) -> Result<Self> {
        Ok(Self {
            database: root.database.clone(),
            clock: root.clock.clone(),
            settings: root.settings.clone(),
            workers: ConcurrencyLimit::load(&root.database, "metadata", 4)?,
        })
    }

    /// Reads on a thread of its own. `read` is given the entity that the user means.
    pub async fn read<T: Send + 'static>(
        &self,
        entity: Entity,
        read: impl FnOnce(Txn, Entity) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.database.clone();
        let read = self.workers.run(move || {
            let mut txn = Txn::new(database.store().frozen_snapshot(), false);
            entities::resolve(&mut txn, entity).and_then(|entity| read(txn, entity))
        });
        read.await
    }

    /// The system scope of a run comes from its lineage, which keeps runs out of searches that are not for them.
    pub async fn get(&self, entity: Entity) -> Result<Metadata> {
        let get = self.read(entity, |mut txn, entity| {
            let mut metadata = metadata::get(&mut txn, &entity)?;
            if entity.kind() == EntityKind::Run
                && let Some(run) = lineage::as_of::find(&mut txn, &entity)?
            {
                metadata.system =
                    Annotations::default().with(NAME_PROPERTY, run.id.id).with(CREATED_PROPERTY, run.id.started_ms);
            }
            Ok(metadata)
        });
        get.await
    }

    pub async fn change(&self, entity: &Entity, custom_type: Option<&str>, change: &Change) -> Result<()> {
        let change = |txn: &mut Txn| entities::change_metadata(txn, entity.clone(), custom_type, change);
        self.database.transact(change).await
    }

    pub async fn search(&self, search: Search) -> Result<SearchResults> {
        let (database, bytes_max) = (self.database.clone(), self.settings.call_bytes_max);
        self.workers.run(move || search.run(&*database.store().frozen_snapshot(), bytes_max)).await
    }

    /// The fields of a dataset or stream, each with whether it has lineage. `with_current` adds those that a dataset
    /// has now.
    pub async fn fields(
        &self,
        data: Entity,
        window_ms: Range<TimeMs>,
        with_current: bool,
    ) -> Result<BTreeMap<String, bool>> {
        let read = self.read(data, move |mut txn, data| {
            let current = if with_current { current_fields(&mut txn, &data)? } else { Vec::new() };
            let traced = FieldTracer::new(txn, window_ms).fields(&data)?.into_iter().map(|field| (field, true));
            Ok(current.into_iter().map(|field| (field, false)).chain(traced).collect())
        });
        read.await
    }

    /// The events of the runs that were active within the window, in the order of their starts.
    pub async fn open_lineage(&self, namespace: &Namespace, window_ms: Range<TimeMs>) -> Result<Vec<Box<RawValue>>> {
        let (now_ms, bytes_max) = (self.clock.now_ms(), self.settings.call_bytes_max);
        let read = self.read(Entity::root(namespace), move |mut txn, root| {
            let (mut runs, mut events, mut bytes) = (lineage::runs(&mut txn, &root, &window_ms)?, Vec::new(), 0);
            runs.sort_by_key(|run| (run.id.started_ms, run.parent.is_some()));
            for run in runs {
                let activity = lineage::activity(&mut txn, &run.id)?;
                for event in [open_lineage::start(&run), open_lineage::state(&run, &activity, now_ms)] {
                    let event = to_raw_value(&event).map_err(|error| Error::internal(error.to_string()))?;
                    bytes += events.push_mut(event).get().len();
                }
                if bytes > bytes_max {
                    return Err(Error::too_large(format!(
                        "the events have over {bytes_max} bytes (call_bytes_max); give a shorter time"
                    )));
                }
            }
            Ok(events)
        });
        read.await
    }
}

/// The fields of a dataset's schema, or else its columns in SQL.
fn current_fields(txn: &mut Txn, data: &Entity) -> Result<Vec<String>> {
    let name = Name::parse_dotted("dataset", data.name()).ok().filter(|_| data.kind() == EntityKind::Dataset);
    let Some(record) = name.map(|name| txn.load(&keys::dataset(&data.namespace.dataset(name)))).transpose()?.flatten()
    else {
        return Ok(Vec::new());
    };
    Ok(match record.spec.schema()? {
        Some(schema) => schema.fields().into_iter().map(|(name, _)| name).collect(),
        None => {
            Table::of_dataset(&Dataset::new(record)?)?.columns.into_iter().map(|column| column.stored_name).collect()
        }
    })
}
