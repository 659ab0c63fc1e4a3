//! The limits that all parts of a declaration share, and the checks that report a value beyond them.

use indexmap::IndexMap;

use crate::model::error::{Error, Result};
use crate::model::key_groups::KEY_GROUPS;
use crate::model::names::Name;

pub const INSTANCES_MAX: usize = KEY_GROUPS;
const TICK_MS_MAX: u64 = 366 * 86_400_000;
/// The most members in any one list of a declaration.
const MEMBERS_MAX: u64 = 1000;

pub(super) fn check_range(member: &str, value: u64, min: u64, max: u64) -> Result<()> {
    if (min..=max).contains(&value) {
        return Ok(());
    }
    Err(Error::invalid(format!("{member} must be from {min} to {max}, not {value}")))
}

pub(super) fn check_count(what: &str, count: usize, min: u64) -> Result<()> {
    check_range(&format!("the number of {what}"), count as u64, min, MEMBERS_MAX)
}

pub(super) fn check_tick(tick_ms: u64) -> Result<()> {
    check_range("tick.everyMs", tick_ms, 1, TICK_MS_MAX)
}

pub fn check_instances(instances: usize) -> Result<()> {
    check_range("instances", instances as u64, 1, INSTANCES_MAX as u64)
}

pub(super) fn check_each<T>(path: &str, members: &IndexMap<Name, T>, check: impl Fn(&T) -> Result<()>) -> Result<()> {
    members.iter().try_for_each(|(name, member)| check(member).map_err(|error| error.at(format!("{path}.{name}"))))
}
