//! The flows and flowlets that have another name in the next version of an application.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use super::app::AppSpec;
use super::earlier_names::{NewNames, Renamable, renamed};
use super::flow::{FlowSpec, FlowletSpec};
use crate::model::names::{Name, ProgramId, ProgramKind};

/// Pairs each flow or flowlet that only `new` has with the first of its earlier names that `old` has.
fn declared_names<T: Renamable>(old: &IndexMap<Name, T>, new: &IndexMap<Name, T>) -> NewNames {
    let added = new.iter().filter(|(name, _)| !old.contains_key(*name));
    let pair = |(name, part): (&Name, &T)| {
        let earlier = part.earlier_names().iter().find(|earlier| old.contains_key(*earlier))?;
        Some((earlier.clone(), name.clone()))
    };
    added.filter_map(pair).collect()
}

#[derive(Debug, Default, PartialEq)]
pub struct Renames {
    pub flows: NewNames,
    /// The renamed flowlets of each flow that both versions have, by the flow's new name.
    pub flowlets: BTreeMap<Name, NewNames>,
}

impl Renames {
    /// The renames that `new` declares with `renamed_from`.
    pub fn declared(old: &AppSpec, new: &AppSpec) -> Self {
        let flows = declared_names(&old.flows, &new.flows);
        let of_flow = |(name, flow): (&Name, &FlowSpec)| {
            let name = renamed(&flows, name);
            Some((name.clone(), declared_names(&flow.flowlets, &new.flows.get(name)?.flowlets)))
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
            let name = renamed(&self.flows, &name).clone();
            let new_names = self.flowlets.get(&name).unwrap_or(&none);
            for (name, mut flowlet) in std::mem::take(&mut flow.flowlets) {
                flowlet.from.iter_mut().for_each(|source| source.rename_flowlet(new_names));
                flow.flowlets.insert(renamed(new_names, &name).clone(), flowlet);
            }
            spec.flows.insert(name, flow);
        }
        spec
    }
}

/// A program or a flowlet whose history, positions or windows an upgrade from `old` to `next` discards.
pub fn first_lost_in_upgrade(old: &AppSpec, next: &AppSpec) -> Option<String> {
    let old = Renames::declared(old, next).apply(old);
    let program = old.programs().find(|(kind, name, _)| next.components(*kind, name).is_none());
    let shape = |flowlet: &FlowletSpec| flowlet.window.map(|window| window.shape);
    let flowlet = |(flow, spec): (&Name, &FlowSpec)| {
        let is_kept = |name: &Name, was: &FlowletSpec| {
            let is = next.flows[flow].flowlets.get(name);
            is.is_some_and(|is| shape(is) == shape(was) && was.from.iter().all(|from| is.from.contains(from)))
        };
        let (name, _) = spec.flowlets.iter().find(|(name, was)| !is_kept(name, was))?;
        Some(format!("flowlet {flow}.{name}"))
    };
    program.map(|(kind, name, _)| format!("{} {name}", kind.singular())).or_else(|| old.flows.iter().find_map(flowlet))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::spec::earlier_names::check;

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
            ("b<a", "a", ""),
            ("a", "c<b<a", "a>c"),
            ("b<a", "a b", ""),
            ("a b", "b<a", ""),
            ("a b", "c<a", "a>c"),
            ("a b", "c<a<b", "a>c"),
        ] {
            let pairs = declared_names(&flowlets(old), &flowlets(new));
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
