//! The service registry's API. A tenant is a namespace, which is made at its first write.

mod configuration;
pub mod errors;
mod events;
mod fields;
pub mod identity;
mod limits;
mod paging;
mod rate_limit;
mod services;

use self::rate_limit::{counted, limited};
use crate::http::server::routes::Routes;

pub fn owns(path: &str) -> bool {
    matches!(path.split('/').nth(1), Some("v1.0" | "v2.0" | "limits" | "services" | "configuration" | "events"))
}

pub fn add_routes(routes: &mut Routes) {
    routes
        .at("/services/{service}/heartbeat")
        .post(counted(services::heartbeat, false))
        .about(services::HEARTBEAT)
        .unaudited()
        .never_shed();
    routes
        .at("/services")
        .get(limited(services::list))
        .about(services::LIST)
        .post(limited(services::create))
        .about(services::CREATE);
    routes
        .at("/services/{service}")
        .get(limited(services::get))
        .about(services::GET)
        .put(limited(services::update))
        .about(services::UPDATE)
        .delete(limited(services::delete))
        .about(services::DELETE);
    routes.at("/configuration").get(limited(configuration::read)).about(configuration::READ);
    routes
        .at("/configuration/{id:*}")
        .get(limited(configuration::read))
        .about(configuration::READ)
        .put(limited(configuration::set))
        .about(configuration::SET)
        .delete(limited(configuration::delete))
        .about(configuration::DELETE);
    routes.at("/events").get(limited(events::list)).about(events::LIST).cancellable();
    routes.at("/limits").get(counted(limits::get, false)).about(limits::GET);
}
