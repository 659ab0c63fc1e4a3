//! The HTTP APIs, one folder each. A handler parses, asks the fabric once, and renders.

mod body;
mod reactor;

use std::net::TcpListener;
use std::sync::Arc;

use actix_web::dev::Server;
use actix_web::{App, HttpServer, web};

use self::body::Bodies;
use crate::actors::fabric::Fabric;

/// How long requests in flight may take to finish at shutdown.
const SHUTDOWN_SECONDS: u64 = 10;

pub struct State {
    fabric: Arc<Fabric>,
    bodies: Bodies,
}

/// Serves until `shutdown` resolves and the requests in flight have been answered.
pub fn serve(
    listener: TcpListener,
    fabric: Arc<Fabric>,
    shutdown: impl Future<Output = ()> + Send + 'static,
) -> std::io::Result<Server> {
    let state = web::Data::new(State { bodies: Bodies::new(&fabric.services.settings), fabric });
    let app = move || {
        App::new()
            .app_data(state.clone())
            .service(reactor::routes("/v2"))
            .default_service(web::to(reactor::no_such_route))
    };
    let server = HttpServer::new(app).tcp_nodelay(true).shutdown_signal(shutdown).shutdown_timeout(SHUTDOWN_SECONDS);
    Ok(server.listen(listener)?.run())
}
