//! The event feed.

use std::time::Duration;

use actix_web::web;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::errors::{RegistryError, RegistryReply};
use super::paging::{Paging, page_shape, with_paging};
use super::rate_limit::CountedRequest;
use super::services::TAG;
use crate::actors::off_thread;
use crate::control::registry_feed;
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Shape};
use crate::model::error::{Error, Kind, listed};
use crate::model::event::Event;
use crate::model::registry::FeedEvent;

const WAIT_SECONDS_MAX: u64 = 60;

#[derive(Serialize, JsonSchema)]
struct EventJson {
    #[schemars(with = "String")]
    id: Uuid,
    timestamp: u64,
    #[serde(rename = "type")]
    #[schemars(with = "String")]
    kind: Value,
    #[schemars(with = "serde_json::Map<String, Value>")]
    payload: Value,
}

fn render(event: &Event) -> Result<EventJson, Error> {
    let mut body: Value = serde_json::from_slice(&event.body)
        .map_err(|error| Error::internal(format!("an event is damaged: {error}")))?;
    Ok(EventJson {
        id: registry_feed::id_of(event),
        timestamp: event.time_ms,
        kind: body["type"].take(),
        payload: body["payload"].take(),
    })
}

struct Filter {
    kind: Option<String>,
    /// The text to search for, in lower case.
    search: Option<String>,
}

impl Filter {
    fn passes(&self, event: &Event) -> bool {
        let matches = |event: EventJson| {
            let (kind, payload) = (event.kind.as_str().unwrap_or_default(), &event.payload);
            let subject = payload["id"].as_str().or(payload["configuration_value_id"].as_str()).unwrap_or_default();
            self.kind.as_ref().is_none_or(|wanted| wanted == kind)
                && self.search.as_ref().is_none_or(|text| format!("{kind} {subject}").to_lowercase().contains(text))
        };
        (self.kind.is_none() && self.search.is_none()) || render(event).is_ok_and(matches)
    }
}

pub const LIST: About = |it| {
    let event = json!({ "id": EXAMPLE_ID, "timestamp": EXAMPLE_MS, "type": FeedEvent::TYPES[0], "payload": {} });
    let page = page_shape::<EventJson>(event)
        .nested("/properties/values/items/properties/type", json!({ "enum": FeedEvent::TYPES }));
    with_paging(it.is(TAG, "list registry events", "List the registry's events, oldest first"))
        .note("Without a `marker`, it begins an hour ago, or with `reverse` at the newest event.")
        .query("reverse", Shape::flag(false), "Newest first; it does not go with `wait`")
        .query("search", Shape::text(), "Filters by text within the type and the id of the service or value")
        .query("type", Shape::one_of(&FeedEvent::TYPES), "Filters each page")
        .query("wait", Shape::number().with(json!({ "maximum": WAIT_SECONDS_MAX })), "Seconds to wait for an event")
        .gives(page.named("RegistryEventPage"))
};

pub async fn list(CountedRequest { state, request, namespace, .. }: CountedRequest, _: web::Payload) -> RegistryReply {
    let mut paging = Paging::of(&request)?;
    let marker = paging
        .query
        .text("marker")
        .map(str::parse)
        .transpose()
        .map_err(|_| RegistryError::invalid("marker", "it is not the id of an event"))?;
    let wait =
        paging.query.number("wait").ok().map(Option::unwrap_or_default).filter(|seconds| *seconds <= WAIT_SECONDS_MAX);
    let wait = wait.ok_or_else(|| {
        RegistryError::invalid("wait", format!("it is not a number of seconds up to {WAIT_SECONDS_MAX}"))
    })?;
    let kind = paging.query.text("type");
    if kind.is_some_and(|kind| !FeedEvent::TYPES.contains(&kind)) {
        return Err(RegistryError::invalid("type", format!("it is not one of {}", listed(FeedEvent::TYPES))));
    }
    let filter = Filter { kind: kind.map(str::to_owned), search: paging.query.text("search").map(str::to_lowercase) };
    let is_reverse =
        paging.query.flag("reverse").map_err(|error| RegistryError::invalid("reverse", error))? == Some(true);
    if is_reverse && wait > 0 {
        return Err(RegistryError::invalid("wait", "it does not go with reverse"));
    }
    let _permit = (wait > 0).then(|| state.control.admission.admit_poll()).transpose()?;
    let (root, limit) = (&state.root, paging.limit);
    let page = if is_reverse {
        let root = root.clone();
        off_thread(move || registry_feed::read_reverse(&root, &namespace, marker, limit, |event| filter.passes(event)))
            .await
    } else {
        let (is_wanted, wait) = (|event: &Event| filter.passes(event), Duration::from_secs(wait));
        registry_feed::read(root, &namespace, marker, limit + 1, wait, is_wanted).await.map(|events| {
            registry_feed::FeedPage {
                next: events.get(limit).map(registry_feed::id_of),
                events: events.into_iter().take(limit).filter(is_wanted).collect(),
            }
        })
    };
    let page =
        page.map_err(
            |error| if error.kind == Kind::Invalid { RegistryError::invalid("marker", error) } else { error.into() },
        )?;
    let values = page.events.iter().map(render).collect::<Result<_, _>>()?;
    // The original registry shows no marker for events.
    paging.query.0.retain(|(name, _)| name != "marker");
    paging.respond(&request, values, page.next.map(|next| next.to_string()).as_deref())
}
