//! The rules for all of Ohara's objects: their ids and names, and who sees their secrets.

use actix_web::HttpRequest;
use actix_web::http::Method;
use uuid::Uuid;

use crate::http::openapi::{Operation, Shape};
use crate::http::server::auth;
use crate::http::server::params::{self, variable};
use crate::model::access::Role;
use crate::model::error::{Error, Result, quoted};

const NAME_BYTES_MAX: usize = 256;

/// Ohara treats a `POST` to an object as a `PUT`, so such an operation needs an id of its own.
pub fn object_operation(it: Operation, tag: &'static str, id: &str, summary: &str) -> Operation {
    let is_alias = it.method == Method::POST && id.starts_with("update");
    it.is(tag, &format!("{id} {}", if is_alias { "by post" } else { "" }), summary).variable(
        "id",
        Shape::id(),
        "The id",
    )
}

/// Describes a handler that both creates and updates.
pub fn put_operation(it: Operation, tag: &'static str, what: &str) -> Operation {
    let verb = if it.path_has("{id}") { "update" } else { "create" };
    let words = format!("{verb} {what}");
    object_operation(it, tag, &words, &words)
}

pub fn id(request: &HttpRequest) -> Result<Uuid> {
    let text = params::segment(request, "id");
    text.parse().map_err(|_| Error::not_found(format!("there is no object with the id {}", quoted(text))))
}

/// `None` on a route that creates.
pub fn optional_id(request: &HttpRequest) -> Result<Option<Uuid>> {
    variable(request, "id").map(|_| id(request)).transpose()
}

pub fn check_name(name: Option<String>) -> Result<Option<String>> {
    match &name {
        Some(name) if name.is_empty() || name.len() > NAME_BYTES_MAX || name.contains(char::is_control) => {
            Err(Error::invalid(format!("name must have 1 to {NAME_BYTES_MAX} bytes, and no control characters")))
        }
        _ => Ok(name),
    }
}

pub fn sees_secrets(request: &HttpRequest) -> bool {
    auth::has_role(request, Role::Admin, Some(&params::namespace(request)))
}
