//! The Rust side of `prelude.js`, which runs in every runtime before the application and returns helper functions.

use rquickjs::{Ctx, Function, Module, Object, Result};

pub const PRELUDE_NAME: &str = "flowstead:prelude";

/// Runs the prelude with the host's functions, and keeps its helpers where user code can't reach them.
pub fn install<'js>(js: &Ctx<'js>, host: Object<'js>) -> Result<()> {
    let helpers = evaluate(js, PRELUDE_NAME, include_str!("prelude.js"))?.call::<_, Object>((host,))?;
    js.store_userdata(helpers).map(drop).map_err(|_| rquickjs::Error::Unknown)
}

/// Runs one of the host's own modules, and returns the function that is its default export.
pub fn evaluate<'js>(js: &Ctx<'js>, name: &str, source: &str) -> Result<Function<'js>> {
    let (module, evaluated) = Module::declare(js.clone(), name, source)?.eval()?;
    evaluated.finish::<()>()?;
    module.get("default")
}

pub fn helper<'js>(js: &Ctx<'js>, name: &str) -> Result<Function<'js>> {
    js.userdata::<Object>().ok_or(rquickjs::Error::Unknown)?.get(name)
}

/// The frames of a stack trace that are neither native nor the prelude's.
pub fn user_frames(stack: &str) -> impl Iterator<Item = &str> {
    stack.lines().map(str::trim).filter(|frame| !frame.ends_with("(native)") && !frame.contains(PRELUDE_NAME))
}
