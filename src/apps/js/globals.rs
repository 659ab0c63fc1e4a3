//! The globals that every runtime has: `console`, `TextEncoder`, `TextDecoder`, `Date` and string search.

use encoding_rs::Encoding;
use rquickjs::{Ctx, Exception, Function, Object, Result, Value};

use super::convert::{self, Args, define};
use super::ffi;
use super::prelude::{self, helper, user_frames};
use crate::apps::context::program_log::ProgramLog;
use crate::model::clock::manual::ManualClock;
use crate::model::error::quoted;
use crate::model::log_line::Level;

/// Defines the globals and the class of stream events. Without a `log`, what the code logs is dropped.
pub fn install<'js>(js: &Ctx<'js>, log: Option<ProgramLog>) -> Result<()> {
    let host = Object::new(js.clone())?;
    define(&host, "log", move |args| {
        let level = Level::parse(convert::text(&args.get(0), "the level")?.as_str()).unwrap_or(Level::Info);
        if let Some(log) = &log {
            log.write(level, &convert::text(&args.get(1), "the message")?.as_str(), || caller(args.js()));
        }
        Ok(())
    })?;
    define(&host, "parse", |args| convert::from_json(args.js(), &convert::blob(&args.get(0), "the JSON")?))?;
    define(&host, "encode", |args| convert::from_bytes(args.js(), &convert::blob(&args.get(0), "the text")?))?;
    define(&host, "encodingName", |args| Ok(encoding(args)?.name().to_ascii_lowercase()))?;
    define(&host, "decode", decode)?;

    prelude::install(js, host)?;
    install_search(js)?;
    ffi::install_event(js, helper(js, "finishEvent")?)?;
    ffi::install_date(js, helper(js, "toPrimitive")?, helper(js, "replaceDate")?)
}

fn install_search<'js>(js: &Ctx<'js>) -> Result<()> {
    let find =
        |slice: Function<'js>, text: Value<'js>, word: Value<'js>, start: usize, end: usize, is_backward: bool| {
            ffi::find(&slice, &text, &word, start..end, is_backward).map(|found| found.map_or(-1, |index| index as i32))
        };
    let module = prelude::evaluate(js, &format!("{}:search", prelude::PRELUDE_NAME), include_str!("search.js"))?;
    let linear = module.call((Function::new(js.clone(), find)?,))?;
    ffi::install_search(js, &js.globals().get::<_, Object>("String")?.get("prototype")?, &linear)
}

/// Makes `Date` read the manual clock.
pub fn follow_manual_clock(js: &Ctx<'_>, manual_clock: ManualClock) -> Result<()> {
    helper(js, "replaceClock")?.call((Function::new(js.clone(), move || manual_clock.now_ms() as f64)?,))
}

/// The file and line of the user's innermost frame, which reads `at name (file:line:column)` or `at file:line:column`.
fn caller(js: &Ctx<'_>) -> Option<(String, u32)> {
    let stack = Exception::from_message(js.clone(), "").ok()?.stack()?;
    let frame = user_frames(&stack).next()?.strip_prefix("at ")?;
    let place = frame.strip_suffix(')').and_then(|frame| frame.split_once(" (")).map_or(frame, |(_, place)| place);
    let (file, line) = place.rsplit_once(':')?.0.rsplit_once(':')?;
    Some((file.to_owned(), line.parse().ok()?))
}

fn encoding(args: &Args<'_, '_>) -> Result<&'static Encoding> {
    let label = convert::text(&args.get(0), "the encoding")?;
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| Exception::throw_range(args.js(), &format!("unknown encoding {}", quoted(label.as_bytes()))))
}

/// `decode(encoding, bytes, fatal, ignoreBOM)`
fn decode(args: &Args<'_, '_>) -> Result<String> {
    let (encoding, bytes) = (encoding(args)?, convert::blob(&args.get(1), "the input")?);
    let (text, is_malformed) = match args.get(3).as_bool() {
        Some(true) => encoding.decode_without_bom_handling(&bytes),
        _ => encoding.decode_with_bom_removal(&bytes),
    };
    if is_malformed && args.get(2).as_bool() == Some(true) {
        return Err(Exception::throw_type(args.js(), &format!("the input is not valid {}", encoding.name())));
    }
    Ok(text.into_owned())
}
