//! A flowlet's dead letters.

use std::collections::HashMap;

use actix_web::HttpRequest;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use crate::control::{dead_letters, topics};
use crate::http::openapi::{About, EXAMPLE_MS, Operation, Shape};
use crate::http::server::listing::{self, EventJson, Framing};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, json};
use crate::http::server::state::State;
use crate::model::error::Result;
use crate::model::event::Entry;
use crate::model::text::to_json;
use crate::storage::log::dead_letters::DeadLetterLabel;

const TAG: &str = "Dead letters";

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "DeadLetter")]
struct LetterJson<'a> {
    id: u64,
    failed_at: u64,
    attempts: u64,
    error: &'a str,
    source: String,
    /// If `source` has the id of a topic.
    #[serde(skip_serializing_if = "Option::is_none")]
    topic_name: Option<&'a String>,
    #[serde(flatten)]
    input: EventJson<'a>,
}

pub fn render(letter: Entry<'_>, topic_names: &HashMap<String, String>) -> Result<Vec<u8>> {
    let label = DeadLetterLabel::of(&letter)?;
    let source = label.source.to_string();
    Ok(to_json(&LetterJson {
        id: letter.offset,
        failed_at: letter.time_ms,
        attempts: label.attempts,
        error: &label.error,
        topic_name: topic_names.get(&source),
        source,
        input: label.original(&letter).into(),
    }))
}

pub fn describe_listing(it: Operation) -> Operation {
    let letter =
        json!({ "id": 0, "failedAt": EXAMPLE_MS, "attempts": 4, "error": "no price", "source": "stream:orders" });
    it.query("from", Shape::number(), "The first id")
        .query("limit", Shape::number(), "The most letters")
        .gives(Shape::of::<LetterJson>(EventJson::example(letter)).list())
}

pub const LIST: About = |it| describe_listing(it.is(TAG, "list dead letters", "List a flowlet's dead letters"));

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["from", "limit"])?;
    let (from, limit) = (query.number("from")?.unwrap_or(0), query.number("limit")?.unwrap_or(u64::MAX));
    let topic_names = topics::names_by_source(&state.root, &params::namespace(&request))?;
    listing::respond(
        dead_letters::list(&state.root, &params::component(&request)?, from, limit)?,
        Framing::JSON,
        move |letter| render(letter, &topic_names),
    )
    .await
}

#[derive(Serialize, JsonSchema)]
pub struct Replayed {
    pub replayed: u64,
}

pub const REPLAY: About = |it| {
    it.is(TAG, "replay dead letters", "Queue a flowlet's dead letters for it again")
        .gives(Shape::derived::<Replayed>(json!({ "replayed": 2 })))
};

pub async fn replay(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    json(Replayed { replayed: dead_letters::replay(&state.root, &params::component(&request)?).await? })
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    pub deleted: u64,
}

pub const DELETE: About = |it| {
    it.is(TAG, "delete dead letters", "Delete a flowlet's dead letters")
        .gives(Shape::derived::<Deleted>(json!({ "deleted": 2 })))
};

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    // A filter that was ignored would delete more than was meant.
    Query::of(&request, &[])?;
    json(Deleted { deleted: dead_letters::delete(&state.root, &params::component(&request)?).await? })
}
