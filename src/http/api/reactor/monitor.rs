//! The Monitor API, and the health report of a namespace.

use std::collections::BTreeMap;

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, web};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::programs::{instances_shape, parse_instances};
use crate::actors::off_thread;
use crate::control::health;
use crate::control::monitor::{self, SystemService};
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::reply::{ApiError, Reply, done, json, text};
use crate::http::server::state::State;
use crate::http::server::{auth, params};
use crate::model::access::Role;
use crate::model::error::{Error, Result};
use crate::model::health::HealthReport;

const TAG: &str = "Server";

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
enum ServiceStatus {
    Ok,
    NotOk,
    Na,
}

fn label(service: &SystemService<'_>) -> ServiceStatus {
    match service.health {
        Some(Ok(())) => ServiceStatus::Ok,
        Some(Err(_)) => ServiceStatus::NotOk,
        None => ServiceStatus::Na,
    }
}

fn service_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("service", Shape::text().example("appfabric"), "The system service's name")
}

fn chosen<'a>(state: &'a State, request: &HttpRequest) -> Result<SystemService<'a>> {
    monitor::service(&state.control, params::segment(request, "service"))
}

pub const HEALTH: About = |it| {
    let problem = json!({
        "severity": "warning", "code": "deadLetters", "subject": "flowlet Shop.Totals.sum",
        "message": "it has 1 dead letter to look at",
        "program": { "app": "Shop", "type": "flows", "name": "Totals", "flowlet": "sum" },
    });
    let service = json!({ "name": "appfabric", "description": "Runs applications", "status": "OK" });
    it.is(TAG, "get health report", "List every problem of the namespace and of the server")
        .note("Answers 200 whatever it finds.")
        .gives(Shape::of::<HealthReport>(json!({ "status": "warning", "problems": [problem], "services": [service] })))
};

pub async fn health(state: State, request: HttpRequest) -> Reply {
    let sees_services = auth::has_role(&request, Role::Reader, None);
    let (control, namespace) = (state.control.clone(), params::namespace(&request));
    json(off_thread(move || health::check(&control, &namespace, sees_services)).await?)
}

// Reactor gives these numbers as strings.
#[derive(Serialize, JsonSchema)]
struct ServiceJson {
    name: &'static str,
    description: &'static str,
    status: ServiceStatus,
    logs: &'static str,
    min: &'static str,
    max: String,
    requested: String,
    provisioned: String,
}

pub const LIST: About = |it| {
    let service = json!({
    "name": "appfabric", "description": "Runs applications", "status": "OK", "logs": "NA",
    "min": "1", "max": "64", "requested": "2", "provisioned": "2",
    });
    it.is(TAG, "list system services", "List the system services")
        .gives(Shape::derived::<ServiceJson>(service).named("SystemService").list())
};

pub async fn list(state: State) -> Reply {
    let mut list = Vec::new();
    for service in monitor::services(&state.control) {
        let (requested, provisioned) = service.instances().await;
        list.push(ServiceJson {
            name: service.name,
            description: service.description,
            status: label(&service),
            logs: "NA",
            min: "1",
            max: service.instances_max().to_string(),
            requested: requested.to_string(),
            provisioned: provisioned.to_string(),
        });
    }
    json(list)
}

pub const STATUSES: About = |it| {
    it.is(TAG, "get system status", "Get the status of every system service")
        .gives(Shape::derived::<BTreeMap<String, ServiceStatus>>(json!({ "appfabric": "OK" })))
};

pub async fn statuses(state: State) -> Reply {
    json(
        monitor::services(&state.control)
            .iter()
            .map(|service| (service.name, label(service)))
            .collect::<IndexMap<_, _>>(),
    )
}

pub const STATUS: About = |it| {
    service_operation(it, "check system service", "Check a system service")
        .note("Answers 404, with the reason, if it is down.")
        .gives_text("OK")
};

pub async fn status(state: State, request: HttpRequest) -> Reply {
    let service = chosen(&state, &request)?;
    let health = service.health.unwrap_or_else(|| Err("this server does not have it".to_owned()));
    health.map_err(|reason| Error::not_found(format!("{} is not running: {reason}", service.name)))?;
    text("OK")
}

#[derive(Serialize, JsonSchema)]
struct ServiceInstances {
    provisioned: usize,
    requested: usize,
}

pub const INSTANCES: About = |it| {
    service_operation(it, "get system service instances", "Get a system service's number of instances")
        .gives(Shape::derived::<ServiceInstances>(json!({ "provisioned": 2, "requested": 2 })))
};

pub async fn instances(state: State, request: HttpRequest) -> Reply {
    let (requested, provisioned) = chosen(&state, &request)?.instances().await;
    json(ServiceInstances { provisioned, requested })
}

pub const SET_INSTANCES: About = |it| {
    service_operation(it, "scale system service", "Set a system service's number of instances")
        .note("The list of system services has the `max` of each.")
        .takes(instances_shape(64))
};

pub async fn set_instances(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (body, service) = (state.bodies.read(&request, payload, SMALL_JSON).await?, chosen(&state, &request)?);
    if service.health.is_none() {
        return Err(ApiError::new(StatusCode::FORBIDDEN, format!("this server does not have {}", service.name)));
    }
    service.set_instances(parse_instances(&body, service.instances_max())?).await?;
    done()
}
