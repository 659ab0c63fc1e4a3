//! A dataset's changes as server-sent events.

use actix_web::HttpRequest;
use actix_web::http::Method;
use actix_web::web::Bytes;
use futures_util::StreamExt;
use serde_json::json;

use super::consumers::event_stream;
use crate::actors::off_thread;
use crate::control::change_feed::{ChangeFeed, FeedItem, FeedPosition, FeedStart};
use crate::http::openapi::{About, Shape};
use crate::http::server::auth;
use crate::http::server::params::{self, Query};
use crate::http::server::reply::Reply;
use crate::http::server::routes::Policy;
use crate::http::server::state::State;
use crate::model::error::Result;
use crate::model::text::to_json;
use crate::storage::dataset::changelog::unlogged_reason;

pub const TAIL: About = |it| {
    it.is("Datasets", "tail dataset changes", "Follow a dataset's changes as server-sent events")
        .note("Each has `op`, `before` and `after` in its `data`. Answers 409 if it can't resume without a gap.")
        .query("snapshot", Shape::flag(false), "Begin with the present rows, as inserts")
        .header("Last-Event-ID", Shape::text(), "The id of the event to resume after; no snapshot is then sent")
        .gives_as("text/event-stream", Shape::default())
};

pub async fn tail(state: State, request: HttpRequest) -> Reply {
    let wants_rows = Query::of(&request, &["snapshot"])?.flag("snapshot")? == Some(true);
    let start = match params::header(&request, "last-event-id")? {
        Some(id) => FeedStart::Resume(FeedPosition::parse(id).map_err(|error| error.at("Last-Event-ID"))?),
        None if wants_rows => FeedStart::Snapshot,
        None => FeedStart::Now,
    };
    let permit = state.control.admission.admit_poll()?;
    let feed = ChangeFeed::open(&state.root, params::dataset(&request)?, start).await?;
    // A client that reconnects before its first change must not skip any. Among the rows it gets no id, and so begins
    // again.
    let first = match start {
        FeedStart::Snapshot => event(Some("snapshot"), None, b"{}"),
        FeedStart::Now | FeedStart::Resume(_) => format!("id: {}\n\n", feed.position).into(),
    };
    let rest = futures_util::stream::unfold(Some(feed), move |feed| {
        let (_held_with_the_stream, state, request) = (&permit, state.clone(), request.clone());
        async move {
            match next_piece(&state, &request, feed?).await {
                Ok(next) => next.map(|(piece, feed)| (piece, Some(feed))),
                Err(error) => Some((event(Some("error"), None, &message(&error.message)), None)),
            }
        }
    });
    Ok(event_stream(futures_util::stream::iter([first]).chain(rest).map(|piece| Ok(Bytes::from(piece)))))
}

async fn next_piece(
    state: &State,
    request: &HttpRequest,
    mut feed: ChangeFeed,
) -> Result<Option<(Vec<u8>, ChangeFeed)>> {
    // The client's credential may have been revoked since it connected.
    if !feed.wait().await? || auth::authorize(state, request, Policy::default_for(Some(&Method::GET))).is_err() {
        return Ok(None);
    }
    let render = off_thread(move || {
        let mut piece = Vec::new();
        feed.read_page(|item| {
            piece.extend(match item {
                FeedItem::Row(body) => change(None, body),
                FeedItem::EndOfRows(position) => event(Some("live"), Some(position), b"{}"),
                FeedItem::Change(body, position) => change(Some(position), body),
            })
        })?;
        Ok(Some((if piece.is_empty() { b":\n\n".into() } else { piece }, feed)))
    });
    render.await
}

fn change(id: Option<FeedPosition>, body: &[u8]) -> Vec<u8> {
    match unlogged_reason(body) {
        Some(reason) => event(Some("unlogged"), id, &message(reason)),
        None => event(None, id, body),
    }
}

fn message(text: &str) -> Vec<u8> {
    to_json(&json!({ "message": text }))
}

fn event(kind: Option<&str>, id: Option<FeedPosition>, data: &[u8]) -> Vec<u8> {
    let kind = kind.map(|kind| format!("event: {kind}\n")).unwrap_or_default();
    let id = id.map(|id| format!("id: {id}\n")).unwrap_or_default();
    [kind.as_bytes(), id.as_bytes(), b"data: ", data, b"\n\n"].concat()
}
