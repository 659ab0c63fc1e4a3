//! The steps of a request: routing, admission, authorization, the handler, the audit log and the timing, in that order.
//! Every handler is called from here, so none escapes its endpoint's policy.

use std::rc::Rc;
use std::time::Instant;

use actix_web::dev::{Payload, ServiceRequest, ServiceResponse};
use actix_web::http::{Method, header};
use actix_web::{HttpMessage, HttpRequest, HttpResponse};
use futures_util::future::LocalBoxFuture;
use metrics::Label;

use super::chunked::HeldPayload;
use super::error_format::ErrorFormat;
use super::params::{self, variable};
use super::reply::ApiError;
use super::routes::{Endpoint, Policy, Route, Routes};
use super::running_handler::RunningHandler;
use super::state::State;
use super::{audit, auth, peers, tasks, unread_replies};
use crate::control::admission::{LoadClass, Permit};
use crate::control::authorization::Need;
use crate::control::namespaces;
use crate::model::error::{Error, Result, quoted};
use crate::model::names::Namespace;

pub async fn serve(
    routes: Rc<Routes>,
    state: State,
    mut request: ServiceRequest,
) -> actix_web::Result<ServiceResponse> {
    let route = routes.resolve(&mut request);
    let (request, mut payload) = request.into_parts();
    let held = HeldPayload::take(&request, &mut payload);
    let mut response = respond(&routes, &state, &request, route, payload).await;
    if let Some(held) = held {
        response = held.until_sent(response);
    }
    Ok(ServiceResponse::new(request, response))
}

async fn respond(
    routes: &Routes,
    state: &State,
    request: &HttpRequest,
    route: Option<&Route>,
    payload: Payload,
) -> HttpResponse {
    let began = Instant::now();
    let takes = |endpoint: &&Endpoint| endpoint.takes(request.method());
    let Some((route, endpoint)) = route.and_then(|route| Some((route, route.endpoints.iter().find(takes)?))) else {
        return refuse_unrouted(routes, state, request, route);
    };
    let response = match state.control.admission.admit_request(endpoint.policy.class) {
        Err(error) => {
            Box::pin(state.bodies.discard(payload)).await;
            route.errors.refuse(request, error)
        }
        Ok(permit) if state.root.cluster.is_enabled() => {
            let answer = Box::pin(answer_in_cluster(endpoint, route.errors, state, request, permit, payload));
            answer.await.unwrap_or_else(|error| route.errors.refuse(request, error))
        }
        Ok(permit) => {
            authorize_and_answer(endpoint, route.errors, state, request, permit, || {
                (endpoint.handler)(request.clone(), payload)
            })
            .await
        }
    };
    let may_drop = endpoint.policy.class.may_drop_reply(request.method() == Method::GET);
    let response =
        unread_replies::count(&state.control.admission, reformat_error(route.errors, request, response), may_drop);
    let response = response.unwrap_or_else(|error| route.errors.refuse(request, error));
    let class = response.status().as_u16() / 100;
    let register = || {
        let method = endpoint.method.as_ref().map_or("ANY".to_owned(), Method::to_string);
        let labels = [("method", method), ("route", route.label()), ("status", format!("{class}xx"))];
        state.root.histograms.http_seconds(labels.into_iter().map(|(name, value)| Label::new(name, value)).collect())
    };
    endpoint.seconds[usize::from(class)].get_or_init(register).record(began.elapsed());
    response
}

/// Calls `handle` if the request is authorized and well formed, and audits the outcome if the policy asks for that.
async fn authorize_and_answer(
    endpoint: &Endpoint,
    errors: &'static dyn ErrorFormat,
    state: &State,
    request: &HttpRequest,
    permit: Permit,
    handle: impl FnOnce() -> LocalBoxFuture<'static, HttpResponse>,
) -> HttpResponse {
    let allowed = auth::authorize(state, request, endpoint.policy)
        .and_then(|()| if endpoint.policy.takes_bytes { Ok(()) } else { params::check_text(request) })
        .and_then(|()| enter_namespace(state, request));
    let answer: LocalBoxFuture<'static, HttpResponse> = match allowed {
        Ok(()) => handle(),
        Err(error) => Box::pin(std::future::ready(errors.refuse(request, error))),
    };
    // A request that may have been forwarded to another node can't be cancelled.
    let is_cancellable = endpoint.policy.class == LoadClass::Cancellable
        && !(state.root.cluster.is_enabled() && peers::shard_key(request).is_some());
    let answer = RunningHandler::new(answer, permit, is_cancellable, state.clone());
    if endpoint.policy.is_audited {
        answer_and_audit(state, request, endpoint.policy.need, answer).await
    } else {
        answer.await
    }
}

/// Answers a request in a cluster. This node first catches up, so that the request sees all that any node has
/// acknowledged before it. If another node owns the request's shard key, the request is forwarded there.
async fn answer_in_cluster(
    endpoint: &Endpoint,
    errors: &'static dyn ErrorFormat,
    state: &State,
    request: &HttpRequest,
    permit: Permit,
    mut payload: Payload,
) -> Result<HttpResponse> {
    let Some(_in_flight) = state.root.cluster.admit() else {
        let is_from_node = auth::authenticate_node(state, request)?.is_some();
        return if is_from_node {
            Ok(peers::misdirected())
        } else {
            Err(Error::unavailable("this node is leaving the cluster; ask another"))
        };
    };
    // The health checks and the console's files answer while the store is away too.
    if endpoint.policy.need != Need::Nothing || endpoint.policy.is_audited {
        state.root.cluster.catch_up().await?;
    }
    let (handler, shared, own_request) = (endpoint.handler.clone(), state.clone(), request.clone());
    let answer = Box::pin(async move {
        match peers::forward(&shared, &own_request, &mut payload).await {
            Ok(Some(response)) => response,
            Ok(None) => handler(own_request, payload).await,
            Err(error) => errors.refuse(&own_request, error),
        }
    });
    Ok(match auth::authenticate_node(state, request)? {
        None => authorize_and_answer(endpoint, errors, state, request, permit, || answer).await,
        Some(false) => peers::misdirected(),
        Some(true) => {
            enter_namespace(state, request)?;
            // A change goes on when the other node hangs up.
            RunningHandler::new(answer, permit, false, state.clone()).await
        }
    })
}

/// A change goes on when its client hangs up, so it runs in a task together with the writing of its audit entry.
async fn answer_and_audit(state: &State, request: &HttpRequest, need: Need, answer: RunningHandler) -> HttpResponse {
    let (shared, request) = (state.clone(), request.clone());
    let task = tasks::spawn(state, async move {
        let response = answer.await;
        audit::record(&shared, &request, need, response.status()).await;
        response
    });
    task.await.unwrap_or_else(|_| HttpResponse::InternalServerError().finish())
}

/// If the path names a namespace, checks that it exists and stores it in the request's extensions.
fn enter_namespace(state: &State, request: &HttpRequest) -> Result<()> {
    if let Some(name) = variable(request, "namespace") {
        let namespace = namespaces::get(&state.root, &Namespace::parse(name)?)?.name;
        request.extensions_mut().insert(namespace);
    }
    Ok(())
}

/// Answers a request that no endpoint takes. Only a known user learns whether a route exists.
fn refuse_unrouted(routes: &Routes, state: &State, request: &HttpRequest, route: Option<&Route>) -> HttpResponse {
    let errors = route.map_or_else(|| (routes.errors_of_unknown_path)(request.path()), |route| route.errors);
    match (auth::authorize(state, request, Policy { need: Need::AnyUser, ..Policy::default_for(None) }), route) {
        (Err(error), _) => errors.refuse(request, error),
        (Ok(()), None) => {
            errors.refuse(request, Error::not_found(format!("there is no route {}", quoted(request.path()))))
        }
        (Ok(()), Some(route)) => {
            let allowed: Vec<_> =
                route.endpoints.iter().filter_map(|endpoint| endpoint.method.as_ref().map(Method::as_str)).collect();
            method_not_allowed(errors, request, &allowed.join(", "))
        }
    }
}

fn method_not_allowed(errors: &dyn ErrorFormat, request: &HttpRequest, allowed: &str) -> HttpResponse {
    let mut response = errors.refuse_method(request, format!("this route takes {allowed}, not {}", request.method()));
    if let Ok(allowed) = allowed.parse() {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
}

/// Gives a handler's error the format of its API.
fn reformat_error(errors: &dyn ErrorFormat, request: &HttpRequest, response: HttpResponse) -> HttpResponse {
    let error = response.error().and_then(|error| error.as_error::<ApiError>());
    match error.and_then(|error| errors.reformat(request, error)) {
        Some(reformatted) => reformatted,
        None => response,
    }
}
