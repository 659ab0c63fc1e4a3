//! Streams the entries of a log as one JSON array or as lines, in constant memory.

use std::borrow::Cow;

use actix_web::HttpResponse;
use actix_web::http::header::X_CONTENT_TYPE_OPTIONS;
use actix_web::web::Bytes;
use base64::Engine;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::reply::Reply;
use crate::actors::off_thread;
use crate::http::openapi::EXAMPLE_MS;
use crate::model::error::Result;
use crate::model::event::{Entry, Headers, PartitionOffset, parse_headers};
use crate::storage::log::pages::LogPages;

/// An event as JSON. The body is text if it is UTF-8, and base64 otherwise.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Event")]
pub struct EventJson<'a> {
    offset: u64,
    /// When it was taken in, in milliseconds since the epoch.
    timestamp: u64,
    pub key: Option<Cow<'a, str>>,
    headers: Headers,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub body_base64: Option<String>,
}

impl EventJson<'_> {
    /// The example of an event, after the members that a listing adds to it.
    pub fn example(mut more: Value) -> Value {
        (more["offset"], more["timestamp"]) = (0.into(), EXAMPLE_MS.into());
        (more["key"], more["headers"]) = ("joe".into(), json!({ "shop": "north" }));
        more["body"] = "joe bought 3 apples for $2".into();
        more
    }
}

impl<'a> From<Entry<'a>> for EventJson<'a> {
    fn from(Entry { offset, time_ms, record }: Entry<'a>) -> Self {
        let body = str::from_utf8(record.body).ok();
        Self {
            offset,
            timestamp: time_ms,
            key: record.key.map(String::from_utf8_lossy),
            headers: parse_headers(record.headers),
            body,
            body_base64: body.is_none().then(|| base64::engine::general_purpose::STANDARD.encode(record.body)),
        }
    }
}

/// What stands around and between the entries.
#[derive(Clone, Copy)]
pub struct Framing {
    content_type: &'static str,
    open: &'static str,
    between: &'static str,
    close: &'static str,
}

impl Framing {
    pub const JSON: Self = Self { content_type: "application/json", open: "[", between: ",", close: "]" };
    pub const LINES: Self = Self { content_type: "text/plain; charset=utf-8", open: "", between: "", close: "" };
}

struct Listing<R> {
    pages: LogPages,
    framing: Framing,
    render: R,
    has_entries: bool,
}

impl<R: Fn(Entry<'_>, Option<PartitionOffset>) -> Result<Vec<u8>> + Send + 'static> Listing<R> {
    /// The next piece of the body, and the listing if there is more.
    async fn next(mut self) -> Result<(Bytes, Option<Self>)> {
        off_thread(move || {
            let (mut piece, Framing { open, between, close, .. }) = (Vec::new(), self.framing);
            while piece.is_empty() && !self.pages.is_done() {
                self.pages.next_with_partitions(|entry, position| {
                    let rendered = (self.render)(entry, position)?;
                    if !rendered.is_empty() {
                        piece.extend(
                            if std::mem::replace(&mut self.has_entries, true) { between } else { open }
                                .bytes()
                                .chain(rendered),
                        );
                    }
                    Ok(())
                })?;
            }
            if self.pages.is_done() {
                piece.extend(if self.has_entries { "" } else { open }.bytes().chain(close.bytes()));
                return Ok((piece.into(), None));
            }
            Ok((piece.into(), Some(self)))
        })
        .await
    }
}

/// Streams the pages' entries as the reply. An entry that renders as nothing is left out.
pub async fn respond(
    pages: LogPages,
    framing: Framing,
    render: impl Fn(Entry<'_>) -> Result<Vec<u8>> + Send + 'static,
) -> Reply {
    respond_with_partitions(pages, framing, move |entry, _| render(entry)).await
}

/// Like [`respond`], for entries as [`LogPages::next_with_partitions`] gives them.
pub async fn respond_with_partitions(
    pages: LogPages,
    framing: Framing,
    render: impl Fn(Entry<'_>, Option<PartitionOffset>) -> Result<Vec<u8>> + Send + 'static,
) -> Reply {
    let mut response = HttpResponse::Ok();
    response.content_type(framing.content_type).insert_header((X_CONTENT_TYPE_OPTIONS, "nosniff"));
    let (first, rest) = Listing { pages, framing, render, has_entries: false }.next().await?;
    if rest.is_none() {
        return Ok(response.body(first));
    }
    // An error from here on cuts the connection, so a client never takes a part for the whole.
    let rest = futures_util::stream::try_unfold(rest, async |rest| match rest {
        Some(listing) => listing.next().await.map(Some),
        None => Ok(None),
    });
    Ok(response.streaming(futures_util::StreamExt::chain(futures_util::stream::iter([Ok(first)]), rest)))
}
