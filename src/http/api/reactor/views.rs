//! The views of a stream.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::http::openapi::{About, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::params;
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::state::State;
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::view::{StreamView, ViewFormat};

const TAG: &str = "SQL";
const SHAPE: &str = r#"{"format": "csv", "schema": {"user": "string", "amount": "long"}}"#;

fn name(request: &HttpRequest) -> Result<Name> {
    Name::parse("view", params::segment(request, "view"))
}

fn view_shape() -> Shape {
    Shape::of::<StreamView>(
        json!({ "name": "lines", "format": "csv", "schema": { "user": "string" }, "delimiter": ";" }),
    )
}

pub const LIST: About = |it| it.is(TAG, "list views", "List a stream's views").gives(view_shape().list());

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(state.root.streams.views(&params::stream(&request)?)?)
}

pub const GET: About = |it| it.is(TAG, "get view", "Get a view").gives(view_shape());

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(state.root.streams.view(&params::stream(&request)?, &name(&request)?)?)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ViewDefinition {
    /// So that a view can be sent as it was read.
    #[serde(rename = "name")]
    _name: Option<String>,
    format: ViewFormat,
    /// A map from field to Avro type, or an Avro record.
    schema: Option<Value>,
    delimiter: Option<char>,
}

pub const PUT: About = |it| {
    it.is(TAG, "put view", "Create or replace a view, which reads typed columns from a stream").takes(Shape::of::<
        ViewDefinition,
    >(
        json!({ "format": "csv", "schema": { "user": "string", "amount": "long" } }),
    ))
};

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let mut body: Value = state.bodies.read(&request, payload, SMALL_JSON).await?.json(SHAPE)?;
    // CDAP has the schema and settings within the format.
    if let Value::Object(format) = &body["format"] {
        let delimiter = format.get("settings").map(|settings| &settings["delimiter"]);
        body = json!({ "format": format.get("name"), "schema": format.get("schema").or(body.get("schema")), "delimiter": delimiter });
    }
    let wrong = |error| Error::invalid(format!("the body must be a JSON object like {SHAPE}: {error}"));
    let ViewDefinition { format, schema, delimiter, .. } = serde_json::from_value(body).map_err(wrong)?;
    state
        .root
        .streams
        .put_view(&params::stream(&request)?, &StreamView { name: name(&request)?, format, schema, delimiter })
        .await?;
    done()
}

pub const DELETE: About = |it| it.is(TAG, "delete view", "Delete a view");

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    state.root.streams.delete_view(&params::stream(&request)?, &name(&request)?).await?;
    done()
}
