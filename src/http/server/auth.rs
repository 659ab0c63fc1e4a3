//! The HTTP side of authorization. With `--secure` it finds a request's credential, and `control::authorization`
//! decides on the grants. Without, it keeps web pages from driving the server through their visitor's browser.

use std::net::IpAddr;

use actix_web::http::{Method, header};
use actix_web::{HttpMessage, HttpRequest};

use super::params::variable;
use super::routes::Policy;
use super::state::State;
use crate::actors::cluster::{NODE_HEADER, READ_ONLY_HEADER, USER_HEADER};
use crate::control::accounts::Caller;
use crate::control::authorization::{self, Access, Target};
use crate::model::access::{Role, Secret};
use crate::model::error::{Error, Result, quoted};
use crate::model::names::Namespace;
use crate::model::settings::Settings;

pub const API_KEY_HEADERS: [&str; 2] = ["x-continuity-apikey", "x-continuuity-apikey"];
pub const TOKEN_HEADER: &str = "x-auth-token";
static SITE_HEADER: header::HeaderName = header::HeaderName::from_static("sec-fetch-site");

/// The extension of a request that may not write, though its route might.
struct ReadOnly;

pub fn is_read_only(request: &HttpRequest) -> bool {
    request.extensions().contains::<ReadOnly>()
}

/// The authenticated caller. `None` when security is off.
pub fn caller(request: &HttpRequest) -> Option<Caller> {
    request.extensions().get().cloned()
}

/// [`authorization::has_role`] for the request's caller.
pub fn has_role(request: &HttpRequest, role: Role, namespace: Option<&Namespace>) -> bool {
    authorization::has_role(request.extensions().get(), role, namespace)
}

/// The extension of a request that another node has made.
struct FromNode;

pub fn is_from_node(request: &HttpRequest) -> bool {
    request.extensions().contains::<FromNode>()
}

/// The name of the caller, or of the user for whom another node has forwarded the request.
pub fn user_name(request: &HttpRequest) -> Option<String> {
    let passed_on = || header_text(request, USER_HEADER).filter(|_| is_from_node(request)).map(str::to_owned);
    caller(request).map(|caller| caller.user.name.as_str().to_owned()).or_else(passed_on)
}

fn header_text(request: &HttpRequest, name: impl header::AsHeaderName) -> Option<&str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// What follows a scheme like `Bearer` in the `Authorization` header.
pub fn credential_of_scheme<'a>(request: &'a HttpRequest, scheme: &str) -> Option<&'a str> {
    let (given, rest) = header_text(request, header::AUTHORIZATION)?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(rest.trim())
}

pub fn api_key(request: &HttpRequest) -> Option<&str> {
    API_KEY_HEADERS.into_iter().find_map(|name| header_text(request, name)).filter(|key| !key.is_empty())
}

pub fn has_credential(request: &HttpRequest) -> bool {
    credential_of_scheme(request, "bearer").or(header_text(request, TOKEN_HEADER)).or(api_key(request)).is_some()
}

/// The host that the client asked for. HTTP/2 has it in the URI instead of a header.
pub fn host(request: &HttpRequest) -> Option<&str> {
    request.uri().authority().map(|authority| authority.as_str()).or_else(|| header_text(request, header::HOST))
}

/// Whether a header of this name may hold a credential.
pub fn is_credential(name: &str) -> bool {
    ["authorization", "proxy-authorization", "cookie", TOKEN_HEADER, NODE_HEADER].contains(&name)
        || API_KEY_HEADERS.contains(&name)
}

/// Checks the secret of a request that says it comes from another node, which has authorized the user already. Returns
/// whether the request is meant for this node, or `None` if it makes no such claim.
pub fn authenticate_node(state: &State, request: &HttpRequest) -> Result<Option<bool>> {
    let is_for_this_node =
        header_text(request, NODE_HEADER).map(|shown| state.root.cluster.recognize(shown)).transpose()?;
    if is_for_this_node.is_some() {
        request.extensions_mut().insert(FromNode);
        if request.headers().contains_key(READ_ONLY_HEADER) {
            request.extensions_mut().insert(ReadOnly);
        }
    }
    Ok(is_for_this_node)
}

/// Checks the request against its endpoint's policy, and stores its caller and whether it may only read.
pub fn authorize(state: &State, request: &HttpRequest, policy: Policy) -> Result<()> {
    let settings = &state.root.settings;
    if !authorization::needs_credential(settings, policy.need)? {
        return if settings.secure { Ok(()) } else { check_browser(settings, request) };
    }
    let secret = credential_of_scheme(request, "bearer")
        .or(header_text(request, TOKEN_HEADER))
        .or(api_key(request).filter(|_| policy.takes_api_key));
    let secret = secret.ok_or_else(|| {
        Error::unauthenticated("log in, and send the token as `Authorization: Bearer` or `X-Auth-Token`")
    })?;
    let caller = state.control.accounts.recognize(&Secret(secret.to_owned()))?;
    let namespace = variable(request, "namespace").or_else(|| variable(request, "tenant"));
    let access =
        authorization::authorize(&caller.user, policy.need, Target { namespace, user: variable(request, "user") });
    // A refusal needs its caller too, for the audit log and the error's format.
    request.extensions_mut().insert(caller);
    if access? == Access::ReadOnly {
        request.extensions_mut().insert(ReadOnly);
    }
    Ok(())
}

/// A web page can reach this server by pointing a name of its own here (DNS rebinding), so the host must be known. Or
/// it can use the server's name, and the browser then marks the request as cross-origin, so it may only read.
fn check_browser(settings: &Settings, request: &HttpRequest) -> Result<()> {
    let host = host(request);
    if let Some(host) = host.filter(|host| !is_known_host(settings, host)) {
        return Err(Error::forbidden(format!(
            "the host {} is unknown; add it to allowed_hosts, or use --secure",
            quoted(host)
        )));
    }
    let is_other_origin = |origin: &str| {
        origin.split_once("://").zip(host).is_none_or(|((_, origin), host)| !origin.eq_ignore_ascii_case(host))
    };
    let is_foreign = header_text(request, header::ORIGIN).is_some_and(is_other_origin)
        || header_text(request, &SITE_HEADER).is_some_and(|site| !matches!(site, "same-origin" | "none"));
    match *request.method() {
        _ if !is_foreign => {}
        Method::GET => drop(request.extensions_mut().insert(ReadOnly)),
        _ => return Err(Error::forbidden("a page of another origin may not write to this server")),
    }
    Ok(())
}

fn is_known_host(settings: &Settings, host: &str) -> bool {
    let digits = host.bytes().rev().take_while(u8::is_ascii_digit).count();
    let name = host[..host.len() - digits].strip_suffix(':').unwrap_or(host);
    let is_listed = |hosts: &String| hosts.split(',').any(|known| known.trim().eq_ignore_ascii_case(name));
    name == "127.0.0.1"
        || name.eq_ignore_ascii_case("localhost")
        || settings.allowed_hosts.iter().any(is_listed)
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}
