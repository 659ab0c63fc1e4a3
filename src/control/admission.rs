//! Overload protection: the budgets that bound what clients can make the server hold. They cover connections,
//! requests under way, polls, backups, request bodies and unread replies. The server has one [`Admission`] for all of
//! its listeners.
//!
//! A request that finds a budget used up is refused at once, and never waits. Whatever is taken from a budget is given
//! back when it is dropped, so no way for a request to end can leak it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::model::error::{Error, Result};
use crate::model::settings::Settings;

const BACKUPS_MAX: usize = 2;
/// A connection holds one reply at a time, so replies up to this size are bounded without being counted.
const UNCOUNTED_REPLY_BYTES: u64 = 64 << 10;
/// This much of each body needs no lease, so that large bodies which fill the budget hold up no heartbeat.
const UNLEASED_BYTES: usize = 4 << 10;
/// File descriptors that connections leave to the store and the connectors.
const SPARE_FILES: usize = 2048;

/// How an operation is treated under load, and when its client hangs up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LoadClass {
    /// It runs to its end if its client hangs up, since what it has handed to a thread or a commit is still in memory.
    Normal,
    /// It mostly waits, and is cancelled if its client hangs up.
    Cancellable,
    /// It is never refused for load.
    NeverShed,
}

impl LoadClass {
    /// Whether a finished operation's reply may be replaced with a refusal when too many replies are unread.
    #[inline]
    pub fn may_drop_reply(self, only_reads: bool) -> bool {
        match self {
            Self::Normal => only_reads,
            Self::Cancellable => true,
            Self::NeverShed => false,
        }
    }
}

pub struct Admission {
    requests: Arc<Semaphore>,
    polls: Arc<Semaphore>,
    backups: Arc<Semaphore>,
    replies_bytes: Arc<AtomicUsize>,
    replies_bytes_max: usize,
    pub body_budget: BodyBudget,
}

/// The right to be one of a limited number of requests, polls or backups.
pub struct Permit {
    _permit: Option<OwnedSemaphorePermit>,
}

fn take_permit(permits: &Arc<Semaphore>, refusal: &'static str) -> Result<Permit> {
    let permit = permits.clone().try_acquire_owned().map_err(|_| Error::unavailable(refusal))?;
    Ok(Permit { _permit: Some(permit) })
}

impl Admission {
    pub fn new(settings: &Settings) -> Self {
        Self {
            requests: Arc::new(Semaphore::new(settings.requests_max)),
            polls: Arc::new(Semaphore::new(settings.polls_max)),
            backups: Arc::new(Semaphore::new(BACKUPS_MAX)),
            replies_bytes: Arc::default(),
            replies_bytes_max: settings.replies_bytes_max,
            body_budget: BodyBudget::new(settings),
        }
    }

    fn is_full_of_replies(&self) -> bool {
        self.replies_bytes.load(Ordering::Relaxed) >= self.replies_bytes_max
    }

    pub fn admit_request(&self, class: LoadClass) -> Result<Permit> {
        if class == LoadClass::NeverShed {
            return Ok(Permit { _permit: None });
        }
        if self.is_full_of_replies() {
            return Err(Error::unavailable("the server holds too many unread replies (replies_bytes_max); try again"));
        }
        take_permit(&self.requests, "too many requests are under way (requests_max); try again")
    }

    /// Admits a live tail or a long poll.
    pub fn admit_poll(&self) -> Result<Permit> {
        take_permit(&self.polls, "too many live tails and long polls are open (polls_max); try again")
    }

    pub fn admit_backup(&self) -> Result<Permit> {
        take_permit(&self.backups, "two backups are being made already")
    }

    /// Counts a reply until its client has read it, unless the reply is small. The size of a streamed reply is `None`.
    /// The budget may have run out since the request was admitted, and the reply is then refused if `may_drop`.
    #[inline]
    pub fn admit_reply(&self, size_bytes: Option<u64>, may_drop: bool) -> Result<Option<UnreadBytes>> {
        if size_bytes.is_some_and(|bytes| bytes <= UNCOUNTED_REPLY_BYTES) {
            return Ok(None);
        }
        if may_drop && self.is_full_of_replies() {
            return Err(Error::unavailable("the request ran, but its reply has no room (replies_bytes_max)"));
        }
        let mut unread = UnreadBytes { bytes: 0, total: self.replies_bytes.clone() };
        unread.set(size_bytes.unwrap_or(0) as usize);
        Ok(Some(unread))
    }
}

/// The bytes that the server holds of one reply, which count towards `replies_bytes_max`.
pub struct UnreadBytes {
    bytes: usize,
    total: Arc<AtomicUsize>,
}

impl UnreadBytes {
    pub fn set(&mut self, bytes: usize) {
        self.total.fetch_add(bytes, Ordering::Relaxed);
        self.total.fetch_sub(std::mem::replace(&mut self.bytes, bytes), Ordering::Relaxed);
    }
}

impl Drop for UnreadBytes {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// The memory for all request bodies in flight, and for what they are turned into. Clones share it.
#[derive(Clone)]
pub struct BodyBudget {
    bytes_left: Arc<Semaphore>,
    bytes_max: usize,
}

/// One request's part of the [`BodyBudget`].
#[derive(Default)]
pub struct Lease(Option<OwnedSemaphorePermit>);

impl BodyBudget {
    fn new(settings: &Settings) -> Self {
        // One largest batch, with its unpacked form, must always fit.
        let largest = settings.event_bytes_max.max(settings.archive_bytes_max).max(4 * settings.batch_bytes_max);
        let bytes_max = settings.requests_bytes_max.max(largest);
        Self { bytes_left: Arc::new(Semaphore::new(bytes_max)), bytes_max }
    }

    pub fn extend(&self, lease: &mut Lease, bytes: usize) -> Result<()> {
        let more =
            u32::try_from(bytes).ok().and_then(|bytes| self.bytes_left.clone().try_acquire_many_owned(bytes).ok());
        let more = more.ok_or_else(|| {
            Error::unavailable("the server holds too many request bodies (requests_bytes_max); try again")
        })?;
        match &mut lease.0 {
            Some(held) => held.merge(more),
            empty => *empty = Some(more),
        }
        Ok(())
    }

    /// Leases memory for an arriving body that grows from one size to the next.
    #[inline]
    pub fn extend_for_arrival(&self, lease: &mut Lease, old_bytes: usize, new_bytes: usize) -> Result<()> {
        if new_bytes <= UNLEASED_BYTES { Ok(()) } else { self.extend(lease, new_bytes - old_bytes.max(UNLEASED_BYTES)) }
    }

    /// Leases memory for what a body turns into. One request by itself always fits.
    pub fn extend_for_work(&self, lease: &mut Lease, bytes: usize) -> Result<()> {
        let held = lease.0.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        if bytes <= UNLEASED_BYTES { Ok(()) } else { self.extend(lease, bytes.min(self.bytes_max - held)) }
    }
}

/// The setting `connections_max`, or less if the process may not open that many files.
pub fn connections_max(settings: &Settings) -> usize {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the call only writes to the struct that it is given.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) };
    connections_within(settings, usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX))
}

fn connections_within(settings: &Settings, files: usize) -> usize {
    settings.connections_max.min(files - SPARE_FILES.min(files / 2))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::error::Kind;

    #[test]
    fn connections_leave_file_descriptors_free() {
        let settings = Settings::from_flags(&[]);
        let connections = [usize::MAX, 18_432, 18_431, 4098, 4094].map(|files| connections_within(&settings, files));
        assert_eq!(connections, [16_384, 16_384, 16_383, 2050, 2047]);
    }

    #[test]
    fn a_request_is_refused_until_a_permit_is_dropped_unless_it_is_never_shed() {
        let admission = Admission::new(&Settings::from_flags(&["--requests-max=1"]));
        let first = admission.admit_request(LoadClass::Normal).unwrap();
        assert!(admission.admit_request(LoadClass::Cancellable).is_err());
        assert!(admission.admit_request(LoadClass::NeverShed).is_ok() && admission.admit_poll().is_ok());
        drop(first);
        assert!(admission.admit_request(LoadClass::Cancellable).is_ok());
    }

    #[test]
    fn only_a_large_reply_is_counted_and_one_over_the_budget_is_dropped() {
        let admission = Admission::new(&Settings::from_flags(&["--replies-bytes-max=65537"]));
        let reply = |bytes: u64| admission.admit_reply(Some(bytes), true);
        let (small, large) = ([reply(65_536), reply(65_536)], reply(65_537));
        assert!(small.iter().all(|small| small.is_ok()) && large.is_ok());
        for refusal in [reply(65_537).err(), admission.admit_request(LoadClass::Normal).err()].map(Option::unwrap) {
            assert!(refusal.kind == Kind::Unavailable && refusal.message.contains("replies_bytes_max"), "{refusal}");
        }
        assert!(reply(65_536).is_ok() && admission.admit_reply(Some(65_537), false).is_ok());
        drop(large);
        assert!(reply(65_537).is_ok());
    }

    #[test]
    fn a_small_body_passes_while_one_request_holds_the_whole_budget() {
        let budget = BodyBudget::new(&Settings::from_flags(&[]));
        let (mut large, mut small) = (Lease::default(), Lease::default());
        budget.extend_for_work(&mut large, usize::MAX).unwrap();
        assert!(budget.extend_for_arrival(&mut small, 0, UNLEASED_BYTES).is_ok());
        assert!(budget.extend_for_arrival(&mut small, UNLEASED_BYTES, UNLEASED_BYTES + 1).is_err());
        drop(large);
        assert!(budget.extend_for_arrival(&mut small, UNLEASED_BYTES, UNLEASED_BYTES + 1).is_ok());
    }
}
