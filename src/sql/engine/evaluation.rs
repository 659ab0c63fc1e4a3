//! The worker's side of a view's expressions: it computes them for batches of rows.
//!
//! DataFusion fails a whole batch for one row, and may evaluate a branch for rows that don't take it. So a batch that
//! fails is split, and a row counts as failed only if it fails alone.

use std::collections::HashMap;
use std::io::{self, BufReader, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::error::ArrowError;
use datafusion::common::internal_datafusion_err;
use datafusion::error::{DataFusionError, Result};

use super::arrow_rows::{ColumnEncoder, to_array, transposed};
use super::connection::read_frame;
use super::errors::{panic_message, user_error};
use super::process::{confine, exit};
use super::restoring::{Restored, restore};
use crate::model::expression::Expression;
use crate::model::row::{Datum, cell_rows, push_cell_row};
use crate::sql::worker_protocol::{self, Evaluation};

const CACHED_PROGRAMS_MAX: usize = 256;
const CACHED_BYTES_MAX: usize = 4 << 20;
const CAUSE_CHARS_MAX: usize = 300;

/// Answers batches until the server is gone.
pub fn serve(mut socket: UnixStream) -> io::Result<()> {
    let ((sender, batches), mut reader) = (mpsc::channel(), BufReader::new(socket.try_clone()?));
    confine()?;
    // This thread notices the end of the server even while a batch takes forever.
    std::thread::Builder::new().spawn(move || {
        while read_frame(&mut reader).is_ok_and(|frame| sender.send(frame).is_ok()) {}
        exit(0)
    })?;
    let mut programs = Programs::default();
    for (program, rows) in batches {
        let (evaluation, results) = programs.evaluate(&program, &rows);
        socket.write_all(&worker_protocol::frame(&evaluation, results.len()))?;
        socket.write_all(&results)?;
    }
    Ok(())
}

/// The programs that have been restored, by their JSON.
#[derive(Default)]
struct Programs(HashMap<Vec<u8>, Restored>);

impl Programs {
    fn evaluate(&mut self, program: &[u8], rows: &[u8]) -> (Evaluation, Vec<u8>) {
        match self.restored(program) {
            Ok(restored) => evaluate(restored, rows).unwrap_or((Evaluation::OutOfMemory, Vec::new())),
            Err(error) => (Evaluation::Unrunnable(cause(&error)), Vec::new()),
        }
    }

    fn restored(&mut self, program: &[u8]) -> Result<&Restored> {
        if !self.0.contains_key(program) {
            if self.0.len() >= CACHED_PROGRAMS_MAX || self.0.keys().map(Vec::len).sum::<usize>() > CACHED_BYTES_MAX {
                self.0.clear();
            }
            let expressions: Vec<Expression> =
                serde_json::from_slice(program).map_err(|error| user_error(error.to_string()))?;
            self.0.insert(program.to_vec(), caught(|| restore(&expressions))?);
        }
        Ok(&self.0[program])
    }
}

fn caught<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(user_error(panic_message(&*panic))))
}

fn cause(error: &DataFusionError) -> String {
    format!("{:.CAUSE_CHARS_MAX$}", error.find_root().message())
}

/// A lack of memory depends on the machine, so it must not count as the failure of a row.
fn is_out_of_memory(error: &DataFusionError) -> bool {
    match error.find_root() {
        DataFusionError::ArrowError(cause, _) => matches!(**cause, ArrowError::MemoryError(_)),
        DataFusionError::ResourcesExhausted(_) => true,
        // Functions such as `range` pass the allocator's error on only as text.
        root => root.message().ends_with("because the memory allocator returned an error"),
    }
}

/// `None` if memory runs out.
fn evaluate(restored: &Restored, rows: &[u8]) -> Option<(Evaluation, Vec<u8>)> {
    let width = restored.columns.iter().max().map_or(0, |last| last + 1);
    let columns = transposed(width, cell_rows(rows).map(|(row, _)| row));
    let (mut results, mut failures, mut row) = (Vec::new(), Vec::new(), Vec::new());
    let mut has_run_out = false;
    in_windows(cell_rows(rows).count(), |window| {
        match caught(|| evaluate_window(restored, &columns, window.clone())) {
            Ok(encoders) => {
                for (position, index) in window.enumerate() {
                    row.clear();
                    match encoders.iter().try_for_each(|encoder| encoder.push(position, &mut row)) {
                        Ok(()) => push_cell_row(&mut results, &row, 1),
                        Err(error) => failures.push((index as u32, cause(&error))),
                    }
                }
                true
            }
            Err(error) => {
                if window.len() == 1 {
                    has_run_out |= is_out_of_memory(&error);
                    failures.push((window.start as u32, cause(&error)));
                }
                false
            }
        }
    });
    (!has_run_out && u32::try_from(results.len()).is_ok()).then_some((Evaluation::Done(failures), results))
}

/// Offers each row in order, in a window that succeeds or else alone. The window halves after a failure and doubles
/// after a success. So one bad row costs a logarithmic number of tries, and no batch costs much over two for each row.
fn in_windows(rows: usize, mut succeeds: impl FnMut(Range<usize>) -> bool) {
    let (mut start, mut size) = (0, rows);
    while start < rows {
        size = size.min(rows - start);
        (start, size) = match succeeds(start..start + size) {
            true => (start + size, size * 2),
            false if size == 1 => (start + 1, 1),
            false => (start, size / 2),
        };
    }
}

fn evaluate_window(
    restored: &Restored,
    columns: &[Vec<Datum<'_>>],
    window: Range<usize>,
) -> Result<Vec<ColumnEncoder>> {
    let inputs = restored.columns.iter().zip(restored.schema.fields());
    let arrays = inputs.map(|(column, field)| to_array(&columns[*column][window.clone()], field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(window.len()));
    let batch = RecordBatch::try_new_with_options(restored.schema.clone(), arrays.collect::<Result<_>>()?, &options)?;
    let results = restored.expressions.iter().map(|expression| {
        let array = expression.evaluate(&batch)?.into_array(window.len())?;
        if array.len() != window.len() {
            return Err(internal_datafusion_err!("a function has given {} values for {}", array.len(), window.len()));
        }
        ColumnEncoder::new(&array)
    });
    results.collect()
}

#[cfg(test)]
pub use self::tests::InProcessEvaluator;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::error::{Error, Result};
    use crate::sql::incremental::evaluator::{Evaluated, Evaluator, Program};
    use crate::sql::incremental::step::MemoryBudget;

    /// Computes as a worker does, but in this process and without limits.
    pub struct InProcessEvaluator;

    impl Evaluator for InProcessEvaluator {
        fn evaluate(&self, program: &Program, rows: &[u8], _: &MemoryBudget) -> Result<Evaluated> {
            match Programs::default().evaluate(program.json.get().as_bytes(), rows) {
                (Evaluation::Done(failures), rows) => Ok(Evaluated { rows, failures }),
                (other, _) => Err(Error::internal(format!("{other:?}"))),
            }
        }
    }

    #[test]
    fn bad_rows_are_found_in_few_tries() {
        let tries = |is_bad: fn(usize) -> bool| {
            let (mut tries, mut settled) = (0, Vec::new());
            in_windows(4096, |window| {
                let succeeds = !window.clone().any(is_bad);
                settled.extend(window.clone().filter(|_| succeeds || window.len() == 1));
                tries += 1;
                succeeds
            });
            assert!(settled.into_iter().eq(0..4096));
            tries
        };
        assert_eq!([tries(|_| false), tries(|_| true)], [1, 4096 + 12]);
        assert!(tries(|row| row == 2731) < 60);
        assert!(tries(|row| row % 2 == 1) < 2 * 4096);
    }
}
