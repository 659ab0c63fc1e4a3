//! The routes of the server itself: health checks, Prometheus, backups, the console, and flushes between nodes.

mod backup;
mod console;
mod flush;
mod health;
mod prometheus;

use crate::control::authorization::Need;
use crate::http::server::routes::Routes;
use crate::model::access::Role;

pub fn add_routes(routes: &mut Routes) {
    routes.at("/v3/backup").post(backup::make).about(backup::MAKE).needs(Need::Everywhere(Role::Admin));
    routes.at("/v3/cluster/flush").post(flush::flush).about(flush::FLUSH).unaudited().needs(Need::Node);
    routes
        .at("/metrics")
        .get(prometheus::page)
        .about(prometheus::PAGE)
        .needs(Need::Everywhere(Role::Reader))
        .never_shed();
    routes.at("/healthz").get(health::alive).about(health::ALIVE).needs(Need::Nothing).never_shed();
    routes.at("/readyz").get(health::ready).about(health::READY).needs(Need::Nothing).never_shed();
    routes.at("/console").get(console::redirect).about(console::REDIRECT).needs(Need::Nothing);
    routes.at("/console/{file:*}").get(console::file).about(console::FILE).needs(Need::Nothing);
}
