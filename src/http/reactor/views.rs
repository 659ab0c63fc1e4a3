//! The views of a stream.

use actix_web::{HttpRequest, web};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::http::body::SMALL_JSON;
use crate::http::error::{Reply, done, json};
use crate::http::{State, params};
use crate::model::error::{Error, Result};
use crate::model::names::Name;
use crate::model::view::{Format, View};

const SHAPE: &str = r#"{"format": "csv", "schema": {"user": "string", "amount": "long"}}"#;

fn name(request: &HttpRequest) -> Result<Name> {
    Name::parse("view", params::segment(request, "view"))
}

pub async fn list(state: State, request: HttpRequest) -> Reply {
    json(state.fabric.streams.views(&params::stream(&request)?)?)
}

pub async fn get(state: State, request: HttpRequest) -> Reply {
    json(state.fabric.streams.view(&params::stream(&request)?, &name(&request)?)?)
}

pub async fn put(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Definition {
        /// So that a view can be sent as it was read.
        #[serde(rename = "name")]
        _name: Option<String>,
        format: Format,
        schema: Option<Value>,
        delimiter: Option<char>,
    }
    let mut body: Value = state.bodies.read(&request, payload, SMALL_JSON).await?.json(SHAPE)?;
    // CDAP has the schema and settings within the format.
    if let Value::Object(format) = &body["format"] {
        let delimiter = format.get("settings").map(|settings| &settings["delimiter"]);
        body = json!({ "format": format.get("name"), "schema": format.get("schema").or(body.get("schema")), "delimiter": delimiter });
    }
    let wrong = |error| Error::invalid(format!("the body must be a JSON object like {SHAPE}: {error}"));
    let Definition { format, schema, delimiter, .. } = serde_json::from_value(body).map_err(wrong)?;
    state
        .fabric
        .streams
        .put_view(&params::stream(&request)?, &View { name: name(&request)?, format, schema, delimiter })
        .await?;
    done()
}

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    state.fabric.streams.delete_view(&params::stream(&request)?, &name(&request)?).await?;
    done()
}
