//! The other side of a connector, on loopback: a relay that can fail, and a web server that records.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::spawn;

use serde_json::Value;

/// Has `serve` take each connection, until the state is dropped.
pub fn listen<T: Send + 'static>(state: &Arc<Mutex<T>>, serve: fn(&Mutex<T>, TcpStream)) -> u16 {
    let (listener, state) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::downgrade(state));
    let port = listener.local_addr().unwrap().port();
    spawn(move || {
        for (socket, state) in listener.incoming().flatten().map_while(|socket| Some((socket, state.upgrade()?))) {
            spawn(move || serve(&state, socket));
        }
    });
    port
}

#[derive(Clone, Copy, PartialEq)]
pub enum RelayState {
    Up,
    /// The relay closes each connection.
    Down,
    /// The relay accepts connections, and never answers.
    Silent,
}

/// A TCP proxy in front of a shared server, so that one test's outage affects no other test.
pub struct Relay {
    pub port: u16,
    state: Arc<Mutex<(u16, RelayState, Vec<TcpStream>)>>,
}

impl Relay {
    pub fn to(target: u16) -> Self {
        let state = Arc::new(Mutex::new((target, RelayState::Up, Vec::new())));
        let port = listen(&state, |state, client| {
            let (target, link, sockets) = &mut *state.lock().unwrap();
            if *link == RelayState::Up {
                let Ok(server) = TcpStream::connect(("127.0.0.1", *target)) else { return };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    to.set_nodelay(true).unwrap();
                    spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
                }
            }
            sockets.extend((*link != RelayState::Down).then_some(client));
        });
        Self { port, state }
    }

    /// Forwards to another port, and cuts the open connections.
    pub fn point_at(&self, target: u16) {
        self.point_new_connections_at(target);
        self.set(RelayState::Up);
    }

    pub fn point_new_connections_at(&self, target: u16) {
        self.state.lock().unwrap().0 = target;
    }

    /// Changes the relay's state, and cuts the open connections.
    pub fn set(&self, link: RelayState) {
        let (_, current, sockets) = &mut *self.state.lock().unwrap();
        *current = link;
        sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}

#[derive(Debug, Clone)]
pub struct Post {
    pub key: String,
    pub authorization: String,
    pub rows: Vec<Value>,
    pub status: u16,
}

/// Chooses the status with which to answer the rows of a request.
type StatusChooser = fn(&[Value]) -> u16;

pub struct Webhook {
    pub port: u16,
    state: Arc<Mutex<(StatusChooser, Vec<Post>)>>,
}

impl Webhook {
    pub fn start(judge: StatusChooser) -> Self {
        let state = Arc::new(Mutex::new((judge, Vec::new())));
        let port = listen(&state, |state, mut socket| {
            let mut reader = BufReader::new(&socket);
            let head: Vec<_> =
                (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let header = |name: &str| {
                let mut headers = head.iter().filter_map(|line| line.split_once(": "));
                headers.find(|(found, _)| found.eq_ignore_ascii_case(name)).unwrap_or_default().1.to_owned()
            };
            let body = reader.take(header("content-length").parse().unwrap_or(0));
            let Ok(json) = serde_json::from_reader::<_, Value>(body) else { return };
            let rows = json.as_array().cloned().unwrap_or_else(|| vec![json]);
            let (judge, posts) = &mut *state.lock().unwrap();
            let status = judge(&rows);
            posts.push(Post { key: header("idempotency-key"), authorization: header("authorization"), rows, status });
            let _ = write!(socket, "HTTP/1.1 {status} \r\nConnection: close\r\n\r\nfor {}", head[0]);
        });
        Self { port, state }
    }

    pub fn judge_by(&self, judge: StatusChooser) {
        self.state.lock().unwrap().0 = judge;
    }

    pub fn posts(&self) -> Vec<Post> {
        self.state.lock().unwrap().1.clone()
    }

    pub fn accepted(&self) -> Vec<Value> {
        self.posts().into_iter().filter(|post| post.status == 200).flat_map(|post| post.rows).collect()
    }
}

/// What `scripts/test-integration` says of the servers that it has started and the tools that it has installed.
pub fn provided(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; run scripts/test-integration"))
}

pub fn provided_port(server: &str) -> u16 {
    provided(&format!("TEST_{server}_PORT")).parse().unwrap()
}

pub const USER: &str = "tester";
pub const PASSWORD: &str = "p@ss word";
