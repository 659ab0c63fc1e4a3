//! Finds the code of a deployed application: in its stored archive, or in this binary if it is written in Rust.

use std::collections::HashMap;
use std::sync::Arc;

use crate::actors::off_thread;
use crate::actors::queries::DeclarationPlanner;
use crate::apps::js::JsCode;
use crate::apps::package::archive::Sources;
use crate::apps::package::code::AppCode;
use crate::apps::package::native::NativeApp;
use crate::model::error::{Error, Result};
use crate::model::names::{AppId, Namespace};
use crate::model::spec::{AppSpec, Arguments};
use crate::sql::declared::{DeclaredSql, Tolerance};
use crate::storage::catalog::deploy::{self, DeployOptions, Deployment};
use crate::storage::catalog::{apps, archives, programs};
use crate::storage::records::apps::AppRecord;
use crate::storage::records::keys;
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

#[derive(Clone)]
pub struct CodeLoader {
    database: Database,
    native: Arc<HashMap<AppId, Arc<dyn AppCode>>>,
}

impl CodeLoader {
    /// Deploys the applications that are built into this binary, before anything runs.
    pub async fn register(planner: &DeclarationPlanner, apps: Vec<NativeApp>) -> Result<Self> {
        let DeclarationPlanner { database, clock, .. } = planner;
        let mut native = HashMap::new();
        for NativeApp { spec, code } in &apps {
            let id = Namespace::default().app(spec.name.clone());
            if native.insert(id.clone(), code.clone()).is_some() {
                return Err(Error::invalid(format!("{id} is registered twice")));
            }
        }
        let now_ms = clock.now_ms();
        let register = |txn: &mut Txn, spec: &AppSpec, sql: &DeclaredSql| {
            let id = Namespace::default().app(spec.name.clone());
            let deployment =
                Deployment { id: &id, spec, archive: None, sql: Some(sql), options: DeployOptions::default() };
            deploy::deploy(txn, deployment, now_ms).map_err(|error| error.at(&id))?;
            // Unless it is a job or a workflow, a program starts by itself the first time that it is seen. Later it
            // keeps the state it was left in.
            for program in spec
                .programs()
                .filter(|(kind, ..)| !kind.is_batch())
                .map(|(kind, name, _)| id.program(kind, name.clone()))
            {
                if txn.load(&keys::program(&program))?.is_none() {
                    programs::begin_run(txn, &program, &Arguments::new(), None, now_ms)?;
                }
            }
            Ok(())
        };
        for NativeApp { spec, .. } in &apps {
            let id = Namespace::default().app(spec.name.clone());
            // A restart undoes nothing that was changed by hand, and going back to an earlier binary is a rollback.
            let is_unchanged = database.read().load(&keys::app(&id))?.is_some_and(|old| old.spec.sql == spec.sql);
            let tolerance = if is_unchanged { Tolerance::All } else { Tolerance::Additions };
            let sql = planner.plan(&id, spec, tolerance).await.map_err(|error| error.at(&id))?;
            database.transact(|txn| register(txn, spec, &sql)).await?;
        }
        Ok(Self { database: database.clone(), native: Arc::new(native) })
    }

    pub fn is_native(&self, id: &AppId) -> bool {
        self.native.contains_key(id)
    }

    pub async fn load(&self, id: &AppId) -> Result<(AppRecord, Arc<dyn AppCode>)> {
        let mut txn = self.database.read();
        let app = apps::get(&mut txn, id)?;
        let Some(stored) = app.archive.clone() else {
            let elsewhere = || Error::unrunnable(format!("{id} is written in Rust, and this binary does not have it"));
            return Ok((app, self.native.get(id).cloned().ok_or_else(elsewhere)?));
        };
        // The archive was within the size limit when it was deployed, and a limit that was lowered since must not
        // strand it.
        let sources = off_thread(move || Sources::unpack(archives::read(&txn, &stored)?, usize::MAX / 2)).await?;
        Ok((app, Arc::new(JsCode::new(sources))))
    }
}
