//! The KijiREST API. An instance is a namespace, and a table a dataset of the type `kijiTable`.

pub mod errors;
mod paths;
mod read;
mod tables;
mod write;

use actix_web::web;
use serde_json::{Value, json};

use self::paths::TAG;
use crate::control::authorization::Need;
use crate::http::openapi::{About, Shape};
use crate::http::server::routes::Routes;
use crate::model::access::Role;

const TABLE: &str = "/instances/{tenant}/tables/{table}";

pub fn add_routes(routes: &mut Routes) {
    let admin = Need::Everywhere(Role::Admin);
    routes
        .at(format!("{TABLE}/rows/{{row}}"))
        .get(read::row)
        .about(read::ROW)
        .put(write::put)
        .about(write::PUT)
        .unaudited()
        .delete(write::delete)
        .about(write::DELETE)
        .unaudited();
    routes
        .at(format!("{TABLE}/rows"))
        .get(read::rows)
        .about(read::ROWS)
        .post(write::post)
        .about(write::POST)
        .unaudited()
        .delete(write::delete)
        .about(write::DELETE)
        .unaudited();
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
