//! The edges of a lineage graph, and the ways to condense them.

use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use super::access::{Access, Mode};
use super::run::{Run, RunId};
use crate::model::metadata::entity::Entity;

/// The respects in which relations may differ and still be merged into one.
#[derive(Debug, Clone, Copy, Default)]
pub struct Collapse {
    pub access: bool,
    pub run: bool,
    pub component: bool,
    /// A workflow stands for its steps, with all their accesses in one relation.
    pub workflow: bool,
}

impl Collapse {
    /// The run under which `run` is shown: that of its workflow if workflows are collapsed, and otherwise itself.
    pub fn shown(self, run: &Run) -> &RunId {
        run.parent.as_ref().filter(|_| self.workflow).unwrap_or(&run.id)
    }

    pub fn rolls_up(self, job: &Entity) -> bool {
        self.workflow && job.parts.last().is_some_and(|(key, _)| key == "workflow")
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Relation {
    pub modes: BTreeSet<Mode>,
    pub runs: BTreeSet<Uuid>,
    pub components: BTreeSet<String>,
}

/// The data, the job, and then what has not been collapsed.
type CollapseKey = (Entity, Entity, Option<Mode>, Option<Uuid>, Option<String>);

pub struct Relations {
    collapse: Collapse,
    groups: BTreeMap<CollapseKey, Relation>,
}

impl Relations {
    pub fn new(collapse: Collapse) -> Self {
        Self { collapse, groups: BTreeMap::new() }
    }

    pub fn add(&mut self, run: &Run, Access { data, mode, component }: Access) {
        let run = self.collapse.shown(run);
        let is_rolled_up = self.collapse.rolls_up(&run.job);
        let component = component.filter(|_| !is_rolled_up);
        let group = (
            data,
            run.job.clone(),
            Some(mode).filter(|_| !self.collapse.access && !is_rolled_up),
            Some(run.id).filter(|_| !self.collapse.run),
            component.clone().filter(|_| !self.collapse.component),
        );
        let relation = self.groups.entry(group).or_default();
        relation.modes.insert(mode);
        relation.runs.insert(run.id);
        relation.components.extend(component);
    }

    pub fn len(&self) -> usize {
        self.groups.len()
    }

    /// Each relation with its data and its job.
    pub fn iter(&self) -> impl Iterator<Item = (&Entity, &Entity, &Relation)> {
        self.groups.iter().map(|((data, job, ..), relation)| (data, job, relation))
    }
}
