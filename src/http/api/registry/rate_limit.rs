//! Wraps a handler so that its requests count against their namespace's rate limit.

use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::{HttpRequest, HttpResponse, web};
use futures_util::future::LocalBoxFuture;

use super::errors::{RegistryError, RegistryReply};
use crate::http::server::params::variable;
use crate::http::server::state::State;
use crate::model::names::Namespace;

/// Every path counts against the one rate limit.
pub const RATE_PATTERN: &str = "/.*";

/// A request that has been counted against the rate limit.
pub struct CountedRequest {
    pub state: State,
    pub request: HttpRequest,
    pub namespace: Namespace,
    pub requests_used: u64,
}

pub fn limited<F: Future<Output = RegistryReply> + 'static>(
    handler: fn(CountedRequest, web::Payload) -> F,
) -> impl CountedHandler {
    counted(handler, true)
}

pub trait CountedHandler:
    Fn(State, HttpRequest, web::Payload) -> LocalBoxFuture<'static, HttpResponse> + Clone + 'static
{
}
impl<H: Fn(State, HttpRequest, web::Payload) -> LocalBoxFuture<'static, HttpResponse> + Clone + 'static> CountedHandler
    for H
{
}

/// Counts the request against its namespace's rate, and tells the count in the reply's headers.
pub fn counted<F: Future<Output = RegistryReply> + 'static>(
    handler: fn(CountedRequest, web::Payload) -> F,
    may_refuse: bool,
) -> impl CountedHandler {
    move |state: State, request: HttpRequest, payload| -> LocalBoxFuture<'static, HttpResponse> {
        Box::pin(async move {
            let namespace =
                match variable(&request, "tenant").map_or_else(|| Ok(Namespace::default()), Namespace::parse) {
                    Ok(namespace) => namespace,
                    Err(error) => return RegistryError::invalid("tenant", error).respond(&request),
                };
            let registry = &state.root.registry;
            let (usage, limit, window) = (
                registry.count_request(&namespace, may_refuse),
                state.root.registry.rates.requests_max,
                window(&state),
            );
            let answer = match usage.is_refused {
                true => Err(RegistryError::new(
                    StatusCode::BAD_REQUEST,
                    "rateLimitReached",
                    format!("the limit is {limit} requests in {window} (registry_requests_max)"),
                )),
                false => {
                    handler(
                        CountedRequest {
                            state: state.clone(),
                            request: request.clone(),
                            namespace,
                            requests_used: usage.used,
                        },
                        payload,
                    )
                    .await
                }
            };
            let mut response = answer.unwrap_or_else(|error| error.respond(&request));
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

pub fn window(state: &State) -> String {
    match state.root.registry.rates.window_ms {
        window_ms @ 3_600_000.. => format!("{:.1} hours", window_ms as f64 / 3.6e6),
        window_ms => format!("{:.1} seconds", window_ms as f64 / 1e3),
    }
}
