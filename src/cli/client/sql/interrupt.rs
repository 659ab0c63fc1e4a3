//! Lets Ctrl-C cancel a query instead of ending the process.
//!
//! SIGINT is blocked and polled for, since a handler would make the request that is under way fail with `EINTR`. A
//! thread takes over the blocked signals of the one that starts it, so no other thread gets the signal either.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{mem, ptr};

use crate::model::error::{Error, Result};

static HAS_COME: AtomicBool = AtomicBool::new(false);

/// While any of these lives, Ctrl-C does not end the process. It holds the signals that were blocked before.
pub struct Deferral(libc::sigset_t);

fn only_interrupt() -> libc::sigset_t {
    // SAFETY: a set of signals is plain bits, and both calls get a valid pointer to it.
    unsafe {
        let mut signals = mem::zeroed();
        libc::sigemptyset(&mut signals);
        libc::sigaddset(&mut signals, libc::SIGINT);
        signals
    }
}

pub fn defer() -> Deferral {
    let mut before = only_interrupt();
    // SAFETY: both sets are valid.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &only_interrupt(), &mut before) };
    Deferral(before)
}

impl Drop for Deferral {
    fn drop(&mut self) {
        // A signal that is still pending would end the process at once.
        has_come();
        // SAFETY: the set is valid, and the earlier one is not asked for.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
    }
}

/// Whether a deferred Ctrl-C has come since the last [`forget`].
pub fn has_come() -> bool {
    // SAFETY: the set is valid, a time of all zeros means not to wait, and the signal's details are not asked for.
    let is_pending = unsafe { libc::sigtimedwait(&only_interrupt(), ptr::null_mut(), &mem::zeroed()) } == libc::SIGINT;
    HAS_COME.fetch_or(is_pending, Ordering::Relaxed) || is_pending
}

pub fn check() -> Result<()> {
    if has_come() { Err(Error::invalid("interrupted")) } else { Ok(()) }
}

pub fn forget() {
    has_come();
    HAS_COME.store(false, Ordering::Relaxed);
}
