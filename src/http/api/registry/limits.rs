//! The report of the registry's limits, and of how much of the rate limit is used.

use std::collections::BTreeMap;

use actix_web::{HttpResponse, web};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::errors::RegistryReply;
use super::rate_limit::{CountedRequest, RATE_PATTERN, window};
use super::services::TAG;
use crate::http::openapi::{About, Shape};

/// The API's specification lists a limit on sessions, though the API has no sessions.
const SESSIONS_MAX: u64 = 100;

#[derive(Serialize, JsonSchema)]
struct Limits {
    resource: ResourceLimits,
    rate: BTreeMap<&'static str, RateLimit>,
}

#[derive(Serialize, JsonSchema)]
struct ResourceLimits {
    session: u64,
    service: i64,
    configuration_value: i64,
}

#[derive(Serialize, JsonSchema)]
struct RateLimit {
    limit: u64,
    used: u64,
    window: String,
}

pub const GET: About = |it| {
    let limits = json!({
    "resource": { "session": SESSIONS_MAX, "service": 200, "configuration_value": 1000 },
    "rate": { RATE_PATTERN: { "limit": 500_000, "used": 12, "window": "24.0 hours" } },
    });
    it.is(TAG, "get registry limits", "Get the registry's limits and their use")
        .gives(Shape::derived::<Limits>(limits).named("Limits"))
};

pub async fn get(CountedRequest { state, requests_used, .. }: CountedRequest, _: web::Payload) -> RegistryReply {
    let settings = &state.root.settings;
    let resource = ResourceLimits {
        session: SESSIONS_MAX,
        service: settings.registry_services_max,
        configuration_value: settings.registry_values_max,
    };
    let rate = RateLimit { limit: settings.registry_requests_max, used: requests_used, window: window(&state) };
    Ok(HttpResponse::Ok().json(Limits { resource, rate: [(RATE_PATTERN, rate)].into() }))
}
