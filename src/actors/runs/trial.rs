//! Tries an instance of a new version while the old one runs: builds it and runs its `init`, in a transaction
//! that has deployed the version and is never committed.

use std::sync::Arc;

use super::instance::{Instance, InstanceSeed, build, init_failed};
use crate::actors::supervision::{Actor, Exit};
use crate::apps::context::Emits;
use crate::apps::timers::Alarms;
use crate::model::names::{ComponentId, ProgramKind};
use crate::model::spec::AppSpec;
use crate::storage::catalog::{apps, versions};

pub struct Trial;

impl Actor for Trial {
    const ROLE: &str = "trial";
    const RESTARTS: bool = false;
    type Seed = (InstanceSeed, Arc<AppSpec>);

    async fn start((seed, spec): Self::Seed) -> Result<Self, Exit> {
        let InstanceSeed { services, code, component: id @ ComponentId { program, name }, .. } = &seed;
        let (mut txn, now_ms) = (services.database.read(), services.clock.now_ms());
        versions::replace(&mut txn, &program.app, &spec, None, |_| true, now_ms)?;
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
        ctx.within(txn, now_ms, init).await.1.map(|()| Self)
    }
}
