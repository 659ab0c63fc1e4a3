//! The worker's end of the socket. When the server is gone, so is the worker.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::error::Result;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::errors::said;
use super::process::exit;
use crate::sql::worker_protocol::{self, Answer, HEAD_BYTES, QueryFailure, QuerySpec, Question, ToServer, ToWorker};

type Reply = (Result<Answer, String>, Vec<u8>);

#[derive(Debug)]
pub struct Link {
    socket: UnixStream,
    /// Held while a frame is written.
    writing: Mutex<()>,
    waiting: Mutex<HashMap<u64, oneshot::Sender<Reply>>>,
    last_number: AtomicU64,
    /// Counts the jobs, so that a scan which outlives its own asks nothing of the next one's snapshot.
    job: AtomicU64,
}

impl Link {
    pub fn open(socket: UnixStream) -> io::Result<(Arc<Self>, mpsc::UnboundedReceiver<QuerySpec>)> {
        let link = Arc::new(Self {
            socket,
            writing: Mutex::new(()),
            waiting: Mutex::default(),
            last_number: 0.into(),
            job: 0.into(),
        });
        let ((sender, jobs), listener) = (mpsc::unbounded_channel(), link.clone());
        std::thread::Builder::new().spawn(move || {
            let _ = listener.listen(&sender);
            exit(0)
        })?;
        Ok((link, jobs))
    }

    fn listen(&self, jobs: &mpsc::UnboundedSender<QuerySpec>) -> io::Result<()> {
        let mut socket = BufReader::new(&self.socket);
        loop {
            let mut head = [0; HEAD_BYTES];
            socket.read_exact(&mut head)?;
            let (json_bytes, raw_bytes) = worker_protocol::lengths(head);
            let (mut json, mut raw) = (vec![0; json_bytes], vec![0; raw_bytes]);
            socket.read_exact(&mut json)?;
            socket.read_exact(&mut raw)?;
            match serde_json::from_slice(&json)? {
                ToWorker::Query(job) => drop(jobs.send(job)),
                ToWorker::Answer(number, answer) => {
                    drop(self.waiting.lock().remove(&number).map(|asker| asker.send((answer, raw))))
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

    /// Blocks while the server is not listening, which holds a query back to the pace of its results.
    pub fn tell(&self, message: &ToServer, raw: &[u8]) {
        let _writing = self.writing.lock();
        self.write(message, raw);
    }

    pub fn job(&self) -> u64 {
        self.job.load(Ordering::Relaxed)
    }

    pub fn end_job(&self, outcome: Result<(), QueryFailure>) {
        let _writing = self.writing.lock();
        self.job.fetch_add(1, Ordering::Relaxed);
        self.write(&ToServer::Ended(outcome), &[]);
    }

    /// Sends the question at once, so that the server works while the answer is not yet awaited.
    pub fn ask(&self, job: u64, question: Question) -> impl Future<Output = Result<(Answer, Vec<u8>)>> + Send + use<> {
        let ((asker, reply), _writing) = (oneshot::channel(), self.writing.lock());
        if job == self.job() {
            let number = self.last_number.fetch_add(1, Ordering::Relaxed);
            self.waiting.lock().insert(number, asker);
            self.write(&ToServer::Question(number, question), &[]);
        }
        async {
            let (answer, raw): Reply = reply.await.map_err(|_| said("the query has ended"))?;
            Ok((answer.map_err(said)?, raw))
        }
    }
}
