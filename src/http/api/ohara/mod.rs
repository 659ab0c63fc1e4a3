//! The Ohara API: topics, connections, connectors, pipelines, stream apps, and the clusters that this server stands
//! for.

mod brokers;
mod classes;
mod clusters;
mod connections;
mod connectors;
mod counters;
pub mod errors;
mod objects;
mod pipelines;
mod rejected_files;
#[cfg(test)]
mod settings_page;
mod stream_apps;
mod topic_dead_letters;
mod topics;

use crate::control::authorization::Need;
use crate::http::server::routes::Routes;
use crate::model::access::Role;

const ADMIN: Need = Need::InNamespace(Role::Admin);
const CONNECTIONS: &str = "/{kind:ftp|hdfs|jdbc}";

pub fn add_routes(routes: &mut Routes) {
    routes
        .at("/topics/{id}/events")
        .post(topics::send)
        .about(topics::SEND)
        .unaudited()
        .get(topics::events)
        .about(topics::EVENTS);
    routes
        .at("/topics/{id}/dead-letters")
        .get(topic_dead_letters::list)
        .about(topic_dead_letters::LIST)
        .delete(topic_dead_letters::delete)
        .about(topic_dead_letters::DELETE);
    routes.at("/topics/{id}/dead-letters/replay").post(topic_dead_letters::replay).about(topic_dead_letters::REPLAY);
    routes.at("/topics").get(topics::list).about(topics::LIST).post(topics::create).about(topics::CREATE);
    routes
        .at("/topics/{id}")
        .get(topics::get)
        .about(topics::GET)
        .post(topics::update)
        .about(topics::UPDATE)
        .put(topics::update)
        .about(topics::UPDATE)
        .delete(topics::delete)
        .about(topics::DELETE);

    // Brokers, connections and connectors make the server reach other hosts and its own files, so they need an admin.
    routes.at("/brokers").get(brokers::list).about(brokers::LIST).post(brokers::put).about(brokers::PUT).needs(ADMIN);
    routes
        .at("/brokers/{name}")
        .get(brokers::get)
        .about(brokers::GET)
        .put(brokers::put)
        .about(brokers::PUT)
        .needs(ADMIN)
        .delete(brokers::delete)
        .about(brokers::DELETE)
        .needs(ADMIN);
    routes
        .at(CONNECTIONS)
        .get(connections::list)
        .about(connections::LIST)
        .post(connections::put)
        .about(connections::PUT)
        .needs(ADMIN);
    routes
        .at(format!("{CONNECTIONS}/{{id}}"))
        .get(connections::get)
        .about(connections::GET)
        .post(connections::put)
        .about(connections::PUT)
        .needs(ADMIN)
        .put(connections::put)
        .about(connections::PUT)
        .needs(ADMIN)
        .delete(connections::delete)
        .about(connections::DELETE)
        .needs(ADMIN);
    routes
        .at("/connectors")
        .get(connectors::list)
        .about(connectors::LIST)
        .post(connectors::put)
        .about(connectors::PUT)
        .needs(ADMIN);
    routes
        .at("/connectors/{id}")
        .get(connectors::get)
        .about(connectors::GET)
        .post(connectors::put)
        .about(connectors::PUT)
        .needs(ADMIN)
        .put(connectors::put)
        .about(connectors::PUT)
        .needs(ADMIN)
        .delete(connectors::delete)
        .about(connectors::DELETE)
        .needs(ADMIN);
    routes
        .at("/connectors/{id}/{action:start|stop|pause|resume}")
        .put(connectors::act)
        .about(connectors::ACT)
        .never_shed();
    routes
        .at("/connectors/{id}/dead-letters")
        .get(connectors::dead_letters)
        .about(connectors::DEAD_LETTERS)
        .delete(connectors::delete_dead_letters)
        .about(connectors::DELETE_DEAD_LETTERS);
    routes.at("/connectors/{id}/dead-letters/replay").post(connectors::replay).about(connectors::REPLAY);
    routes
        .at("/connectors/{id}/rejected-files")
        .get(rejected_files::list)
        .about(rejected_files::LIST)
        .delete(rejected_files::dismiss_all)
        .about(rejected_files::DISMISS_ALL);
    routes
        .at("/connectors/{id}/rejected-files/{file}")
        .delete(rejected_files::dismiss_one)
        .about(rejected_files::DISMISS_ONE);

    routes.at("/pipelines").get(pipelines::list).about(pipelines::LIST).post(pipelines::put).about(pipelines::PUT);
    routes
        .at("/pipelines/{id}")
        .get(pipelines::get)
        .about(pipelines::GET)
        .post(pipelines::put)
        .about(pipelines::PUT)
        .put(pipelines::put)
        .about(pipelines::PUT)
        .delete(pipelines::delete)
        .about(pipelines::DELETE);
    routes.at("/pipelines/{id}/{action:start|stop}").put(pipelines::switch).about(pipelines::SWITCH);

    routes
        .at("/stream")
        .get(stream_apps::list)
        .about(stream_apps::LIST)
        .post(stream_apps::create)
        .about(stream_apps::CREATE);
    routes
        .at("/stream/jars/{id}")
        .get(stream_apps::uploads)
        .about(stream_apps::UPLOADS)
        .post(stream_apps::upload)
        .about(stream_apps::UPLOAD)
        .put(stream_apps::rename_upload)
        .about(stream_apps::RENAME_UPLOAD)
        .delete(stream_apps::delete)
        .about(stream_apps::DELETE);
    for path in ["/stream/{id}", "/stream/property/{id}"] {
        routes
            .at(path)
            .get(stream_apps::get)
            .about(stream_apps::GET)
            .post(stream_apps::update)
            .about(stream_apps::UPDATE)
            .put(stream_apps::update)
            .about(stream_apps::UPDATE)
            .delete(stream_apps::delete)
            .about(stream_apps::DELETE);
    }
    routes.at("/stream/{id}/{action:start|stop}").put(stream_apps::switch).about(stream_apps::SWITCH).never_shed();

    routes.at("/info").get(clusters::info).about(clusters::INFO);
    routes.at("/{kind:workers|zookeepers}").get(clusters::list).about(clusters::LIST);
    routes.at("/{kind:workers|zookeepers}/{name}").get(clusters::get).about(clusters::GET);
}
