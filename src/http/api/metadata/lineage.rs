//! The lineage of data and of its fields.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use actix_web::HttpRequest;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::entities::{entity, entity_id, id_example};
use crate::http::openapi::{self, About, EXAMPLE_ID, EXAMPLE_MS, Shape};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Result, quoted};
use crate::model::lineage::operations::{Direction, Field, InputField, Operation};
use crate::model::lineage::relations::{Collapse, Relation};
use crate::model::lineage::{EXTERNAL, Mode};
use crate::model::metadata::entity::{Entity, EntityKind};
use crate::storage::lineage::fields::FieldTracer;
use crate::storage::lineage::graph;

const TAG: &str = "Lineage";

/// The paths of the entities that have lineage. The last is a view, which has lineage only for its fields.
const DATA: [(&str, &str); 4] = [
    ("/datasets/{dataset}", "of a dataset"),
    ("/streams/{stream}", "of a stream"),
    ("/topics/{topic}", "of a topic"),
    ("/streams/{stream}/views/{view}", "of a view"),
];

fn time_range_operation(it: openapi::Operation, id: &str, summary: &str) -> openapi::Operation {
    it.is(TAG, id, summary)
        .variable("topic", Shape::text().example("orders"), "The topic's id or name")
        .query("start", Shape::time().example("now-1d"), "Takes the runs that were active from then")
        .required()
        .query("end", Shape::time().example("now"), "Until then")
        .required()
}

fn levels_shape(default: u64) -> Shape {
    Shape::number().with(json!({ "minimum": 1, "default": default }))
}

/// The range from `start` to `end`. An end like `now` includes the current second, in which a run may just have begun.
fn window_ms(state: &State, query: &Query) -> Result<Range<TimeMs>> {
    let now_ms = state.root.clock.now_ms();
    let [start, end] = ["start", "end"].map(|name| {
        query.seconds(name, now_ms)?.ok_or_else(|| Error::invalid(format!("the parameter {name} is missing")))
    });
    let (start, end, is_relative) = (start?, end?, query.text("end").is_some_and(|end| end.starts_with("now")));
    if start > end {
        return Err(Error::invalid(format!("start, {start}, is after end, {end}")));
    }
    Ok(start * 1000..end * 1000 + if is_relative { 999 } else { 0 })
}

fn levels(query: &Query, default: u64) -> Result<u64> {
    Some(query.number("levels")?.unwrap_or(default))
        .filter(|levels| *levels > 0)
        .ok_or_else(|| Error::invalid("levels must be at least 1"))
}

fn data(request: &HttpRequest, takes_views: bool) -> Result<Entity> {
    let data = Some(entity(request)?).filter(|data| data.is_data() || (takes_views && data.kind() == EntityKind::View));
    data.ok_or_else(|| Error::not_found("only datasets, streams and topics have lineage"))
}

/// An entity's key in the graph, like `stream.default.orders` or `flows.default.Shop.Totals`.
fn label(entity: &Entity) -> String {
    let word = if entity.kind() == EntityKind::Program {
        entity.segments().nth(2).unwrap_or_default()
    } else {
        entity.identity(None).0
    };
    let names = entity.parts.iter().map(|(_, name)| name.as_str());
    [word, entity.namespace.as_str()].into_iter().chain(names).collect::<Vec<_>>().join(".")
}

#[derive(Serialize, JsonSchema)]
struct GraphJson {
    start: u64,
    end: u64,
    relations: Vec<RelationJson>,
    #[schemars(with = "BTreeMap<String, NodeJson>")]
    data: IndexMap<String, NodeJson>,
    #[schemars(with = "BTreeMap<String, NodeJson>")]
    programs: IndexMap<String, NodeJson>,
}

#[derive(Serialize, JsonSchema)]
struct RelationJson {
    data: String,
    program: String,
    access: Access,
    accesses: BTreeSet<Mode>,
    #[schemars(with = "BTreeSet<String>")]
    runs: BTreeSet<Uuid>,
    components: BTreeSet<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Access {
    Write,
    Read,
    Both,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct NodeJson {
    #[schemars(with = "BTreeMap<String, String>")]
    entity_id: IndexMap<String, String>,
}

pub const GRAPH: About = |it| {
    let (data, program) = ("dataset.default.prices", "flows.default.Shop.Totals");
    let relation = json!({
    "data": data, "program": program, "access": "write", "accesses": ["write"],
    "runs": [EXAMPLE_ID], "components": ["saver"],
    });
    let flow = json!({ "application": "Shop", "type": "Flow", "program": "Totals", "entity": "PROGRAM" });
    let graph = json!({
    "start": EXAMPLE_MS / 1000, "end": EXAMPLE_MS / 1000 + 86400, "relations": [relation],
    "data": { data: { "entityId": id_example() } }, "programs": { program: { "entityId": flow } },
    });
    time_range_operation(it, "get lineage", "Get the lineage")
        .with_path_forms(&DATA[..3])
        .query("levels", levels_shape(10), "How many programs away to look")
        .query(
            "collapse",
            Shape::one_of(&["access", "run", "component"]).list(),
            "Joins relations that differ only in these",
        )
        .query("rollup", Shape::one_of(&["workflow"]), "A workflow stands for its steps")
        .gives(Shape::derived::<GraphJson>(graph).named("Lineage"))
};

pub async fn graph(state: State, request: HttpRequest) -> Reply {
    let (mut query, mut collapse) = (Query::any(&request)?, Collapse::default());
    for name in query.take_all("collapse") {
        match &*name.to_lowercase() {
            "access" => collapse.access = true,
            "run" => collapse.run = true,
            "component" => collapse.component = true,
            _ => {
                return Err(
                    Error::invalid(format!("collapse must be access, run or component, not {}", quoted(name))).into()
                );
            }
        }
    }
    let query = query.only(&["start", "end", "levels", "collapse", "rollup"])?;
    collapse.workflow = query.text("rollup").is_some_and(|rollup| rollup.eq_ignore_ascii_case("workflow"));
    let (window_ms, levels) = (window_ms(&state, &query)?, levels(&query, 10)?);
    let graph = state.control.metadata.read(data(&request, false)?, move |mut txn, start| {
        let relations = graph::around(&mut txn, &start, &window_ms, levels, collapse)?;
        let (mut data, mut programs) = (IndexMap::new(), IndexMap::new());
        let relation = |(touched, job, relation): (&Entity, &Entity, &Relation)| {
            data.entry(label(touched)).or_insert_with(|| NodeJson { entity_id: entity_id(touched) });
            programs.entry(label(job)).or_insert_with(|| NodeJson { entity_id: entity_id(job) });
            let Relation { modes, runs, components } = relation.clone();
            let access = match (modes.contains(&Mode::Read), modes.contains(&Mode::Write)) {
                (true, false) => Access::Read,
                (false, true) => Access::Write,
                _ => Access::Both,
            };
            RelationJson { data: label(touched), program: label(job), access, accesses: modes, runs, components }
        };
        let relations = relations.iter().map(relation).collect();
        Ok(GraphJson { start: window_ms.start / 1000, end: window_ms.end / 1000, relations, data, programs })
    });
    json(graph.await?)
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
enum FieldJson {
    Name(String),
    Current { name: String, lineage: bool },
}

pub const FIELDS: About = |it| {
    time_range_operation(it, "list fields", "List the traced fields")
        .with_path_forms(&DATA)
        .query("prefix", Shape::text(), "What their names begin with")
        .query("includeCurrent", Shape::flag(false), "List all of a dataset's fields, as objects")
        .gives(Shape::derived::<FieldJson>(json!("price")).list())
};

pub async fn fields(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["start", "end", "prefix", "includeCurrent"])?;
    let (prefix, with_current) =
        (query.text("prefix").unwrap_or_default().to_lowercase(), query.flag("includeCurrent")? == Some(true));
    let mut fields =
        state.control.metadata.fields(data(&request, true)?, window_ms(&state, &query)?, with_current).await?;
    fields.retain(|name, _| name.to_lowercase().starts_with(&prefix));
    let field = |(name, lineage): (String, bool)| {
        if with_current { FieldJson::Current { name, lineage } } else { FieldJson::Name(name) }
    };
    json(fields.into_iter().map(field).collect::<Vec<_>>())
}

#[derive(Serialize, JsonSchema)]
struct Traced<T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    incoming: Option<Vec<T>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outgoing: Option<Vec<T>>,
}

/// `found` is an example of what is listed for each direction.
fn with_trace_parameters<T: JsonSchema>(it: openapi::Operation, name: &str, found: Value) -> openapi::Operation {
    it.with_path_forms(&DATA)
        .variable("field", Shape::text().example("price"), "The field's name")
        .query("direction", Shape::one_of(&["incoming", "outgoing", "both"]), "`both` by default")
        .query("levels", levels_shape(1), "Through how many programs to follow it")
        .gives(Shape::derived::<Traced<T>>(json!({ "incoming": [found], "outgoing": [found] })).named(name))
}

/// Answers what `trace` gives in each direction that is asked for.
async fn trace_each_direction<T: Serialize + Send + 'static>(
    state: &State,
    request: &HttpRequest,
    trace: fn(&mut FieldTracer, Field, Direction, u64) -> Result<Vec<T>>,
) -> Reply {
    let query = Query::of(request, &["start", "end", "direction", "levels"])?;
    let (window_ms, levels, field) =
        (window_ms(state, &query)?, levels(&query, 1)?, params::segment(request, "field").to_owned());
    let asked = query.text("direction").unwrap_or("both").to_lowercase();
    if !["incoming", "outgoing", "both"].contains(&asked.as_str()) {
        return Err(
            Error::invalid(format!("direction must be incoming, outgoing or both, not {}", quoted(asked))).into()
        );
    }
    let read = state.control.metadata.read(data(request, true)?, move |txn, data| {
        let mut tracer = FieldTracer::new(txn, window_ms);
        let mut follow = |name: &str, direction| {
            (asked == "both" || asked == name)
                .then(|| trace(&mut tracer, (data.clone(), field.clone()), direction, levels))
                .transpose()
        };
        Ok(Traced {
            incoming: follow("incoming", Direction::Incoming)?,
            outgoing: follow("outgoing", Direction::Outgoing)?,
        })
    });
    json(read.await?)
}

#[derive(Serialize, JsonSchema)]
struct FieldsJson {
    #[schemars(with = "BTreeMap<String, String>")]
    dataset: IndexMap<String, String>,
    fields: BTreeSet<String>,
}

pub const SUMMARY: About = |it| {
    let found = json!({ "dataset": id_example(), "fields": ["price"] });
    with_trace_parameters::<FieldsJson>(
        time_range_operation(it, "trace field", "Get the sources and uses of a field"),
        "FieldSummary",
        found,
    )
};

pub async fn summary(state: State, request: HttpRequest) -> Reply {
    let summary = trace_each_direction(&state, &request, |tracer, field, direction, levels| {
        let summary = tracer.summary(field, direction, levels)?.into_iter();
        Ok(summary.map(|(data, fields)| FieldsJson { dataset: entity_id(&data), fields }).collect())
    });
    summary.await
}

#[derive(Serialize, JsonSchema)]
struct PathJson {
    operations: Vec<OperationJson>,
    programs: Vec<ProgramJson>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ProgramJson {
    #[schemars(with = "BTreeMap<String, String>")]
    program: IndexMap<String, String>,
    last_executed_time_in_seconds: u64,
}

#[derive(Serialize, JsonSchema)]
struct OperationJson {
    name: String,
    description: String,
    inputs: Side<InputField>,
    outputs: Side<String>,
}

// One of the two members is there.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Side<F> {
    #[serde(skip_serializing_if = "Option::is_none")]
    end_point: Option<EndPoint>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<Vec<F>>,
}

#[derive(Serialize, JsonSchema)]
struct EndPoint {
    name: String,
    namespace: String,
}

/// Anything but a dataset has its kind before its name, as `ctx.lineage` takes it.
fn end_point(data: &Entity) -> EndPoint {
    let values: Vec<_> = data.parts.iter().map(|(_, value)| value.as_str()).collect();
    let (namespace, name) = match data.kind() {
        EntityKind::Dataset => (data.namespace.as_str(), data.name().to_owned()),
        _ if data.parts[0].0 == EXTERNAL => (values[0], data.name().to_owned()),
        _ => (data.namespace.as_str(), format!("{}:{}", data.identity(None).0, values.join("."))),
    };
    EndPoint { name, namespace: namespace.to_owned() }
}

fn side<F: Clone>(operation: &Operation, mode: Mode, fields: &[F]) -> Side<F> {
    match &operation.data {
        Some((own, data)) if *own == mode => Side { end_point: Some(end_point(data)), fields: None },
        _ => Side { end_point: None, fields: Some(fields.to_vec()) },
    }
}

fn operation(operation: &Operation) -> OperationJson {
    OperationJson {
        name: operation.name.clone(),
        description: operation.description.clone(),
        inputs: side(operation, Mode::Read, &operation.inputs),
        outputs: side(operation, Mode::Write, &operation.outputs),
    }
}

pub const OPERATIONS: About = |it| {
    let side = json!({ "endPoint": { "name": "prices", "namespace": "default" }, "fields": [] });
    let found = json!({
    "operations": [{ "name": "store", "description": "", "inputs": side, "outputs": side }],
    "programs": [{ "program": { "program": "Totals" }, "lastExecutedTimeInSeconds": EXAMPLE_MS / 1000 }],
    });
    with_trace_parameters::<PathJson>(
        time_range_operation(it, "list field operations", "List the operations on a field"),
        "FieldOperations",
        found,
    )
};

pub async fn operations(state: State, request: HttpRequest) -> Reply {
    let operations = trace_each_direction(&state, &request, |tracer, field, direction, levels| {
        let paths = tracer.paths(field, direction, levels)?.into_iter().map(|(path, jobs)| {
            let mut jobs = Vec::from_iter(jobs);
            jobs.sort_by_key(|(_, last_ms)| Reverse(*last_ms));
            let programs = jobs.iter().map(|(job, last_ms)| ProgramJson {
                program: entity_id(job),
                last_executed_time_in_seconds: last_ms / 1000,
            });
            PathJson { operations: path.0.iter().map(operation).collect(), programs: programs.collect() }
        });
        Ok(paths.collect())
    });
    operations.await
}

pub const OPEN_LINEAGE: About = |it| {
    time_range_operation(it, "list OpenLineage events", "List two OpenLineage 2.0.2 events for each run")
        .gives(Shape::object().list())
};

pub async fn open_lineage(state: State, request: HttpRequest) -> Reply {
    let window_ms = window_ms(&state, &Query::of(&request, &["start", "end"])?)?;
    json(state.control.metadata.open_lineage(&params::namespace(&request), window_ms).await?)
}
