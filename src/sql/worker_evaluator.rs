//! The [`Evaluator`] that all views of a server share: a few worker processes, which are started when they are needed.
//!
//! A caller has a worker to itself for one batch, and watches its memory and its time while it waits. After any error
//! the worker is killed, so a later batch never reads the rest of an earlier answer.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::incremental::evaluator::{Evaluated, Evaluator, Program};
use super::incremental::step::MemoryBudget;
use super::worker_process::{MEMORY_CHECK_PAUSE, OVERHEAD_BYTES, Process};
use super::worker_protocol::{self, EVALUATOR_ROLE, Evaluation, HEAD_BYTES};
use crate::model::error::{Error, Result};

const WORKERS_MAX: usize = 4;
/// The limit is on CPU time, so that a busy machine stops no view. A worker that gets none is given up after this many
/// times the limit.
const WAITING_FACTOR: u32 = 30;

pub struct WorkerEvaluator {
    limits: Limits,
    pool: Mutex<Pool>,
    has_changed: Condvar,
}

#[derive(Clone, Copy)]
struct Limits {
    memory_bytes_max: usize,
    time_max: Duration,
}

/// Callers take turns in the order of their arrival, so that a view with many batches does not starve the others.
#[derive(Default)]
struct Pool {
    /// Each with the time of its last use, which rises.
    idle: Vec<(Instant, Worker)>,
    turns_asked: usize,
    turns_ended: usize,
}

struct Worker {
    process: Process,
    socket: UnixStream,
}

/// The right to use one worker. Dropping it lets the next caller in.
struct Turn<'a> {
    evaluator: &'a WorkerEvaluator,
    worker: Option<Worker>,
}

impl WorkerEvaluator {
    /// The limits are those of one batch. They count the worker's memory and its CPU time.
    pub fn new(memory_bytes_max: usize, time_max: Duration) -> Self {
        Self { limits: Limits { memory_bytes_max, time_max }, pool: Mutex::default(), has_changed: Condvar::new() }
    }

    /// Ends the workers that have been idle for this long. It does not block.
    pub fn end_idle_workers(&self, idle_for: Duration) {
        self.pool.lock().idle.retain(|(since, _)| since.elapsed() < idle_for);
    }

    fn wait_for_turn(&self) -> Turn<'_> {
        let mut pool = self.pool.lock();
        let number = pool.turns_asked;
        pool.turns_asked += 1;
        self.has_changed.wait_while(&mut pool, |pool| number >= pool.turns_ended + WORKERS_MAX);
        let worker = std::iter::from_fn(|| pool.idle.pop())
            .find_map(|(_, mut worker)| worker.process.is_running().then_some(worker));
        Turn { evaluator: self, worker }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut pool = self.evaluator.pool.lock();
        pool.idle.extend(self.worker.take().map(|worker| (Instant::now(), worker)));
        pool.turns_ended += 1;
        self.evaluator.has_changed.notify_all();
    }
}

impl Evaluator for WorkerEvaluator {
    fn evaluate(&self, program: &Program, rows: &[u8], memory: &MemoryBudget) -> Result<Evaluated> {
        if cfg!(not(feature = "sql")) {
            let what = &program.description;
            return Err(Error::unrunnable(format!("computing {what} needs a build with the feature sql")));
        }
        let mut turn = self.wait_for_turn();
        let mut worker = turn.worker.take().map_or_else(Worker::spawn, Ok)?;
        let mut exchange =
            Exchange { worker: &mut worker, program, limits: self.limits, checked: Instant::now(), start: None };
        let evaluated = exchange.run(rows, memory)?;
        turn.worker = worker.process.is_reusable().then_some(worker);
        Ok(evaluated)
    }
}

impl Worker {
    fn spawn() -> Result<Self> {
        let spawn = || -> io::Result<Self> {
            let (process, socket) = Process::spawn(EVALUATOR_ROLE, Stdio::null())?;
            socket.set_read_timeout(Some(MEMORY_CHECK_PAUSE))?;
            socket.set_write_timeout(Some(MEMORY_CHECK_PAUSE))?;
            Ok(Self { process, socket })
        };
        spawn().map_err(|error| Error::unavailable(format!("can't start a worker for SQL: {error}")))
    }
}

/// One batch and its answer.
struct Exchange<'a> {
    worker: &'a mut Worker,
    program: &'a Program,
    limits: Limits,
    checked: Instant,
    /// The time and the worker's CPU time at the first check. Most batches end before that.
    start: Option<(Instant, Duration)>,
}

impl Exchange<'_> {
    fn run(&mut self, rows: &[u8], memory: &MemoryBudget) -> Result<Evaluated> {
        for bytes in [&worker_protocol::frame(&self.program.json, rows.len()), rows] {
            self.transfer(bytes.len(), |mut socket, done| socket.write(&bytes[done..]))?;
        }
        let mut head = [0; HEAD_BYTES];
        self.transfer(HEAD_BYTES, |mut socket, done| socket.read(&mut head[done..]))?;
        let (json_bytes, raw_bytes) = worker_protocol::lengths(head);
        memory.charge(json_bytes + raw_bytes).map_err(|_| self.out_of_memory())?;
        let (mut json, mut rows) = (vec![0; json_bytes], vec![0; raw_bytes]);
        for bytes in [&mut json, &mut rows] {
            self.transfer(bytes.len(), |mut socket, done| socket.read(&mut bytes[done..]))?;
        }
        memory.release(json_bytes + raw_bytes);
        match serde_json::from_slice(&json).map_err(|error| self.ended(&error.into()))? {
            Evaluation::Done(failures) => Ok(Evaluated { rows, failures }),
            Evaluation::OutOfMemory => Err(self.out_of_memory()),
            Evaluation::Unrunnable(cause) => {
                Err(Error::unrunnable(format!("can't compute {}: {cause}", self.program.description)))
            }
        }
    }

    /// Reads or writes some bytes. `step` is given how many are done, and says how many more it has done.
    fn transfer(&mut self, bytes: usize, mut step: impl FnMut(&UnixStream, usize) -> io::Result<usize>) -> Result<()> {
        let mut done = 0;
        while done < bytes {
            match step(&self.worker.socket, done) {
                Ok(0) => return Err(self.ended(&ErrorKind::UnexpectedEof.into())),
                Ok(more) => done += more,
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(self.ended(&error)),
            }
            if self.checked.elapsed() >= MEMORY_CHECK_PAUSE / 2 {
                self.check_limits()?;
            }
        }
        Ok(())
    }

    fn check_limits(&mut self) -> Result<()> {
        let (Limits { memory_bytes_max, time_max }, what) = (self.limits, &self.program.description);
        self.checked = Instant::now();
        if self.worker.process.own_bytes() > memory_bytes_max.saturating_add(OVERHEAD_BYTES) {
            return Err(self.out_of_memory());
        }
        let cpu_time = self.worker.process.cpu_time();
        let (started, cpu_time_before) = *self.start.get_or_insert((self.checked, cpu_time));
        if cpu_time.saturating_sub(cpu_time_before) > time_max {
            return Err(Error::too_large(format!(
                "computing {what} takes over {} ms of CPU time",
                time_max.as_millis()
            )));
        }
        if started.elapsed() > time_max.saturating_mul(WAITING_FACTOR) {
            return Err(Error::unavailable(format!("the worker for SQL gets no CPU time to compute {what}")));
        }
        Ok(())
    }

    fn out_of_memory(&self) -> Error {
        let (what, bytes) = (&self.program.description, self.limits.memory_bytes_max);
        Error::too_large(format!("computing {what} needs over {bytes} bytes of memory (view_memory_bytes_max)"))
    }

    fn ended(&mut self, error: &io::Error) -> Error {
        match self.worker.process.end_and_wait() {
            // Rust aborts when an allocation fails.
            Some(libc::SIGABRT) => self.out_of_memory(),
            _ => Error::unavailable(format!(
                "the worker for SQL has ended while it computed {}: {error}",
                self.program.description
            )),
        }
    }
}

#[cfg(all(test, feature = "sql"))]
mod tests {
    use super::*;
    use crate::model::error::Kind;
    use crate::model::expression::{Expression, ExpressionKind};
    use crate::model::row::{Datum, cell_rows, push_cell_row};
    use crate::model::sql_type::SqlType;

    fn call(name: &str, arguments: Vec<Expression>, sql_type: SqlType) -> Expression {
        Expression::new(ExpressionKind::Function(name.to_owned()), arguments, sql_type)
    }

    fn text(text: &str) -> Expression {
        Expression::literal(Datum::Bytes(text.as_bytes()), SqlType::String)
    }

    fn repeated() -> Expression {
        call("repeat", vec![text("x"), Expression::column(0, SqlType::Long)], SqlType::String)
    }

    fn evaluate(evaluator: &WorkerEvaluator, expression: Expression, numbers: &[i64]) -> Result<Evaluated> {
        let mut rows = Vec::new();
        for number in numbers {
            let mut row = Vec::new();
            Datum::Int(*number).push(&mut row);
            push_cell_row(&mut rows, &row, 1);
        }
        evaluator.evaluate(&Program::new(vec![expression])?, &rows, &MemoryBudget::new(1 << 20))
    }

    fn assert_works(evaluator: &WorkerEvaluator) {
        let evaluated = evaluate(evaluator, repeated(), &[2, i64::MAX, 1]).unwrap();
        let results: Vec<_> = cell_rows(&evaluated.rows).map(|(row, _)| Datum::at(row, 0)).collect();
        assert_eq!(results, [Datum::Bytes(b"xx"), Datum::Bytes(b"x")]);
        assert!(matches!(&evaluated.failures[..], [(1, cause)] if cause.contains("overflow")), "{evaluated:?}");
    }

    #[test]
    fn many_threads_share_a_few_workers_which_end_when_idle() {
        let evaluator = WorkerEvaluator::new(64 << 20, Duration::from_secs(60));
        std::thread::scope(|scope| (0..12).for_each(|_| drop(scope.spawn(|| assert_works(&evaluator)))));
        evaluator.end_idle_workers(Duration::MAX);
        assert!((1..=WORKERS_MAX).contains(&evaluator.pool.lock().idle.len()));
        // A worker that has died while it was idle is replaced.
        evaluator.pool.lock().idle.iter_mut().for_each(|(_, worker)| drop(worker.process.end()));
        assert_works(&evaluator);
        evaluator.end_idle_workers(Duration::ZERO);
        assert!(evaluator.pool.lock().idle.is_empty());
    }

    #[test]
    fn a_batch_that_needs_too_much_memory_is_too_large_and_the_next_works() {
        let evaluator = WorkerEvaluator::new(1 << 20, Duration::from_secs(60));
        let range = call("range", vec![Expression::column(0, SqlType::Long)], SqlType::Array(SqlType::Long.into()));
        for (name, expression, number) in [
            ("repeat()", repeated(), 2_000_000_000),
            ("repeat()", repeated(), 2 << 20),
            ("range()", range, 10_000_000_000),
        ] {
            let error = evaluate(&evaluator, expression, &[number]).map(|it| it.failures).unwrap_err();
            assert_eq!(error.kind, Kind::TooLarge, "{error}");
            assert!(error.message.contains(name) && error.message.contains("1048576 bytes of memory"), "{error}");
        }
        assert_works(&evaluator);
    }

    #[test]
    fn a_batch_that_takes_too_long_is_too_large() {
        let evaluator = WorkerEvaluator::new(1 << 30, Duration::from_millis(200));
        let other = call("reverse", vec![call("upper", vec![repeated()], SqlType::String)], SqlType::String);
        let slow = call("levenshtein", vec![repeated(), other], SqlType::Int);
        let error = evaluate(&evaluator, slow, &[1_000_000]).unwrap_err();
        assert_eq!(error.kind, Kind::TooLarge, "{error}");
        assert!(error.message.contains("levenshtein()") && error.message.contains("200 ms"), "{error}");
        assert!(evaluator.pool.lock().idle.is_empty());
    }

    #[test]
    fn a_function_that_the_worker_lacks_is_no_failure_of_a_row() {
        let evaluator = WorkerEvaluator::new(64 << 20, Duration::from_secs(60));
        let error = evaluate(&evaluator, call("missing", Vec::new(), SqlType::Int), &[1]).unwrap_err();
        assert_eq!(error.kind, Kind::Unrunnable, "{error}");
    }
}
