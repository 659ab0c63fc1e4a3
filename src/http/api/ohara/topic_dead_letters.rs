//! The records that a topic's external broker has refused.

use actix_web::HttpRequest;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::objects::object_operation;
use super::topics::TAG;
use crate::control::broker_topics;
use crate::http::api::reactor::dead_letters::{Deleted, Replayed};
use crate::http::openapi::{About, EXAMPLE_MS, Shape};
use crate::http::server::listing::{self, EventJson, Framing};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::Result;
use crate::model::event::Headers;
use crate::model::text::to_json;
use crate::storage::catalog::outbox::RefusalLabel;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct LetterJson<'a> {
    id: u64,
    failed_at: u64,
    error: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    headers: Headers,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
}

pub const LIST: About = |it| {
    let letter = json!({
        "id": 0, "failedAt": EXAMPLE_MS, "error": "the message is too large", "key": "u1",
        "headers": { "source": "shop" }, "body": "{}", "bodyBase64": "e30=",
    });
    object_operation(it, TAG, "list topic dead letters", "List the records that a topic's broker has refused")
        .query("from", Shape::number(), "The first id")
        .query("limit", Shape::number(), "The most letters")
        .gives(Shape::derived::<LetterJson>(letter).named("TopicDeadLetter").list())
};

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let (query, id) = (Query::of(&request, &["from", "limit"])?, params::segment(&request, "id"));
    let (from, limit) = (query.number("from")?.unwrap_or(0), query.number("limit")?.unwrap_or(u64::MAX));
    let letters = broker_topics::dead_letters(&state.root, &params::namespace(&request), id, from, limit)?;
    let listed = listing::respond(letters, Framing::JSON, |entry| {
        let (RefusalLabel { error, headers }, event) = (RefusalLabel::of(&entry)?, EventJson::from(entry));
        Ok(to_json(&LetterJson {
            id: entry.offset,
            failed_at: entry.time_ms,
            error,
            key: event.key.as_deref(),
            headers,
            body: event.body,
            body_base64: event.body_base64,
        }))
    });
    listed.await
}

async fn take_dead_letters(state: &State, request: &HttpRequest, replays: bool) -> Result<u64> {
    let (namespace, id) = (params::namespace(request), params::segment(request, "id"));
    broker_topics::take_dead_letters(&state.root, &namespace, id, replays).await
}

pub const REPLAY: About = |it| {
    object_operation(it, TAG, "replay topic dead letters", "Publish a topic's dead letters again")
        .gives(Shape::derived::<Replayed>(json!({ "replayed": 2 })))
};

pub async fn replay(state: State, request: HttpRequest) -> Reply {
    json(Replayed { replayed: take_dead_letters(&state, &request, true).await? })
}

pub const DELETE: About = |it| {
    object_operation(it, TAG, "delete topic dead letters", "Delete a topic's dead letters").gives(Shape::derived::<
        Deleted,
    >(
        json!({ "deleted": 2 }),
    ))
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    json(Deleted { deleted: take_dead_letters(&state, &request, false).await? })
}
