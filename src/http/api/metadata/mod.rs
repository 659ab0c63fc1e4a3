//! The metadata API: properties, tags, search and lineage.

mod annotations;
mod entities;
mod lineage;
pub mod search;

use crate::control::authorization::Need;
use crate::http::server::routes::Routes;

/// Adds the routes that lie under a namespace.
pub fn add_routes(routes: &mut Routes) {
    routes.at("/metadata/search").get(search::in_namespace).about(search::IN_NAMESPACE);
    routes.at("/lineage/openlineage").get(lineage::open_lineage).about(lineage::OPEN_LINEAGE);
    // Longer paths come first, since a tag may be named like the words before it.
    routes
        .at("/{entity:pairs}/metadata/{what:properties|tags}/{name}")
        .delete(annotations::remove)
        .about(annotations::REMOVE);
    routes.at("/{entity:pairs}/lineage/fields/{field}/operations").get(lineage::operations).about(lineage::OPERATIONS);
    routes.at("/{entity:pairs}/lineage/fields/{field}").get(lineage::summary).about(lineage::SUMMARY);
    routes
        .at("/{entity:pairs}/metadata/{what:properties|tags}")
        .get(annotations::get_some)
        .about(annotations::GET_SOME)
        .post(annotations::add)
        .about(annotations::ADD)
        .delete(annotations::remove)
        .about(annotations::REMOVE);
    routes.at("/{entity:pairs}/lineage/fields").get(lineage::fields).about(lineage::FIELDS);
    routes
        .at("/{entity:pairs}/metadata")
        .get(annotations::get_all)
        .about(annotations::GET_ALL)
        .delete(annotations::remove)
        .about(annotations::REMOVE);
    routes.at("/{entity:pairs}/lineage").get(lineage::graph).about(lineage::GRAPH);
}

pub fn add_global_routes(routes: &mut Routes) {
    routes.at("/metadata/search").get(search::everywhere).about(search::EVERYWHERE).needs(Need::AnyUser);
}
