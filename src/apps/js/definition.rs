//! Reads a module's default export into a specification. Every mistake names the member it is in.

use indexmap::IndexMap;
use rquickjs::{Object, Value};
use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;

use super::convert::{kind_of, plain_object, to_json};
use crate::model::dataset::DatasetSpec;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::Name;
use crate::model::spec::{AppSpec, FlowSpec, FlowletSpec, ProcedureSpec, Source};

const TEXT_BYTES_MAX: usize = 4096;

/// A value in the definition, with the path that leads to it.
struct Node<'js> {
    path: String,
    value: Value<'js>,
}

impl<'js> Node<'js> {
    fn error(&self, message: impl Into<String>) -> Error {
        self.locate(Error::invalid(message))
    }

    fn locate(&self, error: Error) -> Error {
        error.at(if self.path.is_empty() { "the module's default export" } else { &self.path })
    }

    fn expected(&self, what: &str) -> Error {
        self.error(format!("expected {what}, found {}", kind_of(&self.value)))
    }

    /// A getter or a proxy can throw.
    fn unreadable(&self, _: rquickjs::Error) -> Error {
        drop(self.value.ctx().catch());
        self.error("reading it threw an exception")
    }

    fn object(&self) -> Result<Object<'js>> {
        plain_object(&self.value).ok_or_else(|| self.expected("an object"))
    }

    fn child(&self, name: &str, value: Value<'js>) -> Self {
        Self { path: if self.path.is_empty() { name.to_owned() } else { format!("{}.{name}", self.path) }, value }
    }

    fn entries(&self) -> Result<Vec<(String, Self)>> {
        let entry = |(name, value): (String, Value<'js>)| (name.clone(), self.child(&name, value));
        self.object()?.props().map(|property| property.map(entry).map_err(|error| self.unreadable(error))).collect()
    }

    fn allow_only(&self, known: &[&str]) -> Result<()> {
        match self.entries()?.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            Some((name, _)) => {
                Err(self.error(format!("unknown member {}; the members are {}", quoted(name), listed(known))))
            }
            None => Ok(()),
        }
    }

    fn optional<T>(&self, name: &str, read: impl FnOnce(&Self) -> Result<T>) -> Result<Option<T>> {
        let value: Value = self.object()?.get(name).map_err(|error| self.unreadable(error))?;
        if value.is_undefined() { Ok(None) } else { read(&self.child(name, value)).map(Some) }
    }

    fn required<T>(&self, name: &str, read: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.optional(name, read)?.ok_or_else(|| self.error(format!("`{name}` is missing")))
    }

    fn text(&self) -> Result<String> {
        let text = self.value.as_string().ok_or_else(|| self.expected("a string"))?;
        let text = text.to_string_lossy().map_err(|error| self.unreadable(error))?;
        if text.len() > TEXT_BYTES_MAX {
            Err(self.error(format!("it is longer than {TEXT_BYTES_MAX} bytes")))
        } else {
            Ok(text)
        }
    }

    fn description(&self) -> Result<String> {
        self.optional("description", Self::text).map(Option::unwrap_or_default)
    }

    fn parsed<T>(&self, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        parse(&self.text()?).map_err(|error| self.locate(error))
    }

    fn choice<T: DeserializeOwned>(&self) -> Result<T> {
        self.parsed(|text| {
            T::deserialize(StrDeserializer::<serde::de::value::Error>::new(text))
                .map_err(|error| Error::invalid(error.to_string().replace("variant", "value")))
        })
    }

    fn whole(&self) -> Result<u64> {
        let number = self.value.as_number().ok_or_else(|| self.expected("a number"))?;
        if number >= 0.0 && number.fract() == 0.0 {
            Ok(number as u64)
        } else {
            Err(self.error(format!("expected a whole number, found {number}")))
        }
    }

    fn count(&self) -> Result<usize> {
        self.whole().map(|count| count.try_into().unwrap_or(usize::MAX))
    }

    fn function(&self) -> Result<()> {
        if self.value.is_function() { Ok(()) } else { Err(self.expected("a function")) }
    }

    /// An array, or one item by itself.
    fn list<T, C: FromIterator<T>>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<C> {
        let Some(array) = self.value.as_array() else { return [read(self)].into_iter().collect() };
        let item = |(index, value): (usize, rquickjs::Result<Value<'js>>)| {
            read(&Self {
                path: format!("{}[{index}]", self.path),
                value: value.map_err(|error| self.unreadable(error))?,
            })
        };
        array.iter().enumerate().map(item).collect()
    }

    fn by_name<T>(
        &self,
        parse: impl Fn(&str) -> Result<Name>,
        read: impl Fn(&Self) -> Result<T>,
    ) -> Result<IndexMap<Name, T>> {
        self.entries()?
            .iter()
            .map(|(name, node)| Ok((parse(name).map_err(|error| self.locate(error))?, read(node)?)))
            .collect()
    }

    fn named<T>(&self, what: &str, read: impl Fn(&Self) -> Result<T>) -> Result<IndexMap<Name, T>> {
        self.by_name(|name| Name::parse(what, name), read)
    }
}

pub fn read(export: Value<'_>) -> Result<AppSpec> {
    let app = Node { path: String::new(), value: export };
    app.allow_only(&["name", "version", "description", "streams", "datasets", "flows", "procedures"])?;
    let stream = |node: &Node| node.parsed(|name| Name::parse("stream", name));
    let datasets = |node: &Node| node.by_name(|name| Name::parse_dotted("dataset", name), dataset);
    Ok(AppSpec {
        name: app.required("name", |node| node.parsed(|name| Name::parse("application", name)))?,
        version: app.optional("version", Node::text)?,
        description: app.description()?,
        streams: app.optional("streams", |node| node.list(stream))?.unwrap_or_default(),
        datasets: app.optional("datasets", datasets)?.unwrap_or_default(),
        flows: app.optional("flows", |node| node.named("flow", flow))?.unwrap_or_default(),
        procedures: app.optional("procedures", |node| node.named("procedure", procedure))?.unwrap_or_default(),
    })
}

fn dataset(node: &Node<'_>) -> Result<DatasetSpec> {
    if node.value.is_string() {
        return DatasetSpec::new(node.choice()?, Default::default());
    }
    node.allow_only(&["type", "description", "properties"])?;
    let properties = node.optional("properties", |properties| {
        properties.entries()?.into_iter().map(|(name, node)| Ok((name, property(&node)?))).collect()
    })?;
    DatasetSpec::new(node.required("type", Node::choice)?, properties.unwrap_or_default())
        .map_err(|error| node.locate(error))
}

/// Properties are strings; anything else stands for its JSON.
fn property(node: &Node<'_>) -> Result<String> {
    const PROPERTY_BYTES_MAX: usize = 256 << 10;
    let text = match node.value.as_string() {
        Some(text) => text.to_string_lossy().map_err(|error| node.unreadable(error))?,
        None => {
            let json = to_json(&node.value).map_err(|error| node.unreadable(error))?;
            String::from_utf8_lossy(&json.ok_or_else(|| node.expected("a JSON value"))?).into_owned()
        }
    };
    if text.len() > PROPERTY_BYTES_MAX {
        Err(node.error(format!("it is longer than {PROPERTY_BYTES_MAX} bytes")))
    } else {
        Ok(text)
    }
}

fn flow(node: &Node<'_>) -> Result<FlowSpec> {
    node.allow_only(&["description", "flowlets"])?;
    Ok(FlowSpec {
        description: node.description()?,
        flowlets: node.required("flowlets", |node| node.named("flowlet", flowlet))?,
    })
}

fn flowlet(node: &Node<'_>) -> Result<FlowletSpec> {
    const SETTINGS: [&str; 8] =
        ["description", "from", "partition", "instances", "batch", "retries", "onFailure", "tick"];
    node.allow_only(&[SETTINGS.as_slice(), &["init", "process", "onTick", "destroy"]].concat())?;
    let default = FlowletSpec::default();
    let tick = |tick: &Node| tick.allow_only(&["everyMs"]).and_then(|()| tick.required("everyMs", Node::whole));
    let spec = FlowletSpec {
        description: node.description()?,
        from: node.optional("from", |node| node.list(|source| source.parsed(Source::parse)))?.unwrap_or_default(),
        partition: node.optional("partition", Node::choice)?.unwrap_or_default(),
        instances: node.optional("instances", Node::count)?.unwrap_or(default.instances),
        batch: node.optional("batch", Node::whole)?.unwrap_or(default.batch),
        retries: node.optional("retries", Node::whole)?.unwrap_or(default.retries),
        on_failure: node.optional("onFailure", Node::choice)?.unwrap_or_default(),
        tick_ms: node.optional("tick", tick)?,
    };
    node.optional("init", Node::function)?;
    node.optional("destroy", Node::function)?;
    for (trigger, has_trigger, handler) in
        [("from", !spec.from.is_empty(), "process"), ("tick", spec.tick_ms.is_some(), "onTick")]
    {
        match (has_trigger, node.optional(handler, Node::function)?) {
            (true, None) => return Err(node.error(format!("it has `{trigger}` but no `{handler}`"))),
            (false, Some(())) => return Err(node.error(format!("it has `{handler}` but no `{trigger}`"))),
            _ => {}
        }
    }
    Ok(spec)
}

fn procedure(node: &Node<'_>) -> Result<ProcedureSpec> {
    node.allow_only(&["description", "instances", "methods"])?;
    let methods = node.required("methods", |methods| methods.named("method", Node::function))?;
    Ok(ProcedureSpec {
        description: node.description()?,
        instances: node.optional("instances", Node::count)?.unwrap_or(1),
        methods: methods.keys().map(Name::to_string).collect(),
    })
}
