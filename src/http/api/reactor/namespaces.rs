//! Namespaces. The Reactor API answers under each of them.

use actix_web::{HttpRequest, web};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::control::authorization::Need;
use crate::control::namespaces;
use crate::http::openapi::{About, Operation, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::routes::Routes;
use crate::http::server::state::State;
use crate::http::server::{auth, params};
use crate::model::access::Role;
use crate::model::error::Result;
use crate::model::names::Namespace;
use crate::storage::records::namespaces::NamespaceRecord;

const TAG: &str = "Namespaces";

pub fn add_routes(routes: &mut Routes) {
    routes.at("").get(list).about(LIST).needs(Need::AnyUser);
    // The variable is `tenant`, because a `namespace` must exist before the handler is called.
    routes
        .at("/{tenant}")
        .get(get)
        .about(GET)
        .put(create)
        .about(CREATE)
        .needs(Need::Everywhere(Role::Admin))
        .delete(delete)
        .about(DELETE)
        .needs(Need::Everywhere(Role::Admin));
}

fn namespace_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable("tenant", Shape::name().example("team"), "The namespace")
}

fn name(request: &HttpRequest) -> Result<Namespace> {
    Namespace::parse(params::segment(request, "tenant"))
}

#[derive(Serialize, JsonSchema)]
struct NamespaceJson {
    name: Namespace,
    description: String,
}

fn render(NamespaceRecord { name, description, .. }: NamespaceRecord) -> NamespaceJson {
    NamespaceJson { name, description }
}

fn namespace_shape() -> Shape {
    Shape::derived::<NamespaceJson>(json!({ "name": "team", "description": "Billing" })).named("Namespace")
}

const LIST: About =
    |it| it.is(TAG, "list namespaces", "List the namespaces that the caller may read").gives(namespace_shape().list());

/// Lists the namespaces that the caller may read.
async fn list(state: State, request: HttpRequest) -> Reply {
    let mut namespaces = namespaces::list(&state.root)?;
    namespaces.retain(|namespace| auth::has_role(&request, Role::Reader, Some(&namespace.name)));
    json(namespaces.into_iter().map(render).collect::<Vec<_>>())
}

const GET: About = |it| namespace_operation(it, "get namespace", "Get a namespace").gives(namespace_shape());

async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(namespaces::get(&state.root, &name(&request)?)?))
}

#[derive(Default, Deserialize, JsonSchema)]
struct NamespaceDetails {
    #[serde(default)]
    description: String,
}

const CREATE: About = |it| {
    namespace_operation(it, "create namespace", "Create a namespace if it is missing").may_take(Shape::of::<
        NamespaceDetails,
    >(
        json!({ "description": "Billing" }),
    ))
};

async fn create(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let NamespaceDetails { description } =
        if body.text()?.is_some() { body.json(r#"{"description": "text"}"#)? } else { NamespaceDetails::default() };
    namespaces::create(&state.root, &NamespaceRecord::new(name(&request)?, description)).await?;
    done()
}

const DELETE: About = |it| {
    namespace_operation(it, "delete namespace", "Delete a namespace with all that it holds")
        .note("Answers 409 while a program runs, and for `default`.")
};

async fn delete(state: State, request: HttpRequest) -> Reply {
    namespaces::delete(&state.root, &name(&request)?).await?;
    done()
}
