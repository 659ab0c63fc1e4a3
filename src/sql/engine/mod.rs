//! The worker process: DataFusion, and all that only it needs.

mod arithmetic;
mod casts;
mod columns;
mod decode;
mod json_path;
mod link;
mod memory;
mod naming;
mod plan;
mod provider;
mod pushdown;
mod render;
mod session;
mod spill;
mod statistics;
mod sums;
mod trace;

use std::io;
use std::os::fd::{AsFd, FromRawFd};
use std::os::unix::net::UnixStream;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures_util::{FutureExt, StreamExt};

use self::link::Link;
use self::session::Strategy;
use self::spill::Disk;
use self::statistics::RowCounts;
use super::wire::{Failure, Job, ToServer};
use super::worker::ROLE_VARIABLE;

/// Only what is used of it takes memory. A query that needs more ends its worker.
const STACK_BYTES: usize = 64 << 20;
const THREADS_MAX: usize = 8;
/// About a tenth of the share of other threads, so that a query still ends beside flows that take all they can.
const NICENESS: i32 = 10;
/// Rows are sent in pieces of about this size.
const PIECE_BYTES: usize = 256 << 10;

/// Runs before `main`, so that a worker of a Rust application's binary runs nothing of that application.
#[used]
#[unsafe(link_section = ".init_array")]
pub static ENTRY: extern "C" fn() = {
    extern "C" fn enter() {
        if std::env::var_os(ROLE_VARIABLE).is_some() {
            let served =
                std::thread::Builder::new().stack_size(STACK_BYTES).spawn(serve).map(std::thread::JoinHandle::join);
            exit(i32::from(!matches!(served, Ok(Ok(Ok(()))))));
        }
    }
    enter
};

/// Runs no destructors, since the constructors have not all run.
fn exit(code: i32) -> ! {
    // SAFETY: it takes only a number.
    unsafe { libc::_exit(code) }
}

/// From here on the process yields the CPU to any other, is the first to go when memory is short, and can open nothing.
fn confine() -> io::Result<()> {
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    let nothing = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the calls read only their arguments. Threads that are started later inherit the priority.
    let results = unsafe {
        [
            libc::setpriority(libc::PRIO_PROCESS, 0, NICENESS),
            libc::setrlimit(libc::RLIMIT_CORE, &raw const nothing),
            libc::setrlimit(libc::RLIMIT_NOFILE, &raw const nothing),
        ]
    };
    if results == [0; 3] { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Standard output is the file to spill to. Whatever is printed from here on goes nowhere, as with standard error.
fn take_disk() -> io::Result<Option<Arc<Disk>>> {
    let file = io::stdout().as_fd().try_clone_to_owned()?;
    // SAFETY: it takes only numbers.
    if unsafe { libc::dup2(libc::STDERR_FILENO, libc::STDOUT_FILENO) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Disk::new(file.into()))
}

fn serve() -> io::Result<()> {
    // SAFETY: the server made standard input a socket, and nothing else in this process uses it.
    let socket = unsafe { UnixStream::from_raw_fd(libc::STDIN_FILENO) };
    let (link, mut jobs) = Link::open(socket)?;
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(THREADS_MAX);
    let disk = take_disk()?;
    confine()?;
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).thread_stack_size(STACK_BYTES).build()?;
    runtime.block_on(async {
        while let Some(job) = jobs.recv().await {
            let disk = disk.as_ref().filter(|_| job.spill_bytes_max > 0);
            let outcome = match AssertUnwindSafe(run(&link, &job, threads, disk)).catch_unwind().await {
                Ok(outcome) => outcome.map_err(|error| {
                    disk.and_then(|disk| disk.failure()).unwrap_or_else(|| plan::failure(&error, &job))
                }),
                Err(panic) => Err(Failure {
                    message: format!(
                        "the SQL engine failed: {}",
                        panic
                            .downcast_ref::<String>()
                            .map(String::as_str)
                            .or(panic.downcast_ref().copied())
                            .unwrap_or("a panic")
                    ),
                    is_limit: false,
                }),
            };
            link.end_job(outcome);
        }
    });
    Ok(())
}

async fn run(link: &Arc<Link>, job: &Job, threads: usize, disk: Option<&Arc<Disk>>) -> Result<()> {
    let spill = disk.map(|disk| disk.begin_job(job));
    let session = session::new(job, threads, spill.clone(), Strategy::Fast)?;
    let (plan, inserts) = plan::statement(&session, link, job).await?;
    let is_insert = inserts.is_some();
    let trace = if is_insert && !job.runs { trace::of_insert(&plan)? } else { Default::default() };
    columns::HAS_REPLACED_BYTES.store(false, Relaxed);
    link.tell(
        &ToServer::Planned(Box::new(super::wire::Plan {
            columns: render::result_columns(plan.schema().fields()),
            inserts,
            trace,
        })),
        &[],
    );
    if !job.runs {
        return Ok(());
    }
    let mut has_sent_rows = false;
    let is_out_of_memory =
        |error: &DataFusionError| matches!(error.find_root(), DataFusionError::ResourcesExhausted(_));
    match send_rows(link, job, start(session, &plan).await?, is_insert, &mut has_sent_rows).await {
        // The plan holds its tables, so it runs in another session too.
        Err(error) if is_out_of_memory(&error) && spill.is_some() && !has_sent_rows => {
            // Each partition takes a share of the memory, but with just one DataFusion plans no join that sorts.
            let partitions = if plan::joins(&plan)? { 2 } else { 1 };
            let session = session::new(job, partitions, spill, Strategy::Frugal)?;
            send_rows(link, job, start(session, &plan).await?, is_insert, &mut has_sent_rows).await
        }
        outcome => outcome,
    }
}

async fn start(mut session: SessionState, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
    if plan::joins(plan)? {
        session.config_mut().set_extension(Arc::new(RowCounts::default()));
    }
    execute_stream(session.create_physical_plan(plan).await?, session.task_ctx())
}

async fn send_rows(
    link: &Link,
    job: &Job,
    mut batches: SendableRecordBatchStream,
    is_insert: bool,
    has_sent_rows: &mut bool,
) -> Result<()> {
    let (mut piece, mut count) = (Vec::new(), 0);
    while let Some(batch) = batches.next().await.transpose()? {
        let columns = batch.columns().iter().map(render::Column::new).collect::<Result<Vec<_>>>()?;
        for row in 0..batch.num_rows() {
            let size_before = piece.len();
            render::row(&columns, row, &mut piece)?;
            if piece.len() - size_before > job.row_bytes_max {
                return Err(link::said(format!(
                    "a row of the result is over {} bytes (call_bytes_max)",
                    job.row_bytes_max
                )));
            }
            if is_insert
                && columns::HAS_REPLACED_BYTES.load(Relaxed)
                && memchr::memmem::find(&piece[size_before..], "\u{fffd}".as_bytes()).is_some()
            {
                return Err(link::said(
                    "a row has U+FFFD for bytes that are not UTF-8, and storing it would change them",
                ));
            }
            count += 1;
            if piece.len() >= PIECE_BYTES {
                *has_sent_rows = true;
                link.tell(&ToServer::Rows(std::mem::take(&mut count)), &std::mem::take(&mut piece));
            }
        }
    }
    link.tell(&ToServer::Rows(count), &piece);
    Ok(())
}
