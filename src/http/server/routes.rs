//! The table of routes, and what happens around every handler in it: admission, the gate, the audit log and the timing.

use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Instant;

use actix_web::dev::{Payload, ServiceRequest, ServiceResponse};
use actix_web::http::Method;
use actix_web::{FromRequest, Handler, HttpMessage, HttpRequest, HttpResponse, Responder};
use futures_util::future::LocalBoxFuture;
use metrics::{Histogram, Label};

use super::admission::{Class, Place, Work};
use super::auth::{self, Need, Rule};
use super::chunked::Kept;
use super::reply::{Api, method_not_allowed};
use super::route_pattern::{Segment, Variables};
use super::route_tree::Finder;
use super::{audit, params, peers, tasks};
use crate::control::namespaces;
use crate::http::State;
use crate::http::openapi::About;
use crate::model::access::Role;
use crate::model::error::{Error, Result, quoted};
use crate::model::names::Namespace;

/// The text of a variable in the route's path. One of several segments keeps the escapes of `%`, `/` and `+`.
pub fn variable<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a str> {
    request.match_info().get(name)
}

struct Endpoint {
    /// `None` takes every method.
    method: Option<Method>,
    rule: Rule,
    about: Option<About>,
    handler: Rc<dyn Fn(HttpRequest, Payload) -> LocalBoxFuture<'static, HttpResponse>>,
    /// By the first digit of the status.
    seconds: [OnceCell<Histogram>; 10],
}

impl Endpoint {
    fn takes(&self, method: &Method) -> bool {
        self.method.as_ref().is_none_or(|own| own == method)
    }

    /// Answers as `handle` does, behind the gate and with an entry in the audit log.
    async fn guarded(
        &self,
        api: Api,
        state: &State,
        request: &HttpRequest,
        place: Place,
        handle: impl FnOnce() -> LocalBoxFuture<'static, HttpResponse>,
    ) -> HttpResponse {
        let admitted = auth::admit(state, request, self.rule)
            .and_then(|()| if self.rule.takes_bytes { Ok(()) } else { params::check_text(request) })
            .and_then(|()| enter_namespace(state, request));
        let answer: LocalBoxFuture<'static, HttpResponse> = match admitted {
            Ok(()) => handle(),
            Err(error) => Box::pin(std::future::ready(api.refuse(request, error))),
        };
        // What has been passed to another node can't be taken back.
        let is_withdrawn = self.rule.class == Class::Waiting
            && !(state.root.cluster.is_shared() && peers::shard_key(request).is_some());
        let answer = Work::new(answer, place, is_withdrawn, state.clone());
        if self.rule.is_audited { audited(state, request, self.rule.need, answer).await } else { answer.await }
    }

    /// A request sees all that any node has acknowledged before it, and goes to the node that it is about.
    async fn answer_in_cluster(
        &self,
        api: Api,
        state: &State,
        request: &HttpRequest,
        place: Place,
        mut payload: Payload,
    ) -> Result<HttpResponse> {
        let Some(_visit) = state.root.cluster.admit() else {
            let is_of_node = auth::admit_node(state, request)?.is_some();
            return if is_of_node {
                Ok(peers::misdirected())
            } else {
                Err(Error::unavailable("this node is leaving the cluster; ask another"))
            };
        };
        // The health checks and the console's files answer while the store is away too.
        if self.rule.need != Need::Nothing || self.rule.is_audited {
            state.root.cluster.catch_up().await?;
        }
        let (handler, shared, asked) = (self.handler.clone(), state.clone(), request.clone());
        let answer = Box::pin(async move {
            match peers::forward(&shared, &asked, &mut payload).await {
                Ok(Some(response)) => response,
                Ok(None) => handler(asked, payload).await,
                Err(error) => api.refuse(&asked, error),
            }
        });
        Ok(match auth::admit_node(state, request)? {
            None => self.guarded(api, state, request, place, || answer).await,
            Some(false) => peers::misdirected(),
            Some(true) => {
                enter_namespace(state, request)?;
                // A change goes on when the other node hangs up.
                Work::new(answer, place, false, state.clone()).await
            }
        })
    }
}

/// An endpoint, as the API description sees it.
pub struct Entry<'a> {
    pub api: Api,
    pub segments: &'a [Segment],
    pub method: Option<&'a Method>,
    pub rule: Rule,
    pub about: Option<About>,
}

pub struct Path {
    api: Api,
    segments: Vec<Segment>,
    endpoints: Vec<Endpoint>,
}

macro_rules! methods {
    ($($name:ident $method:expr),*) => {$(
        pub fn $name<Args: FromRequest + 'static>(&mut self, handler: impl Handler<Args, Output: Responder>) -> &mut Self {
            self.add($method, handler)
        }
    )*};
}

impl Path {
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
            rule: Rule::usual(method.as_ref()),
            method,
            about: None,
            handler,
            seconds: Default::default(),
        });
        self
    }

    fn amend(&mut self, change: impl FnOnce(&mut Rule)) -> &mut Self {
        if let Some(endpoint) = self.endpoints.last_mut() {
            change(&mut endpoint.rule);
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

    /// Replaces the usual need of the method that was added last.
    pub fn needs(&mut self, need: Need) -> &mut Self {
        self.amend(|rule| rule.need = need)
    }

    /// Marks the last method as part of the flow of data, which the audit log leaves out.
    pub fn data(&mut self) -> &mut Self {
        self.amend(|rule| rule.is_audited = false)
    }

    /// Marks the last method as a call of users' code or SQL. A reader may make it, and it then fails if it writes.
    pub fn call(&mut self) -> &mut Self {
        self.data().needs(Need::InNamespace(Role::Reader))
    }

    /// Marks the last method as one that is withdrawn if its client hangs up.
    pub fn waits(&mut self) -> &mut Self {
        self.amend(|rule| rule.class = Class::Waiting)
    }

    /// Marks the last method as one that is never refused for load.
    pub fn vital(&mut self) -> &mut Self {
        self.amend(|rule| rule.class = Class::Vital)
    }

    pub fn log_in(&mut self) -> &mut Self {
        self.amend(|rule| (rule.need, rule.is_audited) = (Need::Nothing, true))
    }

    /// The last method's API key header is meant for another server.
    pub fn forwards_api_key(&mut self) -> &mut Self {
        self.amend(|rule| rule.takes_api_key = false)
    }

    /// The handlers of all methods so far read the URL as it was sent.
    pub fn takes_bytes(&mut self) -> &mut Self {
        self.endpoints.iter_mut().for_each(|endpoint| endpoint.rule.takes_bytes = true);
        self
    }

    /// As metrics show it, like `/v2/streams/{stream}`.
    fn label(&self) -> String {
        self.segments.iter().map(Segment::label).collect()
    }
}

/// Of the paths that match, the one that was added first takes a request.
#[derive(Default)]
pub struct Routes {
    prefix: &'static str,
    api: Api,
    paths: Vec<Path>,
    finder: Finder,
}

impl Routes {
    /// Adds the routes of `add` with a prefix before each.
    pub fn under(&mut self, prefix: &'static str, api: Api, add: fn(&mut Self)) {
        (self.prefix, self.api) = (prefix, api);
        add(self);
    }

    pub fn at(&mut self, path: impl AsRef<str>) -> &mut Path {
        let segments: Vec<_> =
            format!("{}{}", self.prefix, path.as_ref()).split('/').skip(1).map(Segment::parse).collect();
        self.finder.add(&segments, self.paths.len());
        self.paths.push_mut(Path { api: self.api, segments, endpoints: Vec::new() })
    }

    fn find(&self, path: &str) -> Option<(usize, Variables)> {
        self.finder.find(path, |place| &self.paths[place].segments)
    }

    /// Finds a request's path, and leaves its variables with it.
    fn resolve(&self, request: &mut ServiceRequest) -> Option<&Path> {
        let info = request.match_info_mut();
        let (place, variables) = self.find(info.as_str())?;
        let path = &self.paths[place];
        for (name, range) in variables.iter() {
            let text = &info.as_str()[range.clone()];
            let is_single = |segment: &Segment| matches!(segment, Segment::Variable(own, _) if own == name);
            let decoded = (text.contains('%') && path.segments.iter().any(is_single)).then(|| params::decoded(text));
            let text = decoded.and_then(Result::ok).unwrap_or_else(|| text.to_owned());
            info.add_static(*name, text);
        }
        Some(path)
    }

    pub async fn serve(
        self: Rc<Self>,
        state: State,
        mut request: ServiceRequest,
    ) -> actix_web::Result<ServiceResponse> {
        let path = self.resolve(&mut request);
        let (request, mut payload) = request.into_parts();
        let kept = Kept::take(&request, &mut payload);
        let mut response = self.respond(&state, &request, path, payload).await;
        if let Some(kept) = kept {
            response = kept.until_sent(response);
        }
        Ok(ServiceResponse::new(request, response))
    }

    /// Answers a request that no endpoint takes. Not even that is told to a stranger.
    fn refuse(&self, state: &State, request: &HttpRequest, path: Option<&Path>) -> HttpResponse {
        let api = path.map_or_else(|| Api::of_unknown(request.path()), |path| path.api);
        match (auth::admit(state, request, Rule { need: Need::AnyUser, ..Rule::usual(None) }), path) {
            (Err(error), _) => api.refuse(request, error),
            (Ok(()), None) => {
                api.refuse(request, Error::not_found(format!("there is no route {}", quoted(request.path()))))
            }
            (Ok(()), Some(path)) => {
                let allowed: Vec<_> =
                    path.endpoints.iter().filter_map(|endpoint| endpoint.method.as_ref().map(Method::as_str)).collect();
                method_not_allowed(api, request, &allowed.join(", "))
            }
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.paths.iter().flat_map(|Path { api, segments, endpoints }| {
            endpoints.iter().map(|Endpoint { method, rule, about, .. }| Entry {
                api: *api,
                segments,
                method: method.as_ref(),
                rule: *rule,
                about: *about,
            })
        })
    }

    /// Which of the entries takes a request.
    #[cfg(test)]
    pub fn place_of(&self, method: &Method, path: &str) -> Option<usize> {
        let (found, _) = self.find(path)?;
        let before: usize = self.paths[..found].iter().map(|path| path.endpoints.len()).sum();
        Some(before + self.paths[found].endpoints.iter().position(|endpoint| endpoint.takes(method))?)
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
        let endpoints = self.paths.iter().flat_map(|path| path.endpoints.iter().map(move |endpoint| (path, endpoint)));
        endpoints
            .map(|(path, endpoint)| {
                (
                    endpoint.method.clone().unwrap_or(Method::PATCH),
                    path.label(),
                    path.segments.iter().map(example).collect(),
                )
            })
            .collect()
    }

    async fn respond(
        &self,
        state: &State,
        request: &HttpRequest,
        path: Option<&Path>,
        payload: Payload,
    ) -> HttpResponse {
        let began = Instant::now();
        let takes = |endpoint: &&Endpoint| endpoint.takes(request.method());
        let Some((path, endpoint)) = path.and_then(|path| Some((path, path.endpoints.iter().find(takes)?))) else {
            return self.refuse(state, request, path);
        };
        let response = match state.load.admit(endpoint.rule.class) {
            Err(error) => {
                Box::pin(state.bodies.discard(payload)).await;
                path.api.refuse(request, error)
            }
            Ok(place) if state.root.cluster.is_shared() => {
                let answer = Box::pin(endpoint.answer_in_cluster(path.api, state, request, place, payload));
                answer.await.unwrap_or_else(|error| path.api.refuse(request, error))
            }
            Ok(place) => {
                endpoint.guarded(path.api, state, request, place, || (endpoint.handler)(request.clone(), payload)).await
            }
        };
        let may_drop = match endpoint.rule.class {
            Class::Usual => request.method() == Method::GET,
            Class::Waiting => true,
            Class::Vital => false,
        };
        let response = state.load.count_reply(path.api.reshape(request, response), may_drop);
        let response = response.unwrap_or_else(|error| path.api.refuse(request, error));
        let class = response.status().as_u16() / 100;
        let register = || {
            let method = endpoint.method.as_ref().map_or("ANY".to_owned(), Method::to_string);
            let labels = [("method", method), ("route", path.label()), ("status", format!("{class}xx"))];
            state
                .root
                .histograms
                .http_seconds(labels.into_iter().map(|(name, value)| Label::new(name, value)).collect())
        };
        endpoint.seconds[usize::from(class)].get_or_init(register).record(began.elapsed());
        response
    }
}

/// A change goes on when its client hangs up, so its entry must too.
async fn audited(state: &State, request: &HttpRequest, need: Need, answer: Work) -> HttpResponse {
    let (shared, request) = (state.clone(), request.clone());
    let task = tasks::spawn(state, async move {
        let response = answer.await;
        audit::record(&shared, &request, need, response.status()).await;
        response
    });
    task.await.unwrap_or_else(|_| HttpResponse::InternalServerError().finish())
}

/// Leaves the path's namespace with the request, if it has one and that exists.
fn enter_namespace(state: &State, request: &HttpRequest) -> Result<()> {
    if let Some(name) = variable(request, "namespace") {
        let namespace = namespaces::get(&state.root, &Namespace::parse(name)?)?.name;
        request.extensions_mut().insert(namespace);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::http::server::route_pattern::matches;

    #[test]
    fn the_tree_finds_the_first_path_that_matches() {
        let routes = crate::http::routes();
        let examples: Vec<_> = routes.examples().into_iter().map(|(_, _, path)| path).collect();
        let words: Vec<_> = examples.iter().flat_map(|path| path.split('/')).collect();
        let mut random = fastrand::Rng::with_seed(1);
        for (example, changes) in examples.iter().flat_map(|path| [0, 1, 1, 1, 2, 3].map(|changes| (path, changes))) {
            let mut segments: Vec<_> = example.split('/').collect();
            for _ in 0..changes {
                let (place, word) = (random.usize(1..=segments.len()), *random.choice(&words).unwrap());
                let removed = place..segments.len().min(place + random.usize(..2));
                segments.splice(removed, random.bool().then_some(word));
            }
            let path = segments.join("/");
            let first = routes.paths.iter().position(|known| matches(&known.segments, &path).is_some());
            assert_eq!([(); 2].map(|()| routes.find(&path).map(|(place, _)| place)), [first; 2], "{path}");
        }
    }
}
