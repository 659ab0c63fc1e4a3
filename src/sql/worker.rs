//! The server's handle on a worker process. It answers the worker's questions from the query's snapshot, and ends the
//! worker if it takes too much memory. Dropping the handle kills the process.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::catalog::Catalog;
use super::scan;
use super::worker_protocol::{
    self, Answer, HEAD_BYTES, QueryFailure, QueryPlan, QuerySpec, Question, ROLE_VARIABLE, ToServer, ToWorker,
    out_of_memory,
};
use crate::model::error::{Error, Result};

const MEMORY_CHECK_PAUSE: Duration = Duration::from_millis(10);
/// A worker may take 1.5 times its query's memory limit and this much more, for what DataFusion does not count.
const OVERHEAD_BYTES: usize = 128 << 20;
/// A worker that holds more than this after a query is not used again.
const REUSED_BYTES_MAX: usize = 96 << 20;

pub struct Worker {
    process: Process,
    socket: UnixStream,
    memory_bytes_max: usize,
}

struct Process(Option<Child>);

pub enum WorkerEvent {
    Planned(Box<QueryPlan>),
    /// This many rows, each a JSON array on a line.
    Rows(u64, Vec<u8>),
    Ended(Result<(), QueryFailure>),
}

impl Worker {
    /// Starts this binary again as a worker. `/proc/self/exe` stays valid even when an upgrade has replaced the file.
    pub fn spawn(data_dir: &Path) -> Result<Self> {
        // Nothing calls the entry point, so without this reference the linker could leave it out.
        #[cfg(feature = "sql")]
        std::hint::black_box(&super::engine::ENTRY);
        let spawn = || -> io::Result<Self> {
            let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
            // On a full disk queries still run, as far as they fit in memory.
            let spill = tempfile::tempfile_in(data_dir).map_or_else(|_| Stdio::null(), Stdio::from);
            let mut command = Command::new("/proc/self/exe");
            command.arg0("flowstead-sql").env(ROLE_VARIABLE, "1").process_group(0);
            let process =
                Process(Some(command.stdin(OwnedFd::from(theirs)).stdout(spill).stderr(Stdio::null()).spawn()?));
            ours.set_nonblocking(true)?;
            Ok(Self { process, socket: UnixStream::from_std(ours)?, memory_bytes_max: 0 })
        };
        spawn().map_err(|error| Error::unavailable(format!("can't start a worker for SQL: {error}")))
    }

    pub fn is_reusable(&mut self) -> bool {
        self.process.0.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)))
            && self.process.own_bytes() <= REUSED_BYTES_MAX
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
            Err(error) => Err(match self.process.end().await {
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
    match question {
        Question::Table(name) => Ok((Answer::Table(catalog.table(&name)?), Vec::new())),
        Question::Names => {
            Ok((Answer::Names(catalog.table_names()?.into_iter().map(|table| table.name).collect()), Vec::new()))
        }
        Question::Page(scan) => scan::read_page(catalog, &scan).map(|(page, next)| (Answer::Page(next), page)),
    }
}

/// A process's resident memory without the files that it maps.
fn own_bytes(statistics: &str) -> usize {
    let statistics = std::fs::read_to_string(statistics).unwrap_or_default();
    let mut pages = statistics.split(' ').skip(1).map(|pages| pages.parse::<usize>().unwrap_or(0));
    // SAFETY: sysconf only returns a number.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    pages.next().unwrap_or(0).saturating_sub(pages.next().unwrap_or(0)) * page_bytes
}

impl Process {
    fn statistics_path(&self) -> String {
        self.0.as_ref().map(|child| format!("/proc/{}/statm", child.id())).unwrap_or_default()
    }

    fn own_bytes(&self) -> usize {
        own_bytes(&self.statistics_path())
    }

    /// Kills the process at once, and resolves to the signal that it died of. Freeing its memory may take a while, so a
    /// thread waits for that.
    fn end(&mut self) -> impl Future<Output = Option<i32>> + use<> {
        let (sender, status) = tokio::sync::oneshot::channel();
        if let Some(mut child) = self.0.take() {
            let _ = child.kill();
            let _ = std::thread::Builder::new().name("sql-reaper".to_owned()).spawn(move || sender.send(child.wait()));
        }
        async { status.await.ok()?.ok()?.signal() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.end());
    }
}
