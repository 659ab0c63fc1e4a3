//! Keeps clients that do not read their replies from holding the server's memory: a large reply's body is counted until
//! it is sent, and a connection that takes nothing is ended.

use std::io;
use std::net::TcpListener;
use std::pin::Pin;
use std::task::{Context, Poll};

use actix_web::HttpResponse;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::web::Bytes;

use crate::control::admission::{Admission, UnreadBytes};
use crate::model::error::Result;

/// Applies [`Admission::admit_reply`] to a response.
pub fn count(admission: &Admission, response: HttpResponse, may_drop: bool) -> Result<HttpResponse> {
    let size_bytes = match response.body().size() {
        BodySize::None => Some(0),
        BodySize::Sized(bytes) => Some(bytes),
        BodySize::Stream => None,
    };
    let Some(unread) = admission.admit_reply(size_bytes, may_drop)? else { return Ok(response) };
    Ok(response.map_body(|_, body| BoxBody::new(CountedBody { unread, body })))
}

/// actix asks for a piece only once it has sent the one before, so only the latest piece is unread.
struct CountedBody {
    unread: UnreadBytes,
    body: BoxBody,
}

impl MessageBody for CountedBody {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Bytes, Self::Error>>> {
        let piece = Pin::new(&mut self.body).poll_next(context);
        self.unread.set(if let Poll::Ready(Some(Ok(piece))) = &piece { piece.len() } else { 0 });
        piece
    }
}

/// Has the kernel end a connection whose client takes nothing for this long, since actix has no time-out for writes.
#[cfg(target_os = "linux")]
pub fn set_timeout(listener: &TcpListener, timeout_ms: u32) -> io::Result<()> {
    let (socket, size) = (std::os::fd::AsRawFd::as_raw_fd(listener), size_of::<u32>() as libc::socklen_t);
    // SAFETY: the socket is open, and the call only reads `size` bytes of the number.
    let outcome = unsafe {
        libc::setsockopt(socket, libc::IPPROTO_TCP, libc::TCP_USER_TIMEOUT, (&raw const timeout_ms).cast(), size)
    };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(not(target_os = "linux"))]
pub fn set_timeout(_: &TcpListener, _: u32) -> io::Result<()> {
    Ok(())
}
