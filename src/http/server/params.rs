//! Turns a request's path, query and headers into checked values.

use actix_web::http::header::HeaderName;
use actix_web::{HttpMessage, HttpRequest, web};
use percent_encoding::percent_decode_str;

use crate::model::clock::parse_seconds;
use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::{AppId, ComponentId, DatasetName, Name, Namespace, ProgramId, ProgramKind, StreamId};

pub const DATASET_PREFIX: &str = "continuity.user.";
pub const IDEMPOTENCY_KEY_BYTES_MAX: usize = 255;
static IDEMPOTENCY_HEADER: HeaderName = HeaderName::from_static("idempotency-key");

/// The absolute URL of a path, as this request's client reaches the server.
pub fn url(request: &HttpRequest, path: &str) -> String {
    let connection = request.connection_info();
    format!("{}://{}{path}", connection.scheme(), connection.host())
}

/// The text of a variable in the route's path. A variable that spans several segments keeps the escapes of `%`, `/` and
/// `+`.
pub fn variable<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a str> {
    request.match_info().get(name)
}

pub fn segment<'a>(request: &'a HttpRequest, name: &str) -> &'a str {
    variable(request, name).unwrap_or_default()
}

/// Undoes all escapes, such as those that the router leaves in a variable of several segments.
pub fn decoded(escaped: &str) -> Result<String> {
    let text = percent_decode_str(escaped).decode_utf8().map(Into::into);
    text.map_err(|_| Error::invalid(format!("the escapes in {} are not UTF-8", quoted(escaped))))
}

/// Refuses a URL whose escapes are not UTF-8. The router and the parser of queries put U+FFFD for such bytes, which
/// would make different names equal.
pub fn check_text(request: &HttpRequest) -> Result<()> {
    let sent = request.uri().path_and_query().map_or("", |sent| sent.as_str());
    if !sent.contains('%') {
        return Ok(());
    }
    let is_escape =
        |rest: &str| rest.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    if !request.uri().path().split('%').skip(1).all(is_escape) {
        return Err(Error::invalid("the path has a % that starts no escape; write it as %25"));
    }
    sent.split(['/', '?', '&']).try_for_each(|part| decoded(part).map(drop))
}

pub fn namespace(request: &HttpRequest) -> Namespace {
    request.extensions().get().cloned().unwrap_or_default()
}

/// A name may have the prefix that listings show, in either spelling.
pub fn without_dataset_prefix(name: &str) -> &str {
    [DATASET_PREFIX, "continuuity.user."].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name)
}

pub fn dataset(request: &HttpRequest) -> Result<DatasetName> {
    let name = without_dataset_prefix(segment(request, "dataset"));
    Ok(namespace(request).dataset(Name::parse_dotted("dataset", name)?))
}

pub fn stream(request: &HttpRequest) -> Result<StreamId> {
    Ok(namespace(request).stream(Name::parse("stream", segment(request, "stream"))?))
}

pub fn app(request: &HttpRequest) -> Result<AppId> {
    Ok(namespace(request).app(Name::parse("application", segment(request, "app"))?))
}

/// The path's application, on routes that exist both with and without one.
pub fn optional_app(request: &HttpRequest) -> Result<Option<AppId>> {
    variable(request, "app").map(|_| app(request)).transpose()
}

pub fn kind(request: &HttpRequest) -> ProgramKind {
    ProgramKind::ALL.into_iter().find(|kind| kind.plural() == segment(request, "kind")).unwrap_or(ProgramKind::Flow)
}

pub fn program(request: &HttpRequest) -> Result<ProgramId> {
    let kind = kind(request);
    Ok(app(request)?.program(kind, Name::parse(kind.singular(), segment(request, "program"))?))
}

pub fn component(request: &HttpRequest) -> Result<ComponentId> {
    let program = program(request)?;
    let name = match program.kind {
        ProgramKind::Flow => Name::parse("flowlet", segment(request, "flowlet"))?,
        ProgramKind::Service => Name::parse("runnable", segment(request, "runnable"))?,
        _ => program.name.clone(),
    };
    Ok(ComponentId { program, name })
}

pub fn header_text<'a>(name: &str, value: &'a actix_web::http::header::HeaderValue) -> Result<&'a str> {
    str::from_utf8(value.as_bytes()).map_err(|_| Error::invalid(format!("the header {name} is not UTF-8")))
}

pub fn header<'a>(request: &'a HttpRequest, name: &str) -> Result<Option<&'a str>> {
    request.headers().get(name).map(|value| header_text(name, value)).transpose()
}

pub fn idempotency_key(request: &HttpRequest) -> Result<Option<&str>> {
    let Some(key) = request.headers().get(&IDEMPOTENCY_HEADER) else { return Ok(None) };
    // The header's standard has its value in quotes, and most clients leave them out.
    let key = header_text("Idempotency-Key", key)?;
    let key = key.strip_prefix('"').and_then(|key| key.strip_suffix('"')).unwrap_or(key);
    if !(1..=IDEMPOTENCY_KEY_BYTES_MAX).contains(&key.len()) {
        return Err(Error::invalid(format!(
            "an Idempotency-Key has 1 to {IDEMPOTENCY_KEY_BYTES_MAX} bytes, not {}",
            key.len()
        )));
    }
    Ok(Some(key))
}

pub struct Query(pub Vec<(String, String)>);

impl Query {
    pub fn parse(query: &str) -> Result<Self> {
        let pairs = web::Query::<Vec<_>>::from_query(query);
        pairs.map(|pairs| Self(pairs.into_inner())).map_err(|error| Error::invalid(format!("bad query: {error}")))
    }

    pub fn any(request: &HttpRequest) -> Result<Self> {
        Self::parse(request.query_string())
    }

    pub fn of(request: &HttpRequest, known: &[&str]) -> Result<Self> {
        Self::any(request)?.only(known)
    }

    /// Checks that the query has each of the `known` parameters at most once, and no other.
    pub fn only(self, known: &[&str]) -> Result<Self> {
        for (index, (name, _)) in self.0.iter().enumerate() {
            if !known.contains(&name.as_str()) {
                return Err(Error::invalid(format!(
                    "unknown parameter {}; this route takes {}",
                    quoted(name),
                    listed(known)
                )));
            }
            if self.0[..index].iter().any(|(earlier, _)| earlier == name) {
                return Err(Error::invalid(format!("the parameter {name} is given twice")));
            }
        }
        Ok(self)
    }

    /// Takes out a parameter that may be repeated, or list its values with commas.
    pub fn take_all(&mut self, name: &str) -> Vec<String> {
        let taken = self.0.extract_if(.., |(key, _)| key == name);
        taken
            .flat_map(|(_, value)| {
                value.split(',').filter(|value| !value.is_empty()).map(str::to_owned).collect::<Vec<_>>()
            })
            .collect()
    }

    /// A parameter with an empty value counts as absent.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.as_str())
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(Error::invalid(format!("{name} must be true or false, not {}", quoted(text)))),
        };
        self.text(name).map(parse).transpose()
    }

    /// A deploy passes over parameters that it does not know, but a misspelt dry run must not deploy.
    pub fn is_dry_run(&self) -> Result<bool> {
        for (name, value) in &self.0 {
            let is_meant = name.replace(['-', '_'], "").eq_ignore_ascii_case("dryRun");
            if is_meant && (name != "dryRun" || value.is_empty()) {
                return Err(Error::invalid(format!("write dryRun=true, not {}", quoted(format!("{name}={value}")))));
            }
        }
        Ok(self.flag("dryRun")? == Some(true))
    }

    /// Seconds since the epoch, or a time relative to `now`.
    pub fn seconds(&self, name: &str, now_ms: u64) -> Result<Option<u64>> {
        self.text(name).map(|text| parse_seconds(text, now_ms / 1000).map_err(|error| error.at(name))).transpose()
    }

    /// The exclusive end of a range, in seconds. A relative end like `now` is moved one second on, so that the range
    /// includes what has just happened.
    pub fn end_seconds(&self, name: &str, now_ms: u64) -> Result<Option<u64>> {
        let is_relative = self.text(name).is_some_and(|text| text.starts_with("now"));
        Ok(self.seconds(name, now_ms)?.map(|seconds| seconds + u64::from(is_relative)))
    }

    /// A number of things to return.
    pub fn count(&self, name: &str, default: usize, max: usize) -> Result<usize> {
        match self.number(name)?.unwrap_or(default as u64) {
            count if (1..=max as u64).contains(&count) => Ok(count as usize),
            count => Err(Error::invalid(format!("{name} must be from 1 to {max}, not {count}"))),
        }
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>> {
        let parse = |text: &str| {
            text.parse().map_err(|_| Error::invalid(format!("{name} must be a whole number, not {}", quoted(text))))
        };
        self.text(name).map(parse).transpose()
    }
}
