//! Lists: `limit`, `marker`, and the way to the next page.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::errors::{RegistryError, RegistryReply};
use crate::http::openapi::{Nullable, Operation, Shape};
use crate::http::server::params::{self, Query};
use crate::model::event::check_key_size;

pub fn with_paging(it: Operation) -> Operation {
    it.query("limit", Shape::count(100, 1000), "The most values").query("marker", Shape::text(), "The first id")
}

#[derive(Serialize, JsonSchema)]
struct Page<'a, T> {
    values: Vec<T>,
    metadata: PageMetadata<'a>,
}

#[derive(Serialize, JsonSchema)]
struct PageMetadata<'a> {
    count: usize,
    limit: usize,
    marker: Nullable<&'a str>,
    next_marker: Nullable<&'a str>,
    next_href: Nullable<String>,
}

pub fn page_shape<T: JsonSchema>(value: Value) -> Shape {
    let metadata = json!({
    "count": 1, "limit": 1, "marker": "db1", "next_marker": "db2",
    "next_href": "http://localhost:10000/services?limit=1&marker=db2",
    });
    Shape::derived::<Page<T>>(json!({ "values": [value], "metadata": metadata }))
}

pub struct Paging {
    pub query: Query,
    pub limit: usize,
}

impl Paging {
    pub fn of(request: &HttpRequest) -> Result<Self, RegistryError> {
        let query = Query::any(request)?;
        let limit = query
            .count("limit", 100, 1000)
            .map_err(|error| RegistryError::new(StatusCode::BAD_REQUEST, "invalidLimit", error.to_string()))?;
        check_key_size("marker", query.text("marker").unwrap_or_default().as_bytes())?;
        Ok(Self { query, limit })
    }

    pub fn marker(&self) -> &str {
        self.query.text("marker").unwrap_or_default()
    }

    pub fn respond(
        &self,
        request: &HttpRequest,
        values: Vec<impl Serialize>,
        next_marker: Option<&str>,
    ) -> RegistryReply {
        const ESCAPED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        let next_href = next_marker.map(|marker| {
            let others = self
                .query
                .0
                .iter()
                .map(|(name, value)| (name.as_str(), value.as_str()))
                .filter(|(name, _)| *name != "marker");
            let pairs = others
                .chain([("marker", marker)])
                .map(|pair| [pair.0, pair.1].map(|part| utf8_percent_encode(part, ESCAPED).to_string()).join("="));
            params::url(request, &format!("{}?{}", request.path(), pairs.collect::<Vec<_>>().join("&")))
        });
        let metadata = PageMetadata {
            count: values.len(),
            limit: self.limit,
            marker: Nullable(self.query.text("marker")),
            next_marker: Nullable(next_marker),
            next_href: Nullable(next_href),
        };
        Ok(HttpResponse::Ok().json(Page { values, metadata }))
    }
}
