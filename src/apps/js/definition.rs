//! Reads a module's default export into a specification.

use rquickjs::Value;

use super::convert::to_json;
use super::node::Node;
use crate::model::dataset::DatasetSpec;
use crate::model::error::Result;
use crate::model::names::Name;
use crate::model::schedule::Schedule;
use crate::model::spec::{
    AppSpec, FlowSpec, FlowletSpec, InputSource, JobInput, KeySpec, MapReduceSpec, Partition, ProcedureSpec,
    RunnableSpec, ServiceSpec, Step, WorkflowSpec,
};
use crate::model::window::{WindowShape, WindowSpec};

pub fn read(export: Value<'_>) -> Result<AppSpec> {
    let app = Node::root(export);
    app.allow_only(&[
        "name",
        "version",
        "description",
        "streams",
        "datasets",
        "sql",
        "flows",
        "procedures",
        "mapreduce",
        "workflows",
        "services",
    ])?;
    let stream = |node: &Node| node.parsed(|name| Name::parse("stream", name));
    let datasets = |node: &Node| node.by_name(|name| Name::parse_dotted("dataset", name), dataset);
    Ok(AppSpec {
        name: app.required("name", |node| node.parsed(|name| Name::parse("application", name)))?,
        version: app.optional("version", Node::text)?,
        description: app.description()?,
        streams: app.optional("streams", |node| node.list(stream))?.unwrap_or_default(),
        datasets: app.optional("datasets", datasets)?.unwrap_or_default(),
        sql: app.optional("sql", |node| node.list(Node::long_text))?.unwrap_or_default(),
        flows: app.optional("flows", |node| node.named("flow", flow))?.unwrap_or_default(),
        procedures: app.optional("procedures", |node| node.named("procedure", procedure))?.unwrap_or_default(),
        mapreduce: app.optional("mapreduce", |node| node.named("mapreduce", job))?.unwrap_or_default(),
        workflows: app.optional("workflows", |node| node.named("workflow", workflow))?.unwrap_or_default(),
        services: app.optional("services", |node| node.named("service", service))?.unwrap_or_default(),
    })
}

fn dataset(node: &Node<'_>) -> Result<DatasetSpec> {
    if node.value.is_string() {
        return DatasetSpec::declared(node.choice()?, Default::default()).map_err(|error| node.locate(error));
    }
    node.allow_only(&["type", "description", "properties"])?;
    let properties = node.optional("properties", |properties| {
        properties.entries()?.into_iter().map(|(name, node)| Ok((name, property(&node)?))).collect()
    })?;
    let mut spec = DatasetSpec::declared(node.required("type", Node::choice)?, properties.unwrap_or_default())
        .map_err(|error| node.locate(error))?;
    spec.properties.extend(node.optional("description", Node::text)?.map(|text| ("description".to_owned(), text)));
    Ok(spec)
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
        node.charge(text.len()).map(|()| text)
    }
}

fn flow(node: &Node<'_>) -> Result<FlowSpec> {
    node.allow_only(&["description", "renamedFrom", "flowlets"])?;
    Ok(FlowSpec {
        description: node.description()?,
        flowlets: node.required("flowlets", |node| node.named("flowlet", flowlet))?,
        renamed_from: earlier_names(node, "flow")?,
    })
}

fn earlier_names(node: &Node<'_>, what: &str) -> Result<Vec<Name>> {
    let name = |node: &Node| node.parsed(|name| Name::parse(what, name));
    Ok(node.optional("renamedFrom", |node| node.list(name))?.unwrap_or_default())
}

fn flowlet(node: &Node<'_>) -> Result<FlowletSpec> {
    const SETTINGS: [&str; 11] = [
        "description",
        "from",
        "partition",
        "key",
        "instances",
        "batch",
        "retries",
        "onFailure",
        "tick",
        "window",
        "renamedFrom",
    ];
    node.allow_only(&[SETTINGS.as_slice(), &["init", "process", "onTick", "onTimer", "destroy"]].concat())?;
    let (default, key) = (FlowletSpec::default(), node.optional("key", key)?);
    let default_partition = if key.is_some() { Partition::Hash } else { default.partition };
    let spec = FlowletSpec {
        description: node.description()?,
        from: node.optional("from", |node| node.list(|source| source.parsed(InputSource::parse)))?.unwrap_or_default(),
        partition: node.optional("partition", Node::choice)?.unwrap_or(default_partition),
        key,
        instances: node.optional("instances", Node::count)?.unwrap_or(default.instances),
        batch: node.optional("batch", Node::whole_number)?.unwrap_or(default.batch),
        retries: node.optional("retries", Node::whole_number)?.unwrap_or(default.retries),
        on_failure: node.optional("onFailure", Node::choice)?.unwrap_or_default(),
        tick_ms: node.optional("tick", tick)?,
        window: node.optional("window", window)?,
        renamed_from: earlier_names(node, "flowlet")?,
    };
    check_lifecycle(node, spec.tick_ms)?;
    node.has_function("onTimer")?;
    match spec.window {
        Some(_) if node.has_function("process")? => {
            Err(node.error("it has `window`, which takes the place of `process`"))
        }
        Some(_) => Ok(spec),
        None => check_trigger(node, "from", !spec.from.is_empty(), "process").map(|()| spec),
    }
}

fn key(node: &Node<'_>) -> Result<KeySpec> {
    match &node.value {
        value if value.is_function() => Ok(KeySpec::Function),
        value if value.is_string() => node.text().map(KeySpec::Member),
        _ => Err(node.expected("a function or the name of a member")),
    }
}

fn window(node: &Node<'_>) -> Result<WindowSpec> {
    const SETTINGS: [&str; 5] = ["sizeMs", "slideMs", "gapMs", "latenessMs", "idleMs"];
    node.allow_only(&[SETTINGS.as_slice(), &["time", "key", "initial", "add", "merge", "close"]].concat())?;
    let duration = |name| node.optional(name, |node| node.whole_number().map(u64::cast_signed));
    let shape = match (duration("sizeMs")?, duration("slideMs")?, duration("gapMs")?) {
        (Some(size_ms), slide_ms, None) => WindowShape::Fixed { size_ms, slide_ms: slide_ms.unwrap_or(size_ms) },
        (None, None, Some(gap_ms)) => {
            node.required("merge", Node::function).map(|()| WindowShape::Session { gap_ms })?
        }
        _ => return Err(node.error("give `sizeMs`, with `slideMs` if the windows overlap, or else `gapMs`")),
    };
    ["time", "initial", "add", "close"].into_iter().try_for_each(|name| node.required(name, Node::function))?;
    node.has_function("key").and(node.has_function("merge"))?;
    let (lateness_ms, idle_ms) = (duration("latenessMs")?.unwrap_or(0), node.optional("idleMs", Node::whole_number)?);
    Ok(WindowSpec { shape, lateness_ms, idle_ms })
}

fn tick(node: &Node<'_>) -> Result<u64> {
    node.allow_only(&["everyMs"]).and_then(|()| node.required("everyMs", Node::whole_number))
}

fn check_lifecycle(node: &Node<'_>, tick_ms: Option<u64>) -> Result<()> {
    node.has_function("init")?;
    node.has_function("destroy")?;
    check_trigger(node, "tick", tick_ms.is_some(), "onTick")
}

fn check_trigger(node: &Node<'_>, trigger: &str, has_trigger: bool, handler: &str) -> Result<()> {
    match (has_trigger, node.has_function(handler)?) {
        (true, false) => Err(node.error(format!("it has `{trigger}` but no `{handler}`"))),
        (false, true) => Err(node.error(format!("it has `{handler}` but no `{trigger}`"))),
        _ => Ok(()),
    }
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

fn service(node: &Node<'_>) -> Result<ServiceSpec> {
    node.allow_only(&["description", "runnables"])?;
    let runnables = node.required("runnables", |node| node.named("runnable", runnable))?;
    Ok(ServiceSpec { description: node.description()?, runnables })
}

fn runnable(node: &Node<'_>) -> Result<RunnableSpec> {
    node.allow_only(&["description", "instances", "tick", "init", "handle", "onTick", "destroy"])?;
    let tick_ms = node.optional("tick", tick)?;
    check_lifecycle(node, tick_ms)?;
    let instances = node.optional("instances", Node::count)?.unwrap_or(1);
    Ok(RunnableSpec { description: node.description()?, instances, handles: node.has_function("handle")?, tick_ms })
}

fn job(node: &Node<'_>) -> Result<MapReduceSpec> {
    node.allow_only(&["description", "input", "before", "map", "combine", "reduce", "after"])?;
    node.required("map", Node::function)?;
    node.has_function("before")?;
    node.has_function("after")?;
    Ok(MapReduceSpec {
        description: node.description()?,
        input: node.required("input", |node| node.parsed(JobInput::parse))?,
        combines: node.has_function("combine")?,
        reduces: node.has_function("reduce")?,
    })
}

fn workflow(node: &Node<'_>) -> Result<WorkflowSpec> {
    node.allow_only(&["description", "steps", "schedules"])?;
    let steps = |node: &Node| if node.value.is_array() { node.list(step) } else { Err(node.expected("an array")) };
    Ok(WorkflowSpec {
        description: node.description()?,
        steps: node.required("steps", steps)?,
        schedules: node.optional("schedules", |node| node.named("schedule", schedule))?.unwrap_or_default(),
    })
}

fn step(node: &Node<'_>) -> Result<Step> {
    if node.value.is_string() {
        return node.parsed(Step::parse);
    }
    node.allow_only(&["name", "description", "run"])?;
    node.required("run", Node::function)?;
    node.required("name", |node| node.parsed(|name| Name::parse("step", name))).map(Step::Action)
}

fn schedule(node: &Node<'_>) -> Result<Schedule> {
    node.allow_only(&["description", "cron", "timezone"])?;
    let timezone = node.optional("timezone", Node::text)?.unwrap_or_else(|| "UTC".to_owned());
    Ok(Schedule { cron: node.required("cron", Node::text)?, timezone, description: node.description()? })
}
