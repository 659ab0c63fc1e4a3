//! A table of routes. A route is a path pattern with an endpoint for each method, and an endpoint has a handler, a
//! description and a policy. `dispatch` applies the policies.

use std::cell::OnceCell;
use std::rc::Rc;

use actix_web::dev::{Payload, ServiceRequest};
use actix_web::http::Method;
use actix_web::{FromRequest, Handler, HttpRequest, HttpResponse, Responder};
use futures_util::future::LocalBoxFuture;
use metrics::Histogram;

use super::error_format::ErrorFormat;
use super::params;
use super::route_pattern::{Segment, Variables};
use super::route_tree::RouteFinder;
use crate::control::admission::LoadClass;
use crate::control::authorization::Need;
use crate::http::openapi::About;
use crate::model::access::Role;
use crate::model::error::Result;

/// What the server does around an endpoint's handler.
#[derive(Clone, Copy)]
pub struct Policy {
    pub need: Need,
    pub is_audited: bool,
    pub takes_api_key: bool,
    /// Whether the escapes in the URL may stand for bytes that are not UTF-8.
    pub takes_bytes: bool,
    pub class: LoadClass,
}

impl Policy {
    /// Unless an endpoint says otherwise, a `GET` needs a reader, and any other method needs a writer and is audited.
    pub fn default_for(method: Option<&Method>) -> Self {
        let only_reads = method == Some(&Method::GET);
        Self {
            need: Need::InNamespace(if only_reads { Role::Reader } else { Role::Writer }),
            is_audited: !only_reads,
            takes_api_key: true,
            takes_bytes: false,
            class: LoadClass::Normal,
        }
    }
}

pub(super) struct Endpoint {
    /// `None` takes every method.
    pub method: Option<Method>,
    pub policy: Policy,
    about: Option<About>,
    pub handler: Rc<dyn Fn(HttpRequest, Payload) -> LocalBoxFuture<'static, HttpResponse>>,
    /// The histograms of response times, by the first digit of the status.
    pub seconds: [OnceCell<Histogram>; 10],
}

impl Endpoint {
    pub fn takes(&self, method: &Method) -> bool {
        self.method.as_ref().is_none_or(|own| own == method)
    }
}

/// An endpoint, as the API description sees it.
pub struct EndpointInfo<'a> {
    pub errors: &'static dyn ErrorFormat,
    pub segments: &'a [Segment],
    pub method: Option<&'a Method>,
    pub policy: Policy,
    pub about: Option<About>,
}

pub struct Route {
    pub(super) errors: &'static dyn ErrorFormat,
    segments: Vec<Segment>,
    pub(super) endpoints: Vec<Endpoint>,
}

macro_rules! methods {
    ($($name:ident $method:expr),*) => {$(
        pub fn $name<Args: FromRequest + 'static>(&mut self, handler: impl Handler<Args, Output: Responder>) -> &mut Self {
            self.add($method, handler)
        }
    )*};
}

impl Route {
    methods!(get Some(Method::GET), post Some(Method::POST), put Some(Method::PUT), delete Some(Method::DELETE), any None);

    fn add<Args: FromRequest + 'static>(
        &mut self,
        method: Option<Method>,
        handler: impl Handler<Args, Output: Responder>,
    ) -> &mut Self {
        let handler =
            Rc::new(move |request: HttpRequest, mut payload: Payload| -> LocalBoxFuture<'static, HttpResponse> {
                let handler = handler.clone();
                Box::pin(async move {
                    match Args::from_request(&request, &mut payload).await {
                        Ok(arguments) => handler.call(arguments).await.respond_to(&request).map_into_boxed_body(),
                        Err(error) => HttpResponse::from_error(error),
                    }
                })
            });
        self.endpoints.push(Endpoint {
            policy: Policy::default_for(method.as_ref()),
            method,
            about: None,
            handler,
            seconds: Default::default(),
        });
        self
    }

    fn change_policy(&mut self, change: impl FnOnce(&mut Policy)) -> &mut Self {
        if let Some(endpoint) = self.endpoints.last_mut() {
            change(&mut endpoint.policy);
        }
        self
    }

    /// Describes the method that was added last.
    pub fn about(&mut self, about: About) -> &mut Self {
        if let Some(endpoint) = self.endpoints.last_mut() {
            endpoint.about = Some(about);
        }
        self
    }

    /// Replaces the default need of the method that was added last.
    pub fn needs(&mut self, need: Need) -> &mut Self {
        self.change_policy(|policy| policy.need = need)
    }

    /// Marks the last method as part of the flow of data, which the audit log leaves out.
    pub fn unaudited(&mut self) -> &mut Self {
        self.change_policy(|policy| policy.is_audited = false)
    }

    /// Marks the last method as a call of users' code or SQL. A reader may make it, and it then fails if it writes.
    pub fn callable_by_reader(&mut self) -> &mut Self {
        self.unaudited().needs(Need::InNamespace(Role::Reader))
    }

    /// Marks the last method as one that is cancelled if its client hangs up.
    pub fn cancellable(&mut self) -> &mut Self {
        self.change_policy(|policy| policy.class = LoadClass::Cancellable)
    }

    /// Marks the last method as one that is never refused for load.
    pub fn never_shed(&mut self) -> &mut Self {
        self.change_policy(|policy| policy.class = LoadClass::NeverShed)
    }

    /// Marks the last method as a log-in, which is open to anyone and audited.
    pub fn log_in(&mut self) -> &mut Self {
        self.change_policy(|policy| (policy.need, policy.is_audited) = (Need::Nothing, true))
    }

    /// Marks the last method as one whose API key header is meant for another server, and so is no credential here.
    pub fn forwards_api_key(&mut self) -> &mut Self {
        self.change_policy(|policy| policy.takes_api_key = false)
    }

    /// Marks all methods so far as ones whose handlers read the URL as it was sent.
    pub fn takes_bytes(&mut self) -> &mut Self {
        self.endpoints.iter_mut().for_each(|endpoint| endpoint.policy.takes_bytes = true);
        self
    }

    /// The pattern as metrics show it, like `/v2/streams/{stream}`.
    pub(super) fn label(&self) -> String {
        self.segments.iter().map(Segment::label).collect()
    }
}

/// Of the routes that match a path, the one that was added first takes a request.
pub struct Routes {
    /// The prefix and the error format of the routes that are being added.
    prefix: &'static str,
    errors: &'static dyn ErrorFormat,
    pub(super) errors_of_unknown_path: fn(&str) -> &'static dyn ErrorFormat,
    routes: Vec<Route>,
    finder: RouteFinder,
}

impl Routes {
    /// The function chooses the error format for a path that no route matches.
    pub fn new(errors_of_unknown_path: fn(&str) -> &'static dyn ErrorFormat) -> Self {
        let errors = errors_of_unknown_path("");
        Self { prefix: "", errors, errors_of_unknown_path, routes: Vec::new(), finder: RouteFinder::default() }
    }

    /// Adds the routes of `add` with a prefix before each.
    pub fn under(&mut self, prefix: &'static str, errors: &'static dyn ErrorFormat, add: fn(&mut Self)) {
        (self.prefix, self.errors) = (prefix, errors);
        add(self);
    }

    pub fn at(&mut self, path: impl AsRef<str>) -> &mut Route {
        let segments: Vec<_> =
            format!("{}{}", self.prefix, path.as_ref()).split('/').skip(1).map(Segment::parse).collect();
        self.finder.add(&segments, self.routes.len());
        self.routes.push_mut(Route { errors: self.errors, segments, endpoints: Vec::new() })
    }

    pub fn find(&self, path: &str) -> Option<(usize, Variables)> {
        self.finder.find(path, |index| &self.routes[index].segments)
    }

    /// Finds a request's route, and stores the path's variables in the request.
    pub(super) fn resolve(&self, request: &mut ServiceRequest) -> Option<&Route> {
        let info = request.match_info_mut();
        let (index, variables) = self.find(info.as_str())?;
        let route = &self.routes[index];
        for (name, range) in variables.iter() {
            let text = &info.as_str()[range.clone()];
            let is_single = |segment: &Segment| matches!(segment, Segment::Variable(own, _) if own == name);
            let decoded = (text.contains('%') && route.segments.iter().any(is_single)).then(|| params::decoded(text));
            let text = decoded.and_then(Result::ok).unwrap_or_else(|| text.to_owned());
            info.add_static(*name, text);
        }
        Some(route)
    }

    pub fn entries(&self) -> impl Iterator<Item = EndpointInfo<'_>> {
        self.routes.iter().flat_map(|Route { errors, segments, endpoints }| {
            endpoints.iter().map(|Endpoint { method, policy, about, .. }| EndpointInfo {
                errors: *errors,
                segments,
                method: method.as_ref(),
                policy: *policy,
                about: *about,
            })
        })
    }

    /// The index, among [`Self::entries`], of the endpoint that takes a request.
    #[cfg(test)]
    pub fn index_of(&self, method: &Method, path: &str) -> Option<usize> {
        let (found, _) = self.find(path)?;
        let before: usize = self.routes[..found].iter().map(|route| route.endpoints.len()).sum();
        Some(before + self.routes[found].endpoints.iter().position(|endpoint| endpoint.takes(method))?)
    }

    /// Every endpoint as a method, the path that metrics show, and a path that reaches it.
    #[cfg(test)]
    pub fn examples(&self) -> Vec<(Method, String, String)> {
        let example = |segment: &Segment| match segment {
            Segment::Literal(word) => format!("/{word}"),
            Segment::Variable(_, choices) => format!("/{}", choices.first().map_or("example", String::as_str)),
            Segment::Rest(_) => "/example".to_owned(),
            Segment::Pairs(_) => "/example/example".to_owned(),
        };
        let endpoints =
            self.routes.iter().flat_map(|route| route.endpoints.iter().map(move |endpoint| (route, endpoint)));
        endpoints
            .map(|(route, endpoint)| {
                (
                    endpoint.method.clone().unwrap_or(Method::PATCH),
                    route.label(),
                    route.segments.iter().map(example).collect(),
                )
            })
            .collect()
    }

    /// The pattern of each route, in the order of the table.
    #[cfg(test)]
    pub fn patterns(&self) -> impl Iterator<Item = &[Segment]> {
        self.routes.iter().map(|route| route.segments.as_slice())
    }
}
