//! Checks that an instance of a new version can start: builds it and runs its `init`, in a transaction that is never
//! committed and that it passes on to the check of the next instance.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::actors::instance::{Instance, InstanceArgs, build_handler, init_failed};
use crate::actors::supervision::{Actor, Exit};
use crate::apps::context::Emits;
use crate::apps::context::timers::FlowletTimers;
use crate::model::names::{ComponentId, ProgramKind};
use crate::storage::catalog::apps;
use crate::storage::txn::Txn;

pub struct InitCheck;

impl Actor for InitCheck {
    const ROLE: &str = "trial";
    const RESTARTS: bool = false;
    type Args = (InstanceArgs, Arc<Mutex<Option<Txn>>>);

    async fn start((args, shared): Self::Args) -> Result<Self, Exit> {
        let InstanceArgs { runtime, code, component: id @ ComponentId { program, name }, .. } = &args;
        let mut txn = shared.lock().take().ok_or_else(|| Exit::GaveUp("an earlier trial has not ended".to_owned()))?;
        let emits = if program.kind == ProgramKind::Flow {
            let outputs = apps::get(&mut txn, &program.app)?.flow(&program.name)?.1.outputs(name);
            Emits::Values(outputs, FlowletTimers::new(apps::flowlet(&mut txn, id)?.timers, 1))
        } else {
            Emits::Nothing
        };
        let ctx = &Instance::new(&args, emits).ctx;
        let init = async {
            match program.kind {
                ProgramKind::Flow => {
                    let (mut flowlet, ..) = build_handler(|| code.flowlet(&program.name, name, ctx))?;
                    ctx.call(|| flowlet.init(ctx)).await.map_err(init_failed)
                }
                ProgramKind::Service => {
                    let mut runnable = build_handler(|| code.runnable(&program.name, name, ctx))?;
                    ctx.call(|| runnable.init(ctx)).await.map_err(init_failed)
                }
                _ => build_handler(|| code.procedure(name, ctx)).map(drop),
            }
        };
        let (txn, outcome) = ctx.within(txn, runtime.clock.now_ms(), init).await;
        *shared.lock() = Some(txn);
        // The real instance waits for the view or the index, which can't fill within this transaction.
        if ctx.awaited_dataset().is_some() { Ok(Self) } else { outcome.map(|()| Self) }
    }
}
