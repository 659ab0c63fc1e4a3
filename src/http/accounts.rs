//! Logging in and out, users, API keys, and the audit log.

use actix_web::http::header;
use actix_web::{HttpMessage, HttpRequest, HttpResponse, web};
use base64::Engine;
use serde::Deserialize;
use serde_json::{Value, json};

use super::State;
use super::audit::{LoggingIn, describe};
use super::body::SMALL_JSON;
use super::error::{Reply, done, json};
use super::gate::{self, Need};
use super::listing::{self, Frame};
use super::params::{self, Query};
use super::routes::Routes;
use crate::actors::accounts::{Caller, Proof};
use crate::actors::audit;
use crate::model::access::{Grant, Role, Secret, UserName};
use crate::model::error::{Error, Kind, Result};
use crate::model::names::Namespace;
use crate::model::text::to_json;
use crate::storage::catalog::users::{Credential, Purpose, UserRecord};

const ADMIN: Need = Need::Everywhere(Role::Admin);
/// How many times longer an extended token lasts.
const EXTENSION: u64 = 7;
const DESCRIPTION_BYTES_MAX: usize = 256;

pub fn add_routes(routes: &mut Routes) {
    routes.at("/token").get(token).log_in().delete(log_out).needs(Need::AnyUser);
    routes.at("/extendedtoken").get(token).log_in();
    routes.at("/v3/users").get(users).needs(ADMIN);
    routes
        .at("/v3/users/{user}")
        .get(user)
        .needs(Need::Ownership)
        .put(put_user)
        .needs(ADMIN)
        .delete(delete_user)
        .needs(ADMIN);
    routes.at("/v3/users/{user}/keys").get(keys).needs(Need::Ownership).post(add_key).needs(Need::Ownership);
    routes.at("/v3/users/{user}/keys/{key}").delete(revoke_key).needs(Need::Ownership);
    routes.at("/v3/users/{user}/tokens").delete(revoke_tokens).needs(Need::Ownership);
    routes.at("/v3/audit").get(audit_log).needs(ADMIN);
}

/// A token, and who has it. With security off anyone gets one, which no route asks for.
pub async fn log_in(
    state: &State,
    request: &HttpRequest,
    name: &str,
    proof: Proof,
    ttl_ms: u64,
) -> Result<(Secret, Option<Caller>)> {
    let accounts = &state.fabric.accounts;
    if !state.fabric.services.settings.secure {
        return Ok((Secret(uuid::Uuid::new_v4().to_string()), None));
    }
    // A name that is no user's may be a password typed in the wrong place.
    if let Ok(name) = UserName::parse(name) {
        request.extensions_mut().insert(LoggingIn(accounts.user(&name).ok().map(|user| user.name)));
    }
    let address = request.peer_addr().map_or(std::net::Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
    accounts.log_in(address, name, proof, ttl_ms).await.map(|(token, caller)| (token, Some(caller)))
}

async fn token(state: State, request: HttpRequest) -> Reply {
    let basic = gate::authorization(&request, "basic")
        .and_then(|basic| base64::engine::general_purpose::STANDARD.decode(basic).ok());
    let basic = basic.and_then(|basic| String::from_utf8(basic).ok()).unwrap_or_default();
    let (name, password) = basic.split_once(':').unwrap_or_default();
    let ttl_ms = state.fabric.services.settings.token_ttl_ms
        * if request.match_info().as_str() == "/token" { 1 } else { EXTENSION };
    match log_in(&state, &request, name, Proof::Password(Secret(password.to_owned())), ttl_ms).await {
        Ok((token, _)) => {
            Ok(unkept(json!({ "access_token": token.0, "token_type": "Bearer", "expires_in": ttl_ms / 1000 })))
        }
        Err(error) if error.kind == Kind::Unauthenticated => {
            let body = json!({ "auth_uri": [params::url(&request, "/token")], "error": "invalid_grant", "error_description": error.to_string() });
            Ok(HttpResponse::Unauthorized()
                .insert_header((header::WWW_AUTHENTICATE, r#"Basic realm="continuuity", charset="UTF-8""#))
                .json(body))
        }
        Err(error) => Err(error.into()),
    }
}

/// A reply with a secret in it, which no cache may keep.
pub fn unkept(body: Value) -> HttpResponse {
    HttpResponse::Ok().insert_header((header::CACHE_CONTROL, "no-store")).json(body)
}

async fn log_out(state: State, request: HttpRequest) -> Reply {
    match gate::caller(&request).map(|caller| caller.credential) {
        Some(key) if key.is_key() => return Err(Error::invalid("this is an API key; revoke it under its user").into()),
        Some(token) => state.fabric.accounts.revoke(&token.user, &token.id.to_string()).await?,
        None => {}
    }
    done()
}

fn name(request: &HttpRequest) -> Result<UserName> {
    UserName::parse(params::segment(request, "user"))
}

fn render_user(user: UserRecord) -> Value {
    json!({ "name": user.name, "grants": user.grants, "hasPassword": user.password_hash.is_some() })
}

async fn users(state: State) -> Reply {
    json(state.fabric.accounts.users()?.into_iter().map(render_user).collect::<Vec<_>>())
}

async fn user(state: State, request: HttpRequest) -> Reply {
    json(render_user(state.fabric.accounts.user(&name(&request)?)?))
}

async fn put_user(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    // A misspelt `namespace` must not grant everything.
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct GrantJson {
        role: Role,
        namespace: Option<String>,
    }
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct UserJson {
        password: Option<String>,
        role: Option<Role>,
        namespace: Option<String>,
        grants: Option<Vec<GrantJson>>,
    }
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
        .fabric
        .accounts
        .put_user(&name(&request)?, password.map(Secret::password).transpose()?, grants.as_deref())
        .await?;
    done()
}

async fn delete_user(state: State, request: HttpRequest) -> Reply {
    state.fabric.accounts.delete_user(&name(&request)?).await?;
    done()
}

fn render_key(key: Credential) -> Value {
    let description = if let Purpose::Key { description } = key.purpose { description } else { String::new() };
    json!({ "id": key.id, "description": description, "created": key.created_ms, "expires": key.expires_ms })
}

async fn keys(state: State, request: HttpRequest) -> Reply {
    json(state.fabric.accounts.keys(&name(&request)?)?.into_iter().map(render_key).collect::<Vec<_>>())
}

async fn add_key(state: State, request: HttpRequest, payload: web::Payload) -> Reply {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct KeyJson {
        description: String,
        ttl: Option<std::num::NonZeroU32>,
    }
    let (body, user) = (state.bodies.read(&request, payload, SMALL_JSON).await?, name(&request)?);
    let KeyJson { description, ttl } = if body.text()?.is_some() {
        body.json(r#"{"description": "text", "ttl": 86400}"#)?
    } else {
        KeyJson::default()
    };
    if description.len() > DESCRIPTION_BYTES_MAX {
        return Err(Error::invalid(format!("the description is longer than {DESCRIPTION_BYTES_MAX} bytes")).into());
    }
    // Otherwise a key that has leaked could outlast its own revocation.
    if gate::caller(&request)
        .is_some_and(|caller| caller.user.name == user && caller.credential.purpose != Purpose::Token { key: None })
    {
        return Err(Error::forbidden(
            "a key can't make another for its own user; log in with the password, or ask an admin",
        )
        .into());
    }
    let (secret, key) =
        state.fabric.accounts.add_key(&user, description, ttl.map(|seconds| u64::from(seconds.get()) * 1000)).await?;
    describe(&request, key.id);
    let mut key = render_key(key);
    key["key"] = secret.0.into();
    Ok(unkept(key))
}

async fn revoke_key(state: State, request: HttpRequest) -> Reply {
    state.fabric.accounts.revoke(&name(&request)?, params::segment(&request, "key")).await?;
    done()
}

async fn revoke_tokens(state: State, request: HttpRequest) -> Reply {
    json(json!({ "revoked": state.fabric.accounts.revoke_tokens(&name(&request)?).await? }))
}

async fn audit_log(state: State, request: HttpRequest) -> Reply {
    let query = Query::of(&request, &["from", "limit"])?;
    let Some(pages) =
        audit::read(&state.fabric.services, query.number("from")?, query.number("limit")?.unwrap_or(100))?
    else {
        return json([(); 0]);
    };
    let entries = listing::respond(pages, Frame::JSON, |entry| {
        let mut shown: Value =
            serde_json::from_slice(entry.record.body).map_err(|error| Error::internal(error.to_string()))?;
        (shown["id"], shown["time"]) = (entry.offset.into(), entry.time_ms.into());
        Ok(to_json(&shown))
    });
    entries.await
}
