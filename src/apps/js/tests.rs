//! Slow built-ins and the host's functions, in an engine without a server.

use std::collections::BTreeMap;
use std::sync::Arc;

use rquickjs::{Context, Runtime};

use super::engine::Engine;
use crate::apps::package::archive::Sources;
use crate::model::settings::Settings;

fn engine(call_timeout_ms: u64) -> Engine {
    let sources = Arc::new(Sources { entry: String::new(), files: BTreeMap::new() });
    Engine::new(sources, &Settings::from_flags(&[&format!("--call-timeout-ms={call_timeout_ms}")]), None).unwrap()
}

/// This fails if a new version of QuickJS hides the count that `ffi/interrupts.rs` lowers.
#[test]
fn a_call_makes_few_operations_after_its_time_limit() {
    let engine = engine(1000);
    let (limits, late_calls) = (engine.limits.clone(), std::rc::Rc::new(std::cell::Cell::new(0)));
    let counted = late_calls.clone();
    let count = move || counted.set(counted.get() + u32::from(limits.time_left().is_zero()));
    let code = "const ids = Array.from({ length: 50000 }, (_, id) => id);
        for (;;) ids.slice(0, 100).filter((id, index) => (count(), ids.lastIndexOf(id) === index))";
    let failure = engine.run(|js| {
        js.globals().set("count", rquickjs::Function::new(js.clone(), count)?)?;
        js.eval::<(), _>(code)
    });
    assert!(failure.unwrap_err().to_string().contains("time limit of 1000 ms"));
    assert!(late_calls.get() <= 100, "{}", late_calls.get());
}

#[test]
fn javascript_cant_catch_a_panic_of_the_host() {
    let failure = crate::apps::failure::catch_panic(|| {
        engine(1000).run(|js| {
            super::convert::define(&js.globals(), "host", |_| -> rquickjs::Result<()> { panic!("on request") })?;
            js.eval::<(), _>("try { host() } catch {}")
        })
    });
    assert!(failure.is_err_and(|failure| failure.needs_rebuild() && failure.to_string().contains("on request")));
}

/// QuickJS would make about 10^12 comparisons for each of these.
#[test]
fn a_search_for_a_long_word_that_nearly_matches_everywhere_ends() {
    let code = "const half = 'ā'.repeat(500000), text = half.repeat(4), word = half + 'b' + half;
        [text.includes(word), text.indexOf(word), text.lastIndexOf(word), text.split(word).length,
         text.replace(word, '') === text, text.replaceAll(word, '') === text].join()";
    assert_eq!(engine(60_000).run(|js| js.eval::<String, _>(code)).unwrap(), "false,-1,-1,1,true,true");
}

#[test]
fn searches_give_what_those_of_quickjs_give() {
    let code = r#"
        let seed = 1;
        const below = (end) => (seed = (seed * 48271) % 2147483647) % end, pick = (list) => list[below(list.length)];
        const shown = (value) => {
          const json = JSON.stringify(value).replace(/(.{1,3}?)\1{20,}/g, (run, part) => `<${part}${run.length}>`);
          return json.replace(/[^ -~]/g, (unit) => `%${unit.charCodeAt(0)}`);
        };
        const results = [], names = ["indexOf", "lastIndexOf", "includes", "split", "replace", "replaceAll"];
        const attempt = (call) => { try { results.push(shown(call())); } catch (error) { results.push(`${error}`); } };
        for (let round = 0; round < 240; round++) {
          const unit = pick(["a", "ab", "é", "ā", "😀", "\ud83d"]), name = names[round % 6];
          const word = unit.repeat(below(3)) + pick(["", "x"]) + unit.repeat(pick([1, 40, 40])) + pick(["", "y"])
            + (round % 5 ? "z".repeat(2100) : "");
          const pieces = [word, word, word.slice(1), word.slice(0, -1), unit, "-".repeat(below(3000))];
          let text = "";
          while (text.length < 9000) text += pick(pieces);
          const at = text.indexOf(word, below(text.length));
          const second = name.startsWith("replace")
            ? ["", "$$|$&|$1|$<a>|$", "$`$'", "$$$", null, Symbol(), (...all) => shown(all), () => ({ toString: () => "$&" })]
            : [undefined, null, NaN, -1, -0.5, 1, 2, at, at + 1, at - 0.5, `${at}`, Infinity, -Infinity, 2 ** 32 + 1, 1n];
          attempt(() => text[name](word));
          for (let count = 0; count < 3; count++) attempt(() => text[name](word, pick(second)));
        }
        for (const name of names) {
          const { value, ...attributes } = Object.getOwnPropertyDescriptor(String.prototype, name);
          attempt(() => [value.name, value.length, attributes, `${value}`, "prototype" in value]);
          for (const text of [null, 121, new String("a1undefined"), ""])
            for (const all of [[], [1], [""], [/1/], [/1/g, "-"], [["1"], 1]]) attempt(() => value.apply(text, all));
        }
        results"#;
    let ours: Vec<String> = engine(120_000).run(|js| js.eval(code)).unwrap();
    let theirs: Vec<String> = Context::full(&Runtime::new().unwrap()).unwrap().with(|js| js.eval(code).unwrap());
    assert_eq!(ours.len(), theirs.len());
    ours.iter().zip(&theirs).enumerate().for_each(|(index, (ours, theirs))| assert_eq!(ours, theirs, "case {index}"));
}
