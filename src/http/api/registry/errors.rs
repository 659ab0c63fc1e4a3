//! The registry's errors: `{type, code, message, details, txnId}`.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use uuid::Uuid;

use crate::http::openapi::{EXAMPLE_ID, JSON, Shape};
use crate::http::server::error_format::ErrorFormat;
use crate::http::server::params;
use crate::http::server::reply::json_error;
use crate::model::error::{Error, Kind};

pub type RegistryReply = Result<HttpResponse, RegistryError>;

pub struct RegistryErrors;

impl ErrorFormat for RegistryErrors {
    fn name(&self) -> &'static str {
        "Registry"
    }

    fn shapes(&self) -> Vec<(&'static str, Shape)> {
        vec![(JSON, RegistryError::shape())]
    }

    fn refuse(&self, request: &HttpRequest, error: Error) -> HttpResponse {
        RegistryError::from(error).respond(request)
    }

    fn refuse_method(&self, request: &HttpRequest, message: String) -> HttpResponse {
        RegistryError::new(StatusCode::METHOD_NOT_ALLOWED, "methodNotAllowedError", message).respond(request)
    }
}

pub struct RegistryError {
    status: StatusCode,
    kind: &'static str,
    message: String,
    details: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct FaultJson {
    #[serde(rename = "type")]
    kind: &'static str,
    code: u16,
    message: String,
    details: String,
    #[schemars(with = "String")]
    txn_id: Uuid,
    #[serde(rename = "auth_uri", skip_serializing_if = "Option::is_none")]
    auth_uri: Option<Vec<String>>,
}

impl RegistryError {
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

    fn shape() -> Shape {
        let error = json!({
        "type": "badRequest", "code": 400, "message": "Validation error for key 'id'", "details": "it is immutable",
        "txnId": EXAMPLE_ID, "auth_uri": ["https://example.net:10000/v2.0/tokens"],
        });
        Shape::derived::<FaultJson>(error).named("RegistryError")
    }

    pub fn respond(self, request: &HttpRequest) -> HttpResponse {
        let Self { status, kind, message, details } = self;
        let auth_uri = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
            .then(|| vec![params::url(request, "/v2.0/tokens"), params::url(request, "/token")]);
        json_error(
            status,
            FaultJson { kind, code: status.as_u16(), message, details, txn_id: Uuid::new_v4(), auth_uri },
        )
    }
}

impl From<Error> for RegistryError {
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
