//! The KijiREST API. An instance is a namespace, and a table a dataset of the type `kijiTable`.

mod read;
mod tables;
mod write;

use actix_web::http::{StatusCode, header};
use actix_web::{Handler, HttpRequest, HttpResponse, ResponseError, web};
use serde_json::json;

use super::error::{ApiError, Reply, add_retry_after};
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
    routes
        .at(format!("{TABLE}/rows/{{row}}"))
        .get(shaped(read::row))
        .put(shaped(write::put))
        .data()
        .delete(shaped(write::delete))
        .data();
    routes
        .at(format!("{TABLE}/rows"))
        .get(shaped(read::rows))
        .post(shaped(write::post))
        .data()
        .delete(shaped(write::delete))
        .data();
    routes.at(format!("{TABLE}/entityId")).get(shaped(read::entity_id));
    routes.at(TABLE).get(shaped(tables::get)).put(shaped(tables::put)).delete(shaped(tables::delete));
    routes.at("/instances/{tenant}/tables").get(shaped(tables::list));
    routes
        .at("/instances/{tenant}")
        .get(shaped(tables::instance))
        .put(shaped(tables::put_instance))
        .needs(admin)
        .delete(shaped(tables::delete_instance))
        .needs(admin);
    routes.at("/instances").get(shaped(tables::instances)).needs(Need::AnyUser);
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

/// Gives a handler's errors this API's shape.
fn shaped<F: Future<Output = Reply> + 'static>(
    handler: fn(State, HttpRequest, web::Payload) -> F,
) -> impl Handler<(State, HttpRequest, web::Payload), Output = HttpResponse> {
    move |state, request: HttpRequest, payload| async move {
        handler(state, request.clone(), payload).await.unwrap_or_else(|error| refuse(&request, error))
    }
}

pub fn refuse(request: &HttpRequest, error: ApiError) -> HttpResponse {
    let status = error.status_code();
    let name = match status {
        StatusCode::BAD_REQUEST => "IllegalArgumentException",
        StatusCode::CONFLICT => "IllegalStateException",
        _ => "WebApplicationException",
    };
    let (mut response, mut body) = (
        HttpResponse::build(status),
        json!({ "exceptionName": name, "exception": error.to_string(), "status": status.as_u16() }),
    );
    add_retry_after(&mut response, status);
    if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
        body["auth_uri"] = json!([params::url(request, "/token")]);
    }
    if status == StatusCode::UNAUTHORIZED {
        response.insert_header((header::WWW_AUTHENTICATE, r#"Bearer realm="continuuity""#));
    }
    response.json(body)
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
