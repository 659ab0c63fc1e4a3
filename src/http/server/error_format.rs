//! What the server must know of an API in order to answer with an error that its clients can read.

use actix_web::{HttpRequest, HttpResponse};

use super::reply::ApiError;
use crate::http::openapi::Shape;
use crate::model::error::Error;

/// Each API implements this in its `errors.rs`, and hands it over with its routes.
pub trait ErrorFormat {
    /// The API's name, as in `ReactorError` in the OpenAPI document.
    fn name(&self) -> &'static str;

    /// The shapes of an error's body, by media type.
    fn shapes(&self) -> Vec<(&'static str, Shape)>;

    /// The reply for an error that arose outside the handler.
    fn refuse(&self, request: &HttpRequest, error: Error) -> HttpResponse;

    /// The 405 for a method that the path does not take.
    fn refuse_method(&self, request: &HttpRequest, message: String) -> HttpResponse;

    /// The reply for an error that a handler has returned, or `None` to leave it as plain text.
    fn reformat(&self, request: &HttpRequest, error: &ApiError) -> Option<HttpResponse> {
        error.is_forbidden.then(|| self.refuse(request, Error::forbidden(&error.message)))
    }
}
