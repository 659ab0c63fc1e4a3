//! The HTTP APIs, one folder each. A handler parses, asks the fabric once, and renders.

mod body;
mod error;
mod health;
mod params;
mod prometheus;
mod reactor;
mod routes;

use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;

use actix_web::dev::fn_service;
use actix_web::{App, HttpServer, web};

use self::body::Bodies;
use self::routes::Routes;
use crate::actors::fabric::Fabric;

/// How long requests in flight may take to finish at shutdown.
const SHUTDOWN_SECONDS: u64 = 10;

type State = web::Data<Shared>;

pub struct Shared {
    fabric: Arc<Fabric>,
    bodies: Bodies,
}

fn routes() -> Routes {
    let mut routes = Routes::default();
    routes.under("/v2", reactor::add_routes);
    routes.under("/v3/namespaces/{namespace}", reactor::add_routes);
    routes.under("/v3/namespaces", reactor::namespaces::add_routes);
    routes.at("/metrics").get(prometheus::page);
    routes.at("/healthz").get(health::alive);
    routes.at("/readyz").get(health::ready);
    routes
}

/// Serves until `shutdown` resolves and the requests in flight have been answered.
pub fn serve(
    listener: TcpListener,
    fabric: Arc<Fabric>,
    shutdown: impl Future<Output = ()>,
) -> io::Result<impl Future<Output = io::Result<()>>> {
    let state = web::Data::new(Shared { bodies: Bodies::new(&fabric.services.settings), fabric });
    let app = move || {
        let (routes, shared) = (Rc::new(routes()), state.clone());
        App::new()
            .app_data(state.clone())
            .default_service(fn_service(move |request| routes.clone().serve(shared.clone(), request)))
    };
    // The server's own handling of a shutdown signal would stop every arbiter, before the programs have drained.
    let server = HttpServer::new(app).tcp_nodelay(true).disable_signals().shutdown_timeout(SHUTDOWN_SECONDS);
    let mut server = server.listen(listener)?.run();
    Ok(async move {
        tokio::select! {
            ended = &mut server => ended,
            () = shutdown => {
                let stopped = server.handle().stop(true);
                tokio::join!(server, stopped).0
            }
        }
    })
}
