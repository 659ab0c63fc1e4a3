//! Reports a finished request to the audit log, which decides whether to record it.

use actix_web::http::StatusCode;
use actix_web::{HttpMessage, HttpRequest};

use super::auth;
use super::state::State;
use crate::control::audit::{Operation, Outcome};
use crate::control::authorization::Need;
use crate::model::access::UserName;

/// The extension of a request that tried to log in: the user that it named, if that user exists.
pub struct LoggingIn(pub Option<UserName>);

struct Detail(String);

/// Adds what the path does not say to the request's entry. The detail must hold no secret.
pub fn describe(request: &HttpRequest, detail: impl std::fmt::Display) {
    request.extensions_mut().insert(Detail(detail.to_string()));
}

pub async fn record(state: &State, request: &HttpRequest, need: Need, status: StatusCode) {
    let logging_in = request.extensions_mut().remove::<LoggingIn>();
    let detail = request.extensions_mut().remove().map(|Detail(detail)| detail);
    let caller = auth::caller(request).map(|caller| caller.user.name);
    let operation = Operation {
        need,
        is_log_in: logging_in.is_some(),
        user: caller.or(logging_in.and_then(|LoggingIn(user)| user)),
        from: request.peer_addr().map(|peer| peer.ip()),
        verb: request.method().as_str(),
        path: request.match_info().as_str(),
        detail,
        outcome: match status {
            StatusCode::FORBIDDEN => Outcome::Forbidden,
            StatusCode::TOO_MANY_REQUESTS => Outcome::Throttled,
            _ if status.is_client_error() => Outcome::Rejected,
            _ => Outcome::Accepted,
        },
        status: Some(status.as_u16()),
    };
    state.control.audit.record(operation).await;
}
