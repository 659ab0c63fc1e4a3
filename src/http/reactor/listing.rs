//! Streams the entries of a log as one JSON array, in constant memory.

use std::borrow::Cow;

use actix_web::HttpResponse;
use actix_web::web::Bytes;
use base64::Engine;
use serde::Serialize;

use super::error::Reply;
use crate::actors::off_thread;
use crate::actors::pages::Pages;
use crate::model::error::Result;
use crate::model::event::{Entry, Headers, parse_headers};

/// An event as JSON. The body is text if it is UTF-8, and base64 otherwise.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct EventJson<'a> {
    offset: u64,
    timestamp: u64,
    key: Option<Cow<'a, str>>,
    headers: Headers,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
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

type Render = fn(Entry<'_>) -> Result<Vec<u8>>;

struct Listing {
    pages: Pages,
    render: Render,
    is_open: bool,
}

impl Listing {
    /// The next piece of the array, and the listing if there is more.
    async fn next(mut self) -> Result<(Bytes, Option<Self>)> {
        off_thread(move || {
            let mut piece = Vec::new();
            while piece.is_empty() && !self.pages.is_done() {
                self.pages.next(|entry| {
                    piece.push(if std::mem::replace(&mut self.is_open, true) { b',' } else { b'[' });
                    (self.render)(entry).map(|json| piece.extend(json))
                })?;
            }
            if self.pages.is_done() {
                piece.extend(if self.is_open { "]" } else { "[]" }.bytes());
                return Ok((piece.into(), None));
            }
            Ok((piece.into(), Some(self)))
        })
        .await
    }
}

pub async fn respond(pages: Pages, render: Render) -> Reply {
    let mut response = HttpResponse::Ok();
    response.content_type("application/json");
    let (first, rest) = Listing { pages, render, is_open: false }.next().await?;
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
