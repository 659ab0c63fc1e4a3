//! The lifecycle, arguments and instances of programs.

use std::collections::BTreeMap;

use actix_web::{HttpRequest, web};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::error::{Reply, done, json};
use super::{State, params};
use crate::actors::programs::Status;
use crate::http::body::{Body, SMALL_JSON};
use crate::model::error::{Error, Result, quoted};
use crate::model::spec::{Arguments, INSTANCES_MAX};

/// A number or a boolean stands for its text, as written.
fn parse_arguments(body: &Body) -> Result<Arguments> {
    let as_text = |(name, value): (String, Box<RawValue>)| match value.get().as_bytes().first() {
        Some(b'"') => serde_json::from_str(value.get())
            .map(|text| (name, text))
            .map_err(|error| Error::invalid(error.to_string())),
        Some(b'{' | b'[' | b'n') => {
            Err(Error::invalid(format!("the argument {} must be a string, not {:.80}", quoted(name), value.get())))
        }
        _ => Ok((name, value.get().to_owned())),
    };
    body.json::<BTreeMap<_, _>>(r#"{"name": "value"}"#)?.into_iter().map(as_text).collect()
}

pub async fn start(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let arguments = if body.text()?.is_some() { parse_arguments(&body)? } else { Arguments::new() };
    state.fabric.programs.start_program(&params::program(&request)?, arguments).await?;
    done()
}

pub async fn stop(state: State, request: HttpRequest) -> Reply {
    state.fabric.programs.stop_program(&params::program(&request)?).await?;
    done()
}

pub async fn status(state: State, request: HttpRequest) -> Reply {
    let status = match state.fabric.programs.status(&params::program(&request)?)? {
        Status::Starting => "STARTING",
        Status::Running => "RUNNING",
        Status::Stopping => "STOPPING",
        Status::Stopped => "STOPPED",
        Status::Failed(error) => return json(json!({ "status": "FAILED", "error": error })),
    };
    json(json!({ "status": status }))
}

pub async fn arguments(state: State, request: HttpRequest) -> Reply {
    json(state.fabric.programs.arguments(&params::program(&request)?)?)
}

pub async fn save_arguments(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let arguments = parse_arguments(&state.bodies.read(&request, payload, SMALL_JSON).await?)?;
    state.fabric.programs.save_arguments(&params::program(&request)?, &arguments).await?;
    done()
}

pub async fn instances(state: State, request: HttpRequest) -> Reply {
    json(json!({ "instances": state.fabric.programs.instances(&params::component(&request)?)? }))
}

pub async fn set_instances(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    #[derive(Deserialize)]
    struct Scale {
        instances: serde_json::Value,
    }
    let Scale { instances } = state.bodies.read(&request, payload, SMALL_JSON).await?.json(r#"{"instances": 2}"#)?;
    let count = instances.as_u64().and_then(|count| count.try_into().ok());
    let count = count.ok_or_else(|| {
        Error::invalid(format!("instances must be from 1 to {INSTANCES_MAX}, not {:.80}", instances.to_string()))
    })?;
    state.fabric.programs.set_instances(params::component(&request)?, count).await?;
    done()
}

pub async fn clear_queues(state: State, request: HttpRequest) -> Reply {
    state.fabric.programs.clear_queues(&params::program(&request)?).await?;
    done()
}
