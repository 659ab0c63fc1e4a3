//! The HTTP APIs, one folder each. A handler parses, asks the fabric once, and renders.

pub mod api;
#[cfg(test)]
mod faults;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod openapi;
pub mod server;
#[cfg(test)]
mod tests;

use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::fn_service;
use actix_web::{App, HttpServer, web};
use tokio::sync::Semaphore;

use self::api::system::{backup, console, health, prometheus};
use self::api::{accounts, kiji, metadata, ohara, reactor, registry};
use self::server::admission::{self, Load};
use self::server::auth::Need;
use self::server::body::Bodies;
use self::server::reply::Api;
use self::server::routes::Routes;
use self::server::{audit, peers, tasks};
use crate::actors::root::Root;
use crate::control::Control;
use crate::model::access::Role;
use crate::storage::engine::suspend;

/// How long requests in flight may take to finish at shutdown.
const SHUTDOWN_SECONDS: u64 = 10;
const BACKUPS_MAX: usize = 2;
/// For the head of a request, and for a connection that is idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);

type State = web::Data<Shared>;

pub struct Shared {
    control: Arc<Control>,
    root: Arc<Root>,
    bodies: Bodies,
    load: Load,
    refusals: audit::Refusals,
    backups: Arc<Semaphore>,
}

impl Shared {
    fn new(control: Arc<Control>) -> Self {
        let root = control.root.clone();
        Self {
            bodies: Bodies::new(&root.settings),
            load: Load::new(&root.settings),
            refusals: Default::default(),
            backups: Arc::new(Semaphore::new(BACKUPS_MAX)),
            control,
            root,
        }
    }
}

fn routes() -> Routes {
    let mut routes = Routes::default();
    routes.under("/v2", Api::Reactor, reactor::add_routes);
    routes.under("", Api::Registry, registry::add_routes);
    routes.under("/v1.0/{tenant}", Api::Registry, registry::add_routes);
    routes.under("/v1", Api::Kiji, kiji::add_routes);
    routes.under("/v0", Api::Ohara, ohara::add_routes);
    routes.under("/v3/namespaces/{namespace}/v0", Api::Ohara, ohara::add_routes);
    routes.under("/v2.0", Api::Registry, registry::identity::add_routes);
    routes.under("/v3/namespaces/{namespace}", Api::Reactor, reactor::add_routes);
    routes.under("/v3/namespaces/{namespace}", Api::Reactor, metadata::add_routes);
    routes.under("/v3", Api::Reactor, metadata::add_global_routes);
    routes.under("/v3/namespaces", Api::Reactor, reactor::namespaces::add_routes);
    routes.under("", Api::Reactor, accounts::add_routes);
    routes.at("/v3/backup").post(backup::make).about(backup::MAKE).needs(Need::Everywhere(Role::Admin));
    routes.at("/v3/cluster/flush").post(peers::flush).about(peers::FLUSH).data().needs(Need::Node);
    routes.at("/metrics").get(prometheus::page).about(prometheus::PAGE).needs(Need::Everywhere(Role::Reader)).vital();
    routes.at("/healthz").get(health::alive).about(health::ALIVE).needs(Need::Nothing).vital();
    routes.at("/readyz").get(health::ready).about(health::READY).needs(Need::Nothing).vital();
    routes.at("/openapi.json").get(openapi::get).about(openapi::GET).needs(Need::AnyUser);
    routes.at("/console").get(console::redirect).about(console::REDIRECT).needs(Need::Nothing);
    routes.at("/console/{file:*}").get(console::file).about(console::FILE).needs(Need::Nothing);
    routes
}

/// Serves until `shutdown` resolves and the requests in flight have been answered.
pub fn serve(
    listener: TcpListener,
    tls: Option<rustls::ServerConfig>,
    control: Arc<Control>,
    shutdown: impl Future<Output = ()>,
) -> io::Result<impl Future<Output = io::Result<()>>> {
    admission::time_out_replies(&listener, control.root.settings.reply_timeout_ms)?;
    let workers = std::thread::available_parallelism().map_or(2, usize::from);
    let connections_each = admission::connections_max(&control.root.settings).div_ceil(workers);
    let state = web::Data::new(Shared::new(control));
    let stopping = state.root.stopping.clone();
    let app = move || {
        let (routes, shared) = (Rc::new(routes()), state.clone());
        suspend::forbid_blocking();
        App::new().app_data(state.clone()).default_service(fn_service(move |request| {
            tasks::serve(&shared, routes.clone().serve(shared.clone(), request))
        }))
    };
    // The server's own handling of a shutdown signal would stop every arbiter, before the programs have drained.
    let server = HttpServer::new(app).tcp_nodelay(true).disable_signals().shutdown_timeout(SHUTDOWN_SECONDS);
    // A client that has closed its half can't be told from one that has gone, whose poll or call must end.
    let server = server.h1_allow_half_closed(false).client_request_timeout(HEAD_TIMEOUT).keep_alive(HEAD_TIMEOUT);
    let server = server.workers(workers).max_connections(connections_each);
    let mut server = match tls {
        Some(tls) => server.listen_rustls_0_23(listener, tls),
        None => server.listen(listener),
    }?
    .run();
    Ok(async move {
        tokio::select! {
            ended = &mut server => ended,
            () = shutdown => {
                stopping.send_replace(true);
                let stopped = server.handle().stop(true);
                tokio::join!(server, stopped).0
            }
        }
    })
}
