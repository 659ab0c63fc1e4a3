//! The Metrics API: paths that choose series, and the time ranges to read them over.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::actors::housekeeping::metrics::SeriesSpan;
use crate::http::openapi::{About, Shape};
use crate::http::server::body::Limit;
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result, quoted};
use crate::model::meters::{BUSY_MICROS, MetricPath, MetricScope, SeriesSelector};
use crate::model::names::{Name, Namespace, ProgramKind};

const TAG: &str = "Metrics";

/// The most points in one request, batch or not. A day of seconds fits.
pub const POINTS_MAX: u64 = 100_000;
const PATHS_MAX: usize = 1000;
const PENDING: &str = "process.events.pending";

pub struct MetricQuery {
    pub selector: SeriesSelector,
    /// `None` asks for the aggregate.
    pub span: Option<SeriesSpan>,
    interpolation: Option<Interpolation>,
}

#[derive(Clone, Copy)]
enum Interpolation {
    Step,
    Linear,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(rename = "Metric")]
enum Answer {
    Aggregate { data: i64 },
    Series { start: u64, end: u64, data: Vec<Point> },
}

#[derive(Serialize, JsonSchema)]
struct Point {
    time: u64,
    value: i64,
}

fn is_context(segments: &[&str]) -> bool {
    let program = match segments {
        [] | ["streams" | "apps"] | ["streams" | "apps", _] => return true,
        ["apps", _, program @ ..] => program,
        _ => return false,
    };
    match program {
        ["flows" | "procedures" | "mapreduce" | "workflows" | "services", rest @ ..] if rest.len() <= 1 => true,
        ["mapreduce", _, "mappers" | "reducers"] => true,
        ["flows", _, "flowlets", rest @ ..]
        | ["services", _, "runnables", rest @ ..]
        | ["workflows", _, "steps", rest @ ..] => rest.len() <= 1,
        _ => false,
    }
}

fn parse_selector(namespace: &Namespace, path: &str) -> Result<SeriesSelector> {
    let segments: Vec<_> =
        path.split('/').filter(|segment| !segment.is_empty()).map(params::decoded).collect::<Result<_>>()?;
    let segments: Vec<_> = segments.iter().map(String::as_str).collect();
    let [scope, context @ .., name] = segments.as_slice() else {
        return Err(Error::not_found(format!("{} is not SCOPE/CONTEXT/METRIC", quoted(path))));
    };
    let (scope, name) = match (*scope, *name) {
        ("reactor", "process.events") => (MetricScope::System, "process.events.processed"),
        ("reactor", "process.busyness") => (MetricScope::System, BUSY_MICROS),
        ("reactor", name) => (MetricScope::System, name),
        ("user", name) => (MetricScope::User, name),
        (other, _) => {
            return Err(Error::not_found(format!("the scope must be reactor or user, not {}", quoted(other))));
        }
    };
    let (dataset, context) = match context {
        ["datasets", dataset, context @ ..] => {
            (Some(Name::parse_dotted("dataset", params::without_dataset_prefix(dataset))?), context)
        }
        ["datasets"] => (None, [].as_slice()),
        context => (None, context),
    };
    if !is_context(context) {
        let example = "apps/A/flows/F/flowlets/L, streams/S or datasets/D";
        return Err(Error::not_found(format!("{} is not a context, such as {example}", quoted(context.join("/")))));
    }
    Ok(SeriesSelector {
        scope,
        path: MetricPath::new(namespace, context.iter().copied()),
        name: name.to_owned(),
        dataset,
    })
}

/// Both ends are inclusive, and are moved back to the start of their step.
fn parse_span(query: &Query, now_ms: u64) -> Result<Option<SeriesSpan>> {
    let step = match query.text("resolution") {
        None | Some("1s") => 1,
        Some("1m") => 60,
        Some("1h") => 3600,
        Some(other) => return Err(Error::invalid(format!("resolution must be 1s, 1m or 1h, not {}", quoted(other)))),
    };
    let steps = |name| query.seconds(name, now_ms).map(|seconds| seconds.map(|seconds| seconds / step));
    let (start, count) = match (steps("start")?, steps("end")?, query.number("count")?) {
        (Some(start), Some(end), _) if start > end => return Err(Error::invalid("start is after end")),
        (Some(start), Some(end), _) => (start, end - start + 1),
        (Some(start), None, Some(count)) => (start, count),
        (None, end, Some(count)) => {
            ((end.unwrap_or((now_ms / 1000).saturating_sub(2) / step) + 1).saturating_sub(count), count)
        }
        (None, None, None) if query.flag("aggregate")? == Some(true) => return Ok(None),
        _ => return Err(Error::invalid("give start and end, or count with or without one of them, or aggregate=true")),
    };
    check_points(count)?;
    Ok(Some(SeriesSpan { start: start * step, step, count: count as usize }))
}

fn check_points(count: u64) -> Result<()> {
    match count {
        0 => Err(Error::invalid("count must be at least 1")),
        1..=POINTS_MAX => Ok(()),
        _ => Err(Error::invalid(format!(
            "that is {count} points, and the limit is {POINTS_MAX}; ask for less, or with resolution=1m or 1h"
        ))),
    }
}

impl MetricQuery {
    pub fn parse(namespace: &Namespace, path: &str, query: &str, now_ms: u64) -> Result<Self> {
        let selector = parse_selector(namespace, path)?;
        let query = Query::parse(query)?.only(&["start", "end", "count", "aggregate", "resolution", "interpolate"])?;
        let span = parse_span(&query, now_ms)?;
        let interpolation = match query.text("interpolate") {
            None => None,
            Some("step") => Some(Interpolation::Step),
            Some("linear") => Some(Interpolation::Linear),
            Some(other) => {
                return Err(Error::invalid(format!("interpolate must be step or linear, not {}", quoted(other))));
            }
        };
        match (selector.scope, selector.name.as_str(), span) {
            (MetricScope::System, BUSY_MICROS, None) => {
                Err(Error::invalid("process.busyness has no aggregate; give a time range"))
            }
            (MetricScope::System, PENDING, Some(_)) => {
                Err(Error::invalid(format!("{PENDING} has no history; ask with aggregate=true")))
            }
            _ => Ok(Self { selector, span, interpolation }),
        }
    }

    async fn answer(self, state: &State) -> Result<Answer> {
        let Self { selector, span, interpolation } = self;
        let Some(span) = span else {
            if (selector.scope, selector.name.as_str()) != (MetricScope::System, PENDING) {
                return Ok(Answer::Aggregate { data: state.root.metrics.total(&selector) });
            }
            let backlogs =
                state.root.programs.backlogs(|flowlet| selector.path.encloses(&MetricPath::of_component(flowlet)))?;
            return Ok(Answer::Aggregate { data: backlogs.iter().map(|backlog| backlog.inputs.cast_signed()).sum() });
        };
        let mut values = state.root.metrics.series(selector, span).await?;
        interpolation.inspect(|interpolation| interpolation.fill(&mut values));
        let time = |index: usize| span.start + index as u64 * span.step;
        let data = values.into_iter().enumerate().map(|(index, value)| Point { time: time(index), value }).collect();
        Ok(Answer::Series { start: span.start, end: time(span.count - 1), data })
    }
}

impl Interpolation {
    /// Replaces the zeros between two other values.
    fn fill(self, values: &mut [i64]) {
        let known: Vec<usize> = (0..values.len()).filter(|index| values[*index] != 0).collect();
        for &[from, to] in known.array_windows() {
            let (first, rise) = (i128::from(values[from]), i128::from(values[to]) - i128::from(values[from]));
            for (steps, value) in values[from..to].iter_mut().enumerate() {
                *value = match self {
                    Self::Step => first,
                    Self::Linear => first + rise * steps as i128 / (to - from) as i128,
                } as i64;
            }
        }
    }
}

async fn answer_all(state: &State, metrics: Vec<MetricQuery>) -> Result<Vec<Answer>> {
    let points: usize = metrics.iter().filter_map(|metric| metric.span).map(|span| span.count).sum();
    state.root.metrics.gather().await;
    if points > 0 {
        check_points(points as u64)?;
        state.root.metrics.flush().await;
    }
    let mut answers = Vec::new();
    for metric in metrics {
        answers.push(metric.answer(state).await?);
    }
    Ok(answers)
}

const CONTEXTS: &[(&str, &str)] = &[
    ("/{scope}/{metric}", ""),
    ("/{scope}/streams/{stream}/{metric}", "of a stream"),
    ("/{scope}/datasets/{dataset}/{metric}", "of a dataset"),
    ("/{scope}/apps/{app}/{metric}", "of an app"),
    ("/{scope}/apps/{app}/{kind}/{program}/{metric}", "of a program"),
    ("/{scope}/apps/{app}/flows/{program}/flowlets/{flowlet}/{metric}", "of a flowlet"),
];

pub const SINGLE: About = |it| {
    let kinds = Shape::one_of(&ProgramKind::ALL.map(ProgramKind::plural));
    it.is(TAG, "get metric", "Get a metric")
        .note("Give `aggregate=true`, two of `start`, `end` and `count`, or `count` alone.")
        .note("A program may also be followed by `runnables/R`, `steps/S`, `mappers` or `reducers`.")
        .with_path_forms(CONTEXTS)
        .variable(
            "scope",
            Shape::one_of(&["reactor", "user"]).example("reactor"),
            "The runtime's metrics, or the applications'",
        )
        .variable("kind", kinds.example("flows"), "The kind of program")
        .variable("metric", Shape::text().example("process.events"), "The name, which also matches longer ones")
        .query("aggregate", Shape::flag(false), "A counter's total, or a gauge's last value")
        .query("start", Shape::time(), "The first point")
        .query("end", Shape::time(), "The last point")
        .query(
            "count",
            Shape::number().with(json!({ "minimum": 1, "maximum": POINTS_MAX })).example(5),
            "How many points",
        )
        .query("resolution", Shape::one_of(&["1s", "1m", "1h"]), "The time between points; `1s` by default")
        .query("interpolate", Shape::one_of(&["step", "linear"]), "Fills the zeros between two values")
        .gives(Shape::of::<Answer>(json!({ "data": 42 })))
};

pub async fn single(state: State, request: HttpRequest) -> Reply {
    let (path, now_ms) = (params::segment(&request, "path"), state.root.clock.now_ms());
    let metric = MetricQuery::parse(&params::namespace(&request), path, request.query_string(), now_ms)?;
    json(answer_all(&state, vec![metric]).await?.pop())
}

// `error` is always null, since one wrong path fails the whole request.
#[derive(Serialize, JsonSchema)]
struct BatchAnswer<'a> {
    path: &'a str,
    result: Answer,
    error: (),
}

pub const BATCH: About = |it| {
    let path = "/reactor/collect.events?aggregate=true";
    it.is(TAG, "get metrics", "Get several metrics, each by its path and query")
        .takes(Shape::text().example(path).list().with(json!({ "maxItems": PATHS_MAX })))
        .gives(Shape::derived::<BatchAnswer>(json!({ "path": path, "result": { "data": 42 }, "error": null })).list())
};

pub async fn batch(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let body = state.bodies.read(&request, payload, Limit(1 << 20, "the limit for a list of metrics")).await?;
    let shape = r#"["/reactor/collect.events?aggregate=true"]"#;
    let paths: Vec<String> = serde_json::from_str(&body.text()?.unwrap_or_default())
        .map_err(|error| Error::invalid(format!("the body must be a JSON list like {shape}: {error}")))?;
    if paths.len() > PATHS_MAX {
        return Err(Error::invalid(format!("the list has {} paths; the limit is {PATHS_MAX}", paths.len())).into());
    }
    let (namespace, now_ms) = (params::namespace(&request), state.root.clock.now_ms());
    let parse = |whole: &String| {
        let (path, query) = whole.split_once('?').unwrap_or((whole, ""));
        MetricQuery::parse(&namespace, path, query, now_ms)
            .map_err(|error| Error::invalid(error.to_string()).at(quoted(whole)))
    };
    let answers = answer_all(&state, paths.iter().map(parse).collect::<Result<_>>()?).await?;
    json(paths.iter().zip(answers).map(|(path, result)| BatchAnswer { path, result, error: () }).collect::<Vec<_>>())
}
