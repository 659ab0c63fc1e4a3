//! Bounds what clients can make the server hold: connections, requests under way, polls, and replies that are not yet
//! read. Each share is given back when it is dropped, so no way for a request to end can keep one.

use std::io;
use std::net::TcpListener;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::web::Bytes;
use futures_util::future::LocalBoxFuture;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::state::State;
use super::tasks;
use crate::model::error::{Error, Result};
use crate::model::settings::Settings;

/// A connection holds one reply at a time, so those up to this size are bounded without being counted.
const UNCOUNTED_REPLY_BYTES: u64 = 64 << 10;
/// File descriptors that connections leave to the store and the connectors.
const SPARE_FILES: usize = 2048;

/// How a route fares under load.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// It runs to its end if its client hangs up, since what it has handed to a thread or a commit is still in memory.
    Usual,
    /// It mostly waits, and is withdrawn if its client hangs up.
    Waiting,
    /// It is never refused for load.
    Vital,
}

pub struct Load {
    requests: Arc<Semaphore>,
    polls: Arc<Semaphore>,
    replies_bytes: Arc<AtomicUsize>,
    replies_bytes_max: usize,
}

/// One of a limited number of requests or polls.
pub struct Place {
    _permit: Option<OwnedSemaphorePermit>,
}

fn take_place(places: &Arc<Semaphore>, refusal: &'static str) -> Result<Place> {
    let permit = places.clone().try_acquire_owned().map_err(|_| Error::unavailable(refusal))?;
    Ok(Place { _permit: Some(permit) })
}

impl Load {
    pub fn new(settings: &Settings) -> Self {
        Self {
            requests: Arc::new(Semaphore::new(settings.requests_max)),
            polls: Arc::new(Semaphore::new(settings.polls_max)),
            replies_bytes: Arc::default(),
            replies_bytes_max: settings.replies_bytes_max,
        }
    }

    fn is_full_of_replies(&self) -> bool {
        self.replies_bytes.load(Ordering::Relaxed) >= self.replies_bytes_max
    }

    pub fn admit(&self, class: Class) -> Result<Place> {
        if class == Class::Vital {
            return Ok(Place { _permit: None });
        }
        if self.is_full_of_replies() {
            return Err(Error::unavailable("the server holds too many unread replies (replies_bytes_max); try again"));
        }
        take_place(&self.requests, "too many requests are under way (requests_max); try again")
    }

    /// For a live tail or a long poll.
    pub fn admit_poll(&self) -> Result<Place> {
        take_place(&self.polls, "too many live tails and long polls are open (polls_max); try again")
    }

    /// Counts a large reply until its client has taken it. The room that was there at admission may be gone by now.
    pub fn count_reply(&self, response: HttpResponse, may_drop: bool) -> Result<HttpResponse> {
        let bytes = match response.body().size() {
            BodySize::None | BodySize::Sized(..=UNCOUNTED_REPLY_BYTES) => return Ok(response),
            BodySize::Sized(bytes) => bytes as usize,
            BodySize::Stream => 0,
        };
        if may_drop && self.is_full_of_replies() {
            return Err(Error::unavailable("the request ran, but its reply has no room (replies_bytes_max)"));
        }
        Ok(response.map_body(|_, body| {
            let mut reply = CountedReply { body, bytes: 0, total: self.replies_bytes.clone() };
            reply.hold(bytes);
            BoxBody::new(reply)
        }))
    }
}

/// The server asks for a piece only once it has sent the one before.
struct CountedReply {
    body: BoxBody,
    bytes: usize,
    total: Arc<AtomicUsize>,
}

impl CountedReply {
    fn hold(&mut self, bytes: usize) {
        self.total.fetch_add(bytes, Ordering::Relaxed);
        self.total.fetch_sub(std::mem::replace(&mut self.bytes, bytes), Ordering::Relaxed);
    }
}

impl MessageBody for CountedReply {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Bytes, Self::Error>>> {
        let piece = Pin::new(&mut self.body).poll_next(context);
        self.hold(if let Poll::Ready(Some(Ok(piece))) = &piece { piece.len() } else { 0 });
        piece
    }
}

impl Drop for CountedReply {
    fn drop(&mut self) {
        self.hold(0);
    }
}

/// A handler at work, with its place. Unless it `is_withdrawn`, it goes on as a task when it is dropped.
pub struct Work {
    unfinished: Option<(LocalBoxFuture<'static, HttpResponse>, Place)>,
    is_withdrawn: bool,
    state: State,
}

impl Work {
    pub fn new(handler: LocalBoxFuture<'static, HttpResponse>, place: Place, is_withdrawn: bool, state: State) -> Self {
        Self { unfinished: Some((handler, place)), is_withdrawn, state }
    }
}

impl Future for Work {
    type Output = HttpResponse;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<HttpResponse> {
        // It is taken out meanwhile, so that one which panics does not go on.
        let Some((mut handler, place)) = self.unfinished.take() else { return Poll::Pending };
        let response = handler.as_mut().poll(context);
        self.unfinished = response.is_pending().then_some((handler, place));
        response
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        if let Some((handler, place)) = self.unfinished.take()
            && !(self.is_withdrawn || *self.state.root.stopping.borrow())
        {
            tasks::spawn(&self.state, async move {
                handler.await;
                drop(place);
            });
        }
    }
}

/// The setting, unless the process may not open that many files.
pub fn connections_max(settings: &Settings) -> usize {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the call only writes to the struct that it is given.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) };
    connections_within(settings, usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX))
}

fn connections_within(settings: &Settings, files: usize) -> usize {
    settings.connections_max.min(files - SPARE_FILES.min(files / 2))
}

/// Has the kernel end a connection whose client takes nothing for this long, since actix has no time-out for writes.
#[cfg(target_os = "linux")]
pub fn time_out_replies(listener: &TcpListener, timeout_ms: u32) -> io::Result<()> {
    let (socket, size) = (std::os::fd::AsRawFd::as_raw_fd(listener), size_of::<u32>() as libc::socklen_t);
    // SAFETY: the socket is open, and the call only reads `size` bytes of the number.
    let outcome = unsafe {
        libc::setsockopt(socket, libc::IPPROTO_TCP, libc::TCP_USER_TIMEOUT, (&raw const timeout_ms).cast(), size)
    };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(not(target_os = "linux"))]
pub fn time_out_replies(_: &TcpListener, _: u32) -> io::Result<()> {
    Ok(())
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
    fn only_a_large_reply_is_counted_and_one_without_room_is_dropped() {
        let load = Load::new(&Settings::from_flags(&["--replies-bytes-max=65537"]));
        let reply = |bytes: usize| load.count_reply(HttpResponse::Ok().body(vec![b'x'; bytes]), true);
        let (small, large) = ([reply(65_536), reply(65_536)], reply(65_537));
        assert!(small.iter().all(|small| small.is_ok()) && large.is_ok());
        for refusal in [reply(65_537).err(), load.admit(Class::Usual).err()].map(Option::unwrap) {
            assert!(refusal.kind == Kind::Unavailable && refusal.message.contains("replies_bytes_max"), "{refusal}");
        }
        assert!(reply(65_536).is_ok());
        drop(large);
        assert!(reply(65_537).is_ok());
    }
}
