//! Turns the table of routes into an OpenAPI 3.1 document.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use actix_web::http::Method;
use serde_json::{Map, Value, json};

use super::openapi::{Operation, Parameter, Response, Shape, describe_common_variables};
use super::server::auth;
use super::server::error_format::ErrorFormat;
use super::server::route_pattern::Segment;
use super::server::routes::{EndpointInfo, Policy, Routes};
use crate::control::authorization::Need;

/// The methods that are shown for an endpoint that takes every method.
const METHODS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
const INTRODUCTION: &str = "Streams, datasets, applications, SQL, pipelines, versioned tables, metadata and a service \
    registry.\n\nA path without a namespace is for the namespace `default`. Credentials and roles apply only to a \
    server that runs with `--secure`. The `Content-Type` of a request is ignored, but for that of a form. The programs \
    in the examples are those of `examples/purchase-history.js`.";

/// Each path that an endpoint stands for, not yet described. Every choice gets a path of its own.
fn paths(entry: &EndpointInfo<'_>) -> Vec<Operation> {
    entry.segments.iter().fold(vec![Operation::default()], |paths, segment| {
        let extended = |mut it: Operation| match segment {
            Segment::Variable(name, choices) if !choices.is_empty() => {
                let choose = |choice: &String| Operation {
                    path: format!("{}/{choice}", it.path),
                    choices: [it.choices.as_slice(), &[(*name, choice.clone())]].concat(),
                    ..Operation::default()
                };
                choices.iter().map(choose).collect()
            }
            _ => {
                it.path += &segment.label();
                vec![it]
            }
        };
        paths.into_iter().flat_map(extended).collect()
    })
}

fn expand_path_forms(entry: &EndpointInfo<'_>, it: Operation) -> Vec<Operation> {
    let several = entry.segments.iter().find(|segment| matches!(segment, Segment::Rest(_) | Segment::Pairs(_)));
    let Some(variable) = several.filter(|_| !it.path_forms.is_empty()).map(Segment::label) else { return vec![it] };
    let expand = |(path, words): &(&str, &str)| Operation {
        path: it.path.replace(&variable, path),
        id: format!("{} {words}", it.id),
        summary: format!("{} {words}", it.summary).trim_end().to_owned(),
        ..it.clone()
    };
    it.path_forms.iter().map(expand).collect()
}

pub fn operations(entry: &EndpointInfo<'_>) -> Vec<Operation> {
    let Some(about) = entry.about else { return Vec::new() };
    let (methods, mut all) = (entry.method.map_or(METHODS.to_vec(), |method| vec![method.clone()]), Vec::new());
    for path in paths(entry) {
        for method in &methods {
            all.extend(expand_path_forms(entry, about(Operation { method: method.clone(), ..path.clone() })));
        }
    }
    all.into_iter().map(|it| describe_common_variables(it).change_last_response(|_| {})).collect()
}

fn capitalized(text: &str) -> String {
    let mut chars = text.chars();
    chars.next().into_iter().flat_map(char::to_uppercase).chain(chars).collect()
}

/// The sentence on who may call, and the security requirements.
fn access(policy: Policy, takes_password: bool) -> (String, Value) {
    let (sentence, role) = match policy.need {
        Need::Nothing if takes_password => {
            return ("Needs a name and a password.".to_owned(), json!([{ "basic": [] }]));
        }
        Need::Nothing => return ("Open to anyone.".to_owned(), json!([])),
        Need::Node => return ("Only for the other nodes of a cluster.".to_owned(), json!([])),
        Need::AnyUser => ("Open to any user.".to_owned(), None),
        Need::Ownership => ("Open to that user, and to an `admin` over the whole server.".to_owned(), None),
        Need::InNamespace(role) => (format!("Needs the role `{role}` in the namespace."), Some(role)),
        Need::Everywhere(role) => (format!("Needs the role `{role}` over the whole server."), Some(role)),
    };
    let schemes = ["bearer", "authToken"].into_iter().chain(policy.takes_api_key.then_some("apiKey"));
    (sentence, schemes.map(|scheme| json!({ scheme: role.as_slice() })).collect())
}

#[derive(Default)]
struct Document {
    paths: BTreeMap<String, Map<String, Value>>,
    tags: BTreeSet<&'static str>,
    ids: HashSet<String>,
    schemas: BTreeMap<String, Value>,
    errors: BTreeMap<String, Value>,
}

impl Document {
    /// The members `schema` and `example`.
    fn shape(&mut self, Shape { schema, example, components }: Shape) -> Value {
        self.schemas.extend(components);
        let members = [("schema", Some(schema).filter(|schema| !schema.is_null())), ("example", example)];
        members.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    fn content(&mut self, content: Vec<(&'static str, Shape)>) -> Value {
        content.into_iter().map(|(media_type, shape)| (media_type, self.shape(shape))).collect()
    }

    fn parameter(&mut self, Parameter { location, name, shape, description, is_required }: Parameter) -> Value {
        let mut shown = self.shape(shape);
        (shown["name"], shown["in"], shown["description"]) = (name.into(), location.into(), description.into());
        if is_required {
            shown["required"] = true.into();
        }
        shown
    }

    fn response(&mut self, Response { description, content, headers, .. }: Response) -> Value {
        let mut shown = json!({ "description": description });
        if !headers.is_empty() {
            let header =
                |(name, description)| (name, json!({ "description": description, "schema": { "type": "string" } }));
            shown["headers"] = headers.into_iter().map(header).collect();
        }
        if !content.is_empty() {
            shown["content"] = self.content(content);
        }
        shown
    }

    /// A reference to the errors of an API.
    fn error(&mut self, format: &dyn ErrorFormat) -> Value {
        let name = format!("{}Error", format.name());
        if !self.errors.contains_key(&name) {
            let headers = vec![("Retry-After", "On a 429 or 503, the seconds to wait")];
            let response = Response { description: "What went wrong", content: format.shapes(), headers, status: 0 };
            let shown = self.response(response);
            self.errors.insert(name.clone(), shown);
        }
        json!({ "$ref": format!("#/components/responses/{name}") })
    }

    /// The table lists each API without a namespace first, so those routes get the plain ids.
    fn id(&mut self, it: &Operation) -> String {
        let mut words = it.id.split_whitespace().filter(|word| !matches!(*word, "a" | "an" | "the"));
        let id: String = words.next().map(str::to_owned).into_iter().chain(words.map(capitalized)).collect();
        let is_repeat = !self.ids.insert(id.clone()) && (it.path_has("{namespace}") || it.path_has("{tenant}"));
        if is_repeat { id + "InNamespace" } else { id }
    }

    fn add(&mut self, entry: &EndpointInfo<'_>, it: Operation) {
        let (who, security) = access(entry.policy, it.takes_password);
        let mut shown = json!({
            "operationId": self.id(&it),
            "tags": [it.tag],
            "summary": capitalized(&it.summary),
            "description": ([it.notes.as_slice(), &[&who]].concat().join(" ")),
            "security": security,
        });
        let names = it.path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
        let variables =
            names.filter_map(|name| it.parameters.iter().find(|known| known.location == "path" && known.name == name));
        let others = it.parameters.iter().filter(|parameter| parameter.location != "path");
        shown["parameters"] = variables.chain(others).map(|parameter| self.parameter(parameter.clone())).collect();
        if !it.body.is_empty() {
            shown["requestBody"] = json!({ "required": !it.is_body_optional, "content": self.content(it.body) });
        }
        let error = self.error(entry.errors);
        let successes = it.responses.into_iter().map(|response| (response.status.to_string(), self.response(response)));
        shown["responses"] = successes.chain(["4XX", "5XX"].map(|class| (class.to_owned(), error.clone()))).collect();
        self.tags.insert(it.tag);
        self.paths.entry(it.path).or_default().insert(it.method.as_str().to_lowercase(), shown);
    }
}

pub fn build(routes: &Routes) -> Value {
    let mut document = Document::default();
    for entry in routes.entries() {
        operations(&entry).into_iter().for_each(|operation| document.add(&entry, operation));
    }
    let in_header =
        |name| json!({ "type": "apiKey", "in": "header", "name": name, "description": "A token or an API key" });
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Flowstead",
            "version": env!("CARGO_PKG_VERSION"),
            "description": INTRODUCTION,
            "license": { "name": env!("CARGO_PKG_LICENSE"), "identifier": env!("CARGO_PKG_LICENSE") },
        },
        "servers": [{ "url": "/" }],
        "tags": document.tags.iter().map(|name| json!({ "name": name })).collect::<Value>(),
        "paths": document.paths,
        "components": {
            "schemas": document.schemas,
            "responses": document.errors,
            "securitySchemes": {
                "bearer": { "type": "http", "scheme": "bearer", "description": "A token or an API key" },
                "authToken": in_header(auth::TOKEN_HEADER),
                "apiKey": in_header(auth::API_KEY_HEADERS[0]),
                "basic": { "type": "http", "scheme": "basic" },
            },
        },
    })
}
