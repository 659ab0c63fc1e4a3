//! Logging in and out, users, API keys, and the audit log.

use actix_web::http::header;
use actix_web::{HttpMessage, HttpRequest, HttpResponse, web};
use base64::Engine;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::reactor::errors::{Refusal, RefusalCode};
use crate::control::accounts::{Caller, Proof};
use crate::control::authorization::{self, Need};
use crate::http::openapi::{About, EXAMPLE_ID, EXAMPLE_MS, Nullable, Operation, Shape};
use crate::http::server::audit::{LoggingIn, describe};
use crate::http::server::auth;
use crate::http::server::body::SMALL_JSON;
use crate::http::server::listing::{self, Framing};
use crate::http::server::params::{self, Query};
use crate::http::server::reply::{Reply, done, json};
use crate::http::server::routes::Routes;
use crate::http::server::state::State;
use crate::model::access::{Grant, Role, Secret, UserName};
use crate::model::error::{Error, Kind, Result};
use crate::model::names::Namespace;
use crate::model::text::to_json;
use crate::storage::records::users::{Credential, CredentialPurpose, UserRecord};

const TAG: &str = "Accounts";
const ADMIN: Need = Need::Everywhere(Role::Admin);
/// How many times longer an extended token lasts.
const EXTENSION: u64 = 7;
const DESCRIPTION_BYTES_MAX: usize = 256;

pub fn add_routes(routes: &mut Routes) {
    routes.at("/token").get(token).about(TOKEN).log_in().delete(log_out).about(LOG_OUT).needs(Need::AnyUser);
    routes.at("/extendedtoken").get(token).about(TOKEN).log_in();
    routes.at("/v3/users").get(users).about(USERS).needs(ADMIN);
    routes
        .at("/v3/users/{user}")
        .get(user)
        .about(USER)
        .needs(Need::Ownership)
        .put(put_user)
        .about(PUT_USER)
        .needs(ADMIN)
        .delete(delete_user)
        .about(DELETE_USER)
        .needs(ADMIN);
    routes
        .at("/v3/users/{user}/keys")
        .get(keys)
        .about(KEYS)
        .needs(Need::Ownership)
        .post(add_key)
        .about(ADD_KEY)
        .needs(Need::Ownership);
    routes.at("/v3/users/{user}/keys/{key}").delete(revoke_key).about(REVOKE_KEY).needs(Need::Ownership);
    routes.at("/v3/users/{user}/tokens").delete(revoke_tokens).about(REVOKE_TOKENS).needs(Need::Ownership);
    routes.at("/v3/audit").get(audit_log).about(AUDIT_LOG).needs(ADMIN);
}

/// Returns a token and its user. With security off anyone gets a token, which no route asks for.
pub async fn log_in(
    state: &State,
    request: &HttpRequest,
    name: &str,
    proof: Proof,
    ttl_ms: u64,
) -> Result<(Secret, Option<Caller>)> {
    let accounts = &state.control.accounts;
    if !state.root.settings.secure {
        return Ok((Secret(uuid::Uuid::new_v4().to_string()), None));
    }
    // Only an existing user's name is audited, since any other may be a password typed in the wrong place.
    if let Ok(name) = UserName::parse(name) {
        request.extensions_mut().insert(LoggingIn(accounts.user(&name).ok().map(|user| user.name)));
    }
    let address = request.peer_addr().map_or(std::net::Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
    accounts.log_in(address, name, proof, ttl_ms).await.map(|(token, caller)| (token, Some(caller)))
}

#[derive(Serialize, JsonSchema)]
struct TokenJson {
    access_token: String,
    token_type: &'static str,
    expires_in: u64,
}

const TOKEN: About = |it| {
    let token = json!({ "access_token": "fst_…", "token_type": "Bearer", "expires_in": 86400 });
    let summary = if it.path_has("extended") { "Log in for seven times as long" } else { "Log in" };
    it.is(TAG, "log in", summary)
        .alias("extended", "extended")
        .with_password()
        .gives(Shape::derived::<TokenJson>(token).named("Token"))
};

async fn token(state: State, request: HttpRequest) -> Reply {
    let basic = auth::credential_of_scheme(&request, "basic")
        .and_then(|basic| base64::engine::general_purpose::STANDARD.decode(basic).ok());
    let basic = basic.and_then(|basic| String::from_utf8(basic).ok()).unwrap_or_default();
    let (name, password) = basic.split_once(':').unwrap_or_default();
    let ttl_ms =
        state.root.settings.token_ttl_ms * if request.match_info().as_str() == "/token" { 1 } else { EXTENSION };
    match log_in(&state, &request, name, Proof::Password(Secret(password.to_owned())), ttl_ms).await {
        Ok((token, _)) => {
            Ok(uncacheable(TokenJson { access_token: token.0, token_type: "Bearer", expires_in: ttl_ms / 1000 }))
        }
        Err(error) if error.kind == Kind::Unauthenticated => {
            let body = Refusal::new(&request, RefusalCode::InvalidGrant, &error);
            Ok(HttpResponse::Unauthorized()
                .insert_header((header::WWW_AUTHENTICATE, r#"Basic realm="continuuity", charset="UTF-8""#))
                .json(body))
        }
        Err(error) => Err(error.into()),
    }
}

/// A reply with a secret in it, which no cache may keep.
pub fn uncacheable(body: impl Serialize) -> HttpResponse {
    HttpResponse::Ok().insert_header((header::CACHE_CONTROL, "no-store")).json(body)
}

const LOG_OUT: About = |it| it.is(TAG, "log out", "Revoke the request's token");

async fn log_out(state: State, request: HttpRequest) -> Reply {
    match auth::caller(&request).map(|caller| caller.credential) {
        Some(key) if key.is_key() => return Err(Error::invalid("this is an API key; revoke it under its user").into()),
        Some(token) => state.control.accounts.revoke(&token.user, &token.id.to_string()).await?,
        None => {}
    }
    done()
}

fn user_operation(it: Operation, id: &str, summary: &str) -> Operation {
    it.is(TAG, id, summary).variable(
        "user",
        Shape::matching("[A-Za-z0-9_.@-]{1,128}").example("ada"),
        "The user's name",
    )
}

fn name(request: &HttpRequest) -> Result<UserName> {
    UserName::parse(params::segment(request, "user"))
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ShownUser {
    name: UserName,
    grants: Vec<ShownGrant>,
    has_password: bool,
}

#[derive(Serialize, JsonSchema)]
struct ShownGrant {
    role: Role,
    namespace: Nullable<Namespace>,
}

fn render_user(UserRecord { name, password_hash, grants }: UserRecord) -> ShownUser {
    let grant = |Grant { role, namespace }| ShownGrant { role, namespace: Nullable(namespace) };
    ShownUser { name, grants: grants.into_iter().map(grant).collect(), has_password: password_hash.is_some() }
}

fn user_shape() -> Shape {
    let grant = json!({ "role": "reader", "namespace": "default" });
    Shape::derived::<ShownUser>(json!({ "name": "ada", "grants": [grant], "hasPassword": true })).named("User")
}

const USERS: About = |it| it.is(TAG, "list users", "List the users").gives(user_shape().list());

async fn users(state: State) -> Reply {
    json(state.control.accounts.users()?.into_iter().map(render_user).collect::<Vec<_>>())
}

const USER: About = |it| user_operation(it, "get user", "Get a user").gives(user_shape());

async fn user(state: State, request: HttpRequest) -> Reply {
    json(render_user(state.control.accounts.user(&name(&request)?)?))
}

// A misspelt `namespace` must not grant everything.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct GrantJson {
    role: Role,
    namespace: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "UserChange")]
struct UserJson {
    password: Option<String>,
    role: Option<Role>,
    namespace: Option<String>,
    grants: Option<Vec<GrantJson>>,
}

const PUT_USER: About = |it| {
    user_operation(it, "put user", "Create a user, or change what is given")
        .note("Give `grants`, or a `role` with an optional `namespace`. A grant without a namespace is for all.")
        .takes(Shape::of::<UserJson>(json!({ "password": "correct horse", "role": "writer", "namespace": "default" })))
};

async fn put_user(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let shape = r#"{"password": "…", "grants": [{"role": "reader", "writer" or "admin", "namespace": "optional"}]}"#;
    let UserJson { password, role, namespace, grants } =
        state.bodies.read(&request, payload, SMALL_JSON).await?.secret_json(shape)?;
    let grants = match (role, namespace, grants) {
        (Some(role), namespace, None) => Some(vec![GrantJson { role, namespace }]),
        (None, None, grants) => grants,
        _ => return Err(Error::invalid("give either grants, or a role with an optional namespace").into()),
    };
    let grant = |GrantJson { role, namespace }| {
        Ok(Grant { role, namespace: namespace.as_deref().map(Namespace::parse).transpose()? })
    };
    let grants = grants.map(|grants| grants.into_iter().map(grant).collect::<Result<Vec<_>>>()).transpose()?;
    describe(&request, json!({ "grants": grants, "setsPassword": password.is_some() }));
    state
        .control
        .accounts
        .put_user(&name(&request)?, password.map(Secret::password).transpose()?, grants.as_deref())
        .await?;
    done()
}

const DELETE_USER: About = |it| user_operation(it, "delete user", "Delete a user");

async fn delete_user(state: State, request: HttpRequest) -> Reply {
    state.control.accounts.delete_user(&name(&request)?).await?;
    done()
}

#[derive(Serialize, JsonSchema)]
struct ShownKey {
    #[schemars(with = "String")]
    id: Uuid,
    description: String,
    created: u64,
    expires: Nullable<u64>,
}

#[derive(Serialize, JsonSchema)]
struct NewKey {
    #[serde(flatten)]
    details: ShownKey,
    key: String,
}

fn render_key(key: Credential) -> ShownKey {
    let description =
        if let CredentialPurpose::Key { description } = key.purpose { description } else { String::new() };
    ShownKey { id: key.id, description, created: key.created_ms, expires: Nullable(key.expires_ms) }
}

fn key_example() -> Value {
    json!({ "id": EXAMPLE_ID, "description": "nightly import", "created": EXAMPLE_MS, "expires": EXAMPLE_MS + 86_400_000 })
}

const KEYS: About = |it| {
    user_operation(it, "list keys", "List a user's API keys")
        .gives(Shape::derived::<ShownKey>(key_example()).named("Key").list())
};

async fn keys(state: State, request: HttpRequest) -> Reply {
    json(state.control.accounts.keys(&name(&request)?)?.into_iter().map(render_key).collect::<Vec<_>>())
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "KeyRequest")]
struct KeyJson {
    description: String,
    /// In seconds. Without it the key does not expire.
    ttl: Option<std::num::NonZeroU32>,
}

const ADD_KEY: About = |it| {
    let mut key = key_example();
    key["key"] = "fsk_…".into();
    user_operation(it, "create key", "Make an API key, which is shown only here")
        .may_take(Shape::of::<KeyJson>(json!({ "description": "nightly import", "ttl": 86400 })))
        .gives(Shape::derived::<NewKey>(key).named("NewKey"))
};

async fn add_key(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    let (body, user) = (state.bodies.read(&request, payload, SMALL_JSON).await?, name(&request)?);
    let KeyJson { description, ttl } = if body.text()?.is_some() {
        body.json(r#"{"description": "text", "ttl": 86400}"#)?
    } else {
        KeyJson::default()
    };
    if description.len() > DESCRIPTION_BYTES_MAX {
        return Err(Error::invalid(format!("the description is longer than {DESCRIPTION_BYTES_MAX} bytes")).into());
    }
    authorization::check_may_add_key(auth::caller(&request).as_ref(), &user)?;
    let (secret, key) =
        state.control.accounts.add_key(&user, description, ttl.map(|seconds| u64::from(seconds.get()) * 1000)).await?;
    describe(&request, key.id);
    Ok(uncacheable(NewKey { details: render_key(key), key: secret.0 }))
}

const REVOKE_KEY: About = |it| {
    user_operation(it, "revoke key", "Revoke an API key, and the tokens that came of it").variable(
        "key",
        Shape::id(),
        "The key's id",
    )
};

async fn revoke_key(state: State, request: HttpRequest) -> Reply {
    state.control.accounts.revoke(&name(&request)?, params::segment(&request, "key")).await?;
    done()
}

#[derive(Serialize, JsonSchema)]
struct Revoked {
    revoked: usize,
}

const REVOKE_TOKENS: About = |it| {
    user_operation(it, "revoke tokens", "Revoke all of a user's tokens")
        .gives(Shape::derived::<Revoked>(json!({ "revoked": 2 })))
};

async fn revoke_tokens(state: State, request: HttpRequest) -> Reply {
    json(Revoked { revoked: state.control.accounts.revoke_tokens(&name(&request)?).await? })
}

const AUDIT_LOG: About = |it| {
    let entry = json!({
    "id": 0, "time": EXAMPLE_MS, "user~": "ada", "from~": "127.0.0.1",
    "action": "POST /v2/apps", "detail~": "PurchaseHistory", "status~": 200,
    });
    it.is(TAG, "read audit log", "Read the audit log")
        .query("from", Shape::number(), "The first id; without it, the latest entries")
        .query("limit", Shape::number().with(json!({ "default": 100 })), "The most entries")
        .gives(Shape::like(entry).named("AuditEntry").list())
};

async fn audit_log(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["from", "limit"])?;
    let Some(pages) = state.control.audit.read(query.number("from")?, query.number("limit")?.unwrap_or(100))? else {
        return json([(); 0]);
    };
    let entries = listing::respond(pages, Framing::JSON, |entry| {
        let mut shown: Value =
            serde_json::from_slice(entry.record.body).map_err(|error| Error::internal(error.to_string()))?;
        (shown["id"], shown["time"]) = (entry.offset.into(), entry.time_ms.into());
        Ok(to_json(&shown))
    });
    entries.await
}
