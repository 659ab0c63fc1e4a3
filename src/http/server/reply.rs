//! Replies, and errors in the shape of each API. The usual shape is a status with the message as plain text.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, HttpResponse, HttpResponseBuilder, ResponseError};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::{auth, params};
use crate::apps::failure::Failure;
use crate::http::api::{kiji, ohara, registry};
use crate::http::openapi::{JSON, Shape, TEXT};
use crate::model::error::{Error, Kind};

pub type Reply = Result<HttpResponse, ApiError>;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    status: StatusCode,
    message: String,
    /// Whether the caller lacks a right, as opposed to a handler having chosen the status 403.
    is_forbidden: bool,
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

pub fn add_retry_after(response: &mut HttpResponseBuilder, status: StatusCode) {
    match status {
        StatusCode::SERVICE_UNAVAILABLE => drop(response.insert_header((header::RETRY_AFTER, 1))),
        StatusCode::TOO_MANY_REQUESTS => drop(response.insert_header((header::RETRY_AFTER, 60))),
        _ => {}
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

/// Which shape a route's errors have.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Api {
    #[default]
    Reactor,
    Registry,
    Kiji,
    Ohara,
}

impl Api {
    pub fn of_unknown(path: &str) -> Self {
        match *path.split('/').skip(1).take(4).collect::<Vec<_>>() {
            ["v0", ..] | ["v3", "namespaces", _, "v0"] => Self::Ohara,
            ["v1", ..] => Self::Kiji,
            _ if registry::owns(path) => Self::Registry,
            _ => Self::Reactor,
        }
    }

    /// The shapes of its errors, by media type.
    pub fn errors(self) -> Vec<(&'static str, Shape)> {
        match self {
            Self::Ohara => vec![(JSON, ohara::error_shape())],
            Self::Kiji => vec![(JSON, kiji::error_shape())],
            Self::Registry => vec![(JSON, registry::Fault::shape())],
            Self::Reactor => {
                let refusal = json!({
                    "auth_uri": ["https://example.net:10000/token"],
                    "error": "insufficient_scope",
                    "error_description": "this needs the role writer in namespace default, which ada does not have",
                });
                let message = Shape::text().example("stream orders does not exist\n");
                vec![(TEXT, message), (JSON, Shape::derived::<Refusal>(refusal).named("Refusal"))]
            }
        }
    }

    /// Gives the error of a handler the shape of its API.
    pub fn reshape(self, request: &HttpRequest, response: HttpResponse) -> HttpResponse {
        match (self, response.error().and_then(|error| error.as_error::<ApiError>())) {
            (Self::Kiji, Some(error)) => kiji::refuse(request, error),
            (Self::Ohara, Some(error)) => ohara::refuse(request, error),
            (_, Some(error)) if error.is_forbidden => self.refuse(request, Error::forbidden(&error.message)),
            _ => response,
        }
    }

    pub fn refuse(self, request: &HttpRequest, error: Error) -> HttpResponse {
        match self {
            Self::Ohara => ohara::refuse(request, &error.into()),
            Self::Kiji => kiji::refuse(request, &error.into()),
            Self::Registry => registry::Fault::from(error).respond(request),
            Self::Reactor if error.kind == Kind::Unauthenticated => challenge(request, &error),
            Self::Reactor if error.kind == Kind::Forbidden && auth::caller(request).is_some() => {
                HttpResponse::Forbidden().json(Refusal::new(request, RefusalCode::InsufficientScope, &error))
            }
            Self::Reactor => ApiError::from(error).error_response(),
        }
    }
}

/// Where to log in, for an error that calls for it.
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

pub fn method_not_allowed(api: Api, request: &HttpRequest, allowed: &str) -> HttpResponse {
    let (status, message) =
        (StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}, not {}", request.method()));
    let mut response = match api {
        Api::Reactor => ApiError::new(status, message).error_response(),
        Api::Ohara => ohara::refuse(request, &ApiError::new(status, message)),
        Api::Kiji => kiji::refuse(request, &ApiError::new(status, message)),
        Api::Registry => registry::Fault::new(status, "methodNotAllowedError", message).respond(request),
    };
    if let Ok(allowed) = allowed.parse() {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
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
