//! The server's audit log, and the rules for what enters it: log-ins, and changes to the control plane that took
//! effect or were forbidden. What a client can cause without limit is left out, so that no one can push the rest out
//! of the log. No entry holds a secret.

use std::collections::HashMap;
use std::net::IpAddr;

use parking_lot::Mutex;

use super::authorization::Need;
use crate::model::access::UserName;
use crate::model::clock::{Clock, TimeMs};
use crate::model::error::Result;
use crate::model::event::Offset;
use crate::model::settings::Settings;
use crate::storage::log;
use crate::storage::log::audit::{self, AuditEntry};
use crate::storage::log::pages::LogPages;
use crate::storage::txn::database::Database;

const TEXT_CHARS_MAX: usize = 1024;
/// How many forbidden operations of one user are recorded in a minute.
const REFUSALS_PER_MINUTE_MAX: u32 = 20;
/// The beginnings of API keys and of tokens.
const SECRET_PREFIXES: [&str; 2] = ["fsk_", "fst_"];

/// How an operation ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It succeeded, or failed within the server and so may have taken effect.
    Accepted,
    Forbidden,
    Throttled,
    /// It was refused for any other fault of the client's.
    Rejected,
}

/// An operation that has ended, as its listener reports it.
pub struct Operation<'a> {
    pub need: Need,
    pub is_log_in: bool,
    /// The caller, or the user whom a log-in named if that user exists.
    pub user: Option<UserName>,
    pub from: Option<IpAddr>,
    /// What was asked for, such as an HTTP method.
    pub verb: &'a str,
    /// What it was asked of, in segments that slashes separate.
    pub path: &'a str,
    /// What the path does not say. It must hold no secret.
    pub detail: Option<String>,
    pub outcome: Outcome,
    /// The outcome in the listener's own terms, such as an HTTP status.
    pub status: Option<u16>,
}

impl Operation<'_> {
    fn is_audited(&self, refusals: &Mutex<RefusalCounts>, now_ms: TimeMs) -> bool {
        match (&self.user, self.outcome) {
            _ if self.is_log_in => self.outcome != Outcome::Throttled,
            _ if self.need == Need::Nothing => false,
            (Some(user), Outcome::Forbidden) => refusals.lock().add(user, now_ms) <= REFUSALS_PER_MINUTE_MAX,
            (_, outcome) => outcome == Outcome::Accepted,
        }
    }

    fn into_entry(self) -> AuditEntry {
        // Someone may have put a key where its id belongs.
        let has_secret = |segment: &str| SECRET_PREFIXES.iter().any(|prefix| segment.contains(prefix));
        let segments = self.path.split('/').map(|segment| if has_secret(segment) { "…" } else { segment });
        AuditEntry {
            user: self.user,
            from: self.from,
            action: format!("{} {:.TEXT_CHARS_MAX$}", self.verb, segments.collect::<Vec<_>>().join("/")),
            detail: self.detail.map(|detail| format!("{detail:.TEXT_CHARS_MAX$}")),
            status: self.status,
        }
    }
}

/// How often each user has been refused in the current minute.
#[derive(Default)]
struct RefusalCounts {
    minute: u64,
    by_user: HashMap<UserName, u32>,
}

impl RefusalCounts {
    /// Counts a refusal, and returns the user's count for its minute.
    fn add(&mut self, user: &UserName, now_ms: TimeMs) -> u32 {
        let minute = now_ms / 60_000;
        if std::mem::replace(&mut self.minute, minute) != minute {
            self.by_user.clear();
        }
        *self.by_user.entry(user.clone()).and_modify(|count| *count += 1).or_insert(1)
    }
}

pub struct AuditLog {
    database: Database,
    clock: Clock,
    bytes_max: u64,
    refusals: Mutex<RefusalCounts>,
}

impl AuditLog {
    pub fn new(database: Database, clock: Clock, settings: &Settings) -> Self {
        Self { database, clock, bytes_max: settings.audit_bytes_max, refusals: Mutex::default() }
    }

    /// Appends an entry if the rules call for one. The operation has happened already, so a failure to append goes to
    /// the server's log and no further.
    pub async fn record(&self, operation: Operation<'_>) {
        if !operation.is_audited(&self.refusals, self.clock.now_ms()) {
            return;
        }
        let entry = operation.into_entry();
        if let Err(error) = self.database.transact(|txn| audit::append(txn, &entry, self.bytes_max)).await {
            tracing::error!("the audit log misses {entry:?}: {error}");
        }
    }

    /// Up to `limit` entries from an offset on, or else the latest. `None` if nothing was ever recorded.
    pub fn read(&self, from: Option<Offset>, limit: u64) -> Result<Option<LogPages>> {
        let mut txn = self.database.read();
        let Some(log) = audit::log_id(&mut txn)? else { return Ok(None) };
        let state = log::state(&**txn.snapshot(), log)?;
        let from = from.unwrap_or(state.end.saturating_sub(limit)).max(state.start);
        Ok(Some(LogPages::new(self.database.clone(), log, from..state.end.min(from.saturating_add(limit)))))
    }
}

#[cfg(test)]
mod tests {
    use super::Outcome::{Accepted, Forbidden, Rejected, Throttled};
    use super::*;

    fn change(user: Option<&str>, outcome: Outcome) -> Operation<'static> {
        Operation {
            need: Need::AnyUser,
            is_log_in: false,
            user: user.map(|name| UserName::parse(name).unwrap()),
            from: None,
            verb: "DELETE",
            path: "/v2/apps/A",
            detail: None,
            outcome,
            status: None,
        }
    }

    #[test]
    fn what_a_stranger_can_cause_without_limit_is_left_out() {
        let audited = |operation: fn(Outcome) -> Operation<'static>| {
            [Accepted, Forbidden, Throttled, Rejected]
                .map(|outcome| operation(outcome).is_audited(&Mutex::default(), 0))
        };
        assert_eq!(audited(|outcome| change(Some("ada"), outcome)), [true, true, false, false]);
        assert_eq!(audited(|outcome| change(None, outcome)), [true, false, false, false]);
        assert_eq!(audited(|outcome| Operation { need: Need::Nothing, ..change(None, outcome) }), [false; 4]);
        let log_ins = audited(|outcome| Operation { need: Need::Nothing, is_log_in: true, ..change(None, outcome) });
        assert_eq!(log_ins, [true, true, false, true]);
    }

    #[test]
    fn refusals_are_bounded_for_each_user_and_minute() {
        let refusals = Mutex::default();
        let is_audited = |user, now_ms| change(Some(user), Forbidden).is_audited(&refusals, now_ms);
        assert!((0..REFUSALS_PER_MINUTE_MAX).all(|_| is_audited("ada", 0)));
        assert!(!is_audited("ada", 59_999));
        assert!(is_audited("bob", 59_999));
        assert!(is_audited("ada", 60_000));
    }

    #[test]
    fn an_entry_hides_keys_and_tokens_and_cuts_long_text() {
        let (path, detail) = ("/v3/users/xfst_1/keys/fsk_2", Some("é".repeat(TEXT_CHARS_MAX + 1)));
        let entry = Operation { path, detail, ..change(None, Accepted) }.into_entry();
        assert_eq!(entry.action, "DELETE /v3/users/…/keys/…");
        assert_eq!(entry.detail, Some("é".repeat(TEXT_CHARS_MAX)));
    }
}
