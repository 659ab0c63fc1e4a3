//! The running programs and connectors that use a dataset, and so keep it from being deleted.

use super::apps;
use crate::model::error::{Error, Result, listed};
use crate::model::meters::{Meters, MetricPath};
use crate::model::names::{DatasetName, ProgramId};
use crate::model::spec::AppSpec;
use crate::storage::records::keys;
use crate::storage::txn::Txn;

/// Whether the program's application declares the dataset, or the program has ever opened it.
pub fn is_used_by(meters: &Meters, name: &DatasetName, app: &AppSpec, program: &ProgramId) -> bool {
    app.known_datasets().contains(&name.name) || meters.has_dataset(&MetricPath::of_program(program), &name.name)
}

pub fn check_unused(txn: &mut Txn, meters: &Meters, name: &DatasetName) -> Result<()> {
    let mut users = Vec::new();
    for run in txn.load_all(&keys::runs(&name.namespace))? {
        if is_used_by(meters, name, &apps::get(txn, &run.program.app)?.spec, &run.program) {
            users.push(run.program.to_string());
        }
    }
    for connector in txn.load_all(&keys::connectors(&name.namespace))? {
        let is_writing = connector.run.as_ref().is_some_and(|run| run.failure.is_none())
            && connector.settings.get("dataset.name").is_some_and(|written| written == name.name.as_str());
        users.extend(is_writing.then(|| connector.to_string()));
    }
    if users.is_empty() {
        Ok(())
    } else {
        Err(Error::conflict(format!("{name} is in use; first stop {}", listed(users))))
    }
}

/// Forgets who has used a dataset that has been deleted.
pub fn forget(meters: &Meters, DatasetName { namespace, name }: &DatasetName) {
    let path = MetricPath::new(namespace, []);
    meters.forget(|key| key.dataset.as_ref() == Some(name) && path.encloses(&key.path));
}
