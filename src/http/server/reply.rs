//! What a handler returns. An [`ApiError`] is a status with its message as plain text, unless the route's API has an
//! error format that rewrites it.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, HttpResponseBuilder, ResponseError};
use serde::Serialize;

use super::params;
use crate::apps::failure::Failure;
use crate::model::error::{Error, Kind};

pub type Reply = Result<HttpResponse, ApiError>;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    status: StatusCode,
    pub(super) message: String,
    /// Whether the caller lacks a right, as opposed to a handler having chosen the status 403.
    pub(super) is_forbidden: bool,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), is_forbidden: false }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        if error.kind == Kind::Internal {
            tracing::error!("{error}");
        }
        let status = StatusCode::from_u16(error.kind.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        Self { status, message: error.to_string(), is_forbidden: error.kind == Kind::Forbidden }
    }
}

impl From<Failure> for ApiError {
    fn from(failure: Failure) -> Self {
        let status = failure.status().and_then(|status| StatusCode::from_u16(status).ok());
        Self::new(status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR), failure.to_string())
    }
}

impl ResponseError for ApiError {
    fn status_code(&self) -> StatusCode {
        self.status
    }

    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status);
        add_retry_after(&mut response, self.status);
        // The message may quote a user's text, which no browser may take for a page.
        response.content_type("text/plain; charset=utf-8").insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
        response.body(format!("{}\n", self.message))
    }
}

fn add_retry_after(response: &mut HttpResponseBuilder, status: StatusCode) {
    match status {
        StatusCode::SERVICE_UNAVAILABLE => drop(response.insert_header((header::RETRY_AFTER, 1))),
        StatusCode::TOO_MANY_REQUESTS => drop(response.insert_header((header::RETRY_AFTER, 60))),
        _ => {}
    }
}

/// The URL at which to log in, for a 401 or a 403.
pub fn auth_uri(request: &HttpRequest, status: StatusCode) -> Option<Vec<String>> {
    matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN).then(|| vec![params::url(request, "/token")])
}

/// An error as a JSON object, with the headers that a client needs to log in or to try again.
pub fn json_error(status: StatusCode, body: impl Serialize) -> HttpResponse {
    let mut response = HttpResponse::build(status);
    add_retry_after(&mut response, status);
    if status == StatusCode::UNAUTHORIZED {
        response.insert_header((header::WWW_AUTHENTICATE, r#"Bearer realm="continuuity""#));
    }
    response.json(body)
}

pub fn done() -> Reply {
    Ok(HttpResponse::Ok().finish())
}

pub fn json(value: impl Serialize) -> Reply {
    Ok(HttpResponse::Ok().json(value))
}

pub fn text(text: impl Into<String>) -> Reply {
    Ok(HttpResponse::Ok().content_type("text/plain; charset=utf-8").body(text.into()))
}
