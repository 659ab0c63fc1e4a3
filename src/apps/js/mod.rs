//! Applications in JavaScript. Each instance has a QuickJS runtime of its own, which evaluates the
//! application's module and so shares no memory with any other.

mod bindings;
mod convert;
mod datasets;
mod definition;
mod engine;
mod limits;
mod modules;

use std::rc::Rc;
use std::sync::Arc;

use rquickjs::function::{IntoArgs, This};
use rquickjs::{Ctx, Function, Object, Persistent, Value};

use self::engine::{Engine, settle};
use super::archive::Sources;
use super::context::Context;
use super::failure;
use super::handlers::{Call, Code, Flowlet, Input, Procedure, Reply};
use super::program_log::ProgramLog;
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::settings::Settings;
use crate::model::spec::AppSpec;

pub struct JsCode(Arc<Sources>);

impl JsCode {
    pub fn new(sources: Sources) -> Self {
        Self(Arc::new(sources))
    }

    /// Evaluates the module and reads what it declares.
    pub fn declaration(&self, settings: &Settings) -> Result<AppSpec> {
        let log = Rc::new(ProgramLog::new(format!("deploy of {}", self.0.entry)));
        let spec = Engine::new(self.0.clone(), settings, log)
            .and_then(|engine| engine.run(|js| Ok(definition::read(modules::evaluate(js, &self.0.entry)?))))
            .map_err(|failure| Error::invalid(failure.to_string()))??;
        spec.check()?;
        Ok(spec)
    }

    /// An instance of the object at `path` in the definition.
    fn instance(&self, path: &[&str], ctx: &Context) -> failure::Result<Instance> {
        let engine = Engine::new(self.0.clone(), ctx.settings(), ctx.program_log())?;
        let (this, context) = engine.run(|js| {
            let definition = modules::evaluate(js, &self.0.entry)?.get::<Object>()?;
            let this = path.iter().try_fold(definition, |object, member| object.get::<_, Object>(*member))?;
            Ok((Persistent::save(js, this), Persistent::save(js, bindings::context(js, ctx, engine.refusal())?)))
        })?;
        Ok(Instance { this, context, engine })
    }
}

impl Code for JsCode {
    fn flowlet(&self, flow: &Name, flowlet: &Name, ctx: &Context) -> failure::Result<Box<dyn Flowlet>> {
        Ok(Box::new(self.instance(&["flows", flow.as_str(), "flowlets", flowlet.as_str()], ctx)?))
    }

    fn procedure(&self, procedure: &Name, ctx: &Context) -> failure::Result<Box<dyn Procedure>> {
        Ok(Box::new(self.instance(&["procedures", procedure.as_str(), "methods"], ctx)?))
    }
}

/// The engine is last: a `Persistent` that outlives its runtime aborts the process.
struct Instance {
    this: Persistent<Object<'static>>,
    context: Persistent<Object<'static>>,
    engine: Engine,
}

impl Instance {
    /// Calls a handler and waits for its promise, if it returns one. A handler that is not defined does nothing.
    fn invoke<'js, A: IntoArgs<'js>>(
        &self,
        js: &Ctx<'js>,
        handler: &str,
        arguments: impl FnOnce(This<Object<'js>>, Object<'js>) -> A,
    ) -> rquickjs::Result<Value<'js>> {
        let this = self.this.clone().restore(js)?;
        let Some(function) = this.get::<_, Option<Function>>(handler)? else {
            return Ok(Value::new_undefined(js.clone()));
        };
        let result = function.call(arguments(This(this), self.context.clone().restore(js)?)).and_then(settle);
        result.inspect_err(|_| self.engine.blame(handler, &function))
    }

    fn hook(&self, handler: &str) -> failure::Result {
        self.engine.run(|js| self.invoke(js, handler, |this, context| (this, context)).map(drop))
    }
}

impl Flowlet for Instance {
    fn init(&mut self, _: &Context) -> failure::Result {
        self.hook("init")
    }

    fn process(&mut self, input: &Input<'_>, _: &Context) -> failure::Result {
        self.engine.run(|js| {
            let input =
                if input.is_event { bindings::event(js, input)? } else { convert::from_json(js, input.bytes())? };
            self.invoke(js, "process", |this, context| (this, input, context)).map(drop)
        })
    }

    fn on_tick(&mut self, _: &Context) -> failure::Result {
        self.hook("onTick")
    }

    fn destroy(&mut self, _: &Context) -> failure::Result {
        self.hook("destroy")
    }
}

impl Procedure for Instance {
    fn call(&mut self, call: &Call<'_>, _: &Context) -> failure::Result<Reply> {
        self.engine.run(|js| {
            let arguments = convert::from_json(js, call.arguments.as_bytes())?;
            let value = self.invoke(js, call.method, |this, context| (this, arguments, context))?;
            Ok(Reply(convert::to_json(&value)?.map_or_else(|| b"null".to_vec(), |json| json.to_vec())))
        })
    }
}
