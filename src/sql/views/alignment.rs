//! Finds the times at which a cut leaves a view consistent.
//!
//! With streams and tables alone, that is any time from the view's own on. The exception is a job's output, which
//! reaches a changelog over many commits, so a cut must wait for all of them.
//!
//! A view's changes carry the time of the last input of their step. A view that reads only one other view can cut
//! anywhere in those. But one that combines a view with a further input must take the same commits from both, or it
//! would show a part of a transaction. It can cut at a time only if each view above it has read all input up to that
//! time, and has ended a step exactly there. That holds in two cases:
//!
//! - The upstream view has read nothing later. This is the usual case, and costs no waiting.
//! - The time is the end of a tick, and no step of the upstream view has had input from both sides of it. So that this
//!   happens under any load, a view with such a reader below it **keeps to ticks**.
//!
//! All of this is read from one snapshot. The views exchange no messages, and may run on different nodes.

use std::collections::BTreeSet;

use super::backlog::Backlog;
use super::cut::CutTimes;
use crate::model::clock::TimeMs;
use crate::model::error::Result;
use crate::model::names::{Name, Namespace};
use crate::storage::catalog::{datasets, materialized_views};
use crate::storage::records::keys;
use crate::storage::records::materialized_views::{InputKind, MaterializedViewRecord, ViewProgress, ViewVersion};
use crate::storage::txn::Txn;

/// An input that keeps a view from every cut.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Obstacle {
    /// The dataset has staged writes that its changelog does not have in full.
    Folding(Name),
    Filling(Name),
    /// The view has been replaced, and its reader's own replacement has not filled yet.
    Replaced(Name),
}

impl std::fmt::Display for Obstacle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Folding(name) => write!(f, "the changes of a large write to {name} are still being logged"),
            Self::Filling(name) => write!(f, "the materialized view {name} is filling"),
            Self::Replaced(name) => {
                write!(f, "the materialized view {name} has been replaced, and its readers fill anew")
            }
        }
    }
}

pub struct Alignment {
    pub times: CutTimes,
    /// No commit that has reached an input, or may yet reach one through a view, has a later time.
    pub newest_ms: TimeMs,
}

pub fn of(
    txn: &mut Txn,
    namespace: &Namespace,
    version: &ViewVersion,
    progress: &ViewProgress,
) -> Result<Result<Alignment, Obstacle>> {
    for name in &version.looked_up {
        if datasets::get(txn, &namespace.dataset(name.clone()))?.is_filling {
            return Ok(Err(Obstacle::Filling(name.clone())));
        }
    }
    let mut times =
        CutTimes { earliest_ms: progress.time_ms, latest_ms: TimeMs::MAX, any_from_ms: 0, tick_ends_from_ms: 0 };
    let (mut unvisited, mut visited, snapshot) = (version.inputs.clone(), BTreeSet::new(), txn.snapshot().clone());
    let mut newest_ms = 0;
    while let Some(input) = unvisited.pop() {
        newest_ms = newest_ms.max(snapshot.log(input.log)?.unwrap_or_default().time_ms);
        if input.kind == InputKind::Stream || !visited.insert(input.log) {
            continue;
        }
        let name = namespace.dataset(input.name.clone());
        let Some(changelog) = txn.load(&keys::changelog(&name))?.filter(|changelog| changelog.log == input.log) else {
            return Ok(Err(Obstacle::Replaced(input.name)));
        };
        if input.kind == InputKind::Table {
            if datasets::get(txn, &name)?.staged_writes.is_some() {
                return Ok(Err(Obstacle::Folding(input.name)));
            }
            times.earliest_ms = times.earliest_ms.max(changelog.folded_ms);
            continue;
        }
        let upstream = materialized_views::get(txn, &name)?.current;
        let its = materialized_views::progress_of(txn, upstream.id)?;
        if !its.is_consistent {
            return Ok(Err(Obstacle::Filling(input.name)));
        }
        (times.earliest_ms, newest_ms) = (times.earliest_ms.max(its.consistent_from_ms), newest_ms.max(its.time_ms));
        if version.aligns_inputs() {
            times.any_from_ms = times.any_from_ms.max(its.time_ms);
            times.tick_ends_from_ms = times.tick_ends_from_ms.max(its.aligned_from_ms);
            for (input, position) in upstream.inputs.iter().zip(&its.inputs) {
                let unread_ms = Backlog::new(&*snapshot, input, position.offset)?.and_then(|backlog| backlog.first_ms);
                times.latest_ms = unread_ms.map_or(times.latest_ms, |it| times.latest_ms.min(it.saturating_sub(1)));
            }
            unvisited.extend(upstream.inputs);
        }
    }
    Ok(Ok(Alignment { times, newest_ms }))
}

/// Those among all views of a namespace that must keep to ticks.
pub fn keeps_ticks(views: &[MaterializedViewRecord]) -> BTreeSet<&Name> {
    let aligning = views.iter().flat_map(MaterializedViewRecord::versions).filter(|it| it.aligns_inputs());
    aligning.flat_map(|version| version.ancestors(views)).map(|view| &view.name.name).collect()
}
