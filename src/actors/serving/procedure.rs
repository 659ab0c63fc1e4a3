//! The actor of one procedure instance: takes a call, runs it in one transaction, and answers once that
//! has committed.

use std::sync::Arc;
use std::time::Duration;

use crate::actors::instance::call_queue::{CallQueue, WaitingCall};
use crate::actors::instance::run_state::MethodCall;
use crate::actors::instance::{AnswerReporter, Instance, InstanceArgs, build_handler};
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::apps::api::handlers;
use crate::apps::context::Emits;
use crate::apps::payload::Call;
use crate::model::clock::Deadline;

/// Short calls share a turn, since a turn costs more than such a call.
const TURN_DURATION: Duration = Duration::from_millis(5);

pub struct Procedure {
    args: InstanceArgs,
    calls: Arc<CallQueue<MethodCall>>,
    /// `None` after a failure that requires the handler to be rebuilt.
    handler: Option<Box<dyn handlers::Procedure>>,
    instance: Instance,
    answers: AnswerReporter,
}

impl Actor for Procedure {
    const ROLE: &str = "procedure";
    type Args = (InstanceArgs, Arc<CallQueue<MethodCall>>);

    async fn start((args, calls): Self::Args) -> Result<Self, Exit> {
        let (instance, answers) = (Instance::new(&args, Emits::Nothing), AnswerReporter::new(&args));
        let mut procedure = Self { args, calls, handler: None, instance, answers };
        procedure.build_handler().map(|()| procedure)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let deadline = Deadline::about(TURN_DURATION);
        while !deadline.has_passed() {
            self.build_handler()?;
            let Some(WaitingCall { request: MethodCall { method, arguments, is_read_only }, reply, .. }) =
                self.calls.pop()
            else {
                return Ok(self.calls.arrival());
            };
            let call = Call { method: &method, arguments: &arguments };
            let answer =
                self.instance.answer(&mut self.handler, is_read_only, |handler, ctx| handler.call(&call, ctx)).await;
            self.answers.report(&self.instance, &method, &answer);
            let _ = reply.send(answer);
        }
        Ok(Wake::soon())
    }

    fn restarting((args, _): &Self::Args, reason: &str, _: bool) {
        args.report_restart(reason);
    }
}

impl Procedure {
    fn build_handler(&mut self) -> Result<(), Exit> {
        if self.handler.is_none() {
            self.handler =
                Some(build_handler(|| self.args.code.procedure(&self.args.component.name, &self.instance.ctx))?);
        }
        Ok(())
    }
}
