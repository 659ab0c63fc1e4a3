//! Reads request bodies within their limits. `Content-Type` is ignored, since clients often omit it or
//! get it wrong.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::header::CONTENT_LENGTH;
use actix_web::{HttpRequest, web};
use futures_util::{FutureExt, StreamExt};
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::model::error::{Error, Result};
use crate::model::settings::Settings;
use crate::model::text;

/// A size limit, with the name of its setting if it has one.
#[derive(Clone, Copy)]
pub struct Limit(pub usize, pub &'static str);

/// For bodies that configure something.
pub const SMALL_JSON: Limit = Limit(64 << 10, "the limit for settings and arguments");

/// How much of a body that is too large is read and discarded, so that its sender sees the answer and
/// not a broken connection.
const DISCARD_BYTES_MAX: usize = 128 << 20;

/// The memory for all bodies in flight.
#[derive(Clone)]
pub struct Bodies {
    bytes_left: Arc<Semaphore>,
    pause_max: Duration,
}

/// A share of that memory, given back when dropped.
#[derive(Default)]
pub struct Lease(Option<OwnedSemaphorePermit>);

pub struct Body {
    pub bytes: Vec<u8>,
    pub lease: Lease,
}

impl Deref for Body {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Bodies {
    pub fn new(settings: &Settings) -> Self {
        // One largest batch, with its unpacked form, must always fit.
        let largest = settings.event_bytes_max.max(settings.archive_bytes_max).max(4 * settings.batch_bytes_max);
        let bytes_left = Arc::new(Semaphore::new(settings.requests_bytes_max.max(largest)));
        Self { bytes_left, pause_max: Duration::from_millis(settings.body_timeout_ms) }
    }

    pub fn extend(&self, lease: &mut Lease, bytes: usize) -> Result<()> {
        let more =
            u32::try_from(bytes).ok().and_then(|bytes| self.bytes_left.clone().try_acquire_many_owned(bytes).ok());
        let more = more.ok_or_else(|| {
            Error::unavailable("the server holds too many request bodies (requests_bytes_max); try again")
        })?;
        match &mut lease.0 {
            Some(held) => held.merge(more),
            empty => *empty = Some(more),
        }
        Ok(())
    }

    async fn next_piece(&self, payload: &mut web::Payload) -> Result<Option<web::Bytes>> {
        let paused =
            |_| Error::invalid(format!("the body paused for over {} ms (body_timeout_ms)", self.pause_max.as_millis()));
        // Most bodies arrive with their head, and need no timer.
        let piece = match payload.next().now_or_never() {
            Some(piece) => piece,
            None => tokio::time::timeout(self.pause_max, payload.next()).await.map_err(paused)?,
        };
        piece.transpose().map_err(|error| Error::invalid(format!("the body is incomplete: {error}")))
    }

    pub async fn read(
        &self,
        request: &HttpRequest,
        mut payload: web::Payload,
        Limit(limit, name): Limit,
    ) -> Result<Body> {
        let too_large = || Error::too_large(format!("the body is larger than {limit} bytes ({name})"));
        let declared =
            request.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
        if declared.is_some_and(|length| length > limit + DISCARD_BYTES_MAX) {
            return Err(too_large());
        }
        let mut body = Body { bytes: Vec::new(), lease: Lease::default() };
        while let Some(piece) = self.next_piece(&mut payload).await? {
            let fits = declared.unwrap_or(body.len() + piece.len()) <= limit;
            if let Err(error) = if fits { self.extend(&mut body.lease, piece.len()) } else { Err(too_large()) } {
                drop(body);
                let mut discarded = 0;
                while discarded < limit + DISCARD_BYTES_MAX
                    && let Ok(Some(piece)) = self.next_piece(&mut payload).await
                {
                    discarded += piece.len();
                }
                return Err(error);
            }
            body.bytes.extend_from_slice(&piece);
        }
        Ok(body)
    }
}

impl Body {
    /// The body as text, or `None` if it is blank.
    pub fn text(&self) -> Result<Option<std::borrow::Cow<'_, str>>> {
        Ok(Some(text::decode(self).map_err(|error| error.at("the body"))?).filter(|text| !text.trim().is_empty()))
    }

    /// [`Self::json`] for a body that holds a secret, so the error names members and quotes no value.
    pub fn secret_json<T: DeserializeOwned>(&self, shape: &str) -> Result<T> {
        let (text, rule) = (self.text()?.unwrap_or_default(), format!("the body must be a JSON object like {shape}"));
        if !text.trim_start().starts_with('{') {
            return Err(Error::invalid(rule));
        }
        serde_json::from_str(&text).map_err(|error| Error::invalid(without_values(&text, &error)).at(rule))
    }

    /// Parses a JSON object; `shape` shows what is expected, for the error.
    pub fn json<T: DeserializeOwned>(&self, shape: &str) -> Result<T> {
        parse_object(&self.text()?.unwrap_or_default(), shape)
    }
}

/// The members and indexes that lead to the value of `json` at this byte.
fn path_to(json: &str, offset: usize) -> Vec<String> {
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(json).unwrap_or_default();
    let items: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
    let items = items.into_iter().enumerate().map(|(index, item)| (index.to_string(), item));
    let path = members.into_iter().chain(items).find_map(|(name, value)| {
        let start = value.get().as_ptr().addr() - json.as_ptr().addr();
        let offset = offset.checked_sub(start).filter(|offset| *offset <= value.get().len())?;
        Some([vec![name], path_to(value.get(), offset)].concat())
    });
    path.unwrap_or_default()
}

/// Where `json` is wrong and how. serde's messages about a value quote it, before what was expected.
fn without_values(json: &str, error: &serde_json::Error) -> String {
    let message = error.to_string();
    let is_about = |beginnings: [&str; 3]| beginnings.iter().any(|beginning| message.starts_with(beginning));
    let cause = match message.rsplit_once(", expected ") {
        _ if !error.is_data() || is_about(["missing field", "unknown field", "duplicate field"]) => message.clone(),
        Some((_, expected)) if is_about(["invalid type", "invalid value", "unknown variant"]) => {
            format!("expected {expected}")
        }
        _ => "the value is not valid".to_owned(),
    };
    let line_start: usize = json.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let path = path_to(json, line_start + error.column());
    if path.is_empty() { cause } else { format!("{}: {cause}", path.join(".")) }
}

pub fn parse_object<T: DeserializeOwned>(text: &str, shape: &str) -> Result<T> {
    let wrong =
        |cause: &dyn std::fmt::Display| Error::invalid(format!("the body must be a JSON object like {shape}: {cause}"));
    // serde would also read a struct from an array.
    if !text.trim_start().starts_with('{') {
        return Err(wrong(&if text.is_empty() {
            "it is empty".to_owned()
        } else {
            format!("it is {}", crate::model::error::quoted(text))
        }));
    }
    serde_json::from_str(text).map_err(|error| wrong(&error))
}
