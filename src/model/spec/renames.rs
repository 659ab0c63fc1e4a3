//! Finds the flows and flowlets that have another name in the next version of an application.
//!
//! A declaration lists earlier names in `renamed_from`. The stored specification adds the names that each part has
//! really had, so that a rollback, whose code knows nothing of the later names, finds the part too.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use super::{AppSpec, FlowSpec, FlowletSpec, Source, check_range};
use crate::model::error::{Error, Result};
use crate::model::names::{Name, ProgramId, ProgramKind};

/// How many earlier names a flow or a flowlet may declare, and how many are remembered.
const EARLIER_NAMES_MAX: usize = 20;

/// New names by old ones.
pub type NewNames = BTreeMap<Name, Name>;

pub(super) trait Renamable {
    fn earlier_names(&self) -> &[Name];
}

impl Renamable for FlowSpec {
    fn earlier_names(&self) -> &[Name] {
        &self.renamed_from
    }
}

impl Renamable for FlowletSpec {
    fn earlier_names(&self) -> &[Name] {
        &self.renamed_from
    }
}

/// Refuses a declaration in which two parts could claim the same positions.
pub(super) fn check<T: Renamable>(path: &str, parts: &IndexMap<Name, T>) -> Result<()> {
    let mut claims = BTreeMap::new();
    for (name, part) in parts {
        let refuse = |message: String| Err(Error::invalid(message).at(format!("{path}.{name}")));
        let count = part.earlier_names().len() as u64;
        check_range(
            &format!("{path}.{name}: the number of names in `renamedFrom`"),
            count,
            0,
            EARLIER_NAMES_MAX as u64,
        )?;
        for earlier in part.earlier_names() {
            if parts.contains_key(earlier) {
                return refuse(format!("`renamedFrom` names {earlier}, which this version still has"));
            }
            if let Some(other) = claims.insert(earlier, name).filter(|other| *other != name) {
                return refuse(format!("`renamedFrom` names {earlier}, and so does that of {other}"));
            }
        }
    }
    Ok(())
}

/// Pairs the parts that only `old` has with those that only `new` has. A part that keeps its name is never renamed.
fn new_names<T: Renamable>(old: &IndexMap<Name, T>, new: &IndexMap<Name, T>) -> NewNames {
    type Part<'a> = (&'a Name, &'a [Name]);
    // The most direct evidence comes first: a declared rename, a rename that is undone, and a common earlier name.
    let rules: [fn(Part<'_>, Part<'_>) -> bool; 3] = [
        |old, new| new.1.contains(old.0),
        |old, new| old.1.contains(new.0),
        |old, new| old.1.iter().any(|name| new.1.contains(name)),
    ];
    let mut removed: Vec<_> = old.iter().filter(|(name, _)| !new.contains_key(*name)).collect();
    let mut added: Vec<_> = new.iter().filter(|(name, _)| !old.contains_key(*name)).collect();
    let mut pairs = NewNames::new();
    for is_same in rules {
        added.retain(|&(name, part)| {
            let is_its =
                |(old_name, old): &(&Name, &T)| is_same((old_name, old.earlier_names()), (name, part.earlier_names()));
            let found = removed.iter().position(is_its).map(|place| removed.remove(place).0);
            pairs.extend(found.map(|old_name| (old_name.clone(), name.clone())));
            found.is_none()
        });
    }
    pairs
}

/// The name that a part has after the renames.
pub fn renamed<'a>(new_names: &'a NewNames, name: &'a Name) -> &'a Name {
    new_names.get(name).unwrap_or(name)
}

impl Source {
    pub fn rename_flowlet(&mut self, new_names: &NewNames) {
        if let Self::Flowlet { name, .. } = self {
            *name = renamed(new_names, name).clone();
        }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Renames {
    pub flows: NewNames,
    /// For each flow that both versions have, by its new name.
    pub flowlets: BTreeMap<Name, NewNames>,
}

impl Renames {
    pub fn between(old: &AppSpec, new: &AppSpec) -> Self {
        let flows = new_names(&old.flows, &new.flows);
        let of_flow = |(name, flow): (&Name, &FlowSpec)| {
            let name = renamed(&flows, name);
            Some((name.clone(), new_names(&flow.flowlets, &new.flows.get(name)?.flowlets)))
        };
        Self { flowlets: old.flows.iter().filter_map(of_flow).collect(), flows }
    }

    /// The id that a program of the old version has in the new one.
    pub fn program(&self, id: &ProgramId) -> ProgramId {
        let name = if id.kind == ProgramKind::Flow { renamed(&self.flows, &id.name) } else { &id.name };
        id.app.program(id.kind, name.clone())
    }

    /// The old version as it would be with the new names.
    pub fn apply(&self, old: &AppSpec) -> AppSpec {
        let (mut spec, none) = (old.clone(), NewNames::new());
        for (name, mut flow) in std::mem::take(&mut spec.flows) {
            let name = take_new_name(&self.flows, name, &mut flow.renamed_from);
            let new_names = self.flowlets.get(&name).unwrap_or(&none);
            for (name, mut flowlet) in std::mem::take(&mut flow.flowlets) {
                flowlet.from.iter_mut().for_each(|source| source.rename_flowlet(new_names));
                flow.flowlets.insert(take_new_name(new_names, name, &mut flowlet.renamed_from), flowlet);
            }
            spec.flows.insert(name, flow);
        }
        spec
    }
}

fn take_new_name(new_names: &NewNames, name: Name, earlier_names: &mut Vec<Name>) -> Name {
    let Some(new_name) = new_names.get(&name) else { return name };
    earlier_names.insert(0, name);
    new_name.clone()
}

fn remember(name: &Name, declared: &mut Vec<Name>, had: &[Name]) {
    let all: indexmap::IndexSet<_> = had.iter().chain(&*declared).filter(|earlier| *earlier != name).cloned().collect();
    *declared = all.into_iter().take(EARLIER_NAMES_MAX).collect();
}

impl AppSpec {
    /// Adds the earlier names that the version before knows. That one must have the new names already.
    pub fn remember_names_of(&mut self, old: &Self) {
        for (name, flow) in &mut self.flows {
            let Some(old) = old.flows.get(name) else { continue };
            remember(name, &mut flow.renamed_from, &old.renamed_from);
            for (name, flowlet) in &mut flow.flowlets {
                old.flowlets.get(name).inspect(|old| remember(name, &mut flowlet.renamed_from, &old.renamed_from));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a flowlet, with its earlier names behind `<`.
    fn flowlets(text: &str) -> IndexMap<Name, FlowletSpec> {
        let flowlet = |word: &str| {
            let mut names = word.split('<').map(|name| Name::parse("flowlet", name).unwrap());
            (names.next().unwrap(), FlowletSpec { renamed_from: names.collect(), ..FlowletSpec::default() })
        };
        text.split_whitespace().map(flowlet).collect()
    }

    #[test]
    fn each_flowlet_finds_at_most_one_predecessor() {
        for (old, new, expected) in [
            ("a", "b", ""),
            ("a", "b<a", "a>b"),
            ("b<a", "b<a", ""),
            ("b<a", "a", "b>a"),
            ("c<b<a", "a", "c>a"),
            ("a", "c<b<a", "a>c"),
            ("b<a", "c<a", "b>c"),
            ("b<a", "a b", ""),
            ("a b", "b<a", ""),
            ("b<a a", "c<a", "a>c"),
            ("a b", "c<a<b", "a>c"),
        ] {
            let pairs = new_names(&flowlets(old), &flowlets(new));
            let found: Vec<_> = pairs.iter().map(|(old, new)| format!("{old}>{new}")).collect();
            assert_eq!(found.join(" "), expected, "from {old} to {new}");
        }
    }

    #[test]
    fn a_name_can_be_claimed_once_and_only_if_it_is_free() {
        for (text, cause) in [("a b<a", "still has"), ("a<a", "still has"), ("b<a c<a", "so does that of b")] {
            assert!(check("flowlets", &flowlets(text)).unwrap_err().message.contains(cause), "{text}");
        }
        assert!(check("flowlets", &flowlets("b<a<a c<d")).is_ok());
    }
}
