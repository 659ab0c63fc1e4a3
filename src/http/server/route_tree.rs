//! Finds the first route that a path matches. A tree of the literal segments narrows the table to a few.
//!
//! The `matchit` crate can't express the metadata and lineage routes, which have any number of `/KEY/VALUE` pairs in
//! the middle of the path. Its catch-all must come last, and a route for each number of pairs ends at its limit of 25
//! variables, while an entity may have hundreds of pairs. It fits the other routes once their choices are expanded,
//! but a second matcher would have to stay beside it. Speed does not decide:
//!
//! | One look-up, cycling through | This module | `matchit` 0.9.2 |
//! |---|---|---|
//! | three paths of streams and procedures, which stay among the recent ones | 14 ns, 180 instructions | 58 ns, 880 |
//! | one path for each of the 285 patterns | 285 ns, 5,300 instructions | 75 ns, 880 |
//!
//! The figures are from an optimized program that held only the two routers and the server's table, with the choices
//! and up to four pairs expanded for `matchit`. A time is the best of 60 runs of 20,000 look-ups on two shared cores of
//! an AMD EPYC, and callgrind counted the instructions.

use std::cell::RefCell;

use xxhash_rust::xxh3::xxh3_64;

use super::route_pattern::{Segment, Variables, matches};

const RECENT_PATHS: usize = 32;
const RECENT_PATH_BYTES_MAX: usize = 256;

/// A route's index in the table, and what its variables are in a path.
type RouteMatch = Option<(usize, Variables)>;

#[derive(Default)]
pub struct RouteFinder {
    tree: Tree,
    /// What was last found for a path, by its hash. Most requests are for a few streams and methods.
    recent: RefCell<[(String, RouteMatch); RECENT_PATHS]>,
}

impl RouteFinder {
    pub fn add(&mut self, segments: &[Segment], index: usize) {
        self.tree.add(segments, index);
    }

    pub fn find<'a>(&self, path: &str, segments_at: impl Fn(usize) -> &'a [Segment]) -> RouteMatch {
        let search = || {
            let mut found: RouteMatch = None;
            self.tree.visit(path, &mut |index| {
                if found.as_ref().is_none_or(|(first, _)| index < *first)
                    && let Some(variables) = matches(segments_at(index), path)
                {
                    found = Some((index, variables));
                }
            });
            found
        };
        if path.len() > RECENT_PATH_BYTES_MAX {
            return search();
        }
        let (known, found) = &mut self.recent.borrow_mut()[xxh3_64(path.as_bytes()) as usize % RECENT_PATHS];
        if known != path {
            path.clone_into(known);
            *found = search();
        }
        found.clone()
    }
}

/// The routes that have the same segments up to here, by their indexes in the table.
#[derive(Default)]
struct Tree {
    literals: Vec<(String, Tree)>,
    variable: Option<Box<Tree>>,
    /// The routes that end here.
    ending: Vec<usize>,
    /// The routes that go on with any number of segments.
    open: Vec<usize>,
}

impl Tree {
    fn add(&mut self, segments: &[Segment], index: usize) {
        let Some((first, rest)) = segments.split_first() else { return self.ending.push(index) };
        match first {
            Segment::Rest(_) | Segment::Pairs(_) => self.open.push(index),
            Segment::Variable(..) => self.variable.get_or_insert_default().add(rest, index),
            Segment::Literal(word) => match self.literals.iter_mut().find(|(known, _)| known == word) {
                Some((_, tree)) => tree.add(rest, index),
                None => self.literals.push_mut((word.clone(), Self::default())).1.add(rest, index),
            },
        }
    }

    /// Visits every route that matches, and perhaps others, in no order.
    fn visit(&self, path: &str, visitor: &mut impl FnMut(usize)) {
        self.open.iter().copied().for_each(&mut *visitor);
        let Some(rest) = path.strip_prefix('/') else { return self.ending.iter().copied().for_each(visitor) };
        let (word, rest) = rest.split_at(rest.bytes().position(|byte| byte == b'/').unwrap_or(rest.len()));
        if let Some((_, tree)) = self.literals.iter().find(|(known, _)| known == word) {
            tree.visit(rest, visitor);
        }
        if let Some(tree) = &self.variable {
            tree.visit(rest, visitor);
        }
    }
}
