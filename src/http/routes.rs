//! A table of routes, and what happens around every handler in it.

use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Instant;

use actix_web::body::BoxBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::Method;
use actix_web::middleware::{Next, from_fn};
use actix_web::{FromRequest, Handler, HttpMessage, HttpRequest, Responder, Route, Scope, web};
use metrics::{Histogram, Label};

use super::State;
use super::error::{ApiError, method_not_allowed};
use crate::actors::namespaces;
use crate::model::error::Result;
use crate::model::names::Namespace;

type Methods = Vec<(Option<Method>, Route)>;

/// Paths are tried in the order in which they were added. A route without a method takes all of them.
#[derive(Default)]
pub struct Routes(Vec<(String, Methods)>);

/// Adds the methods of the path that was begun last.
pub struct Path<'a>(&'a mut Methods);

macro_rules! methods {
    ($($name:ident $method:expr),*) => {$(
        pub fn $name<F, Args>(self, handler: F) -> Self
        where
            F: Handler<Args, Output: Responder + 'static>,
            Args: FromRequest + 'static,
        {
            self.0.push(($method, web::to(handler)));
            self
        }
    )*};
}

impl Path<'_> {
    methods!(get Some(Method::GET), post Some(Method::POST), put Some(Method::PUT), delete Some(Method::DELETE), any None);
}

impl Routes {
    pub fn at(&mut self, path: impl Into<String>) -> Path<'_> {
        Path(&mut self.0.push_mut((path.into(), Vec::new())).1)
    }

    pub fn mount(self, prefix: &str, state: &State) -> Scope {
        self.0.into_iter().fold(web::scope(prefix), |scope, (path, routes)| {
            let allowed =
                routes.iter().filter_map(|(method, _)| Some(method.as_ref()?.as_str())).collect::<Vec<_>>().join(", ");
            let refuse =
                web::to(move |request: HttpRequest| std::future::ready(method_not_allowed(&request, &allowed)));
            let resource =
                routes.into_iter().fold(web::resource(&path).default_service(refuse), |resource, (method, route)| {
                    let labels = [
                        Label::new("method", method.as_ref().map_or("ANY".to_owned(), Method::to_string)),
                        Label::new("route", without_patterns(&format!("{prefix}{path}"))),
                    ];
                    let around = Rc::new(Around { state: state.clone(), labels, seconds: Default::default() });
                    let route = route.wrap(from_fn(move |request, next| around.clone().serve(request, next)));
                    resource.route(method.into_iter().fold(route, Route::method))
                });
            scope.service(resource)
        })
    }
}

/// `{kind:flows}` becomes `flows`, and `{kind:flows|services}` becomes `{kind}`.
fn without_patterns(path: &str) -> String {
    let plain = |segment: &str| match segment.trim_end_matches('}').split_once(':') {
        Some((_, word)) if word.bytes().all(|byte| byte.is_ascii_alphabetic()) => word.to_owned(),
        Some((name, _)) => format!("{name}}}"),
        None => segment.to_owned(),
    };
    path.split('/').map(plain).collect::<Vec<_>>().join("/")
}

struct Around {
    state: State,
    labels: [Label; 2],
    /// By the first digit of the status.
    seconds: [OnceCell<Histogram>; 10],
}

impl Around {
    async fn serve(self: Rc<Self>, request: ServiceRequest, next: Next<BoxBody>) -> actix_web::Result<ServiceResponse> {
        let began = Instant::now();
        let response = match self.enter_namespace(&request) {
            Ok(()) => next.call(request).await?,
            Err(error) => request.error_response(ApiError::from(error)),
        };
        let class = response.status().as_u16() / 100;
        let register = || {
            let labels = self.labels.iter().cloned().chain([Label::new("status", format!("{class}xx"))]);
            self.state.fabric.services.telemetry.http_seconds(labels.collect())
        };
        self.seconds[usize::from(class)].get_or_init(register).record(began.elapsed());
        Ok(response)
    }

    /// Leaves the path's namespace with the request, if it has one and that exists.
    fn enter_namespace(&self, request: &ServiceRequest) -> Result<()> {
        if let Some(name) = request.match_info().get("namespace") {
            let namespace = namespaces::get(&self.state.fabric.services, &Namespace::parse(name)?)?.name;
            request.extensions_mut().insert(namespace);
        }
        Ok(())
    }
}
