//! The server's handle on a worker process. It answers the worker's questions from the query's snapshot, and ends the
//! worker if it takes too much memory. Dropping the handle kills the process.

use std::io;
use std::path::Path;
use std::process::Stdio;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::catalog::{self, Catalog};
use super::ddl::show;
use super::scan;
use super::worker_process::{MEMORY_CHECK_PAUSE, OVERHEAD_BYTES, Process, own_bytes};
use super::worker_protocol::{
    self, Answer, HEAD_BYTES, QUERY_ROLE, QueryFailure, QueryPlan, QuerySpec, Question, ToServer, ToWorker,
    out_of_memory,
};
use crate::model::error::{Error, Result};

pub struct Worker {
    process: Process,
    socket: UnixStream,
    memory_bytes_max: usize,
}

pub enum WorkerEvent {
    Planned(Box<QueryPlan>),
    /// This many rows, each a JSON array on a line.
    Rows(u64, Vec<u8>),
    SkippedEvents(u64),
    Ended(Result<(), QueryFailure>),
}

impl Worker {
    pub fn spawn(data_dir: &Path) -> Result<Self> {
        let spawn = || -> io::Result<Self> {
            // On a full disk queries still run, as far as they fit in memory.
            let spill = tempfile::tempfile_in(data_dir).map_or_else(|_| Stdio::null(), Stdio::from);
            let (process, ours) = Process::spawn(QUERY_ROLE, spill)?;
            ours.set_nonblocking(true)?;
            Ok(Self { process, socket: UnixStream::from_std(ours)?, memory_bytes_max: 0 })
        };
        spawn().map_err(|error| Error::unavailable(format!("can't start a worker for SQL: {error}")))
    }

    pub fn is_reusable(&mut self) -> bool {
        self.process.is_reusable()
    }

    pub async fn begin(&mut self, query: QuerySpec) -> Result<()> {
        self.memory_bytes_max = query.memory_bytes_max;
        let sent = self.socket.write_all(&worker_protocol::frame(&ToWorker::Query(query), 0)).await;
        sent.map_err(|error| Error::unavailable(format!("the worker for SQL is gone: {error}")))
    }

    /// Runs `work`, unless the worker takes too much memory first.
    pub async fn watch<T>(&mut self, work: impl AsyncFnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (statistics, limit) = (self.process.statistics_path(), self.memory_bytes_max);
        let grown = async {
            // DataFusion does not count all that it takes.
            while own_bytes(&statistics) <= limit + limit / 2 + OVERHEAD_BYTES {
                tokio::time::sleep(MEMORY_CHECK_PAUSE).await;
            }
        };
        tokio::select! {
            result = work(self) => result,
            () = grown => Err(Error::too_large(out_of_memory(limit))),
        }
    }

    pub async fn next(&mut self, catalog: &Catalog) -> Result<WorkerEvent> {
        match self.answer_until_event(catalog).await {
            Ok(step) => Ok(step),
            Err(error) => Err(match self.process.end().await.ok().flatten() {
                Some(libc::SIGSEGV | libc::SIGBUS) => Error::too_large("the query is nested too deeply"),
                // Rust aborts when an allocation fails.
                Some(libc::SIGABRT) => Error::too_large(out_of_memory(self.memory_bytes_max)),
                _ => Error::unavailable(format!("the worker for SQL has ended, perhaps for lack of memory: {error}")),
            }),
        }
    }

    async fn answer_until_event(&mut self, catalog: &Catalog) -> io::Result<WorkerEvent> {
        loop {
            let mut head = [0; HEAD_BYTES];
            self.socket.read_exact(&mut head).await?;
            let (json_bytes, raw_bytes) = worker_protocol::lengths(head);
            let (mut json, mut raw) = (vec![0; json_bytes], vec![0; raw_bytes]);
            self.socket.read_exact(&mut json).await?;
            self.socket.read_exact(&mut raw).await?;
            let (number, question) = match serde_json::from_slice(&json)? {
                ToServer::Question(number, question) => (number, question),
                ToServer::Planned(plan) => return Ok(WorkerEvent::Planned(plan)),
                ToServer::Rows(count) => return Ok(WorkerEvent::Rows(count, raw)),
                ToServer::SkippedEvents(count) => return Ok(WorkerEvent::SkippedEvents(count)),
                ToServer::Ended(outcome) => return Ok(WorkerEvent::Ended(outcome)),
            };
            let catalog = catalog.clone();
            let (answer, page) = match tokio::task::spawn_blocking(move || answer(&catalog, question)).await? {
                Ok((answer, page)) => (Ok(answer), page),
                Err(error) => (Err(error.to_string()), Vec::new()),
            };
            self.socket.write_all(&worker_protocol::frame(&ToWorker::Answer(number, answer), page.len())).await?;
            self.socket.write_all(&page).await?;
        }
    }
}

fn answer(catalog: &Catalog, question: Question) -> Result<(Answer, Vec<u8>)> {
    let (mut txn, namespace, alone) = (catalog.txn(), &catalog.namespace, |answer| (answer, Vec::new()));
    match question {
        Question::Relation(name) => catalog::relation(&mut txn, namespace, &name).map(Answer::Relation).map(alone),
        Question::Names => {
            Ok(alone(Answer::Texts(catalog.table_names()?.into_iter().map(|table| table.name).collect())))
        }
        Question::Statements(kind, name) => {
            show::statements(&mut txn, namespace, kind, &name).map(Answer::Texts).map(alone)
        }
        Question::ViewPlan(name) => {
            Ok(alone(Answer::ViewPlan(show::view_definition(&mut txn, namespace, &name)?.plan)))
        }
        Question::Page(scan) => scan::read_page(catalog, &scan).map(|(page, next)| (Answer::Page(next), page)),
    }
}
