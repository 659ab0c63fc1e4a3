//! The targets of `scripts/fuzz`. Each folder keeps its own, where its private parsers are in reach.

use crate::connectors::{self, brokers};
pub use crate::model::fuzz::Target;
use crate::{apps, http, model, storage};

/// The fuzz targets of all folders.
pub fn targets() -> impl Iterator<Item = &'static Target> {
    [
        model::fuzz::TARGETS,
        storage::fuzz::TARGETS,
        brokers::fuzz::TARGETS,
        connectors::fuzz::TARGETS,
        apps::js::fuzz::TARGETS,
        http::fuzz::TARGETS,
    ]
    .into_iter()
    .flatten()
}

#[test]
fn every_target_holds_for_its_seeds_and_their_beginnings() {
    for target in targets() {
        for input in target.seeds.iter().flat_map(|seed| (0..=seed.len()).rev().step_by(3).map(|end| &seed[..end])) {
            let outcome = std::panic::catch_unwind(|| (target.check)(input));
            assert!(outcome.is_ok(), "{}: {}", target.name, input.escape_ascii());
        }
    }
}
