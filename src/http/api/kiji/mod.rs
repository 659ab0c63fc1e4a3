//! The KijiREST API. An instance is a namespace, and a table a dataset of the type `kijiTable`.

mod read;
mod tables;
mod write;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, ResponseError, web};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use crate::control::namespaces;
use crate::http::State;
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::auth::Need;
use crate::http::server::params;
use crate::http::server::reply::{ApiError, auth_uri, json_error};
use crate::http::server::routes::Routes;
use crate::model::access::Role;
use crate::model::error::Result;
use crate::model::names::{DatasetName, Name, Namespace};

const TAG: &str = "Kiji";
const TABLE: &str = "/instances/{tenant}/tables/{table}";

pub fn add_routes(routes: &mut Routes) {
    let admin = Need::Everywhere(Role::Admin);
    routes
        .at(format!("{TABLE}/rows/{{row}}"))
        .get(read::row)
        .about(read::ROW)
        .put(write::put)
        .about(write::PUT)
        .data()
        .delete(write::delete)
        .about(write::DELETE)
        .data();
    routes
        .at(format!("{TABLE}/rows"))
        .get(read::rows)
        .about(read::ROWS)
        .post(write::post)
        .about(write::POST)
        .data()
        .delete(write::delete)
        .about(write::DELETE)
        .data();
    routes.at(format!("{TABLE}/entityId")).get(read::entity_id).about(read::ENTITY_ID);
    routes
        .at(TABLE)
        .get(tables::get)
        .about(tables::GET)
        .put(tables::put)
        .about(tables::PUT)
        .delete(tables::delete)
        .about(tables::DELETE);
    routes.at("/instances/{tenant}/tables").get(tables::list).about(tables::LIST);
    routes
        .at("/instances/{tenant}")
        .get(tables::instance)
        .about(tables::INSTANCE)
        .put(tables::put_instance)
        .about(tables::PUT_INSTANCE)
        .needs(admin)
        .delete(tables::delete_instance)
        .about(tables::DELETE_INSTANCE)
        .needs(admin);
    routes.at("/instances").get(tables::instances).about(tables::INSTANCES).needs(Need::AnyUser);
    routes.at("/version").get(async || web::Json(version())).about(VERSION).needs(Need::AnyUser);
    for root in ["", "/"] {
        routes.at(root).get(async || web::Json(resources())).about(ROOT).needs(Need::AnyUser);
    }
}

const ROOT: About = |it| {
    it.is(TAG, "list Kiji resources", "List the API's resources")
        .alias("/v1/", "with slash")
        .gives(Shape::like(resources()))
};

fn resources() -> Value {
    json!({ "service": "KijiREST", "resources": ["version", "instances"] })
}

const VERSION: About = |it| it.is(TAG, "get Kiji version", "Get the API's versions").gives(Shape::like(version()));

fn version() -> Value {
    let data_version = json!({ "protocolName": "system", "majorVersion": 1, "minorVersion": 0, "revision": 0 });
    json!({ "rest-version": "0.1.0", "kiji-software-version": env!("CARGO_PKG_VERSION"), "kiji-client-data-version": data_version })
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ErrorJson {
    exception_name: &'static str,
    exception: String,
    status: u16,
    #[serde(rename = "auth_uri", skip_serializing_if = "Option::is_none")]
    auth_uri: Option<Vec<String>>,
}

pub fn error_shape() -> Shape {
    let error = json!({
    "exceptionName": "IllegalArgumentException", "exception": "the parameter eid is missing", "status": 400,
    "auth_uri": ["https://example.net:10000/token"],
    });
    Shape::derived::<ErrorJson>(error).named("KijiError")
}

pub fn refuse(request: &HttpRequest, error: &ApiError) -> HttpResponse {
    let status = error.status_code();
    let name = match status {
        StatusCode::BAD_REQUEST => "IllegalArgumentException",
        StatusCode::CONFLICT => "IllegalStateException",
        _ => "WebApplicationException",
    };
    let auth_uri = auth_uri(request, status);
    json_error(
        status,
        ErrorJson { exception_name: name, exception: error.to_string(), status: status.as_u16(), auth_uri },
    )
}

/// The key of the id `[7]`.
const ROW_KEY: &str = "154e8000000000000007";

fn of_table(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary)
        .variable("tenant", Shape::name().example("team"), "The instance, which is a namespace")
        .variable("table", Shape::text().example("users"), "The table's name")
        .variable("row", hex_shape().example(ROW_KEY), "The row's key")
}

fn hex_shape() -> Shape {
    Shape::matching("([0-9a-fA-F]{2})+")
}

fn instance_name(request: &HttpRequest) -> Result<Namespace> {
    Namespace::parse(params::segment(request, "tenant"))
}

/// The path's table, in an instance that exists.
fn table_name(state: &State, request: &HttpRequest) -> Result<DatasetName> {
    let instance = namespaces::get(&state.root, &instance_name(request)?)?.name;
    Ok(instance.dataset(Name::parse_dotted("table", params::segment(request, "table"))?))
}

fn table_uri(DatasetName { namespace, name }: &DatasetName) -> String {
    format!("/v1/instances/{}/tables/{name}", namespace.as_str())
}
