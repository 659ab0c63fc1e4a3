//! A blocking client of a server's HTTP APIs, for one user and one namespace. An error reply becomes an [`Error`] of
//! the matching kind, with the server's message.

use std::io::Read;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::{Request, Response};
use ureq::{Agent, AsSendBody, Body};

use super::tokens;
use crate::cli::output::print_notice;
use crate::connectors::web;
use crate::model::error::{Error, Kind, Result, quoted};
use crate::model::names::Namespace;

/// The longest wait for a reply's headers. The body has no limit, since a followed stream never ends.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(300);
const REPLY_BYTES_MAX: u64 = 1 << 30;
const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Encodes a user's text as one segment of a path, or as a value in a query.
pub fn url_encode(text: &str) -> String {
    utf8_percent_encode(text, UNRESERVED).to_string()
}

pub fn app_path(app: &str) -> String {
    format!("/v2/apps/{}", url_encode(app))
}

pub fn stream_path(stream: &str) -> String {
    format!("/v2/streams/{}", url_encode(stream))
}

pub struct Api {
    /// The server's base URL, without a trailing slash.
    pub url: String,
    namespace: Namespace,
    token: Option<String>,
    agent: Agent,
}

impl Api {
    /// A client for the default namespace of a server that needs no log-in.
    pub fn at(url: &str) -> Self {
        Self { url: url.to_owned(), namespace: Namespace::default(), token: None, agent: web::agent(RESPONSE_TIMEOUT) }
    }

    /// A client that sends the token in `FLOWSTEAD_TOKEN`, or else the token of the last log-in to that server.
    pub fn connect(url: &str, namespace: &str) -> Result<Self> {
        let full = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let is_plain = |url: &url::Url| {
            matches!(url.scheme(), "http" | "https")
                && url.username().is_empty()
                && url.query().or(url.fragment()).is_none()
        };
        let parsed = url::Url::parse(&full).ok().filter(is_plain);
        let parsed = parsed.ok_or_else(|| Error::invalid("the server's URL must be like http://localhost:10000"))?;
        let url = parsed.as_str().trim_end_matches('/');
        let given = std::env::var("FLOWSTEAD_TOKEN").ok().filter(|token| !token.is_empty());
        let token = given.map_or_else(|| tokens::load(url), |token| Ok(Some(token.trim().to_owned())))?;
        Ok(Self { namespace: Namespace::parse(namespace)?, token, ..Self::at(url) })
    }

    fn unreachable(&self, error: impl std::fmt::Display) -> Error {
        let remedy = "start one with `flowstead serve`, or name it with --url";
        Error::new(Kind::Remote, format!("no server answers at {} ({error}); {remedy}", self.url))
    }

    pub fn incomplete_reply(&self, error: impl std::fmt::Display) -> Error {
        Error::new(Kind::Remote, format!("the answer of {} broke off: {error}", self.url))
    }

    /// Sends a request, and returns the response whatever its status. A path under `/v2` or `/v0` is taken to be within
    /// the namespace.
    pub fn request_unchecked(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsSendBody,
    ) -> Result<Response<Body>> {
        let inner = path
            .strip_prefix("/v2")
            .filter(|inner| inner.starts_with('/'))
            .or(path.starts_with("/v0/").then_some(path));
        let path = inner.map_or(path.to_owned(), |inner| format!("/v3/namespaces/{}{inner}", self.namespace.as_str()));
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let bearer = self.token.as_ref().filter(|_| headers.iter().all(|(name, _)| *name != "Authorization"));
        let bearer = bearer.map(|token| format!("Bearer {token}"));
        for (name, value) in headers.iter().copied().chain(bearer.as_deref().map(|bearer| ("Authorization", bearer))) {
            request = request.header(name, value.as_bytes());
        }
        let request =
            request.body(body).map_err(|error| Error::invalid(format!("can't ask for {}: {error}", quoted(&path))))?;
        let config =
            self.agent.configure_request(request).timeout_global(None).timeout_recv_response(Some(RESPONSE_TIMEOUT));
        // The idle age is below the server's keep-alive, so no request goes out on a connection that is being closed.
        self.agent.run(config.max_idle_age(Duration::from_secs(1)).build()).map_err(|error| self.unreachable(error))
    }

    pub fn read(&self, response: &mut Response<Body>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = response.body_mut().as_reader().take(REPLY_BYTES_MAX).read_to_end(&mut bytes);
        read.map(|_| bytes).map_err(|error| self.incomplete_reply(error))
    }

    /// Sends a request, and turns any status other than 2xx into an error.
    pub fn request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsSendBody,
    ) -> Result<Response<Body>> {
        let mut response = self.request_unchecked(method, path, headers, body)?;
        if response.status().is_success() {
            return Ok(response);
        }
        let (status, body) = (response.status(), self.read(&mut response)?);
        let json: Value = serde_json::from_slice(&body).unwrap_or_default();
        let text = String::from_utf8_lossy(&body);
        let cause = json["message"].as_str().or(json["error_description"].as_str());
        let message = format!("{:.8000}", cause.unwrap_or(text.trim()));
        Err(match status.as_u16() {
            401 if path == "/token" => Error::unauthenticated(message),
            401 => Error::unauthenticated(format!(
                "{}; run `flowstead login`",
                cause.unwrap_or("the server needs a log-in")
            )),
            403 => Error::forbidden(message),
            404 => Error::not_found(message),
            409 => Error::conflict(message),
            413 => Error::too_large(message),
            503 => Error::unavailable(message),
            _ if message.is_empty() || status.is_redirection() => {
                Error::invalid(format!("{} answered {status}", self.url))
            }
            _ => Error::invalid(message),
        })
    }

    /// Parses a reply's body as JSON. An empty body counts as `null`.
    pub fn parse<T: DeserializeOwned>(&self, mut response: Response<Body>) -> Result<T> {
        let bytes = self.read(&mut response)?;
        serde_json::from_slice(if bytes.is_empty() { b"null" } else { &bytes }).map_err(|error| {
            Error::new(Kind::Remote, format!("{} does not answer as Flowstead does: {error}", self.url))
        })
    }

    pub fn get_as<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.parse(self.request("GET", path, &[], ())?)
    }

    pub fn get(&self, path: &str) -> Result<Value> {
        self.get_as(path)
    }

    pub fn get_list(&self, path: &str) -> Result<Vec<Value>> {
        self.get_as(path)
    }

    /// Sends `body` as JSON, or no body for `null`. Returns the reply's JSON, or `null` if the reply is not JSON.
    pub fn send(&self, method: &str, path: &str, body: Value) -> Result<Value> {
        let mut response =
            self.request(method, path, &[], if body.is_null() { String::new() } else { body.to_string() })?;
        Ok(serde_json::from_slice(&self.read(&mut response)?).unwrap_or_default())
    }

    /// Swallows the error of a server that is unreachable or unavailable, so that the caller can retry, and returns any
    /// other. `is_server_down` keeps the notice to one for each outage.
    pub fn tolerate_outage(&self, error: Error, is_server_down: &mut bool) -> Result<()> {
        if !matches!(error.kind, Kind::Remote | Kind::Unavailable) {
            return Err(error);
        } else if !std::mem::replace(is_server_down, true) {
            print_notice(format_args!("Waiting for {}", self.url));
        }
        Ok(())
    }

    pub fn check_ready(&self) -> Result<()> {
        self.request("GET", "/readyz", &[], ()).map(drop).map_err(|error| Error::new(Kind::Remote, &error.message))
    }
}
