//! The Rust side of `prelude.js`, which runs in every runtime before the application and returns helper functions.

use rquickjs::{Ctx, Function, Module, Object, Result};

pub const PRELUDE_NAME: &str = "flowstead:prelude";

/// Runs the prelude with the host's functions, and keeps its helpers where user code can't reach them.
pub fn install<'js>(js: &Ctx<'js>, host: Object<'js>) -> Result<()> {
    let (prelude, evaluated) = Module::declare(js.clone(), PRELUDE_NAME, include_str!("prelude.js"))?.eval()?;
    evaluated.finish::<()>()?;
    let helpers: Object = prelude.get::<_, Function>("default")?.call((host,))?;
    js.store_userdata(helpers).map(drop).map_err(|_| rquickjs::Error::Unknown)
}

pub fn helper<'js>(js: &Ctx<'js>, name: &str) -> Result<Function<'js>> {
    js.userdata::<Object>().ok_or(rquickjs::Error::Unknown)?.get(name)
}

/// The frames of a stack trace that are neither native nor the prelude's.
pub fn user_frames(stack: &str) -> impl Iterator<Item = &str> {
    stack.lines().map(str::trim).filter(|frame| !frame.ends_with("(native)") && !frame.contains(PRELUDE_NAME))
}
