//! The one load generator for every server: a thread with many connections, each of which sends a request
//! and waits for all of its acknowledgements before the next.

use std::rc::Rc;
use std::time::{Duration, Instant};

use memchr::memmem;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::Result;

pub const WARM_UP: Duration = Duration::from_secs(1);
pub const MEASURED: Duration = Duration::from_secs(4);

#[derive(Clone, Copy)]
pub enum Protocol {
    Http,
    Redis,
    Nats,
}

/// What one connection sends.
pub struct Script {
    pub greeting: Vec<u8>,
    /// The requests, which are sent in turn, over and over.
    pub requests: Vec<Vec<u8>>,
    pub replies_per_request: usize,
}

pub fn http_post(path: &str, body: &[u8]) -> Vec<u8> {
    [format!("POST /v2{path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body]
        .concat()
}

/// The first message in some bytes: its length, and its payload if it is a reply.
type Message<'a> = (usize, Option<&'a [u8]>);

impl Protocol {
    /// Parses the first message, or returns `None` if it is not whole yet. Fails on any reply but success.
    pub fn parse(self, bytes: &[u8]) -> Result<Option<Message<'_>>> {
        let head_end: &[u8] = if matches!(self, Self::Http) { b"\r\n\r\n" } else { b"\r\n" };
        let Some(head) = bytes.windows(head_end.len()).position(|window| window == head_end).map(|end| &bytes[..end])
        else {
            return Ok(None);
        };
        let (start, number) = (head.len() + head_end.len(), |digits: &[u8]| -> Result<usize> {
            Ok(str::from_utf8(digits)?.trim().parse()?)
        });
        let (length, trailer) = match self {
            Self::Http if head.starts_with(b"HTTP/1.1 200") => {
                let field = head.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(b"content-length:"));
                (number(field.unwrap_or_default())?, 0)
            }
            Self::Redis if head.starts_with(b"$") => (number(&head[1..])?, 2),
            Self::Redis if head.starts_with(b":") => return Ok(Some((start, Some(&head[1..])))),
            Self::Nats if head.starts_with(b"MSG ") => {
                (number(head.rsplit(|byte| *byte == b' ').next().unwrap_or_default())?, 2)
            }
            Self::Nats if head.starts_with(b"INFO ") || head == b"PING" => return Ok(Some((start, None))),
            _ => return Err(format!("the server answered {:.300}", String::from_utf8_lossy(bytes)).into()),
        };
        match bytes.get(start..start + length + trailer).map(|rest| &rest[..length]) {
            Some(payload) if matches!(self, Self::Nats) && memmem::find(payload, b"\"error\"").is_some() => {
                Err(String::from_utf8_lossy(payload).into())
            }
            payload => Ok(payload.map(|payload| (start + length + trailer, Some(payload)))),
        }
    }
}

struct Connection {
    protocol: Protocol,
    socket: TcpStream,
    received: Vec<u8>,
}

impl Connection {
    async fn open(protocol: Protocol, port: u16, greeting: &[u8]) -> Result<Self> {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).await?;
        socket.set_nodelay(true)?;
        socket.write_all(greeting).await?;
        Ok(Self { protocol, socket, received: Vec::with_capacity(64 << 10) })
    }

    async fn exchange(&mut self, request: &[u8], mut replies: usize, mut take: impl FnMut(&[u8])) -> Result {
        self.socket.write_all(request).await?;
        while replies > 0 {
            if self.socket.read_buf(&mut self.received).await? == 0 {
                return Err("the server closed the connection".into());
            }
            let mut at = 0;
            while let Some((length, reply)) = self.protocol.parse(&self.received[at..])? {
                replies -= reply.map(&mut take).iter().count();
                at += length;
            }
            self.received.drain(..at);
        }
        Ok(())
    }
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::task::LocalSet::new().block_on(&tokio::runtime::Builder::new_current_thread().enable_all().build()?, work)
}

/// Sends one request on a new connection, and returns the reply.
pub fn ask(protocol: Protocol, port: u16, request: &[u8]) -> Result<String> {
    let mut reply = String::new();
    block_on(async {
        Connection::open(protocol, port, &[])
            .await?
            .exchange(request, 1, |bytes| reply = String::from_utf8_lossy(bytes).into())
            .await
    })?;
    Ok(reply)
}

pub struct Outcome {
    /// Requests that were answered, the warm-up included.
    pub answered: u64,
    pub per_second: f64,
}

/// Every reply's payload must pass `is_right`.
pub fn run(protocol: Protocol, port: u16, scripts: Vec<Script>, is_right: fn(&[u8]) -> bool) -> Result<Outcome> {
    block_on(async {
        let mut connections = Vec::new();
        for script in scripts {
            connections.push((Connection::open(protocol, port, &script.greeting).await?, script));
        }
        let measured = Rc::new(Instant::now() + WARM_UP..Instant::now() + WARM_UP + MEASURED);
        let drive = |(mut connection, script): (Connection, Script)| {
            let measured = measured.clone();
            tokio::task::spawn_local(async move {
                let (mut answered, mut in_time, mut are_right) = (0, 0, true);
                for request in script.requests.iter().cycle() {
                    connection
                        .exchange(request, script.replies_per_request, |reply| are_right &= is_right(reply))
                        .await?;
                    let now = Instant::now();
                    (answered, in_time) = (answered + 1, in_time + u64::from(measured.contains(&now)));
                    if now >= measured.end {
                        break;
                    }
                }
                crate::orders::check("replies", are_right, true).map(|()| (answered, in_time))
            })
        };
        let mut outcome = Outcome { answered: 0, per_second: 0.0 };
        for task in connections.into_iter().map(drive).collect::<Vec<_>>() {
            let (answered, in_time) = task.await??;
            outcome.answered += answered;
            outcome.per_second += in_time as f64 / MEASURED.as_secs_f64();
        }
        Ok(outcome)
    })
}

/// Gives each of the senders a thread, and waits for them all.
pub fn in_parallel<T: Send>(senders: impl IntoIterator<Item = T>, send: impl Fn(T) -> Result + Sync) -> Result {
    std::thread::scope(|scope| {
        let threads: Vec<_> = senders.into_iter().map(|sender| scope.spawn(|| send(sender))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().unwrap_or_else(|_| Err("a sender panicked".into())))
    })
}
