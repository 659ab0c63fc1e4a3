//! What the audit log is told of a request: log-ins, and changes to the control plane that took effect or were
//! forbidden. What can be caused without limit is left out, so that no one can push the rest out of the log.

use std::collections::HashMap;

use actix_web::http::StatusCode;
use actix_web::{HttpMessage, HttpRequest};
use parking_lot::Mutex;

use super::auth::{self, Need};
use super::state::State;
use crate::control::audit;
use crate::model::access::UserName;
use crate::storage::log::audit::AuditEntry;

const TEXT_CHARS_MAX: usize = 1024;
const REFUSALS_PER_MINUTE_MAX: u32 = 20;

/// Left with a request that tried to log in: as whom, if that user exists.
pub struct LoggingIn(pub Option<UserName>);

struct Detail(String);

/// A minute, and how often each user has been refused in it.
#[derive(Default)]
pub struct Refusals(Mutex<(u64, HashMap<UserName, u32>)>);

impl Refusals {
    fn has_room(&self, user: &UserName, minute: u64) -> bool {
        let (counted, counts) = &mut *self.0.lock();
        if std::mem::replace(counted, minute) != minute {
            counts.clear();
        }
        *counts.entry(user.clone()).and_modify(|count| *count += 1).or_insert(1) <= REFUSALS_PER_MINUTE_MAX
    }
}

/// Adds what the path does not say. It must hold no secret.
pub fn describe(request: &HttpRequest, detail: impl std::fmt::Display) {
    request.extensions_mut().insert(Detail(format!("{:.TEXT_CHARS_MAX$}", detail.to_string())));
}

pub async fn record(state: &State, request: &HttpRequest, need: Need, status: StatusCode) {
    let (root, user) = (&state.root, auth::caller(request).map(|caller| caller.user.name));
    let logging_in = request.extensions_mut().remove::<LoggingIn>();
    let is_told = match (&logging_in, &user) {
        (Some(_), _) => status != StatusCode::TOO_MANY_REQUESTS,
        _ if need == Need::Nothing => false,
        (_, Some(user)) if status == StatusCode::FORBIDDEN => {
            state.refusals.has_room(user, root.clock.now_ms() / 60_000)
        }
        _ => !status.is_client_error(),
    };
    if !is_told {
        return;
    }
    // Someone may have put a key where its id belongs.
    let segments = request
        .match_info()
        .as_str()
        .split('/')
        .map(|segment| if segment.contains("fsk_") || segment.contains("fst_") { "…" } else { segment });
    let entry = AuditEntry {
        user: user.or(logging_in.and_then(|LoggingIn(user)| user)),
        from: request.peer_addr().map(|peer| peer.ip()),
        action: format!("{} {:.TEXT_CHARS_MAX$}", request.method(), segments.collect::<Vec<_>>().join("/")),
        detail: request.extensions_mut().remove().map(|Detail(detail)| detail),
        status: Some(status.as_u16()),
    };
    audit::record(root, &entry).await;
}
