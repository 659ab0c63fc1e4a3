//! Instances, tables and their layouts.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::paths::{TAG, instance_name, table_name, table_operation, table_uri};
use crate::control::{kiji, namespaces};
use crate::http::openapi::{About, Shape};
use crate::http::server::auth;
use crate::http::server::body::Limit;
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::access::Role;
use crate::model::dataset::DatasetType;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::{DatasetName, Namespace};
use crate::storage::records::namespaces::NamespaceRecord;

const LAYOUT: Limit = Limit(256 << 10, "the limit for a layout");

/// KijiREST answers 403 for an instance that it does not serve.
fn served_instance(state: &State, request: &HttpRequest) -> Result<Namespace> {
    let name = instance_name(request)?;
    match namespaces::get(&state.root, &name) {
        Err(error) if error.kind == Kind::NotFound => {
            Err(Error::forbidden(format!("instance {} does not exist", name.as_str())))
        }
        found => found.map(|_| name),
    }
}

#[derive(Serialize, JsonSchema)]
struct Link {
    name: String,
    uri: String,
}

fn link(instance: &Namespace) -> Link {
    Link { name: instance.as_str().to_owned(), uri: format!("/v1/instances/{}", instance.as_str()) }
}

fn table_link(table: &DatasetName) -> Link {
    Link { name: table.name.to_string(), uri: table_uri(table) }
}

fn link_shape() -> Shape {
    Shape::derived::<Link>(json!(link(&Namespace::default()))).named("KijiLink")
}

pub const INSTANCES: About =
    |it| it.is(TAG, "list Kiji instances", "List the instances that the caller may read").gives(link_shape().list());

pub async fn instances(state: State, request: HttpRequest) -> Reply {
    let all = namespaces::list(&state.root)?;
    let is_visible = |name: &&Namespace| auth::has_role(&request, Role::Reader, Some(name));
    json(all.iter().map(|namespace| &namespace.name).filter(is_visible).map(link).collect::<Vec<_>>())
}

fn tables(state: &State, instance: &Namespace) -> Result<Vec<Link>> {
    let tables = state
        .control
        .datasets
        .list(instance)?
        .into_iter()
        .filter(|dataset| dataset.spec.kind == DatasetType::KijiTable);
    Ok(tables.map(|table| table_link(&table.name)).collect())
}

#[derive(Serialize, JsonSchema)]
struct InstanceJson {
    name: Namespace,
    tables: Vec<Link>,
    layout_version: &'static str,
    system_table: Entries,
    schema_table: Entries,
    meta_table: MetaTable,
}

#[derive(Serialize, JsonSchema)]
struct Entries {
    entries: Vec<Value>,
}

#[derive(Serialize, JsonSchema)]
struct MetaTable {
    tables: Map<String, Value>,
}

pub const INSTANCE: About = |it| {
    let instance = json!({
    "name": "team", "tables": [{ "name": "users", "uri": "/v1/instances/team/tables/users" }], "layout_version": "system-1.0",
    "system_table": { "entries": [] }, "schema_table": { "entries": [] }, "meta_table": { "tables": {} },
    });
    table_operation(it, "get Kiji instance", "Get an instance")
        .note("Answers 403 if it does not exist.")
        .gives(Shape::derived::<InstanceJson>(instance))
};

/// The three tables are Kiji's own bookkeeping, which is empty here.
pub async fn instance(state: State, request: HttpRequest) -> Reply {
    let instance = served_instance(&state, &request)?;
    json(InstanceJson {
        tables: tables(&state, &instance)?,
        name: instance,
        layout_version: "system-1.0",
        system_table: Entries { entries: Vec::new() },
        schema_table: Entries { entries: Vec::new() },
        meta_table: MetaTable { tables: Map::new() },
    })
}

pub const PUT_INSTANCE: About =
    |it| table_operation(it, "create Kiji instance", "Create an instance").gives(link_shape());

pub async fn put_instance(state: State, request: HttpRequest) -> Reply {
    let record = NamespaceRecord::new(instance_name(&request)?, String::new());
    namespaces::create(&state.root, &record).await?;
    json(link(&record.name))
}

pub const DELETE_INSTANCE: About =
    |it| table_operation(it, "delete Kiji instance", "Delete a namespace with all that it holds").gives(link_shape());

pub async fn delete_instance(state: State, request: HttpRequest) -> Reply {
    let name = instance_name(&request)?;
    namespaces::delete(&state.root, &name).await?;
    json(link(&name))
}

pub const LIST: About =
    |it| table_operation(it, "list Kiji tables", "List an instance's tables").gives(link_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(tables(&state, &served_instance(&state, &request)?)?)
}

fn layout_shape() -> Shape {
    let column = json!({ "name": "name", "column_schema": { "type": "INLINE|COUNTER|CLASS", "value?": null, "…": null }, "…": null });
    let family = json!({ "name": "info", "columns?": [column], "map_schema?": null, "…": null });
    let group =
        json!({ "name": "default", "max_versions": 3, "ttl_seconds": i32::MAX, "families": [family], "…": null });
    let mut example = json!({
    "keys_format": { "encoding": "FORMATTED", "components": [{ "name": "id", "type": "LONG" }] },
    "locality_groups": [{ "name": "default", "max_versions": 3, "ttl_seconds": i32::MAX }],
    });
    let column = json!({ "name": "name", "column_schema": { "type": "INLINE", "value": r#""string""# } });
    example["locality_groups"][0]["families"] = json!([{ "name": "info", "columns": [column] }]);
    Shape::like(json!({ "keys_format": {}, "locality_groups": [group], "…": null }))
        .example(example)
        .named("KijiLayout")
}

pub const GET: About = |it| table_operation(it, "get Kiji layout", "Get a table's layout").gives(layout_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    served_instance(&state, &request)?;
    let name = table_name(&state, &request)?;
    json(kiji::layout(&state.control.datasets, &name)?.show(name.name.as_str()))
}

pub const PUT: About = |it| {
    table_operation(it, "put Kiji layout", "Create a table, or change its layout")
        .note("Answers 409 for a change that the stored cells can't follow.")
        .takes(layout_shape())
        .gives(layout_shape())
};

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (body, name) = (state.bodies.read(&request, payload, LAYOUT).await?, table_name(&state, &request)?);
    kiji::set_layout(&state.control.datasets, &name, body.text()?.unwrap_or_default().into_owned()).await?;
    json(kiji::layout(&state.control.datasets, &name)?.show(name.name.as_str()))
}

pub const DELETE: About = |it| table_operation(it, "delete Kiji table", "Delete a table").gives(link_shape());

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    let name = table_name(&state, &request)?;
    kiji::layout(&state.control.datasets, &name)?;
    state.control.datasets.delete(name.clone()).await?;
    json(table_link(&name))
}
