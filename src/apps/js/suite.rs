//! Runs a file of an application's tests. The file's default export maps the tests' names to functions, which are given
//! the object that `suite.js` makes.

use std::sync::Arc;

use rquickjs::{Ctx, Exception, Function, Module, Object, Value};

use super::convert::{self, define};
use super::engine::{Engine, settled_value};
use super::{globals, modules, prelude};
use crate::apps::failure;
use crate::apps::package::archive::Sources;
use crate::model::clock::TimeMs;
use crate::model::clock::manual::ManualClock;
use crate::model::error::Result;
use crate::model::settings::Settings;

/// The server that one test has to itself. Each method returns once the programs and the views have done all that
/// is due.
pub trait TestServer {
    /// Makes an HTTP request, and returns the reply's status and body.
    fn request(&self, method: &str, path: &str, headers: &[(String, String)], body: &[u8]) -> Result<(u16, Vec<u8>)>;

    /// Moves the manual clock. Unless it `jumps`, the clock stops at each time when something is due.
    fn move_clock(&self, to_ms: TimeMs, jumps: bool) -> Result<()>;

    /// Shows what the test logs.
    fn print(&self, line: &str);
}

/// An application's modules, with a file of tests as their entry.
pub struct Suite(pub Arc<Sources>);

impl Suite {
    fn tests<'js>(&self, js: &Ctx<'js>) -> rquickjs::Result<Object<'js>> {
        let rule = "the default export must be an object that maps the names of tests to functions";
        let tests = convert::plain_object(&modules::evaluate(js, &self.0.entry)?);
        let are_functions = |tests: &Object<'js>| tests.props::<String, Function>().all(|test| test.is_ok());
        tests.filter(are_functions).ok_or_else(|| Exception::throw_type(js, rule))
    }

    pub fn names(&self, settings: &Settings) -> failure::Result<Vec<String>> {
        Engine::new(self.0.clone(), settings, None)?.run(|js| self.tests(js)?.keys().collect())
    }

    pub fn run(
        &self,
        name: &str,
        app: &str,
        settings: &Settings,
        manual_clock: &ManualClock,
        server: Arc<dyn TestServer>,
    ) -> failure::Result {
        Engine::new(self.0.clone(), settings, None)?.run(|js| {
            globals::follow_manual_clock(js, manual_clock.clone())?;
            let (harness, evaluated) =
                Module::declare(js.clone(), format!("{}:suite", prelude::PRELUDE_NAME), include_str!("suite.js"))?
                    .eval()?;
            evaluated.finish::<()>()?;
            let run: Function = harness.get::<_, Function>("default")?.call((host(js, server)?, app))?;
            settled_value(run.call::<_, Value>((self.tests(js)?.get::<_, Function>(name)?,))?).map(drop)
        })
    }
}

fn host<'js>(js: &Ctx<'js>, server: Arc<dyn TestServer>) -> rquickjs::Result<Object<'js>> {
    let (host, mover, printer) = (Object::new(js.clone())?, server.clone(), server.clone());
    define(&host, "parse", |args| convert::from_json(args.js(), &convert::blob(&args.get(0), "the JSON")?))?;
    define(&host, "print", move |args| {
        convert::text(&args.get(0), "the line").map(|line| printer.print(line.as_str()))
    })?;
    define(&host, "moveClock", move |args| {
        let to_ms = convert::integer(&args.get(0), "the time")?.max(0).cast_unsigned();
        args.check(mover.move_clock(to_ms, args.get(1).as_bool() == Some(true)))
    })?;
    define(&host, "request", move |args| {
        let (method, path) = (convert::text(&args.get(0), "the method")?, convert::text(&args.get(1), "the path")?);
        let body = convert::optional(&args.get(2), convert::body)?;
        let headers = args.get(3).get::<Object>()?.props().collect::<rquickjs::Result<Vec<_>>>()?;
        let (status, text) =
            args.check(server.request(method.as_str(), path.as_str(), &headers, body.as_deref().unwrap_or_default()))?;
        let reply = Object::new(args.js().clone())?;
        reply.set("status", status)?;
        reply.set("text", &*String::from_utf8_lossy(&text)).map(|()| reply)
    })?;
    Ok(host)
}
