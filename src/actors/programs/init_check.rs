//! Tries an instance of a new version: builds it and runs its `init`, in a transaction that it hands on to the next trial.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::actors::instance::{Instance, InstanceSeed, build, init_failed};
use crate::actors::supervision::{Actor, Exit};
use crate::apps::context::Emits;
use crate::apps::context::timers::Alarms;
use crate::model::names::{ComponentId, ProgramKind};
use crate::storage::catalog::apps;
use crate::storage::txn::Txn;

pub struct Trial;

impl Actor for Trial {
    const ROLE: &str = "trial";
    const RESTARTS: bool = false;
    type Seed = (InstanceSeed, Arc<Mutex<Option<Txn>>>);

    async fn start((seed, shared): Self::Seed) -> Result<Self, Exit> {
        let InstanceSeed { services, code, component: id @ ComponentId { program, name }, .. } = &seed;
        let mut txn = shared.lock().take().ok_or_else(|| Exit::GaveUp("an earlier trial has not ended".to_owned()))?;
        let emits = if program.kind == ProgramKind::Flow {
            let outlets = apps::get(&mut txn, &program.app)?.flow(&program.name)?.1.outlets(name);
            Emits::Values(outlets, Alarms::new(apps::flowlet(&mut txn, id)?.timers, 1))
        } else {
            Emits::Nothing
        };
        let ctx = &Instance::new(&seed, emits).ctx;
        let init = async {
            match program.kind {
                ProgramKind::Flow => {
                    let (mut flowlet, _) = build(|| code.flowlet(&program.name, name, ctx))?;
                    ctx.call(|| flowlet.init(ctx)).await.map_err(init_failed)
                }
                ProgramKind::Service => {
                    let mut runnable = build(|| code.runnable(&program.name, name, ctx))?;
                    ctx.call(|| runnable.init(ctx)).await.map_err(init_failed)
                }
                _ => build(|| code.procedure(name, ctx)).map(drop),
            }
        };
        let (txn, outcome) = ctx.within(txn, services.clock.now_ms(), init).await;
        *shared.lock() = Some(txn);
        outcome.map(|()| Self)
    }
}
