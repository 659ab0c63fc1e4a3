//! What the actors that run user code have in common: a context, and transactions fenced by their run.

use std::sync::Arc;

use bytes::Bytes;

use super::fabric::Services;
use crate::apps::context::{Context, Environment};
use crate::apps::handlers::Code;
use crate::model::error::Result;
use crate::model::meters::{Meter, Place};
use crate::model::names::{ComponentId, Name};
use crate::model::text::to_json;
use crate::storage::catalog::programs::RunRecord;
use crate::storage::database::{Attempts, Database, Outcome};
use crate::storage::keys;
use crate::storage::store::{Key, LogId};

#[derive(Clone)]
pub struct InstanceSeed {
    pub services: Services,
    pub run: Arc<RunRecord>,
    pub code: Arc<dyn Code>,
    pub component: ComponentId,
    pub index: usize,
}

impl InstanceSeed {
    pub fn meter(&self, name: &str) -> Meter {
        self.services.meters.system(&Place::of_component(&self.component), name)
    }
}

pub struct Instance {
    pub ctx: Context,
    database: Database,
    run_fence: (Key, Bytes),
}

impl Instance {
    pub fn new(seed: &InstanceSeed, outlets: Vec<(Option<Name>, LogId)>) -> Self {
        let Services { settings, database, meters, .. } = seed.services.clone();
        let (component, arguments) = (seed.component.clone(), seed.run.arguments.clone());
        let ctx = Context::new(Environment { component, instance: seed.index, arguments, outlets, settings, meters });
        Self { ctx, database, run_fence: (keys::run(&seed.run.program).key(), to_json(&*seed.run).into()) }
    }

    /// Runs `work` in a transaction once. `None` means that nothing was applied and it must run again.
    pub async fn attempt<T>(
        &self,
        attempts: &mut Attempts,
        work: impl FnOnce(&Context) -> Result<T>,
    ) -> Result<Option<T>> {
        let (mut txn, priority) = self.database.begin(attempts).await;
        txn.fence(self.run_fence.0.clone(), self.run_fence.1.clone());
        let (txn, value) = self.ctx.within(txn, || work(&self.ctx));
        let outcome = match value {
            Ok(value) => self
                .database
                .commit(txn, priority, attempts)
                .await
                .map(|outcome| (outcome == Outcome::Committed).then_some(value)),
            Err(error) => Err(error),
        };
        self.ctx.settle(matches!(outcome, Ok(Some(_))));
        outcome
    }

    /// Runs `work` until it commits.
    pub async fn transact<T>(&self, mut work: impl FnMut(&Context) -> Result<T>) -> Result<T> {
        let mut attempts = Attempts::default();
        loop {
            if let Some(value) = self.attempt(&mut attempts, &mut work).await? {
                return Ok(value);
            }
        }
    }
}
