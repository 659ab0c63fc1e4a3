//! The store's own Tokio runtime, on which all its SQL runs, and the way in which synchronous callers wait for that.

use tokio::runtime::{Handle, Runtime};
use tokio::sync::oneshot;

use crate::model::error::{Error, Result};
use crate::storage::engine::commit_queue::closed;
use crate::storage::engine::suspend;

/// Waits while `runtime` does the work. That blocks the calling thread, unless the caller's task can [`suspend`].
pub fn wait_for<T: Send + 'static>(
    runtime: &Handle,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let (reply, answer) = std::sync::mpsc::sync_channel(1);
    let (done, is_done) = oneshot::channel();
    runtime.spawn(async move {
        drop(reply.send(work.await));
        drop(done);
    });
    suspend::until(is_done);
    answer.recv().map_err(|_| closed())?
}

/// Runs `start` with a new runtime, and returns the runtime unless `start` fails.
pub fn with_runtime<T>(start: impl FnOnce(&Handle) -> Result<T>) -> Result<(Runtime, T)> {
    // One thread can check a large group of commits while the other goes on reading.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("store").enable_all().build();
    let runtime = runtime.map_err(|error| Error::unavailable(format!("can't start the store's threads: {error}")))?;
    match start(runtime.handle()) {
        Ok(value) => Ok((runtime, value)),
        Err(error) => {
            runtime.shutdown_background();
            Err(error)
        }
    }
}
