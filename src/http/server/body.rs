//! Reads request bodies within their limits, and unpacks them. `Content-Type` is ignored, since clients often omit it
//! or get it wrong.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::task::{Context, Poll};
use std::time::Duration;

use actix_web::error::PayloadError;
use actix_web::http::header::CONTENT_LENGTH;
use actix_web::{HttpRequest, web};
use futures_util::{FutureExt, Stream, StreamExt};
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tokio::time::Instant;

use super::content_encoding::Coding;
use crate::actors::off_thread;
use crate::control::admission::{BodyBudget, Lease};
use crate::model::error::{Error, Result};
use crate::model::settings::Settings;
use crate::model::text;

/// A size limit, with the name of its setting if it has one.
#[derive(Clone, Copy)]
pub struct Limit(pub usize, pub &'static str);

/// The limit for bodies that configure something.
pub const SMALL_JSON: Limit = Limit(64 << 10, "the limit for settings and arguments");

/// How much of a refused body is read and discarded, so that its sender sees the answer and not a broken connection.
const DISCARD_BYTES_MAX: usize = 128 << 20;

/// This much of a body must arrive within each `body_timeout_ms`, so that a trickle can't hold a lease for ever.
const PROGRESS_BYTES_MIN: usize = 64 << 10;

/// About how much memory a JSON value takes once it is parsed.
const PARSED_VALUE_BYTES: usize = 160;

/// Reads bodies into memory that it leases from the server's budget.
#[derive(Clone)]
pub struct BodyReader {
    pub budget: BodyBudget,
    progress_timeout: Duration,
}

/// A body that is arriving.
struct ArrivingBody<S> {
    source: S,
    progress_timeout: Duration,
    progress_bytes: usize,
    deadline: Option<Instant>,
}

/// Unlike tokio's `yield_now`, this does not wait for the other tasks.
async fn yield_once() {
    let mut has_yielded = false;
    let poll = |context: &mut Context<'_>| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    };
    std::future::poll_fn(poll).await
}

impl<S: Stream<Item = Result<web::Bytes, PayloadError>> + Unpin> ArrivingBody<S> {
    async fn next(&mut self) -> Result<Option<web::Bytes>> {
        let timeout = self.progress_timeout;
        let slow = |_| {
            let timeout_ms = timeout.as_millis();
            Error::invalid(format!(
                "under {PROGRESS_BYTES_MIN} bytes of the body came in {timeout_ms} ms (body_timeout_ms)"
            ))
        };
        // Most bodies arrive with their head, and need no timer. actix hands them over once the handler has been polled
        // for the first time.
        let mut ready = self.source.next().now_or_never();
        if ready.is_none() && self.deadline.is_none() {
            yield_once().await;
            ready = self.source.next().now_or_never();
        }
        let piece = match ready {
            Some(piece) => piece,
            None => {
                let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + timeout);
                tokio::time::timeout_at(deadline, self.source.next()).await.map_err(slow)?
            }
        };
        let piece = piece.transpose().map_err(|error| Error::invalid(format!("the body is incomplete: {error}")))?;
        self.progress_bytes += piece.as_ref().map_or(0, web::Bytes::len);
        if self.progress_bytes >= PROGRESS_BYTES_MIN {
            (self.progress_bytes, self.deadline) = (0, None);
        }
        Ok(piece)
    }

    async fn discard(mut self, bytes_max: usize) {
        let mut discarded = 0;
        while discarded < bytes_max
            && let Ok(Some(piece)) = self.next().await
        {
            discarded += piece.len();
        }
    }
}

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

impl BodyReader {
    pub fn new(budget: BodyBudget, settings: &Settings) -> Self {
        Self { budget, progress_timeout: Duration::from_millis(settings.body_timeout_ms) }
    }

    /// Leases memory for parsing a large body whole, which can take 80 times its size.
    pub fn extend_for_json(&self, body: &mut Body) -> Result<()> {
        let values = text::count_json_values(&body.text()?.unwrap_or_default())?;
        self.budget.extend_for_work(&mut body.lease, values * PARSED_VALUE_BYTES)
    }

    fn pieces<S>(&self, source: S) -> ArrivingBody<S> {
        ArrivingBody { source, progress_timeout: self.progress_timeout, progress_bytes: 0, deadline: None }
    }

    /// Drains the body of a request that is refused unread.
    pub async fn discard(&self, payload: actix_web::dev::Payload) {
        self.pieces(payload).discard(DISCARD_BYTES_MAX).await;
    }

    /// The body without its `Content-Encoding`. The limit holds both before and after that is undone.
    pub async fn read(&self, request: &HttpRequest, payload: web::Payload, limit: Limit) -> Result<Body> {
        let body = self.read_as_sent(request, payload, limit).await?;
        if body.is_empty() {
            return Ok(body);
        }
        let Some(coding) = Coding::of(request)? else { return Ok(body) };
        let bodies = self.clone();
        Box::pin(off_thread(move || bodies.unpack(body, coding, limit))).await
    }

    fn unpack(
        &self,
        Body { bytes: packed, mut lease }: Body,
        coding: Coding,
        Limit(limit, name): Limit,
    ) -> Result<Body> {
        let bytes = coding.unpack(&packed, |size, step| {
            if size > limit {
                return Err(Error::too_large(format!("the body unpacks to more than {limit} bytes ({name})")));
            }
            self.budget.extend_for_work(&mut lease, step)
        })?;
        Ok(Body { bytes, lease })
    }

    /// The body with its `Content-Encoding` left as it is, to be passed on together with its headers.
    pub async fn read_as_sent(
        &self,
        request: &HttpRequest,
        payload: web::Payload,
        Limit(limit, name): Limit,
    ) -> Result<Body> {
        let too_large = || Error::too_large(format!("the body is larger than {limit} bytes ({name})"));
        let declared =
            request.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
        if declared.is_some_and(|length| length > limit + DISCARD_BYTES_MAX) {
            return Err(too_large());
        }
        let (mut body, mut pieces) = (Body { bytes: Vec::new(), lease: Lease::default() }, self.pieces(payload));
        while let Some(piece) = pieces.next().await? {
            let (before, size) = (body.len(), body.len() + piece.len());
            let admitted = match declared.unwrap_or(size) > limit {
                true => Err(too_large()),
                false => self.budget.extend_for_arrival(&mut body.lease, before, size),
            };
            if let Err(error) = admitted {
                drop(body);
                pieces.discard(limit + DISCARD_BYTES_MAX).await;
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
