//! Resolves imports within an application's archive, and nowhere else.

use std::sync::Arc;

use rquickjs::loader::{ImportAttributes, Loader, Resolver};
use rquickjs::module::Declared;
use rquickjs::{Ctx, Exception, Module, Object, Result, Value};

use super::convert::throw;
use crate::apps::package::archive::{Sources, is_sql};
use crate::model::error::{Error, quoted};
use crate::model::text;

pub struct Modules(pub Arc<Sources>);

/// Runs the entry module and returns its default export.
pub fn evaluate<'js>(js: &Ctx<'js>, entry: &str) -> Result<Value<'js>> {
    Module::import(js, entry)?.finish::<Object>()?.get("default")
}

fn join(base: &str, relative: &str) -> Option<String> {
    let mut path: Vec<&str> = base.split('/').collect();
    path.pop();
    for segment in relative.split('/') {
        match segment {
            "." | "" => {}
            ".." => drop(path.pop()?),
            _ => path.push(segment),
        }
    }
    Some(path.join("/"))
}

impl Resolver for Modules {
    fn resolve<'js>(
        &mut self,
        js: &Ctx<'js>,
        base: &str,
        name: &str,
        _: Option<ImportAttributes<'js>>,
    ) -> Result<String> {
        let Sources { entry, files } = &*self.0;
        if name == entry {
            return Ok(entry.clone());
        }
        let problem = if name.starts_with("./") || name.starts_with("../") {
            let candidates =
                join(base, name).map(|path| ["", ".js", "/index.js"].map(|suffix| format!("{path}{suffix}")));
            if let Some(path) = candidates.into_iter().flatten().find(|path| files.contains_key(path)) {
                return Ok(path);
            }
            "which is not in the archive; deploy a zip that holds both"
        } else {
            "but only files of the archive can be imported, as \"./name.js\"; bundle packages into the application first"
        };
        Err(Exception::throw_reference(js, &format!("{base} imports {}, {problem}", quoted(name))))
    }
}

impl Loader for Modules {
    fn load<'js>(
        &mut self,
        js: &Ctx<'js>,
        name: &str,
        _: Option<ImportAttributes<'js>>,
    ) -> Result<Module<'js, Declared>> {
        let bytes = self.0.files.get(name).ok_or_else(|| rquickjs::Error::new_loading(name))?;
        let mut source = text::decode(bytes).map_err(|error| throw(js, error.at(name)))?.into_owned();
        if is_sql(name) {
            // A file then means the same whichever system has saved it.
            let text = source.replace("\r\n", "\n").replace('\r', "\n");
            source = format!("export default {};", serde_json::Value::from(text));
        } else if name.ends_with(".json") {
            let parsed = serde_json::from_str::<serde::de::IgnoredAny>(&source);
            parsed.map_err(|error| throw(js, Error::invalid(format!("{name}: {error}"))))?;
            source = format!("export default JSON.parse({});", serde_json::Value::from(source));
        }
        // JavaScript reads every line ending as LF, but QuickJS counts lines by LF alone.
        Module::declare(js.clone(), name, source.replace("\r\n", "\n").replace('\r', "\n"))
    }
}
