//! Reactor's errors, which the server's own routes share: the message as plain text, or JSON for a missing credential
//! or role.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, ResponseError};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::http::openapi::{JSON, Shape, TEXT};
use crate::http::server::error_format::ErrorFormat;
use crate::http::server::reply::ApiError;
use crate::http::server::{auth, params};
use crate::model::error::{Error, Kind};

pub struct ReactorErrors;

impl ErrorFormat for ReactorErrors {
    fn name(&self) -> &'static str {
        "Reactor"
    }

    fn shapes(&self) -> Vec<(&'static str, Shape)> {
        let refusal = json!({
            "auth_uri": ["https://example.net:10000/token"],
            "error": "insufficient_scope",
            "error_description": "this needs the role writer in namespace default, which ada does not have",
        });
        let message = Shape::text().example("stream orders does not exist\n");
        vec![(TEXT, message), (JSON, Shape::derived::<Refusal>(refusal).named("Refusal"))]
    }

    fn refuse(&self, request: &HttpRequest, error: Error) -> HttpResponse {
        match error.kind {
            Kind::Unauthenticated => challenge(request, &error),
            Kind::Forbidden if auth::caller(request).is_some() => {
                HttpResponse::Forbidden().json(Refusal::new(request, RefusalCode::InsufficientScope, &error))
            }
            _ => ApiError::from(error).error_response(),
        }
    }

    fn refuse_method(&self, _: &HttpRequest, message: String) -> HttpResponse {
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, message).error_response()
    }
}

// The body of a 401 or a 403, as OAuth 2.0 has it.
#[derive(Serialize, JsonSchema)]
pub struct Refusal {
    auth_uri: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<RefusalCode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error_description: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RefusalCode {
    InsufficientScope,
    InvalidToken,
    InvalidGrant,
}

impl Refusal {
    pub fn new(request: &HttpRequest, code: RefusalCode, error: &Error) -> Self {
        Self {
            auth_uri: vec![params::url(request, "/token")],
            error: Some(code),
            error_description: Some(error.to_string()),
        }
    }
}

fn challenge(request: &HttpRequest, error: &Error) -> HttpResponse {
    let mut body = Refusal::new(request, RefusalCode::InvalidToken, error);
    let mut challenge = r#"Bearer realm="continuuity""#.to_owned();
    if auth::has_credential(request) {
        challenge += &format!(r#", error="invalid_token", error_description="{error}""#);
    } else {
        (body.error, body.error_description) = (None, None);
    }
    HttpResponse::Unauthorized().insert_header((header::WWW_AUTHENTICATE, challenge)).json(body)
}
