//! Plans the statements that an application declares, before the transaction that deploys it.
//!
//! The statements are carried out one by one in a transaction that is never committed, and each is planned on what the
//! earlier ones have left there. So most mistakes are found here, and the deploy only repeats the work.

use std::collections::HashSet;
use std::sync::Arc;

use tokio::sync::watch;
use uuid::Uuid;

use super::execution::{plan, traced_definition};
use super::pool::QueryPool;
use super::status::{Phase, Status};
use super::worker_run::QueryArgs;
use crate::model::clock::Clock;
use crate::model::error::{Error, Result};
use crate::model::meters::Meters;
use crate::model::names::{AppId, Namespace};
use crate::model::settings::Settings;
use crate::model::spec::AppSpec;
use crate::model::sql_script::Statement;
use crate::sql::catalog::Catalog;
use crate::sql::declared::{self, Declaration, DeclaredSql, Tolerance};
use crate::sql::definition::{Definition, ObjectKind};
use crate::sql::worker_protocol::Effect;
use crate::storage::catalog::deploy::{self, DeployOptions, Deployment};
use crate::storage::txn::Txn;
use crate::storage::txn::database::Database;

/// It needs no actor, since Rust applications are deployed before any runs.
#[derive(Clone)]
pub struct DeclarationPlanner {
    pub database: Database,
    pub clock: Clock,
    pub settings: Arc<Settings>,
}

impl DeclarationPlanner {
    pub async fn plan(&self, id: &AppId, spec: &AppSpec, tolerance: Tolerance) -> Result<DeclaredSql> {
        let (statements, mut planned) = (spec.sql_statements(), DeclaredSql { statements: Vec::new(), tolerance });
        if statements.is_empty() {
            return Ok(planned);
        }
        for (place, statement) in &statements {
            declared::check_declarable(statement).map_err(|error| error.at(place))?;
        }
        // The pool has one worker, which ends with it.
        let Self { database, clock, settings } = self.clone();
        let pool = Arc::new(QueryPool::new(database, clock, Meters::default(), settings)?);
        let (namespace, now_ms) = (&id.namespace, self.clock.now_ms());
        let (mut txn, mut names) = (Txn::new(self.database.store().frozen_snapshot(), true), HashSet::new());
        let deployment = Deployment { id, spec, archive: None, sql: None, options: DeployOptions::default() };
        deploy::declare_data(&mut txn, deployment, now_ms)?;
        for (place, statement) in statements {
            let catalog = pool.catalog_on(txn.snapshot_with_writes(), namespace.clone());
            let declared = plan_one(&pool, namespace, &catalog, &statement).await.and_then(|declaration| {
                if !names.insert((declaration.object.kind() == ObjectKind::Index, declaration.name.clone())) {
                    return Err(Error::invalid(format!("{} is declared twice", declaration.name)));
                }
                txn.set_savepoint();
                let applied = declaration.apply(&mut txn, namespace, tolerance, now_ms);
                applied.map(|_| declaration).inspect_err(|_| txn.rollback_to_savepoint())
            });
            match declared.map_err(|error| declared::with_advice(&mut txn, namespace, &statement, error).at(&place)) {
                Ok(declaration) => planned.statements.push((place, declaration)),
                // The statement has worked before, and whoever has changed the catalog since needs a running server.
                Err(error) if tolerance == Tolerance::All && !error.is_of_environment() => {
                    tracing::warn!("{id}: {error}");
                }
                Err(error) => return Err(error),
            }
        }
        Ok(planned)
    }
}

async fn plan_one(
    pool: &Arc<QueryPool>,
    namespace: &Namespace,
    catalog: &Catalog,
    statement: &Statement<'_>,
) -> Result<Declaration> {
    let args = QueryArgs {
        pool: pool.clone(),
        handle: Uuid::new_v4(),
        namespace: namespace.clone(),
        // With these lines before it, the worker counts the line of a mistake from the start of the script.
        sql: ("\n".repeat(statement.line - 1) + statement.text).into(),
        may_write: true,
        idempotency_record: None,
        status: Arc::new(watch::Sender::new(Status::new(Phase::Initialized, 0))),
    };
    let planned = plan(&args, catalog).await?;
    if let Some(Effect::Define(definition)) = planned.effect
        && let Definition::Create { name, object, .. } = traced_definition(&args, catalog, definition, &planned.trace)?
    {
        return Ok(Declaration { name, object });
    }
    Err(Error::internal("a CREATE statement was planned as something else"))
}
