//! Turns a request's path, query and headers into checked values.

use actix_web::{HttpRequest, web};

use crate::model::error::{Error, Result, listed, quoted};
use crate::model::names::{AppId, ComponentId, Name, Namespace, ProgramId, ProgramKind, StreamId};

pub fn segment<'a>(request: &'a HttpRequest, name: &str) -> &'a str {
    request.match_info().get(name).unwrap_or_default()
}

pub fn namespace(_: &HttpRequest) -> Namespace {
    Namespace::default()
}

pub fn stream(request: &HttpRequest) -> Result<StreamId> {
    Ok(namespace(request).stream(Name::parse("stream", segment(request, "stream"))?))
}

pub fn app(request: &HttpRequest) -> Result<AppId> {
    Ok(namespace(request).app(Name::parse("application", segment(request, "app"))?))
}

/// For routes that exist both with and without an application.
pub fn optional_app(request: &HttpRequest) -> Result<Option<AppId>> {
    request.match_info().get("app").map(|_| app(request)).transpose()
}

pub fn kind(request: &HttpRequest) -> ProgramKind {
    if segment(request, "kind") == ProgramKind::Flow.plural() { ProgramKind::Flow } else { ProgramKind::Procedure }
}

pub fn program(request: &HttpRequest) -> Result<ProgramId> {
    let kind = kind(request);
    Ok(app(request)?.program(kind, Name::parse(kind.singular(), segment(request, "program"))?))
}

pub fn component(request: &HttpRequest) -> Result<ComponentId> {
    let program = program(request)?;
    let name = match program.kind {
        ProgramKind::Flow => Name::parse("flowlet", segment(request, "flowlet"))?,
        ProgramKind::Procedure => program.name.clone(),
    };
    Ok(ComponentId { program, name })
}

pub fn header_text<'a>(name: &str, value: &'a actix_web::http::header::HeaderValue) -> Result<&'a str> {
    str::from_utf8(value.as_bytes()).map_err(|_| Error::invalid(format!("the header {name} is not UTF-8")))
}

pub fn header<'a>(request: &'a HttpRequest, name: &str) -> Result<Option<&'a str>> {
    request.headers().get(name).map(|value| header_text(name, value)).transpose()
}

pub struct Query(pub Vec<(String, String)>);

impl Query {
    pub fn any(request: &HttpRequest) -> Result<Self> {
        let pairs = web::Query::<Vec<_>>::from_query(request.query_string());
        pairs.map(|pairs| Self(pairs.into_inner())).map_err(|error| Error::invalid(format!("bad query: {error}")))
    }

    /// A query that has each of the `known` parameters at most once, and no other.
    pub fn of(request: &HttpRequest, known: &[&str]) -> Result<Self> {
        let query = Self::any(request)?;
        for (index, (name, _)) in query.0.iter().enumerate() {
            if !known.contains(&name.as_str()) {
                return Err(Error::invalid(format!(
                    "unknown parameter {}; this route takes {}",
                    quoted(name),
                    listed(known)
                )));
            }
            if query.0[..index].iter().any(|(earlier, _)| earlier == name) {
                return Err(Error::invalid(format!("the parameter {name} is given twice")));
            }
        }
        Ok(query)
    }

    /// A parameter with an empty value counts as absent.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.as_str())
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>> {
        let parse = |text: &str| {
            text.parse().map_err(|_| Error::invalid(format!("{name} must be a whole number, not {}", quoted(text))))
        };
        self.text(name).map(parse).transpose()
    }
}
