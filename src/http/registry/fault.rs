//! The registry's errors: `{type, code, message, details, txnId}`.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, HttpResponse};
use serde_json::json;

use crate::http::error::add_retry_after;
use crate::http::openapi::{EXAMPLE_ID, Shape};
use crate::http::params;
use crate::model::error::{Error, Kind};

pub struct Fault {
    status: StatusCode,
    kind: &'static str,
    message: String,
    details: String,
}

impl Fault {
    pub fn new(status: StatusCode, kind: &'static str, message: impl Into<String>) -> Self {
        Self { status, kind, message: message.into(), details: String::new() }
    }

    /// The message names the key, and the details give the reason.
    pub fn invalid(key: &str, reason: impl ToString) -> Self {
        Self {
            details: reason.to_string(),
            ..Self::new(StatusCode::BAD_REQUEST, "badRequest", format!("Validation error for key '{key}'"))
        }
    }

    pub fn shape() -> Shape {
        let fault = json!({
        "type": "badRequest", "code": 400, "message": "Validation error for key 'id'", "details": "it is immutable",
        "txnId": EXAMPLE_ID, "auth_uri?": ["https://example.net:10000/v2.0/tokens"],
        });
        Shape::like(fault).named("RegistryError")
    }

    pub fn respond(self, request: &HttpRequest) -> HttpResponse {
        let Self { status, kind, message, details } = self;
        let mut body = json!({ "type": kind, "code": status.as_u16(), "message": message, "details": details, "txnId": uuid::Uuid::new_v4() });
        let mut response = HttpResponse::build(status);
        add_retry_after(&mut response, status);
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            body["auth_uri"] = json!([params::url(request, "/v2.0/tokens"), params::url(request, "/token")]);
        }
        if status == StatusCode::UNAUTHORIZED {
            response.insert_header((header::WWW_AUTHENTICATE, r#"Bearer realm="continuuity""#));
        }
        response.json(body)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let (status, kind) = match error.kind {
            Kind::Invalid | Kind::Unrunnable => (StatusCode::BAD_REQUEST, "badRequest"),
            Kind::Conflict => (StatusCode::BAD_REQUEST, "serviceWithThisIdExists"),
            Kind::Exhausted => (StatusCode::BAD_REQUEST, "limitReached"),
            Kind::Unauthenticated => (StatusCode::UNAUTHORIZED, "unauthorizedError"),
            Kind::Forbidden => (StatusCode::FORBIDDEN, "forbiddenError"),
            Kind::NotFound => (StatusCode::NOT_FOUND, "notFoundError"),
            Kind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "requestTooLargeError"),
            Kind::Throttled => (StatusCode::TOO_MANY_REQUESTS, "rateLimitReached"),
            Kind::Unavailable | Kind::Outage | Kind::Remote => (StatusCode::SERVICE_UNAVAILABLE, "systemFailureError"),
            Kind::Full => (StatusCode::INSUFFICIENT_STORAGE, "systemFailureError"),
            Kind::Internal => {
                tracing::error!("{error}");
                (StatusCode::INTERNAL_SERVER_ERROR, "internalError")
            }
        };
        Self::new(status, kind, error.to_string())
    }
}
