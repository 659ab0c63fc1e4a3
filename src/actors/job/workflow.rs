//! The actor of a running workflow. It keeps nothing of its own: each turn reads how far the run has come,
//! and begins the next step if none is under way.

use super::hook::{Hook, HookKind};
use crate::actors::instance::InstanceArgs;
use crate::actors::instance::runtime::InstanceRuntime;
use crate::actors::supervision::{Actor, ActorHandle, Exit, Placement, Supervision, Wake, stop_all};
use crate::model::names::ProgramKind;
use crate::model::spec::Step;
use crate::storage::catalog::{programs, workflows};
use crate::storage::records::keys;

#[derive(Clone)]
pub struct WorkflowArgs {
    pub instance: InstanceArgs,
    pub steps: Vec<Step>,
    pub supervision: Supervision,
}

pub struct Workflow {
    args: InstanceArgs,
    steps: Vec<Step>,
    supervision: Supervision,
    hook: Option<ActorHandle>,
}

impl Actor for Workflow {
    const ROLE: &str = "workflow";
    type Args = WorkflowArgs;

    async fn start(WorkflowArgs { instance: args, steps, supervision }: WorkflowArgs) -> Result<Self, Exit> {
        Ok(Self { args, steps, supervision, hook: None })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        if let Some(reason) = self.hook.take().and_then(|hook| hook.failure()) {
            return Err(if reason.is_outage() { reason.into() } else { Exit::GaveUp(reason.to_string()) });
        }
        let (InstanceRuntime { database, clock, .. }, run) = (&*self.args.runtime, &self.args.run);
        let runs_changed = Wake::on_change(&database.watch(&keys::all_runs()));
        let next = database.transact(|txn| {
            let progress = workflows::progress(txn, &run.program)?;
            let step = self.steps.get(progress.steps_done).filter(|_| progress.failure.is_none());
            let step = if programs::is_current(txn, run)? { step } else { None };
            if let Some(Step::MapReduce(job)) = step {
                programs::begin_workflow_step(
                    txn,
                    run,
                    &run.program.app.program(ProgramKind::MapReduce, job.clone()),
                    clock.now_ms(),
                )?;
            }
            Ok((progress, step))
        });
        match next.await {
            Err(error) if error.is_transient() => Err(error.into()),
            Err(error) => Err(Exit::GaveUp(error.to_string())),
            Ok((progress, None)) => Err(progress.failure.map_or(Exit::Done, Exit::GaveUp)),
            Ok((_, Some(Step::MapReduce(_)))) => Ok(runs_changed),
            Ok((progress, Some(Step::Action(name)))) => {
                let args = InstanceArgs { component: run.program.component(name.clone()), ..self.args.clone() };
                let hook = self.supervision.spawn::<Hook>(
                    args.component.to_string(),
                    Placement::UserPool,
                    (args, HookKind::Step(progress.steps_done)),
                );
                Ok(Wake::on(self.hook.insert(hook.handle).ended()))
            }
        }
    }

    async fn stop(&mut self) {
        stop_all(&self.hook).await;
    }
}
