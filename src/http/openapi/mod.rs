//! `/openapi.json`, made from the table of routes. Paths, methods and roles come from the table, and the rest from
//! the description that each endpoint names, which stands beside its handler. None of it runs until it is asked for.

mod document;
mod operation;
mod shape;
#[cfg(test)]
mod tests;
mod variables;

use std::sync::LazyLock;

use actix_web::HttpResponse;
use actix_web::http::header::ContentType;

pub use self::operation::{About, JSON, Operation, TEXT};
pub use self::shape::{Nullable, Shape};
pub use self::variables::{EXAMPLE_ID, EXAMPLE_MS};
use super::server::reply::Reply;
use crate::actors::off_thread;
use crate::model::text::to_json;

static DOCUMENT: LazyLock<Vec<u8>> = LazyLock::new(|| to_json(&document::of(&super::routes())));

pub const GET: About = |it| it.is("Server", "get OpenApi", "Get this description").gives(Shape::object());

pub async fn get() -> Reply {
    let document = off_thread(|| Ok(DOCUMENT.as_slice())).await?;
    Ok(HttpResponse::Ok().content_type(ContentType::json()).body(document))
}
