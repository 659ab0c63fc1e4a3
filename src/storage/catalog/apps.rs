//! Look-ups of deployed applications. [`super::deploy`] changes them.

use crate::model::error::{Error, Result, listed};
use crate::model::names::{AppId, ComponentId};
use crate::storage::records::apps::AppRecord;
use crate::storage::records::keys;
use crate::storage::records::wiring::FlowletWiring;
use crate::storage::txn::Txn;

pub fn get(txn: &mut Txn, id: &AppId) -> Result<AppRecord> {
    txn.load(&keys::app(id))?.ok_or_else(|| Error::not_found(format!("{id} does not exist")))
}

pub fn flowlet(txn: &mut Txn, id: &ComponentId) -> Result<FlowletWiring> {
    let app = get(txn, &id.program.app)?;
    let wiring = app.flow(&id.program.name)?.1.flowlets.get(&id.name).copied();
    wiring.ok_or_else(|| Error::not_found(format!("{id} does not exist")))
}

pub fn check_stopped(txn: &mut Txn, id: &AppId, advice: &str) -> Result<()> {
    let runs = txn.load_all(&keys::runs_of_app(id))?;
    if runs.is_empty() {
        return Ok(());
    }
    Err(Error::conflict(format!("{id} is running; first stop {}{advice}", listed(runs.iter().map(|run| &run.program)))))
}

pub fn check_revision(txn: &mut Txn, id: &AppId, expected: Option<u64>) -> Result<()> {
    let Some(expected) = expected else { return Ok(()) };
    match txn.load(&keys::app(id))?.map_or(0, |app| app.revision()) {
        revision if revision == expected => Ok(()),
        revision => Err(Error::conflict(format!(
            "{id} has changed meanwhile: it is at revision {revision}, not {expected}; look at its versions first"
        ))),
    }
}
