//! The worker's end of the socket to the server. The worker exits as soon as the server is gone.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::error::Result;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::errors::user_error;
use super::process::exit;
use crate::sql::worker_protocol::{self, Answer, HEAD_BYTES, QueryFailure, QuerySpec, Question, ToServer, ToWorker};

type Reply = (Result<Answer, String>, Vec<u8>);

/// The message and the raw bytes of the next frame.
pub fn read_frame(socket: &mut impl Read) -> io::Result<(Vec<u8>, Vec<u8>)> {
    let mut head = [0; HEAD_BYTES];
    socket.read_exact(&mut head)?;
    let (json_bytes, raw_bytes) = worker_protocol::lengths(head);
    let (mut json, mut raw) = (vec![0; json_bytes], vec![0; raw_bytes]);
    socket.read_exact(&mut json)?;
    socket.read_exact(&mut raw)?;
    Ok((json, raw))
}

#[derive(Debug)]
pub struct ServerConnection {
    socket: UnixStream,
    /// Held while a frame is written.
    writing: Mutex<()>,
    waiting: Mutex<HashMap<u64, oneshot::Sender<Reply>>>,
    last_question_number: AtomicU64,
    /// The number of the current query, so that a scan which outlives its query asks nothing of the next query's
    /// snapshot.
    query_number: AtomicU64,
}

impl ServerConnection {
    pub fn open(socket: UnixStream) -> io::Result<(Arc<Self>, mpsc::UnboundedReceiver<QuerySpec>)> {
        let connection = Arc::new(Self {
            socket,
            writing: Mutex::new(()),
            waiting: Mutex::default(),
            last_question_number: 0.into(),
            query_number: 0.into(),
        });
        let ((sender, queries), listener) = (mpsc::unbounded_channel(), connection.clone());
        std::thread::Builder::new().spawn(move || {
            let _ = listener.listen(&sender);
            exit(0)
        })?;
        Ok((connection, queries))
    }

    fn listen(&self, queries: &mpsc::UnboundedSender<QuerySpec>) -> io::Result<()> {
        let mut socket = BufReader::new(&self.socket);
        loop {
            let (json, raw) = read_frame(&mut socket)?;
            match serde_json::from_slice(&json)? {
                ToWorker::Query(query) => drop(queries.send(query)),
                ToWorker::Answer(number, answer) => {
                    if let Some(asker) = self.waiting.lock().remove(&number) {
                        let _ = asker.send((answer, raw));
                    }
                }
            }
        }
    }

    fn write(&self, message: &ToServer, raw: &[u8]) {
        if (&self.socket)
            .write_all(&worker_protocol::frame(message, raw.len()))
            .and_then(|()| (&self.socket).write_all(raw))
            .is_err()
        {
            exit(0);
        }
    }

    /// Sends a message. It blocks while the server is not reading, which holds a query back to the pace at which its
    /// results are taken.
    pub fn send(&self, message: &ToServer, raw: &[u8]) {
        let _writing = self.writing.lock();
        self.write(message, raw);
    }

    pub fn query_number(&self) -> u64 {
        self.query_number.load(Ordering::Relaxed)
    }

    pub fn end_query(&self, outcome: Result<(), QueryFailure>) {
        let _writing = self.writing.lock();
        self.query_number.fetch_add(1, Ordering::Relaxed);
        self.write(&ToServer::Ended(outcome), &[]);
    }

    /// Sends the question at once, so that the server works while the answer is not yet awaited.
    pub fn ask(
        &self,
        query_number: u64,
        question: Question,
    ) -> impl Future<Output = Result<(Answer, Vec<u8>)>> + Send + use<> {
        let ((asker, reply), _writing) = (oneshot::channel(), self.writing.lock());
        if query_number == self.query_number() {
            let number = self.last_question_number.fetch_add(1, Ordering::Relaxed);
            self.waiting.lock().insert(number, asker);
            self.write(&ToServer::Question(number, question), &[]);
        }
        async {
            let (answer, raw): Reply = reply.await.map_err(|_| user_error("the query has ended"))?;
            Ok((answer.map_err(user_error)?, raw))
        }
    }
}
