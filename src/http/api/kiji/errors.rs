//! KijiREST's errors: `{exceptionName, exception, status}`.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, ResponseError};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::http::openapi::{JSON, Shape};
use crate::http::server::error_format::ErrorFormat;
use crate::http::server::reply::{ApiError, auth_uri, json_error};
use crate::model::error::Error;

pub struct KijiErrors;

impl ErrorFormat for KijiErrors {
    fn name(&self) -> &'static str {
        "Kiji"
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
#[serde(rename_all = "camelCase")]
struct ErrorJson {
    exception_name: &'static str,
    exception: String,
    status: u16,
    #[serde(rename = "auth_uri", skip_serializing_if = "Option::is_none")]
    auth_uri: Option<Vec<String>>,
}

fn error_shape() -> Shape {
    let error = json!({
    "exceptionName": "IllegalArgumentException", "exception": "the parameter eid is missing", "status": 400,
    "auth_uri": ["https://example.net:10000/token"],
    });
    Shape::derived::<ErrorJson>(error).named("KijiError")
}

fn respond(request: &HttpRequest, error: &ApiError) -> HttpResponse {
    let status = error.status_code();
    let name = match status {
        StatusCode::BAD_REQUEST => "IllegalArgumentException",
        StatusCode::CONFLICT => "IllegalStateException",
        _ => "WebApplicationException",
    };
    let auth_uri = auth_uri(request, status);
    json_error(
        status,
        ErrorJson { exception_name: name, exception: error.to_string(), status: status.as_u16(), auth_uri },
    )
}
