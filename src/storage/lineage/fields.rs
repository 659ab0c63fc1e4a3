//! The lineage of fields, which comes from the operations that runs have recorded and from the views of streams.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

use indexmap::IndexMap;

use super::lookup::{jobs, operations, runs};
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::lineage::Mode;
use crate::model::lineage::operations::{Direction, Field, InputField, Operations};
use crate::model::metadata::entity::{Entity, EntityKind};
use crate::model::names::Name;
use crate::model::view::{StreamView, ViewFormat};
use crate::storage::records::keys;
use crate::storage::records::lineage::LineageEvent;
use crate::storage::txn::Txn;

/// The field of a stream that has an event's bytes.
pub const BODY: &str = "body";

/// Adds the operations by which a view makes `fields` from its stream. The fields of a topic's JSON count as the
/// topic's own.
pub fn read_view(
    operations: &mut Operations,
    stream: &Entity,
    view: &StreamView,
    fields: Vec<String>,
) -> Vec<InputField> {
    let is_row = stream.kind() == EntityKind::Topic && view.format == ViewFormat::Json;
    if is_row {
        return operations.read(stream, fields);
    }
    let (body, format) = (operations.read(stream, vec![BODY.to_owned()]), format!("{:?}", view.format).to_lowercase());
    operations.derive(format!("Parse {}", view.name), format!("Reads the body as {format}"), body, fields)
}

/// Some operations, with the job that did them and the start of its latest run that did. A view's operations have no
/// job.
type JobOperations = (Operations, Option<(Entity, TimeMs)>);

/// Traces fields through the runs within one window of time.
pub struct FieldTracer {
    txn: Txn,
    window_ms: Range<TimeMs>,
    of_jobs: HashMap<Entity, Vec<Rc<JobOperations>>>,
}

impl FieldTracer {
    pub fn new(txn: Txn, window_ms: Range<TimeMs>) -> Self {
        Self { txn, window_ms, of_jobs: HashMap::new() }
    }

    fn of_job(&mut self, job: &Entity) -> Result<Vec<Rc<JobOperations>>> {
        let (txn, mut seen, mut found) = (&mut self.txn, HashSet::new(), Vec::new());
        for run in runs(txn, job, &self.window_ms)? {
            for event in txn.load_all(&keys::lineage_events(&run.id))? {
                if let LineageEvent::Operations(hash) = event
                    && seen.insert(hash)
                {
                    let by = Some((job.clone(), run.id.started_ms));
                    found.extend(operations(txn, job, hash)?.map(|operations| Rc::new((operations, by))));
                }
            }
        }
        Ok(found)
    }

    fn of_views(&mut self, data: &Entity) -> Result<Vec<Rc<JobOperations>>> {
        let stream = data.ancestor(1);
        let name = Name::parse("stream", stream.name())
            .ok()
            .filter(|_| matches!(stream.kind(), EntityKind::Stream | EntityKind::Topic));
        let views = name.map(|name| self.txn.load_all(&keys::views(&data.namespace.stream(name)))).transpose()?;
        let of_view = |view: StreamView| {
            let mut operations = Operations::default();
            let fields =
                read_view(&mut operations, &stream, &view, view.fields()?.into_iter().map(|(name, _)| name).collect());
            operations.write(&stream.clone().child("view", &view.name), fields);
            Ok(Rc::new((operations, None)))
        };
        views.into_iter().flatten().map(of_view).collect()
    }

    /// The operations that may read or write the data.
    fn of_data(&mut self, data: &Entity) -> Result<Vec<Rc<JobOperations>>> {
        let mut candidates = self.of_views(data)?;
        // A job that reads a view is recorded under the view's stream.
        for job in jobs(&mut self.txn, &if data.kind() == EntityKind::View { data.ancestor(1) } else { data.clone() })?
        {
            if !self.of_jobs.contains_key(&job) {
                let found = self.of_job(&job)?;
                self.of_jobs.insert(job.clone(), found);
            }
            candidates.extend(self.of_jobs[&job].iter().cloned());
        }
        Ok(candidates)
    }

    pub fn fields(&mut self, data: &Entity) -> Result<BTreeSet<String>> {
        let candidates = self.of_data(data)?;
        let all = candidates.iter().flat_map(|done| done.0.fields(Mode::Read).chain(done.0.fields(Mode::Write)));
        Ok(all.filter(|(other, _)| *other == data).map(|(_, field)| field.clone()).collect())
    }

    /// Calls `visit` with each path that leaves a field, and for up to `levels` levels with those that leave the fields
    /// at their ends.
    fn follow(
        &mut self,
        start: Field,
        direction: Direction,
        levels: u64,
        mut visit: impl FnMut(JobOperations, &BTreeSet<Field>),
    ) -> Result<()> {
        let (mut known, mut next) = (HashSet::from([start.clone()]), vec![start]);
        for _ in 0..levels {
            if next.is_empty() {
                break;
            }
            for field in std::mem::take(&mut next) {
                for done in self.of_data(&field.0)? {
                    let (path, ends) = done.0.trace(&field, direction);
                    next.extend(ends.iter().filter(|end| known.insert((*end).clone())).cloned());
                    if !path.0.is_empty() {
                        visit((path, done.1.clone()), &ends);
                    }
                }
            }
        }
        Ok(())
    }

    /// The fields from which `field` is derived, or in the other direction those that are derived from it.
    pub fn summary(
        &mut self,
        field: Field,
        direction: Direction,
        levels: u64,
    ) -> Result<BTreeMap<Entity, BTreeSet<String>>> {
        let mut summary = BTreeMap::<_, BTreeSet<_>>::new();
        self.follow(field, direction, levels, |_, ends| {
            ends.iter().for_each(|(data, field)| summary.entry(data.clone()).or_default().extend([field.clone()]));
        })?;
        Ok(summary)
    }

    /// Each distinct list of operations, with the jobs that have done it and when they last did.
    pub fn paths(
        &mut self,
        field: Field,
        direction: Direction,
        levels: u64,
    ) -> Result<IndexMap<Operations, BTreeMap<Entity, TimeMs>>> {
        let mut paths = IndexMap::<_, BTreeMap<_, TimeMs>>::new();
        self.follow(field, direction, levels, |(path, by), _| {
            let jobs = paths.entry(path).or_default();
            if let Some((job, started_ms)) = by {
                jobs.entry(job).and_modify(|last_ms| *last_ms = started_ms.max(*last_ms)).or_insert(started_ms);
            }
        })?;
        Ok(paths)
    }
}
