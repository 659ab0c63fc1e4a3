//! The earlier names that a flow or a flowlet declares with `renamedFrom`, so that it keeps its state in an upgrade.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use super::limits::check_range;
use crate::model::error::{Error, Result};
use crate::model::names::Name;

/// How many earlier names a flow or a flowlet may declare.
const EARLIER_NAMES_MAX: usize = 20;

/// New names by old ones.
pub type NewNames = BTreeMap<Name, Name>;

pub(super) trait Renamable {
    fn earlier_names(&self) -> &[Name];
}

/// Refuses a declaration in which two flows or flowlets could inherit the same positions.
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

/// The name that a flow or a flowlet has after the renames.
pub fn renamed<'a>(new_names: &'a NewNames, name: &'a Name) -> &'a Name {
    new_names.get(name).unwrap_or(name)
}
