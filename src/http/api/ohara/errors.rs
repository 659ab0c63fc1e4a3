//! Ohara's errors: `{code, message, stack}`, where the code names a Java exception.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, ResponseError};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::http::openapi::{JSON, Shape};
use crate::http::server::error_format::ErrorFormat;
use crate::http::server::reply::{ApiError, auth_uri, json_error};
use crate::model::error::Error;

pub struct OharaErrors;

impl ErrorFormat for OharaErrors {
    fn name(&self) -> &'static str {
        "Ohara"
    }

    fn shapes(&self) -> Vec<(&'static str, Shape)> {
        vec![(JSON, error_shape())]
    }

    fn refuse(&self, request: &HttpRequest, error: Error) -> HttpResponse {
        respond(request, &error.into())
    }

    fn refuse_method(&self, request: &HttpRequest, message: String) -> HttpResponse {
        respond(request, &ApiError::new(StatusCode::METHOD_NOT_ALLOWED, message))
    }

    fn reformat(&self, request: &HttpRequest, error: &ApiError) -> Option<HttpResponse> {
        Some(respond(request, error))
    }
}

#[derive(Serialize, JsonSchema)]
struct ErrorJson {
    code: &'static str,
    message: String,
    stack: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    auth_uri: Option<Vec<String>>,
}

fn error_shape() -> Shape {
    let error = json!({
    "code": "java.lang.IllegalArgumentException", "message": "name is missing",
    "stack": "java.lang.IllegalArgumentException: name is missing", "auth_uri": ["https://example.net:10000/token"],
    });
    Shape::derived::<ErrorJson>(error).named("OharaError")
}

/// Ohara answers 400 for whatever breaks one of its rules.
fn respond(request: &HttpRequest, error: &ApiError) -> HttpResponse {
    let (status, code) = match error.status_code() {
        StatusCode::CONFLICT | StatusCode::UNPROCESSABLE_ENTITY => {
            (StatusCode::BAD_REQUEST, "java.lang.IllegalArgumentException")
        }
        status @ StatusCode::NOT_FOUND => (status, "java.util.NoSuchElementException"),
        status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => (status, "java.lang.SecurityException"),
        status if status.is_client_error() => (status, "java.lang.IllegalArgumentException"),
        status => (status, "java.lang.IllegalStateException"),
    };
    let (message, stack) = (error.to_string(), format!("{code}: {error}"));
    json_error(status, ErrorJson { code, message, stack, auth_uri: auth_uri(request, status) })
}
