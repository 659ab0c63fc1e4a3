//! The log-in of the registry's original clients, which is that of OpenStack Identity 2.0.

use actix_web::{HttpRequest, HttpResponse, web};
use chrono::{DateTime, SecondsFormat};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::errors::{RegistryError, RegistryReply};
use crate::control::accounts::Proof;
use crate::http::api::accounts;
use crate::http::openapi::{About, Shape};
use crate::http::server::body::SMALL_JSON;
use crate::http::server::params;
use crate::http::server::routes::Routes;
use crate::http::server::state::State;
use crate::model::access::{self, Role, Secret};
use crate::model::error::Error;
use crate::model::names::Namespace;

const SHAPE: &str = r#"{"auth": {"RAX-KSKEY:apiKeyCredentials": {"username": "name", "apiKey": "key"}}}"#;

#[derive(Deserialize, JsonSchema)]
#[schemars(rename = "IdentityLogIn")]
struct Body {
    auth: Auth,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Auth {
    #[serde(rename = "RAX-KSKEY:apiKeyCredentials")]
    key: Option<Credentials>,
    password_credentials: Option<Credentials>,
    tenant_id: Option<String>,
    tenant_name: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Credentials {
    username: String,
    /// The password or the API key. It may be named `apiKey` instead.
    #[serde(alias = "apiKey")]
    #[schemars(with = "Option<String>")]
    password: String,
}

pub fn add_routes(routes: &mut Routes) {
    let handler = async |state: State, request: HttpRequest, payload| {
        log_in(&state, &request, payload).await.unwrap_or_else(|error| error.respond(&request))
    };
    routes.at("/tokens").post(handler).about(LOG_IN).log_in();
}

#[derive(Serialize, JsonSchema)]
struct LoggedIn<'a> {
    access: Access<'a>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Access<'a> {
    token: Token<'a>,
    service_catalog: Vec<CatalogEntry<'a>>,
    user: Named<'a>,
}

#[derive(Serialize, JsonSchema)]
struct Token<'a> {
    id: String,
    expires: String,
    tenant: Named<'a>,
}

#[derive(Serialize, JsonSchema)]
struct CatalogEntry<'a> {
    name: &'static str,
    #[serde(rename = "type")]
    kind: &'static str,
    endpoints: Vec<Endpoint<'a>>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Endpoint<'a> {
    tenant_id: &'a str,
    #[serde(rename = "publicURL")]
    public_url: String,
}

#[derive(Serialize, JsonSchema)]
struct Named<'a> {
    id: &'a str,
    name: &'a str,
}

const LOG_IN: About = |it| {
    let endpoint = json!({ "tenantId": "default", "publicURL": "https://example.net:10000/v1.0/default" });
    let access = json!({
    "token": { "id": "fst_…", "expires": "2026-12-21T07:00:00.000+00:00", "tenant": { "id": "default", "name": "default" } },
    "serviceCatalog": [{ "name": "cloudServers", "type": "compute", "endpoints": [endpoint] }],
    "user": { "id": "ada", "name": "ada" },
    });
    let credentials = json!({ "passwordCredentials": { "username": "ada", "password": "correct horse" } });
    it.is("Accounts", "log in by identity", "Log in as to OpenStack Identity 2.0")
        .takes(Shape::of::<Body>(json!({ "auth": credentials })))
        .gives(Shape::derived::<LoggedIn>(json!({ "access": access })))
};

async fn log_in(state: &State, request: &HttpRequest, payload: web::Payload) -> Result<HttpResponse, RegistryError> {
    let Body { auth } = state.bodies.read(request, payload, SMALL_JSON).await?.secret_json(SHAPE)?;
    let asked = auth.tenant_id.or(auth.tenant_name).as_deref().map(Namespace::parse).transpose()?;
    let (name, proof) = match (auth.key, auth.password_credentials) {
        (Some(key), _) => (key.username, Proof::Key(Secret(key.password))),
        (None, Some(password)) => (password.username, Proof::Password(Secret(password.password))),
        (None, None) => return Err(Error::invalid(format!("the body has no credentials; send {SHAPE}")).into()),
    };
    let root = &state.root;
    let (token, caller) = accounts::log_in(state, request, &name, proof, root.settings.token_ttl_ms).await?;
    let expires_ms = caller
        .as_ref()
        .and_then(|caller| caller.credential.expires_ms)
        .unwrap_or(root.clock.now_ms() + root.settings.token_ttl_ms);
    // A user who has no role in the default namespace is sent to the namespace of their first grant.
    let grants = caller
        .map(|caller| caller.user.grants)
        .filter(|grants| !access::allows(grants, Role::Reader, Some(&Namespace::default())));
    let tenant = asked.or_else(|| grants?.into_iter().find_map(|grant| grant.namespace)).unwrap_or_default();
    respond(request, &name, token, expires_ms, tenant.as_str())
}

fn respond(request: &HttpRequest, user: &str, token: Secret, expires_ms: u64, tenant: &str) -> RegistryReply {
    let expires = DateTime::from_timestamp_millis(expires_ms.cast_signed())
        .unwrap_or_default()
        .to_rfc3339_opts(SecondsFormat::Millis, false);
    let endpoints = vec![Endpoint { tenant_id: tenant, public_url: params::url(request, &format!("/v1.0/{tenant}")) }];
    let access = Access {
        token: Token { id: token.0, expires, tenant: Named { id: tenant, name: tenant } },
        service_catalog: vec![CatalogEntry { name: "cloudServers", kind: "compute", endpoints }],
        user: Named { id: user, name: user },
    };
    Ok(accounts::uncacheable(LoggedIn { access }))
}
