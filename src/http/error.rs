//! Replies, and errors as a status with the message as plain text.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, ResponseError};

use crate::apps::failure::Failure;
use crate::model::error::{Error, Kind};

pub type Reply = Result<HttpResponse, ApiError>;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    status: StatusCode,
    message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        if error.kind == Kind::Internal {
            tracing::error!("{error}");
        }
        let status = StatusCode::from_u16(error.kind.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        Self::new(status, error.to_string())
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
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            response.insert_header((header::RETRY_AFTER, 1));
        }
        // The message may quote a user's text, which no browser may take for a page.
        response.content_type("text/plain; charset=utf-8").insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
        response.body(format!("{}\n", self.message))
    }
}

pub fn method_not_allowed(request: &HttpRequest, allowed: &str) -> HttpResponse {
    let message = format!("this route takes {allowed}, not {}", request.method());
    let mut response = ApiError::new(StatusCode::METHOD_NOT_ALLOWED, message).error_response();
    if let Ok(allowed) = allowed.parse() {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
}

pub fn done() -> Reply {
    Ok(HttpResponse::Ok().finish())
}

pub fn json(value: impl serde::Serialize) -> Reply {
    Ok(HttpResponse::Ok().json(value))
}

pub fn text(text: impl Into<String>) -> Reply {
    Ok(HttpResponse::Ok().content_type("text/plain; charset=utf-8").body(text.into()))
}
