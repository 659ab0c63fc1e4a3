//! The KijiREST API. An instance is a namespace, and a table a dataset of the type `kijiTable`.

mod read;
mod tables;
mod write;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, ResponseError, web};
use serde_json::json;

use super::error::{ApiError, json_error};
use super::gate::Need;
use super::routes::Routes;
use super::{State, params};
use crate::actors::namespaces;
use crate::model::access::Role;
use crate::model::error::Result;
use crate::model::names::{DatasetName, Name, Namespace};

const TABLE: &str = "/instances/{tenant}/tables/{table}";

pub fn add_routes(routes: &mut Routes) {
    let admin = Need::Everywhere(Role::Admin);
    routes.at(format!("{TABLE}/rows/{{row}}")).get(read::row).put(write::put).data().delete(write::delete).data();
    routes.at(format!("{TABLE}/rows")).get(read::rows).post(write::post).data().delete(write::delete).data();
    routes.at(format!("{TABLE}/entityId")).get(read::entity_id);
    routes.at(TABLE).get(tables::get).put(tables::put).delete(tables::delete);
    routes.at("/instances/{tenant}/tables").get(tables::list);
    routes
        .at("/instances/{tenant}")
        .get(tables::instance)
        .put(tables::put_instance)
        .needs(admin)
        .delete(tables::delete_instance)
        .needs(admin);
    routes.at("/instances").get(tables::instances).needs(Need::AnyUser);
    routes.at("/version").get(version).needs(Need::AnyUser);
    for root in ["", "/"] {
        routes
            .at(root)
            .get(async || web::Json(json!({ "service": "KijiREST", "resources": ["version", "instances"] })))
            .needs(Need::AnyUser);
    }
}

async fn version() -> HttpResponse {
    let data_version = json!({ "protocolName": "system", "majorVersion": 1, "minorVersion": 0, "revision": 0 });
    HttpResponse::Ok().json(json!({ "rest-version": "0.1.0", "kiji-software-version": env!("CARGO_PKG_VERSION"), "kiji-client-data-version": data_version }))
}

pub fn refuse(request: &HttpRequest, error: &ApiError) -> HttpResponse {
    let status = error.status_code();
    let name = match status {
        StatusCode::BAD_REQUEST => "IllegalArgumentException",
        StatusCode::CONFLICT => "IllegalStateException",
        _ => "WebApplicationException",
    };
    json_error(
        request,
        status,
        json!({ "exceptionName": name, "exception": error.to_string(), "status": status.as_u16() }),
    )
}

fn instance_name(request: &HttpRequest) -> Result<Namespace> {
    Namespace::parse(params::segment(request, "tenant"))
}

/// The path's table, in an instance that exists.
fn table_name(state: &State, request: &HttpRequest) -> Result<DatasetName> {
    let instance = namespaces::get(&state.fabric.services, &instance_name(request)?)?.name;
    Ok(instance.dataset(Name::parse_dotted("table", params::segment(request, "table"))?))
}

fn table_uri(DatasetName { namespace, name }: &DatasetName) -> String {
    format!("/v1/instances/{}/tables/{name}", namespace.as_str())
}
