//! Tells when every running view of a namespace has all that was committed before some moment.

use std::collections::{HashMap, HashSet};

use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::model::names::{Name, Namespace};
use crate::storage::catalog::{datasets, materialized_views};
use crate::storage::engine::store::LogId;
use crate::storage::records::datasets::StagedWritesId;
use crate::storage::records::keys;
use crate::storage::records::materialized_views::{InputKind, MaterializedViewRecord, ViewId, ViewInput, ViewVersion};
use crate::storage::txn::Txn;

pub struct Flush {
    namespace: Namespace,
    began_us: i64,
    /// The views that existed at first.
    names: Option<HashSet<Name>>,
    /// The staged writes that each table had when it was first looked at.
    staged: HashMap<LogId, Option<StagedWritesId>>,
    /// The end of each log, from the first snapshot in which the log had all that the flush waits for.
    targets: HashMap<LogId, Offset>,
    flushed: HashSet<ViewId>,
}

impl Flush {
    pub fn new(namespace: Namespace, now_ms: TimeMs) -> Self {
        let began_us = now_ms.cast_signed().saturating_mul(1000);
        let (staged, targets, flushed) = Default::default();
        Self { namespace, began_us, names: None, staged, targets, flushed }
    }

    /// Each call must have a later snapshot than the last.
    pub fn is_done(&mut self, txn: &mut Txn) -> Result<bool> {
        let views = txn.load_all(&keys::materialized_views(&self.namespace))?;
        let names = self.names.get_or_insert_with(|| views.iter().map(|view| view.name.name.clone()).collect());
        let mut awaited: Vec<_> = views.iter().filter(|view| names.contains(&view.name.name)).collect();
        // A view has more ancestors than any of them has.
        awaited.sort_by_cached_key(|view| view.current.ancestors(&views).len());
        let (mut waiting, halted) = (HashSet::new(), halted_versions(txn, &views)?);
        for view in awaited {
            for version in view.versions().filter(|version| !halted.contains(&version.id)) {
                // A replacement is waited for until it is the view.
                if version.id != view.current.id || !self.has_flushed(txn, version, &waiting)? {
                    waiting.insert(&view.name.name);
                }
            }
        }
        Ok(waiting.is_empty())
    }

    fn has_flushed(&mut self, txn: &mut Txn, version: &ViewVersion, waiting: &HashSet<&Name>) -> Result<bool> {
        if self.flushed.contains(&version.id) {
            return Ok(true);
        }
        let progress = materialized_views::progress_of(txn, version.id)?;
        let mut has_all = progress.is_consistent && progress.due_us.is_none_or(|due_us| due_us > self.began_us);
        for (input, position) in version.inputs.iter().zip(&progress.inputs) {
            has_all &= self.target(txn, input, waiting)?.is_some_and(|target| position.offset >= target);
        }
        if has_all && !progress.has_rows_left {
            self.flushed.insert(version.id);
        }
        Ok(self.flushed.contains(&version.id))
    }

    fn target(&mut self, txn: &mut Txn, input: &ViewInput, waiting: &HashSet<&Name>) -> Result<Option<Offset>> {
        if let Some(target) = self.targets.get(&input.log) {
            return Ok(Some(*target));
        }
        let is_complete = match input.kind {
            InputKind::Stream => true,
            InputKind::View => !waiting.contains(&input.name),
            InputKind::Table => {
                let staged =
                    datasets::get(txn, &self.namespace.dataset(input.name.clone()))?.staged_writes.map(|it| it.id);
                *self.staged.entry(input.log).or_insert(staged) != staged || staged.is_none()
            }
        };
        let end = txn.snapshot().log(input.log)?.map(|state| state.end).filter(|_| is_complete);
        self.targets.extend(end.map(|end| (input.log, end)));
        Ok(end)
    }
}

/// The versions that do not run, or can't go on until a view that does not run is started or replaced.
fn halted_versions(txn: &mut Txn, views: &[MaterializedViewRecord]) -> Result<HashSet<ViewId>> {
    let mut halted = HashSet::new();
    loop {
        let known = halted.len();
        for (view, version) in views.iter().flat_map(|view| view.versions().map(move |version| (view, version))) {
            if !halted.contains(&version.id) && is_halted(txn, views, view, version, &halted)? {
                halted.insert(version.id);
            }
        }
        if halted.len() == known {
            return Ok(halted);
        }
    }
}

fn is_halted(
    txn: &mut Txn,
    views: &[MaterializedViewRecord],
    view: &MaterializedViewRecord,
    version: &ViewVersion,
    halted: &HashSet<ViewId>,
) -> Result<bool> {
    for input in &version.inputs {
        if txn.snapshot().log(input.log)?.is_none() {
            return Ok(true);
        }
    }
    let is_down =
        |view: &MaterializedViewRecord| view.running(view.current.id).is_none() || halted.contains(&view.current.id);
    if version.aligns_inputs() && version.ancestors(views).into_iter().any(is_down) {
        return Ok(true);
    }
    for read in views.iter().filter(|other| version.reads_dataset(&other.name.name) && is_down(other)) {
        if datasets::get(txn, &read.name)?.is_filling {
            return Ok(true);
        }
    }
    Ok(view.running(version.id).is_none())
}
