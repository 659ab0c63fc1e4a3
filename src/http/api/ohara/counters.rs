//! The counters that connectors and stream apps show as their `metrics`.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use crate::http::openapi::EXAMPLE_MS;
use crate::model::clock::TimeMs;

#[derive(Serialize, JsonSchema)]
pub struct Metrics {
    pub counters: Vec<CounterJson>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CounterJson {
    name: &'static str,
    value: i64,
    unit: &'static str,
    document: &'static str,
    start_time: TimeMs,
}

pub fn counter(
    name: &'static str,
    value: i64,
    unit: &'static str,
    document: &'static str,
    started_ms: TimeMs,
) -> CounterJson {
    CounterJson { name, value, unit, document, start_time: started_ms }
}

pub fn metrics_example() -> Value {
    json!({ "counters": [counter("rows", 120, "rows", "number of processed rows", EXAMPLE_MS)] })
}
