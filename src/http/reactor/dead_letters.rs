//! A flowlet's dead letters.

use actix_web::HttpRequest;
use serde::Serialize;
use serde_json::json;

use crate::actors::dead_letters;
use crate::http::State;
use crate::http::error::{Reply, json};
use crate::http::listing::{self, EventJson, Frame};
use crate::http::params::{self, Query};
use crate::model::error::Result;
use crate::model::event::Entry;
use crate::model::text::to_json;
use crate::storage::dead_letters::Label;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct LetterJson<'a> {
    id: u64,
    failed_at: u64,
    attempts: u64,
    error: &'a str,
    source: String,
    #[serde(flatten)]
    input: EventJson<'a>,
}

fn render(letter: Entry<'_>) -> Result<Vec<u8>> {
    let label = Label::of(&letter)?;
    Ok(to_json(&LetterJson {
        id: letter.offset,
        failed_at: letter.time_ms,
        attempts: label.attempts,
        error: &label.error,
        source: label.source.to_string(),
        input: label.original(&letter).into(),
    }))
}

pub async fn list(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["from", "limit"])?;
    let (from, limit) = (query.number("from")?.unwrap_or(0), query.number("limit")?.unwrap_or(u64::MAX));
    listing::respond(
        dead_letters::list(&state.fabric.services, &params::component(&request)?, from, limit)?,
        Frame::JSON,
        render,
    )
    .await
}

pub async fn replay(state: State, request: HttpRequest) -> Reply {
    Query::of(&request, &[])?;
    json(json!({ "replayed": dead_letters::replay(&state.fabric.services, &params::component(&request)?).await? }))
}

pub async fn delete(state: State, request: HttpRequest) -> Reply {
    // A filter that was ignored would delete more than was meant.
    Query::of(&request, &[])?;
    json(json!({ "deleted": dead_letters::delete(&state.fabric.services, &params::component(&request)?).await? }))
}
