//! The Dataset API.

use std::collections::BTreeMap;

use actix_web::{HttpRequest, web};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::programs::as_strings;
use crate::http::body::SMALL_JSON;
use crate::http::error::{Reply, done, json};
use crate::http::{State, params};
use crate::model::dataset::{DatasetSpec, DatasetType};
use crate::model::error::{Error, Result, listed, quoted};
use crate::storage::catalog::datasets::DatasetRecord;

/// Each type with its Java class, and then the classes that mean the same here.
const CLASSES: [(DatasetType, &str); 8] = [
    (DatasetType::Table, "table.Table"),
    (DatasetType::KeyValueTable, "lib.KeyValueTable"),
    (DatasetType::ObjectStore, "lib.ObjectStore"),
    (DatasetType::IndexedTable, "lib.IndexedTable"),
    (DatasetType::TimeseriesTable, "lib.TimeseriesTable"),
    (DatasetType::KijiTable, "lib.KijiTable"),
    (DatasetType::Table, "table.OrderedTable"),
    (DatasetType::Table, "table.MemoryTable"),
];
const PACKAGES: [&str; 2] = ["com.continuity.api.dataset.", "com.continuuity.api.dataset."];

fn class_name(kind: DatasetType) -> Option<String> {
    CLASSES.iter().find(|(known, _)| *known == kind).map(|(_, class)| format!("{}{class}", PACKAGES[0]))
}

/// A class, or its last word as a short name.
fn parse_type(name: &str) -> Result<DatasetType> {
    let in_package = PACKAGES.iter().find_map(|package| name.strip_prefix(package));
    let is_meant = |class: &str| {
        in_package == Some(class) || class.rsplit('.').next().is_some_and(|word| word.eq_ignore_ascii_case(name))
    };
    CLASSES.iter().find(|(_, class)| is_meant(class)).map(|(kind, _)| *kind).ok_or_else(|| {
        let known = listed(CLASSES[..6].iter().map(|(kind, _)| kind));
        Error::not_found(format!("there is no dataset type {}; there are {known}", quoted(name)))
    })
}

fn render(DatasetRecord { name, spec, .. }: DatasetRecord) -> Value {
    let name = format!("{}{}", params::DATASET_PREFIX, name.name);
    json!({ "name": name, "type": class_name(spec.kind), "properties": spec.properties, "datasetSpecs": {} })
}

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(state.fabric.datasets.list(&params::namespace(&request))?.into_iter().map(render).collect::<Vec<_>>())
}

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(state.fabric.datasets.get(&params::dataset(&request)?)?))
}

/// All datasets, or those that the path's application knows.
pub async fn summaries(state: State, request: HttpRequest) -> Reply {
    let app = params::optional_app(&request)?.map(|id| state.fabric.applications.get(&id)).transpose()?;
    let mut datasets = state.fabric.datasets.list(&params::namespace(&request))?;
    if let Some(known) = app.as_ref().map(|app| app.known_datasets()) {
        datasets.retain(|dataset| known.contains(&dataset.name.name));
    }
    let summary = |DatasetRecord { name, spec, .. }| json!({ "type": "Dataset", "id": name.name, "name": name.name, "classname": class_name(spec.kind) });
    json(datasets.into_iter().map(summary).collect::<Vec<_>>())
}

pub async fn create(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Definition {
        type_name: String,
        properties: Option<BTreeMap<String, Box<RawValue>>>,
    }
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let Definition { type_name, properties } = body.json(r#"{"typeName": "table", "properties": {"ttl": "3600"}}"#)?;
    let spec = DatasetSpec::new(parse_type(&type_name)?, as_strings("property", properties.unwrap_or_default())?)?;
    state.fabric.datasets.create(&params::dataset(&request)?, &spec).await?;
    done()
}

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    state.fabric.datasets.delete(&[params::dataset(&request)?]).await?;
    done()
}

pub async fn delete_all(state: State, request: HttpRequest) -> Reply {
    let datasets = &state.fabric.datasets;
    let names: Vec<_> = datasets.list(&params::namespace(&request))?.into_iter().map(|dataset| dataset.name).collect();
    datasets.delete(&names).await?;
    done()
}

pub async fn truncate(state: State, request: HttpRequest) -> Reply {
    state.fabric.datasets.truncate(&params::dataset(&request)?).await?;
    done()
}
