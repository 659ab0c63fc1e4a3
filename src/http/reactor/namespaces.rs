//! Namespaces. The Reactor API answers under each of them.

use actix_web::{HttpRequest, web};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::actors::namespaces;
use crate::http::body::SMALL_JSON;
use crate::http::error::{Reply, done, json};
use crate::http::gate::{self, Need};
use crate::http::routes::Routes;
use crate::http::{State, params};
use crate::model::access::{self, Role};
use crate::model::error::Result;
use crate::model::names::Namespace;
use crate::storage::catalog::namespaces::NamespaceRecord;

pub fn add_routes(routes: &mut Routes) {
    routes.at("").get(list).needs(Need::AnyUser);
    // As a tenant, it need not exist for the route to be reached.
    routes
        .at("/{tenant}")
        .get(get)
        .put(create)
        .needs(Need::Everywhere(Role::Admin))
        .delete(delete)
        .needs(Need::Everywhere(Role::Admin));
}

fn name(request: &HttpRequest) -> Result<Namespace> {
    Namespace::parse(params::segment(request, "tenant"))
}

fn render(NamespaceRecord { name, description }: NamespaceRecord) -> Value {
    json!({ "name": name, "description": description })
}

/// Those that the caller may read.
async fn list(state: State, request: HttpRequest) -> Reply {
    let (caller, mut namespaces) = (gate::caller(&request), namespaces::list(&state.fabric.services)?);
    namespaces.retain(|namespace| {
        caller.as_ref().is_none_or(|caller| access::allows(&caller.user.grants, Role::Reader, Some(&namespace.name)))
    });
    json(namespaces.into_iter().map(render).collect::<Vec<_>>())
}

async fn get(state: State, request: HttpRequest) -> Reply {
    json(render(namespaces::get(&state.fabric.services, &name(&request)?)?))
}

async fn create(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    #[derive(Default, Deserialize)]
    struct Details {
        #[serde(default)]
        description: String,
    }
    let body = state.bodies.read(&request, payload, SMALL_JSON).await?;
    let Details { description } =
        if body.text()?.is_some() { body.json(r#"{"description": "text"}"#)? } else { Details::default() };
    namespaces::create(&state.fabric.services, &NamespaceRecord { name: name(&request)?, description }).await?;
    done()
}

async fn delete(state: State, request: HttpRequest) -> Reply {
    namespaces::delete(&state.fabric.services, &name(&request)?).await?;
    done()
}
