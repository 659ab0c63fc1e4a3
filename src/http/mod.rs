//! The HTTP listener. From the bottom up: `openapi` is the vocabulary in which endpoints describe themselves, `server`
//! is what happens to every request, `api` has the handlers, and `route_table` puts each API under its prefix.

mod api;
#[cfg(test)]
mod faults;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod openapi;
mod openapi_document;
mod route_table;
mod server;
#[cfg(test)]
mod tests;

use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_web::dev::fn_service;
use actix_web::{App, HttpServer, web};

use self::server::state::SharedState;
use self::server::{dispatch, tasks, unread_replies};
use crate::control::{Control, admission};
use crate::storage::engine::suspend;

/// How long requests in flight may take to finish at shutdown.
const SHUTDOWN_SECONDS: u64 = 10;
/// How long a request's head may take to arrive, and how long a connection may be idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);

/// Serves until `shutdown` resolves and the requests in flight have been answered.
pub fn serve(
    listener: TcpListener,
    tls: Option<rustls::ServerConfig>,
    control: Arc<Control>,
    shutdown: impl Future<Output = ()>,
) -> io::Result<impl Future<Output = io::Result<()>>> {
    unread_replies::set_timeout(&listener, control.root.settings.reply_timeout_ms)?;
    let workers = std::thread::available_parallelism().map_or(2, usize::from);
    let connections_each = admission::connections_max(&control.root.settings).div_ceil(workers);
    let state = web::Data::new(SharedState::new(control));
    let stopping = state.root.stopping.clone();
    let app = move || {
        let (routes, shared) = (Rc::new(route_table::routes()), state.clone());
        suspend::forbid_blocking();
        App::new().app_data(state.clone()).default_service(fn_service(move |request| {
            tasks::serve(&shared, dispatch::serve(routes.clone(), shared.clone(), request))
        }))
    };
    // actix-web's own handling of a shutdown signal would stop every arbiter, before the programs have drained.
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
