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
    match (rows, parts) {
        (0, _) => Ok(Vec::new()),
        (_, 1) => Ok(vec![run(0)?]),
        _ => std::thread::scope(|scope| {
            let others: Vec<_> = (1..parts).map(|part| scope.spawn(move || run(part))).collect();
            let first = run(0);
            let joined =
                others.into_iter().map(|it| it.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            [first].into_iter().chain(joined).collect()
        }),
    }
}
