//! Requests in a cluster: those that another node must answer, and those that come from one.

use std::io::Read;

use actix_web::dev::Payload;
use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, Bytes};
use actix_web::{FromRequest, HttpRequest, HttpResponse};

use super::auth;
use super::body::{Limit, SMALL_JSON};
use super::params::{self, variable};
use super::state::State;
use crate::actors::cluster::{NODE_HEADER, PeerRequest, READ_ONLY_HEADER, ShardKey, USER_HEADER};
use crate::actors::off_thread;
use crate::model::error::{Error, Result};
use crate::model::names::Namespace;

const PIECE_BYTES: u64 = 256 << 10;
/// Headers that are about one connection, or that only the nodes may set.
const UNFORWARDED_HEADERS: [&str; 10] = [
    "connection",
    "content-length",
    "transfer-encoding",
    "expect",
    "te",
    "upgrade",
    "date",
    NODE_HEADER,
    READ_ONLY_HEADER,
    USER_HEADER,
];

/// The `Idempotency-Key` of a request that submits a query. Its repeats must reach the node that has the query.
fn submission_key(request: &HttpRequest) -> Option<&str> {
    let submits = request.method() == Method::POST
        && request.match_info().as_str().ends_with("/data/queries")
        && variable(request, "program").is_none();
    if submits { params::idempotency_key(request).ok()? } else { None }
}

/// What a request is about, if one particular node must answer for that. A malformed name is left to the handler.
pub fn shard_key(request: &HttpRequest) -> Option<ShardKey> {
    if variable(request, "program").is_some() {
        return params::app(request).ok().map(ShardKey::Application);
    } else if let Some(handle) = variable(request, "handle") {
        return handle.parse().ok().map(ShardKey::Query);
    } else if let Some(key) = submission_key(request) {
        return Some(ShardKey::named(key));
    }
    let service = variable(request, "service").filter(|_| request.match_info().as_str().ends_with("/heartbeat"))?;
    let namespace = variable(request, "tenant")
        .map_or_else(|| Some(Namespace::default()), |tenant| Namespace::parse(tenant).ok())?;
    Some(ShardKey::RegisteredService(namespace, service.to_owned()))
}

/// Forwards a request to the node that must answer it, and returns that answer. `None` means that this node must
/// answer, and `payload` is then still to be read.
pub async fn forward(state: &State, request: &HttpRequest, payload: &mut Payload) -> Result<Option<HttpResponse>> {
    let root = &state.root;
    let Some(shard_key) = shard_key(request) else { return Ok(None) };
    if root.cluster.remote_owner(&shard_key)?.is_none() {
        return Ok(None);
    }
    let stream =
        web::Payload::from_request(request, payload).await.map_err(|error| Error::invalid(error.to_string()))?;
    let limit = Limit(root.settings.event_bytes_max.max(SMALL_JSON.0), "event_bytes_max");
    let body = state.bodies.read_as_sent(request, stream, limit).await?;
    let passed = request
        .headers()
        .iter()
        .filter(|(name, _)| !UNFORWARDED_HEADERS.contains(&name.as_str()) && !auth::is_credential(name.as_str()));
    let mut headers: Vec<_> = passed.map(|(name, value)| (name.to_string(), value.as_bytes().to_vec())).collect();
    headers.extend(auth::is_read_only(request).then(|| (READ_ONLY_HEADER.to_owned(), b"true".to_vec())));
    if submission_key(request).is_some() {
        headers.extend(auth::user_name(request).map(|name| (USER_HEADER.to_owned(), name.into_bytes())));
    }
    let path = request.uri().path_and_query().map_or("/", |path| path.as_str()).to_owned();
    let peer_request = PeerRequest { headers, ..PeerRequest::new(request.method().as_str(), path, body.bytes) };
    match root.cluster.forward(&shard_key, &peer_request).await? {
        Some(answer) => relay(answer).await.map(Some),
        None => {
            *payload = peer_request.body.into();
            Ok(None)
        }
    }
}

async fn relay(answer: ureq::http::Response<ureq::Body>) -> Result<HttpResponse> {
    let mut response =
        HttpResponse::build(StatusCode::from_u16(answer.status().as_u16()).unwrap_or(StatusCode::BAD_GATEWAY));
    for (name, value) in answer.headers().iter().filter(|(name, _)| !UNFORWARDED_HEADERS.contains(&name.as_str())) {
        response.append_header((name.as_str(), value.as_bytes()));
    }
    let next = |mut rest: ureq::BodyReader<'static>| {
        off_thread(move || {
            let mut piece = Vec::new();
            let read = rest.by_ref().take(PIECE_BYTES).read_to_end(&mut piece);
            read.map_err(|error| Error::unavailable(format!("another node's answer broke off: {error}")))?;
            Ok((!piece.is_empty()).then(|| (Bytes::from(piece), rest)))
        })
    };
    Ok(match next(answer.into_body().into_reader()).await? {
        Some((first, rest)) if first.len() as u64 == PIECE_BYTES => {
            let pieces = futures_util::stream::try_unfold(rest, next);
            response.streaming(futures_util::StreamExt::chain(futures_util::stream::iter([Ok(first)]), pieces))
        }
        whole => response.body(whole.map(|(whole, _)| whole).unwrap_or_default()),
    })
}

/// The reply to another node whose request is meant for an earlier node at this address, or comes while this node is
/// leaving.
pub fn misdirected() -> HttpResponse {
    HttpResponse::build(StatusCode::MISDIRECTED_REQUEST).insert_header((NODE_HEADER, "other")).finish()
}
