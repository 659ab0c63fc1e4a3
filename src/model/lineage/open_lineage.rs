//! A run as the events of OpenLineage 2.0.2.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use super::access::{EXTERNAL, Mode};
use super::operations::{Direction, Field};
use super::run::{Outcome, Run, RunActivity};
use crate::model::clock::TimeMs;
use crate::model::metadata::entity::Entity;

const PRODUCER: &str = concat!("urn:flowstead:", env!("CARGO_PKG_VERSION"));
const SPEC: &str = "https://openlineage.io/spec";
/// An event with more pairs of an input field and an output field than this has no column lineage.
const LINKS_MAX: usize = 10_000;

fn facet(version: &str, name: &str, mut members: Value) -> Value {
    members["_producer"] = PRODUCER.into();
    members["_schemaURL"] = format!("{SPEC}/facets/{version}/{name}.json#/$defs/{name}").into();
    members
}

/// An entity's namespace and name in OpenLineage. An entity of this server is named by its path in the API.
fn name(entity: &Entity) -> Value {
    match entity.parts.as_slice() {
        [(key, system), (_, name)] if key == EXTERNAL => json!({"namespace": system, "name": name}),
        _ => {
            json!({"namespace": format!("flowstead://{}", entity.namespace.as_str()), "name": entity.segments().collect::<Vec<_>>().join("/")})
        }
    }
}

fn datasets(activity: &RunActivity, mode: Mode) -> Value {
    let accessed = activity.accesses.iter().filter(|access| access.mode == mode);
    let mut all: BTreeMap<_, BTreeMap<&String, BTreeSet<Field>>> =
        accessed.map(|access| (&access.data, BTreeMap::new())).collect();
    let mut links = 0;
    for operations in &activity.operations {
        for (data, field) in operations.fields(mode) {
            let fields = all.entry(data).or_default();
            if mode == Mode::Write && links <= LINKS_MAX {
                let inputs = operations.trace(&(data.clone(), field.clone()), Direction::Incoming).1;
                links += inputs.len().max(1);
                fields.entry(field).or_default().extend(inputs);
            }
        }
    }
    if links > LINKS_MAX {
        all.values_mut().for_each(BTreeMap::clear);
    }
    let input = |(data, field): Field| {
        let mut input = name(&data);
        input["field"] = field.into();
        input
    };
    let dataset = |(data, fields): (&Entity, BTreeMap<&String, BTreeSet<Field>>)| {
        let mut dataset = name(data);
        let fields = fields.into_iter().map(|(field, inputs)| {
            (field.clone(), json!({"inputFields": inputs.into_iter().map(input).collect::<Value>()}))
        });
        let fields: Map<_, _> = fields.collect();
        if !fields.is_empty() {
            dataset["facets"]["columnLineage"] = facet("1-2-0", "ColumnLineageDatasetFacet", json!({"fields": fields}));
        }
        dataset
    };
    all.into_iter().map(dataset).collect()
}

fn event(run: &Run, kind: &str, time_ms: TimeMs, activity: &RunActivity) -> Value {
    let time = chrono::DateTime::from_timestamp_millis(time_ms.cast_signed()).unwrap_or_default();
    let mut event = json!({
        "eventType": kind,
        "eventTime": time.to_rfc3339_opts(chrono::SecondsFormat::Millis, true),
        "producer": PRODUCER,
        "schemaURL": format!("{SPEC}/2-0-2/OpenLineage.json#/$defs/RunEvent"),
        "run": {"runId": run.id.id},
        "job": name(&run.id.job),
        "inputs": datasets(activity, Mode::Read),
        "outputs": datasets(activity, Mode::Write),
    });
    if let Some(parent) = &run.parent {
        let members = json!({"run": {"runId": parent.id}, "job": name(&parent.job)});
        event["run"]["facets"]["parent"] = facet("1-1-0", "ParentRunFacet", members);
    }
    if let Some(sql) = &run.sql {
        event["job"]["facets"]["sql"] = facet("1-1-0", "SQLJobFacet", json!({"query": sql}));
    }
    event
}

pub fn start(run: &Run) -> Value {
    event(run, "START", run.id.started_ms, &RunActivity::default())
}

/// The event that says how the run ended, or else what it has done so far.
pub fn state(run: &Run, activity: &RunActivity, now_ms: TimeMs) -> Value {
    match &run.ended {
        None => event(run, "RUNNING", now_ms, activity),
        Some((ended_ms, Outcome::Completed)) => event(run, "COMPLETE", *ended_ms, activity),
        Some((ended_ms, Outcome::Aborted)) => event(run, "ABORT", *ended_ms, activity),
        Some((ended_ms, Outcome::Failed(message))) => {
            let (mut event, members) = (
                event(run, "FAIL", *ended_ms, activity),
                json!({"message": message, "programmingLanguage": "UNKNOWN"}),
            );
            event["run"]["facets"]["errorMessage"] = facet("1-0-1", "ErrorMessageRunFacet", members);
            event
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::lineage::operations::Operations;
    use crate::model::names::Namespace;

    /// Makes each of `count` fields of the target from each of as many fields of another dataset.
    fn mixing(target: &str, count: usize) -> Operations {
        let dataset = |name: &str| Entity::new(&Namespace::default(), "dataset", name);
        let names: Vec<_> = (0..count).map(|number| format!("f{number}")).collect();
        let mut operations = Operations::default();
        let read = operations.read(&dataset("source"), names.clone());
        let mixed = operations.derive("mix".to_owned(), String::new(), read, names);
        operations.write(&dataset(target), mixed);
        operations
    }

    #[test]
    fn one_link_too_many_leaves_all_outputs_without_column_lineage() {
        let mut activity = RunActivity { accesses: Vec::new(), operations: vec![mixing("a", 100)] };
        let outputs = datasets(&activity, Mode::Write);
        let fields = outputs[0]["facets"]["columnLineage"]["fields"].as_object().unwrap();
        assert_eq!(fields.values().map(|field| field["inputFields"].as_array().unwrap().len()).sum::<usize>(), 10_000);

        activity.operations.push(mixing("b", 1));
        let bare = |name: &str| json!({"namespace": "flowstead://default", "name": name});
        assert_eq!(datasets(&activity, Mode::Write), json!([bare("datasets/a"), bare("datasets/b")]));
    }
}
