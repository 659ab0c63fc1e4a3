//! The actor of one instance of a service's runnable. Each turn is at most one tick and one request, each in
//! a transaction of its own.

use std::sync::Arc;

use crate::actors::instance::call_queue::{CallQueue, WaitingCall};
use crate::actors::instance::{AnswerReporter, Instance, InstanceArgs, Ticker, build_handler, init_failed};
use crate::actors::supervision::{Actor, Exit, Wake};
use crate::apps::api::services;
use crate::apps::context::calls::ReturnValue;
use crate::apps::context::{Context, Emits};
use crate::apps::failure;
use crate::apps::payload::Request;
use crate::model::clock::manual::ClockFollower;
use crate::model::error::Result;
use crate::model::log_line::Level;

#[derive(Clone)]
pub struct RunnablePlan {
    pub tick_ms: Option<u64>,
    /// `None` for a runnable that takes no requests.
    pub calls: Option<Arc<CallQueue<Request>>>,
}

pub struct Runnable {
    args: InstanceArgs,
    calls: Option<Arc<CallQueue<Request>>>,
    /// `None` after a failure that requires the handler to be rebuilt.
    handler: Option<Box<dyn services::Runnable>>,
    instance: Instance,
    ticker: Ticker,
    answers: AnswerReporter,
    follower: Option<ClockFollower>,
}

impl Actor for Runnable {
    const ROLE: &str = "runnable";
    type Args = (InstanceArgs, RunnablePlan);

    async fn start((args, RunnablePlan { tick_ms, calls }): Self::Args) -> Result<Self, Exit> {
        let (instance, ticker, answers) =
            (Instance::new(&args, Emits::Nothing), Ticker::new(&args, tick_ms), AnswerReporter::new(&args));
        let mut runnable =
            Self { follower: args.runtime.clock.follower(), args, calls, handler: None, instance, ticker, answers };
        runnable.build_handler().await.map(|()| runnable)
    }

    async fn turn(&mut self) -> Result<Wake, Exit> {
        self.follower.iter_mut().for_each(ClockFollower::begin_turn);
        self.build_handler().await?;
        if self.ticker.is_due() {
            let result = self.call(|handler, ctx| handler.on_tick(ctx)).await?;
            self.ticker.ticked(result).inspect(|reason| self.instance.report(Level::Error, reason));
            self.build_handler().await?;
        }
        let Some(WaitingCall { request, reply, .. }) = self.calls.as_ref().and_then(|calls| calls.pop()) else {
            let clock_round = self.follower.as_ref().map(|follower| Wake::on(follower.end_turn(self.ticker.due_ms())));
            let arrival = self.calls.as_ref().map(|calls| calls.arrival());
            return Ok(Wake::first_of([arrival, self.ticker.wake(), clock_round].into_iter().flatten()));
        };
        let answer = self
            .instance
            .answer(&mut self.handler, request.is_read_only, |handler, ctx| handler.handle(&request, ctx))
            .await;
        self.answers.report(&self.instance, "a request", &answer);
        let _ = reply.send(answer);
        Ok(Wake::soon())
    }

    async fn stop(&mut self) {
        if self.handler.is_some() {
            let outcome = self.call(|handler, ctx| handler.destroy(ctx)).await;
            self.instance.report_destroy(outcome);
        }
    }

    fn restarting((args, _): &Self::Args, reason: &str, _: bool) {
        args.report_restart(reason);
    }
}

impl Runnable {
    async fn build_handler(&mut self) -> Result<(), Exit> {
        if self.handler.is_some() {
            return Ok(());
        }
        let InstanceArgs { code, component, .. } = &self.args;
        self.handler =
            Some(build_handler(|| code.runnable(&component.program.name, &component.name, &self.instance.ctx))?);
        self.call(|handler, ctx| handler.init(ctx)).await?.map_err(init_failed)
    }

    async fn call<T: ReturnValue>(
        &mut self,
        call: impl Fn(&mut dyn services::Runnable, &Context) -> failure::Result<T>,
    ) -> Result<failure::Result<T>> {
        self.instance.call(&mut self.handler, |handler, ctx| call(handler, ctx), |_, _| Ok(())).await
    }
}
