//! Divides a step's work among threads.

use std::ops::Range;

use crate::model::error::Result;

/// With fewer rows than this, starting a thread costs more than it saves.
const ROWS_PER_THREAD_MIN: usize = 1024;

/// Runs `work` on consecutive parts of `0..rows`, and gives the results in their order.
pub fn in_parts<T: Send>(
    rows: usize,
    threads: usize,
    work: impl Fn(Range<usize>) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let parts = threads.min(rows / ROWS_PER_THREAD_MIN).max(1);
    let run = |part: usize| work(rows * part / parts..rows * (part + 1) / parts);
    if rows == 0 { Ok(Vec::new()) } else { in_parallel(parts, run).into_iter().collect() }
}

/// Calls `work` with each number below `threads`. This thread takes the first, and any whose thread does not start.
pub fn in_parallel<T: Send>(threads: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let work = &work;
        let start = |index| std::thread::Builder::new().spawn_scoped(scope, move || work(index)).map_err(|_| index);
        let others: Vec<_> = (1..threads).map(start).collect();
        let mut results = vec![work(0)];
        results.extend(others.into_iter().map(|other| match other {
            Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(index) => work(index),
        }));
        results
    })
}
