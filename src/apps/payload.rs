//! What a handler is given, and what it answers. These public types lie below the context, which passes some of them to
//! services and windows.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::failure::{Failure, Result};
use crate::model::event::{Entry, parse_headers};
use crate::model::text::as_str;

/// A stream event, or else the JSON of a value that another flowlet emitted or of a dataset's change.
#[derive(Debug)]
pub struct Input<'a> {
    pub(crate) entry: &'a Entry<'a>,
    pub(crate) is_event: bool,
    /// Whether it is a change of a SQL table or of a materialized view.
    pub(crate) is_typed_change: bool,
}

impl<'a> Input<'a> {
    /// The body.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.entry.record.body
    }

    /// The body without a byte-order mark, and with U+FFFD for whatever is not UTF-8.
    pub fn text(&self) -> Cow<'a, str> {
        String::from_utf8_lossy(without_bom(self.bytes()))
    }

    /// The body parsed as JSON.
    #[track_caller]
    pub fn json<T: Deserialize<'a>>(&self) -> Result<T> {
        // Checking the whole body once is faster than checking each of its strings.
        let json = without_bom(self.bytes());
        Ok(as_str(json).map_or_else(|| serde_json::from_slice(json), serde_json::from_str)?)
    }

    /// The key that the input was sent or emitted with, or that of a changed row. The key of a SQL table's row is the text
    /// of its primary key, which is a JSON array if it has several columns.
    #[inline]
    pub fn key(&self) -> Option<&'a str> {
        self.entry.record.key.and_then(as_str)
    }

    /// The headers of a stream event, with lower-case names.
    pub fn headers(&self) -> BTreeMap<String, String> {
        parse_headers(self.entry.record.headers)
    }

    /// When the input was written, in milliseconds since the Unix epoch.
    pub fn timestamp(&self) -> u64 {
        self.entry.time_ms
    }

    /// The input's offset in its stream or queue.
    pub fn offset(&self) -> u64 {
        self.entry.offset
    }
}

/// A call to a procedure.
#[derive(Debug)]
pub struct Call<'a> {
    pub(crate) method: &'a str,
    /// The arguments, as a JSON object.
    pub(crate) arguments: &'a str,
}

impl<'a> Call<'a> {
    /// The name of the method.
    pub fn method(&self) -> &'a str {
        self.method
    }

    /// The arguments. If they do not fit `T`, the failure has the status 400.
    pub fn args<T: Deserialize<'a>>(&self) -> Result<T> {
        serde_json::from_str(self.arguments)
            .map_err(|error| Failure::with_status(400, format!("bad arguments: {error}")))
    }
}

/// A request to a service.
#[derive(Debug, Default)]
pub struct Request {
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) query: BTreeMap<String, String>,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: Vec<u8>,
    /// Whether the call must fail if it writes, because its caller may only read.
    pub(crate) is_read_only: bool,
}

impl Request {
    /// The HTTP method. A program's call is a `POST` if it has a body, and otherwise a `GET`.
    pub fn method(&self) -> &str {
        &self.method
    }

    /// The decoded path within the runnable, without a leading slash.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The query's parameters.
    pub fn query(&self) -> &BTreeMap<String, String> {
        &self.query
    }

    /// The headers, with lower-case names and without credentials.
    pub fn headers(&self) -> &BTreeMap<String, String> {
        &self.headers
    }

    /// The body.
    pub fn bytes(&self) -> &[u8] {
        &self.body
    }

    /// The body without a byte-order mark, and with U+FFFD for whatever is not UTF-8.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(without_bom(&self.body))
    }

    /// The body parsed as JSON. If it does not fit `T`, the failure has the status 400.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        serde_json::from_slice(without_bom(&self.body))
            .map_err(|error| Failure::with_status(400, format!("bad body: {error}")))
    }
}

/// What a procedure or a service answers.
#[derive(Debug)]
pub struct Reply(pub(crate) Vec<u8>);

impl Reply {
    /// A reply with the status 200 and this value as its body.
    #[track_caller]
    pub fn json(value: &impl Serialize) -> Result<Self> {
        Ok(Self(serde_json::to_vec(value)?))
    }
}

#[inline]
pub fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}
