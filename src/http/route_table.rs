//! The table of all routes: which API answers under which prefix, and in which format its errors are. It also serves
//! `/openapi.json`, which is made from the table.

use std::sync::LazyLock;

use actix_web::HttpResponse;
use actix_web::http::header::ContentType;

use super::api::kiji::errors::KijiErrors;
use super::api::ohara::errors::OharaErrors;
use super::api::reactor::errors::ReactorErrors;
use super::api::registry::errors::RegistryErrors;
use super::api::{accounts, kiji, metadata, ohara, reactor, registry, system};
use super::openapi::{About, Shape};
use super::openapi_document;
use super::server::error_format::ErrorFormat;
use super::server::reply::Reply;
use super::server::routes::Routes;
use crate::actors::off_thread;
use crate::control::authorization::Need;
use crate::model::text::to_json;

pub fn routes() -> Routes {
    let mut routes = Routes::new(errors_of_unknown_path);
    routes.under("/v2", &ReactorErrors, reactor::add_routes);
    routes.under("", &RegistryErrors, registry::add_routes);
    routes.under("/v1.0/{tenant}", &RegistryErrors, registry::add_routes);
    routes.under("/v1", &KijiErrors, kiji::add_routes);
    routes.under("/v0", &OharaErrors, ohara::add_routes);
    routes.under("/v3/namespaces/{namespace}/v0", &OharaErrors, ohara::add_routes);
    routes.under("/v2.0", &RegistryErrors, registry::identity::add_routes);
    routes.under("/v3/namespaces/{namespace}", &ReactorErrors, reactor::add_routes);
    routes.under("/v3/namespaces/{namespace}", &ReactorErrors, metadata::add_routes);
    routes.under("/v3", &ReactorErrors, metadata::add_global_routes);
    routes.under("/v3/namespaces", &ReactorErrors, reactor::namespaces::add_routes);
    routes.under("", &ReactorErrors, accounts::add_routes);
    routes.under("", &ReactorErrors, system::add_routes);
    routes.under("", &ReactorErrors, |routes| {
        routes.at("/openapi.json").get(get_document).about(GET_DOCUMENT).needs(Need::AnyUser);
    });
    routes
}

/// A path that no route matches is refused in the format of the API that its beginning suggests.
fn errors_of_unknown_path(path: &str) -> &'static dyn ErrorFormat {
    match *path.split('/').skip(1).take(4).collect::<Vec<_>>() {
        ["v0", ..] | ["v3", "namespaces", _, "v0"] => &OharaErrors,
        ["v1", ..] => &KijiErrors,
        _ if registry::owns(path) => &RegistryErrors,
        _ => &ReactorErrors,
    }
}

const GET_DOCUMENT: About = |it| it.is("Server", "get OpenApi", "Get this description").gives(Shape::object());

async fn get_document() -> Reply {
    static DOCUMENT: LazyLock<Vec<u8>> = LazyLock::new(|| to_json(&openapi_document::build(&routes())));
    let document = off_thread(|| Ok(DOCUMENT.as_slice())).await?;
    Ok(HttpResponse::Ok().content_type(ContentType::json()).body(document))
}
