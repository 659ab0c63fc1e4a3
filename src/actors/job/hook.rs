//! The actor of one call that stands alone: a workflow's step, or `after` of a job that did not succeed. What
//! follows from the call is recorded in its own transaction, so it takes effect once.

use crate::actors::instance::{Instance, InstanceArgs, build_handler};
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::apps::context::Emits;
use crate::apps::package::code::StepAction;
use crate::model::error::Error;
use crate::model::log_line::Level;
use crate::storage::catalog::programs::{self, Ending};
use crate::storage::catalog::workflows;

#[derive(Clone)]
pub enum HookKind {
    Step(usize),
    JobEnded(Ending),
}

pub struct Hook {
    args: InstanceArgs,
    kind: HookKind,
}

impl Actor for Hook {
    const ROLE: &str = "hook";
    const RESTARTS: bool = false;
    type Args = (InstanceArgs, HookKind);

    async fn start((args, kind): Self::Args) -> Result<Self, Exit> {
        Ok(Self { args, kind })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let InstanceArgs { runtime, run, code, component, .. } = &self.args;
        let instance = Instance::new(&self.args, Emits::Nothing);
        let action: StepAction = match self.kind {
            HookKind::Step(number) => build_handler(|| code.action(&run.program.name, number, &instance.ctx))?,
            HookKind::JobEnded(_) => {
                let mut job = build_handler(|| code.mapreduce(&run.program.name, &instance.ctx))?;
                Box::new(move |ctx| job.after(false, ctx))
            }
        };
        let mut action = Some(action);
        let result = instance.call(
            &mut action,
            |action, ctx| action(ctx),
            |txn, result| match &self.kind {
                HookKind::Step(number) if workflows::progress(txn, &run.program)?.steps_done != *number => {
                    Err(Error::conflict("the step has run already"))
                }
                HookKind::Step(_) => {
                    let failure = result.as_ref().err().map(|failure| format!("{component} failed: {failure}"));
                    workflows::end_step(txn, &run.program, failure)
                }
                HookKind::JobEnded(ending) => programs::end_run(txn, run, ending, runtime.clock.now_ms()),
            },
        );
        if let (Err(failure), HookKind::JobEnded(_)) = (result.await?, &self.kind) {
            instance.report(Level::Error, format_args!("after failed: {failure}"));
        }
        Err(Exit::Done)
    }
}
