//! The instance, table and row that a path names: how they are parsed, shown as a URI, and described.

use actix_web::HttpRequest;

use crate::control::namespaces;
use crate::http::openapi::{Operation, Shape};
use crate::http::server::params;
use crate::http::server::state::State;
use crate::model::error::Result;
use crate::model::names::{DatasetName, Name, Namespace};

pub const TAG: &str = "Kiji";

/// The row key of the entity id `[7]`, for examples.
pub const ROW_KEY: &str = "154e8000000000000007";

pub fn table_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary)
        .variable("tenant", Shape::name().example("team"), "The instance, which is a namespace")
        .variable("table", Shape::text().example("users"), "The table's name")
        .variable("row", hex_shape().example(ROW_KEY), "The row's key")
}

pub fn hex_shape() -> Shape {
    Shape::matching("([0-9a-fA-F]{2})+")
}

pub fn instance_name(request: &HttpRequest) -> Result<Namespace> {
    Namespace::parse(params::segment(request, "tenant"))
}

/// The path's table, in an instance that exists.
pub fn table_name(state: &State, request: &HttpRequest) -> Result<DatasetName> {
    let instance = namespaces::get(&state.root, &instance_name(request)?)?.name;
    Ok(instance.dataset(Name::parse_dotted("table", params::segment(request, "table"))?))
}

pub fn table_uri(DatasetName { namespace, name }: &DatasetName) -> String {
    format!("/v1/instances/{}/tables/{name}", namespace.as_str())
}
