//! The actor of one procedure instance: takes a call, runs it in one transaction, and answers once that
//! has committed.

use super::calls::{Answer, Calls, WaitingCall};
use super::instance::{Instance, InstanceSeed};
use super::supervision::{Actor, Exit, Wake};
use crate::apps::failure::{self, Failure, catch_panic};
use crate::apps::handlers::{self, Call};
use crate::apps::program_log::Level;
use crate::model::meters::Meter;

pub struct Procedure {
    seed: InstanceSeed,
    calls: Calls,
    /// Absent after a call has spoilt it.
    handler: Option<Box<dyn handlers::Procedure>>,
    instance: Instance,
    requests: Meter,
    failures: Meter,
}

fn build(seed: &InstanceSeed, instance: &Instance) -> failure::Result<Box<dyn handlers::Procedure>> {
    catch_panic(|| seed.code.procedure(&seed.component.name, &instance.ctx))
}

impl Actor for Procedure {
    type Seed = (InstanceSeed, Calls);

    async fn start((seed, calls): Self::Seed) -> Result<Self, Exit> {
        let instance = Instance::new(&seed, Vec::new());
        let handler = build(&seed, &instance).map_err(|failure| Exit::Crashed(failure.to_string()))?;
        let (requests, failures) = (seed.meter("query.requests"), seed.meter("query.failures"));
        Ok(Self { seed, calls, handler: Some(handler), instance, requests, failures })
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        let Some(WaitingCall { method, arguments, reply }) = self.calls.pop() else { return Ok(self.calls.arrival()) };
        let answer = self.answer(&Call { method: &method, arguments: &arguments }).await;
        self.requests.count(1);
        self.failures.count(u64::from(!matches!(answer, Ok(Ok(_)))));
        if let Ok(Err(failure)) = &answer
            && failure.status().is_none()
        {
            self.instance.ctx.log(Level::Error, format_args!("{method} failed: {failure}"));
        }
        let _ = reply.send(answer);
        Ok(Wake::soon())
    }
}

impl Procedure {
    async fn answer(&mut self, call: &Call<'_>) -> Answer {
        let Self { seed, handler, instance, .. } = self;
        let run = instance.transact(|ctx| {
            let result = ctx.call(|| {
                let handler = match &mut *handler {
                    Some(handler) => handler,
                    spoilt => spoilt.insert(build(seed, instance)?),
                };
                let reply = handler.call(call, ctx)?;
                ctx.check_value_size("reply", &reply.0).map_err(|error| Failure::traced(&error.message, ""))?;
                Ok(reply)
            });
            handler.take_if(|_| result.as_ref().is_err_and(Failure::spoils_instance));
            Ok(result)
        });
        run.await
    }
}
