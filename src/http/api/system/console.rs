//! The web console's files, which are part of the binary.

use actix_web::http::header;
use actix_web::{HttpRequest, HttpResponse};

use crate::http::openapi::{About, Shape};
use crate::http::server::params;
use crate::http::server::reply::Reply;
use crate::model::error::{Error, quoted};

static FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/console.rs"));

/// Nothing runs or loads but these files, and no text can be made into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub const REDIRECT: About =
    |it| it.is("Server", "open console", "Go to the web console").answers(302, "To `/console/`");

pub async fn redirect() -> HttpResponse {
    HttpResponse::Found().insert_header((header::LOCATION, "/console/")).finish()
}

pub const FILE: About = |it| {
    it.is("Server", "get console file", "Get a file of the web console")
        .variable("file", Shape::text().example("index.html"), "Its path, which may have slashes; empty for the page")
        .header("If-None-Match", Shape::text(), "The `ETag` of a copy")
        .gives_as("text/*", Shape::text())
        .gives_as("image/svg+xml", Shape::text())
        .gives_header("ETag", "Names this version of the file")
        .answers(304, "The copy is current")
};

pub async fn file(request: HttpRequest) -> Reply {
    let path = Some(params::segment(&request, "file")).filter(|path| !path.is_empty()).unwrap_or("index.html");
    let found = FILES.iter().find(|(name, _)| *name == path);
    let (_, bytes) = found.ok_or_else(|| Error::not_found(format!("the console has no file {}", quoted(path))))?;
    let content_type = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js" | "mjs") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    // The browser asks each time, so that no page mixes the files of two versions.
    let tag = format!("\"{:x}\"", xxhash_rust::xxh3::xxh3_64(bytes));
    let is_known = request.headers().get(header::IF_NONE_MATCH).is_some_and(|known| *known == tag);
    let mut response = if is_known { HttpResponse::NotModified() } else { HttpResponse::Ok() };
    response.content_type(content_type).insert_header((header::ETAG, tag));
    for pair in [
        (header::CACHE_CONTROL, "no-cache"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
    ] {
        response.insert_header(pair);
    }
    Ok(if is_known { response.finish() } else { response.body(*bytes) })
}
