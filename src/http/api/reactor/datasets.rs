//! The Dataset API.

use std::collections::BTreeMap;

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::columns::{SqlTableJson, render_table};
use super::programs::as_strings;
use crate::http::openapi::{About, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::params;
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::state::State;
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::Name;
use crate::storage::records::datasets::DatasetRecord;

const TAG: &str = "Datasets";

/// Each type with its Java class.
const CLASSES: &[(DatasetType, &str)] = &[
    (DatasetType::Table, "table.Table"),
    (DatasetType::KeyValueTable, "lib.KeyValueTable"),
    (DatasetType::ObjectStore, "lib.ObjectStore"),
    (DatasetType::IndexedTable, "lib.IndexedTable"),
    (DatasetType::TimeseriesTable, "lib.TimeseriesTable"),
    (DatasetType::KijiTable, "lib.KijiTable"),
    (DatasetType::SqlTable, "lib.SqlTable"),
    (DatasetType::MaterializedView, "lib.MaterializedView"),
];
/// Further Java classes that mean one of those types here.
const ALIASES: &[(DatasetType, &str)] =
    &[(DatasetType::Table, "table.OrderedTable"), (DatasetType::Table, "table.MemoryTable")];
const PACKAGES: [&str; 2] = ["com.continuity.api.dataset.", "com.continuuity.api.dataset."];

fn class_name(kind: DatasetType) -> Option<String> {
    CLASSES.iter().find(|(known, _)| *known == kind).map(|(_, class)| format!("{}{class}", PACKAGES[0]))
}

/// Takes a Java class, or its last word as a short name.
fn parse_type(name: &str) -> Result<DatasetType> {
    let in_package = PACKAGES.iter().find_map(|package| name.strip_prefix(package));
    let is_meant = |class: &str| {
        in_package == Some(class) || class.rsplit('.').next().is_some_and(|word| word.eq_ignore_ascii_case(name))
    };
    CLASSES.iter().chain(ALIASES).find(|(_, class)| is_meant(class)).map(|(kind, _)| *kind).ok_or_else(|| {
        let known = listed(CLASSES.iter().map(|(kind, _)| kind).filter(|kind| kind.creating_statement().is_none()));
        Error::not_found(format!("there is no dataset type {}; there are {known}", quoted(name)))
    })
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct DatasetJson {
    name: String,
    #[serde(rename = "type")]
    #[schemars(with = "String")]
    kind: Option<String>,
    properties: BTreeMap<String, String>,
    dataset_specs: Map<String, Value>,
    /// Only for a SQL table or a materialized view.
    #[serde(skip_serializing_if = "Option::is_none")]
    table: Option<SqlTableJson>,
    /// Only in the reply about one dataset, and only while its changes are read.
    #[serde(skip_serializing_if = "Option::is_none")]
    changelog: Option<ChangelogJson>,
}

#[derive(Serialize, JsonSchema)]
struct ChangelogJson {
    /// How many changes the log holds.
    changes: u64,
    bytes: u64,
    /// The flowlets that read it, each as `APP.FLOW.FLOWLET`.
    flowlets: Vec<String>,
}

fn render(DatasetRecord { name, spec, is_filling, .. }: DatasetRecord) -> DatasetJson {
    let name = format!("{}{}", params::DATASET_PREFIX, name.name);
    let (kind, properties) = (class_name(spec.kind), spec.properties);
    let table = spec.table.map(|table| render_table(&table, is_filling));
    DatasetJson { name, kind, properties, dataset_specs: Map::new(), table, changelog: None }
}

fn dataset_shape() -> Shape {
    let dataset = json!({
    "name": "continuity.user.prices", "type": class_name(DatasetType::Table),
    "properties": { "ttl": "3600" }, "datasetSpecs": {},
    });
    Shape::derived::<DatasetJson>(dataset).named("Dataset")
}

pub const LIST: About = |it| it.is(TAG, "list datasets", "List the datasets").gives(dataset_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(state.control.datasets.list(&params::namespace(&request))?.into_iter().map(render).collect::<Vec<_>>())
}

pub const GET: About = |it| it.is(TAG, "get dataset", "Get a dataset's type and properties").gives(dataset_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    let (datasets, name) = (&state.control.datasets, params::dataset(&request)?);
    let changelog = datasets.changelog(&name)?.map(|(record, log)| ChangelogJson {
        changes: log.len(),
        bytes: log.size_bytes(),
        flowlets: record.flowlets.iter().map(ToString::to_string).collect(),
    });
    json(DatasetJson { changelog, ..render(datasets.get(&name)?) })
}

#[derive(Serialize, JsonSchema)]
struct DatasetSummary {
    #[serde(rename = "type")]
    kind: &'static str,
    id: Name,
    name: Name,
    #[schemars(with = "String")]
    classname: Option<String>,
}

fn render_summary(DatasetRecord { name, spec, .. }: DatasetRecord) -> DatasetSummary {
    DatasetSummary { kind: "Dataset", id: name.name.clone(), name: name.name, classname: class_name(spec.kind) }
}

fn summary_shape() -> Shape {
    let summary =
        json!({ "type": "Dataset", "id": "prices", "name": "prices", "classname": class_name(DatasetType::Table) });
    Shape::derived::<DatasetSummary>(summary).named("DatasetSummary")
}

pub const SUMMARY: About = |it| it.is(TAG, "get dataset summary", "Get a dataset in brief").gives(summary_shape());

pub async fn summary(state: State, request: HttpRequest) -> Reply {
    json(render_summary(state.control.datasets.get(&params::dataset(&request)?)?))
}

pub const SUMMARIES: About = |it| {
    match it.path_has("{app}") {
        true => it.is(TAG, "list datasets of app", "List the datasets that an application declares or reads"),
        false => it.is(TAG, "list dataset summaries", "List the datasets in brief"),
    }
    .gives(summary_shape().list())
};

/// All datasets, or those that the path's application knows.
pub async fn summaries(state: State, request: HttpRequest) -> Reply {
    let app = params::optional_app(&request)?.map(|id| state.control.applications.get(&id)).transpose()?;
    let mut datasets = state.control.datasets.list(&params::namespace(&request))?;
    if let Some(known) = app.as_ref().map(|app| app.known_datasets()) {
        datasets.retain(|dataset| known.contains(&dataset.name.name));
    }
    json(datasets.into_iter().map(render_summary).collect::<Vec<_>>())
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct DatasetDefinition {
    /// `table`, `keyValueTable`, `objectStore`, `indexedTable`, `timeseriesTable` or `kijiTable`, or its Java class.
    type_name: String,
    #[schemars(with = "Option<BTreeMap<String, String>>")]
    properties: Option<BTreeMap<String, Box<RawValue>>>,
}

pub const CREATE: About = |it| {
    it.is(TAG, "create dataset", "Create a dataset")
        .note("Answers 404 for an unknown type, and 409 if it exists. Only SQL creates a SQL table or a view.")
        .takes(Shape::of::<DatasetDefinition>(json!({ "typeName": "table", "properties": { "ttl": "3600" } })))
};

pub async fn create(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let DatasetDefinition { type_name, properties } =
        body.json(r#"{"typeName": "table", "properties": {"ttl": "3600"}}"#)?;
    let spec = DatasetSpec::new(parse_type(&type_name)?, as_strings("property", properties.unwrap_or_default())?)?;
    state.control.datasets.create(&params::dataset(&request)?, &spec).await?;
    done()
}

pub const DELETE: About = |it| {
    it.is(TAG, "delete dataset", "Delete a dataset")
        .note("Answers 409 while a program runs that may use it, or a deployed flow reads its changes, and for a view.")
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    state.control.datasets.delete(params::dataset(&request)?).await?;
    done()
}

pub const DELETE_ALL: About = |it| it.is(TAG, "delete all datasets", "Delete all datasets, or none");

pub async fn delete_all(state: State, request: HttpRequest) -> Reply {
    state.control.datasets.delete_all(&params::namespace(&request)).await?;
    done()
}

pub const TRUNCATE: About = |it| {
    it.is(TAG, "truncate dataset", "Empty a dataset, even while it is in use")
        .note("Answers 409 while a deployed flow reads its changes, and for a materialized view.")
        .alias("/admin/", "by admin path")
};

pub async fn truncate(state: State, request: HttpRequest) -> Reply {
    state.control.datasets.truncate(&params::dataset(&request)?).await?;
    done()
}
