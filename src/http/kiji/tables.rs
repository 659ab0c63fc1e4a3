//! Instances, tables and their layouts.

use actix_web::{HttpRequest, web};
use serde_json::{Value, json};

use super::{instance_name, table_name, table_uri};
use crate::actors::{kiji, namespaces};
use crate::http::body::Limit;
use crate::http::error::{Reply, json};
use crate::http::{State, gate};
use crate::model::access::{self, Role};
use crate::model::dataset::DatasetType;
use crate::model::error::{Error, Kind, Result};
use crate::model::names::Namespace;
use crate::storage::catalog::namespaces::NamespaceRecord;

const LAYOUT: Limit = Limit(256 << 10, "the limit for a layout");

/// KijiREST answers 403 for an instance that it does not serve.
fn served(state: &State, request: &HttpRequest) -> Result<Namespace> {
    let name = instance_name(request)?;
    match namespaces::get(&state.fabric.services, &name) {
        Err(error) if error.kind == Kind::NotFound => {
            Err(Error::forbidden(format!("instance {} does not exist", name.as_str())))
        }
        found => found.map(|_| name),
    }
}

fn link(instance: &Namespace) -> Value {
    json!({ "name": instance, "uri": format!("/v1/instances/{}", instance.as_str()) })
}

pub async fn instances(state: State, request: HttpRequest) -> Reply {
    let (caller, all) = (gate::caller(&request), namespaces::list(&state.fabric.services)?);
    let is_visible = |name: &&Namespace| {
        caller.as_ref().is_none_or(|caller| access::allows(&caller.user.grants, Role::Reader, Some(name)))
    };
    json(all.iter().map(|namespace| &namespace.name).filter(is_visible).map(link).collect::<Value>())
}

fn tables(state: &State, instance: &Namespace) -> Result<Value> {
    let tables =
        state.fabric.datasets.list(instance)?.into_iter().filter(|dataset| dataset.spec.kind == DatasetType::KijiTable);
    Ok(tables.map(|table| json!({ "name": table.name.name, "uri": table_uri(&table.name) })).collect())
}

/// The three tables are Kiji's own bookkeeping, which is empty here.
pub async fn instance(state: State, request: HttpRequest) -> Reply {
    let instance = served(&state, &request)?;
    json(json!({
        "name": instance,
        "tables": tables(&state, &instance)?,
        "layout_version": "system-1.0",
        "system_table": { "entries": [] },
        "schema_table": { "entries": [] },
        "meta_table": { "tables": {} },
    }))
}

pub async fn put_instance(state: State, request: HttpRequest) -> Reply {
    let record = NamespaceRecord { name: instance_name(&request)?, description: String::new() };
    namespaces::create(&state.fabric.services, &record).await?;
    json(link(&record.name))
}

pub async fn delete_instance(state: State, request: HttpRequest) -> Reply {
    let name = instance_name(&request)?;
    namespaces::delete(&state.fabric.services, &name).await?;
    json(link(&name))
}

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(tables(&state, &served(&state, &request)?)?)
}

pub async fn get(state: State, request: HttpRequest) -> Reply {
    served(&state, &request)?;
    let name = table_name(&state, &request)?;
    json(kiji::layout(&state.fabric, &name)?.show(name.name.as_str()))
}

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (body, name) = (state.bodies.read(&request, payload, LAYOUT).await?, table_name(&state, &request)?);
    kiji::lay_out(&state.fabric, &name, body.text()?.unwrap_or_default().into_owned()).await?;
    json(kiji::layout(&state.fabric, &name)?.show(name.name.as_str()))
}

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    let name = table_name(&state, &request)?;
    kiji::layout(&state.fabric, &name)?;
    state.fabric.datasets.delete(std::slice::from_ref(&name)).await?;
    json(json!({ "name": name.name, "uri": table_uri(&name) }))
}
