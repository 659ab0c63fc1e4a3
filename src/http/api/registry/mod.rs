//! The service registry's API. A tenant is a namespace, which is made at its first write.

mod configuration;
mod events;
mod fault;
mod fields;
pub mod identity;
mod paging;
mod services;

use std::collections::BTreeMap;

use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::{HttpRequest, HttpResponse, web};
use futures_util::future::LocalBoxFuture;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

pub use self::fault::Fault;
use crate::http::State;
use crate::http::openapi::{About, Shape};
use crate::http::server::routes::{Routes, variable};
use crate::model::names::Namespace;

const TAG: &str = "Registry";

/// Every path counts against the one rate limit.
const RATE_PATTERN: &str = "/.*";
/// The document lists a limit on sessions, though it has none.
const SESSIONS_MAX: u64 = 100;

type Answer = Result<HttpResponse, Fault>;

/// A request that has been counted.
pub struct Call {
    state: State,
    request: HttpRequest,
    namespace: Namespace,
    requests_used: u64,
}

pub fn owns(path: &str) -> bool {
    matches!(path.split('/').nth(1), Some("v1.0" | "v2.0" | "limits" | "services" | "configuration" | "events"))
}

pub fn add_routes(routes: &mut Routes) {
    routes
        .at("/services/{service}/heartbeat")
        .post(counted(services::heartbeat, false))
        .about(services::HEARTBEAT)
        .data()
        .vital();
    routes
        .at("/services")
        .get(limited(services::list))
        .about(services::LIST)
        .post(limited(services::create))
        .about(services::CREATE);
    routes
        .at("/services/{service}")
        .get(limited(services::get))
        .about(services::GET)
        .put(limited(services::update))
        .about(services::UPDATE)
        .delete(limited(services::delete))
        .about(services::DELETE);
    routes.at("/configuration").get(limited(configuration::read)).about(configuration::READ);
    routes
        .at("/configuration/{id:*}")
        .get(limited(configuration::read))
        .about(configuration::READ)
        .put(limited(configuration::set))
        .about(configuration::SET)
        .delete(limited(configuration::delete))
        .about(configuration::DELETE);
    routes.at("/events").get(limited(events::list)).about(events::LIST).waits();
    routes.at("/limits").get(counted(limits, false)).about(LIMITS);
}

fn limited<F: Future<Output = Answer> + 'static>(handler: fn(Call, web::Payload) -> F) -> impl Counted {
    counted(handler, true)
}

trait Counted: Fn(State, HttpRequest, web::Payload) -> LocalBoxFuture<'static, HttpResponse> + Clone + 'static {}
impl<H: Fn(State, HttpRequest, web::Payload) -> LocalBoxFuture<'static, HttpResponse> + Clone + 'static> Counted for H {}

/// Counts the request against its namespace's rate, and tells the count in the reply's headers.
fn counted<F: Future<Output = Answer> + 'static>(
    handler: fn(Call, web::Payload) -> F,
    may_refuse: bool,
) -> impl Counted {
    move |state: State, request: HttpRequest, payload| -> LocalBoxFuture<'static, HttpResponse> {
        Box::pin(async move {
            let namespace =
                match variable(&request, "tenant").map_or_else(|| Ok(Namespace::default()), Namespace::parse) {
                    Ok(namespace) => namespace,
                    Err(error) => return Fault::invalid("tenant", error).respond(&request),
                };
            let registry = &state.root.registry;
            let (usage, limit, window) =
                (registry.count_request(&namespace, may_refuse), state.root.rates.requests_max, window(&state));
            let answer = match usage.is_refused {
                true => Err(Fault::new(
                    StatusCode::BAD_REQUEST,
                    "rateLimitReached",
                    format!("the limit is {limit} requests in {window} (registry_requests_max)"),
                )),
                false => {
                    handler(
                        Call { state: state.clone(), request: request.clone(), namespace, requests_used: usage.used },
                        payload,
                    )
                    .await
                }
            };
            let mut response = answer.unwrap_or_else(|fault| fault.respond(&request));
            for (name, value) in [
                ("x-ratelimit-limit", HeaderValue::from(limit)),
                ("x-ratelimit-used", usage.used.into()),
                ("x-ratelimit-window", window.parse().unwrap_or(HeaderValue::from_static(""))),
                ("x-ratelimit-path-regex", HeaderValue::from_static(RATE_PATTERN)),
            ] {
                response.headers_mut().insert(HeaderName::from_static(name), value);
            }
            response
        })
    }
}

fn window(state: &State) -> String {
    match state.root.rates.window_ms {
        window_ms @ 3_600_000.. => format!("{:.1} hours", window_ms as f64 / 3.6e6),
        window_ms => format!("{:.1} seconds", window_ms as f64 / 1e3),
    }
}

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

const LIMITS: About = |it| {
    let limits = json!({
    "resource": { "session": SESSIONS_MAX, "service": 200, "configuration_value": 1000 },
    "rate": { RATE_PATTERN: { "limit": 500_000, "used": 12, "window": "24.0 hours" } },
    });
    it.is(TAG, "get registry limits", "Get the registry's limits and their use")
        .gives(Shape::derived::<Limits>(limits).named("Limits"))
};

async fn limits(Call { state, requests_used, .. }: Call, _: web::Payload) -> Answer {
    let settings = &state.root.settings;
    let resource = ResourceLimits {
        session: SESSIONS_MAX,
        service: settings.registry_services_max,
        configuration_value: settings.registry_values_max,
    };
    let rate = RateLimit { limit: settings.registry_requests_max, used: requests_used, window: window(&state) };
    Ok(HttpResponse::Ok().json(Limits { resource, rate: [(RATE_PATTERN, rate)].into() }))
}
