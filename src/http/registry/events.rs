//! The event feed.

use std::time::Duration;

use actix_web::web;
use serde_json::{Value, json};

use super::paging::{Paging, page_shape, paged};
use super::{Answer, Call, Fault, TAG};
use crate::actors::registry::feed;
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Shape};
use crate::model::error::{Error, Kind, listed};
use crate::model::event::Event;
use crate::model::registry::FeedEvent;

const WAIT_SECONDS_MAX: u64 = 60;

fn render(event: &Event) -> Result<Value, Error> {
    let mut body: Value = serde_json::from_slice(&event.body)
        .map_err(|error| Error::internal(format!("an event is damaged: {error}")))?;
    Ok(
        json!({ "id": feed::id_of(event), "timestamp": event.time_ms, "type": body["type"].take(), "payload": body["payload"].take() }),
    )
}

pub const LIST: About = |it| {
    let event = json!({ "id": EXAMPLE_ID, "timestamp": EXAMPLE_MS, "type": FeedEvent::TYPES.join("|"), "payload": {} });
    paged(it.is(TAG, "list registry events", "List the registry's events, oldest first"))
        .note("Without a `marker`, it begins an hour ago.")
        .query("type", Shape::one_of(&FeedEvent::TYPES), "Filters each page")
        .query("wait", Shape::number().with(json!({ "maximum": WAIT_SECONDS_MAX })), "Seconds to wait for an event")
        .gives(page_shape("RegistryEventPage", event))
};

pub async fn list(Call { state, request, namespace, .. }: Call, _: web::Payload) -> Answer {
    let mut paging = Paging::of(&request)?;
    let marker = paging
        .query
        .text("marker")
        .map(str::parse)
        .transpose()
        .map_err(|_| Fault::invalid("marker", "it is not the id of an event"))?;
    let wait =
        paging.query.number("wait").ok().map(Option::unwrap_or_default).filter(|seconds| *seconds <= WAIT_SECONDS_MAX);
    let wait =
        wait.ok_or_else(|| Fault::invalid("wait", format!("it is not a number of seconds up to {WAIT_SECONDS_MAX}")))?;
    let kind = paging.query.text("type");
    if kind.is_some_and(|kind| !FeedEvent::TYPES.contains(&kind)) {
        return Err(Fault::invalid("type", format!("it is not one of {}", listed(FeedEvent::TYPES))));
    }
    let _place = (wait > 0).then(|| state.load.admit_poll()).transpose()?;
    let is_wanted = |event: &Event| kind.is_none_or(|kind| render(event).is_ok_and(|event| event["type"] == kind));
    let events =
        feed::read(&state.fabric.services, &namespace, marker, paging.limit + 1, Duration::from_secs(wait), is_wanted)
            .await;
    let events = events
        .map_err(|error| if error.kind == Kind::Invalid { Fault::invalid("marker", error) } else { error.into() })?;
    let values =
        events.iter().take(paging.limit).filter(|event| is_wanted(event)).map(render).collect::<Result<_, _>>()?;
    // The original shows no marker for events.
    paging.query.0.retain(|(name, _)| name != "marker");
    paging.respond(&request, values, events.get(paging.limit).map(|next| feed::id_of(next).to_string()).as_deref())
}
