//! The worker's entry point, which takes the process over before `main`, and its loop over the server's queries.

use std::io;
use std::os::fd::{AsFd, FromRawFd};
use std::os::unix::net::UnixStream;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;

use super::connection::ServerConnection;
use super::execute::run;
use super::process::{confine, exit};
use super::spill::SpillDisk;
use super::{errors, evaluation};
use crate::sql::worker_protocol::{EVALUATOR_ROLE, QueryFailure, ROLE_VARIABLE};

/// The stack of each thread, of which only the used part takes memory. A query that needs more ends its worker.
const STACK_BYTES: usize = 64 << 20;
const THREADS_MAX: usize = 8;

/// Turns the process into a worker if [`ROLE_VARIABLE`] is set. It runs before `main`, so that a worker of a Rust
/// application's binary runs nothing of that application. `Process::spawn` refers to it, which keeps it linked in.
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

/// Takes the file to spill to, which the server passes as standard output. Whatever is printed from here on goes
/// nowhere, as with standard error.
fn take_spill_disk() -> io::Result<Option<Arc<SpillDisk>>> {
    let file = io::stdout().as_fd().try_clone_to_owned()?;
    // SAFETY: `dup2` takes only numbers.
    if unsafe { libc::dup2(libc::STDERR_FILENO, libc::STDOUT_FILENO) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(SpillDisk::new(file.into()))
}

fn serve() -> io::Result<()> {
    // SAFETY: the server made standard input a socket, and nothing else in this process uses it.
    let socket = unsafe { UnixStream::from_raw_fd(libc::STDIN_FILENO) };
    if std::env::var_os(ROLE_VARIABLE).is_some_and(|role| role == EVALUATOR_ROLE) {
        return evaluation::serve(socket);
    }
    let (server, mut queries) = ServerConnection::open(socket)?;
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(THREADS_MAX);
    let disk = take_spill_disk()?;
    confine()?;
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).thread_stack_size(STACK_BYTES).build()?;
    runtime.block_on(async {
        while let Some(query) = queries.recv().await {
            let disk = disk.as_ref().filter(|_| query.spill_bytes_max > 0);
            let outcome = match AssertUnwindSafe(run(&server, &query, threads, disk)).catch_unwind().await {
                Ok(outcome) => outcome.map_err(|error| {
                    disk.and_then(|disk| disk.failure()).unwrap_or_else(|| errors::failure(&error, &query))
                }),
                Err(panic) => Err(QueryFailure { message: errors::panic_message(&*panic), is_limit: false }),
            };
            server.end_query(outcome);
        }
    });
    Ok(())
}
