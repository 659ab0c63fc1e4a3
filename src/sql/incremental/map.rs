//! The operator that filters rows and computes their columns.
//!
//! Each filter and each output is computed whole, either by [the server's own evaluator](super::expression) or by an
//! [`Evaluator`]. Which one depends only on the expression, and both compute a row as if it were alone. So the delete of
//! a row gives the result or the failure that its insert gave.

use std::ops::Range;

pub use super::evaluator::Evaluator;
use super::evaluator::Program;
use super::expression::{Fault, Node, Row, Scratch, compile};
use super::step::MemoryBudget;
use crate::model::error::{Error, Result};
use crate::model::expression::{Expression, ExpressionKind};
use crate::model::row::{Changes, Datum, cell_rows, encoded_values, push_cell_row};
use crate::model::sql_type::SqlType;
use crate::model::view_plan::Map;

/// A batch for the worker ends at either bound.
const BATCH_ROWS_MAX: usize = 4096;
const BATCH_BYTES_MAX: usize = 1 << 20;
const SCRATCH_BYTES_MIN: usize = 1024;
/// The output is charged whenever it has grown by this much.
const CHARGE_BYTES: usize = 64 << 10;

pub struct CompiledMap {
    /// The filters up to the last that needs the worker: each of those, after the server's own that come before it.
    worker_filters: Vec<(Vec<Node>, Program)>,
    filters: Vec<Node>,
    outputs: Vec<Output>,
    /// The outputs that need the worker.
    program: Option<Program>,
    /// How many of the input's columns there are up to the last that is read.
    width: usize,
}

enum Output {
    Columns(Range<usize>),
    Computed(Node),
    /// The next of the worker's results.
    Evaluated,
}

#[derive(Debug, Default)]
pub struct Mapped {
    pub changes: Changes,
    /// The index in the input of each row of `changes`.
    pub origins: Vec<u32>,
    /// The index in the input and the cause of each row that can't be computed, in order.
    pub failures: Vec<(u32, String)>,
}

fn conjuncts(filter: &Expression) -> Vec<&Expression> {
    match filter.kind {
        ExpressionKind::And => filter.arguments.iter().flat_map(conjuncts).collect(),
        _ => vec![filter],
    }
}

impl CompiledMap {
    pub fn new(map: &Map, input_types: &[SqlType]) -> Result<Self> {
        let mut width = 0;
        for expression in map.filters.iter().chain(&map.outputs) {
            expression.visit(&mut |part| width = part.as_column().map_or(width, |index| width.max(index + 1)));
        }
        if width > input_types.len() {
            return Err(Error::internal(format!("a plan reads {width} columns of a row of {}", input_types.len())));
        }
        let (mut worker_filters, mut filters) = (Vec::new(), Vec::new());
        for filter in map.filters.iter().flat_map(conjuncts) {
            match compile(filter) {
                Some(node) => filters.push(node),
                None => worker_filters.push((std::mem::take(&mut filters), Program::new(vec![filter.clone()])?)),
            }
        }
        let (mut outputs, mut evaluated) = (Vec::new(), Vec::new());
        for output in &map.outputs {
            match (compile(output), outputs.last_mut()) {
                (Some(Node::Column(index)), Some(Output::Columns(columns))) if columns.end == index => columns.end += 1,
                (Some(Node::Column(index)), _) => outputs.push(Output::Columns(index..index + 1)),
                (Some(node), _) => outputs.push(Output::Computed(node)),
                (None, _) => {
                    outputs.push(Output::Evaluated);
                    evaluated.push(output.clone());
                }
            }
        }
        let program = (!evaluated.is_empty()).then(|| Program::new(evaluated)).transpose()?;
        Ok(Self { worker_filters, filters, outputs, program, width })
    }

    /// Whether the map never needs an [`Evaluator`].
    pub fn is_native(&self) -> bool {
        self.worker_filters.is_empty() && self.program.is_none()
    }

    /// Maps some rows of the input. What it returns stays charged to `memory`.
    pub fn apply(
        &self,
        input: &Changes,
        rows: Range<usize>,
        evaluator: &dyn Evaluator,
        memory: &MemoryBudget,
    ) -> Result<Mapped> {
        let mut run = Run {
            input,
            evaluator,
            reader: Reader { offsets: vec![0; self.width + 1], padded: Vec::new() },
            scratch: Vec::new(),
            meter: Meter { memory, charged_bytes: 0, other_bytes: 0 },
            mapped: Mapped::default(),
        };
        if self.is_native() {
            rows.into_iter()
                .try_for_each(|index| run.compute(index as u32, &self.filters, Some(&self.outputs), &[]).map(drop))?;
        } else {
            let mut rows = rows.peekable();
            while rows.peek().is_some() {
                let (mut batch, mut bytes) = (Vec::new(), 0);
                while let Some(index) = rows.next_if(|_| batch.len() < BATCH_ROWS_MAX && bytes < BATCH_BYTES_MAX) {
                    bytes += input.get(index).0.len();
                    batch.push(index as u32);
                }
                self.apply_to_batch(&mut run, batch)?;
            }
            run.mapped.failures.sort_by_key(|(index, _)| *index);
        }
        memory.release(run.scratch.len());
        memory.charge(run.size_bytes().saturating_sub(run.meter.charged_bytes))?;
        Ok(run.mapped)
    }

    fn apply_to_batch(&self, run: &mut Run<'_>, mut batch: Vec<u32>) -> Result<()> {
        for (filters, program) in &self.worker_filters {
            batch = run.filtered(batch, filters)?;
            let results = run.evaluate(program, &mut batch)?;
            let mut truths = cell_rows(&results).map(|(result, _)| Datum::at(result, 0));
            batch.retain(|_| truths.next() == Some(Datum::Bool(true)));
        }
        batch = run.filtered(batch, &self.filters)?;
        let results = self.program.as_ref().map_or(Ok(Vec::new()), |program| run.evaluate(program, &mut batch))?;
        run.meter.memory.charge(results.len())?;
        let mut rows = cell_rows(&results);
        for index in batch {
            run.compute(index, &[], Some(&self.outputs), rows.next().map_or(&[], |(row, _)| row))?;
        }
        run.meter.memory.release(results.len());
        Ok(())
    }
}

/// Finds the columns of a row.
struct Reader {
    offsets: Vec<usize>,
    /// A row from before its table had some columns, with NULLs for those.
    padded: Vec<u8>,
}

impl Reader {
    #[inline]
    fn read<'a>(&'a mut self, mut bytes: &'a [u8]) -> Row<'a> {
        let (mut values, mut end) = (encoded_values(bytes), 0);
        for offset in &mut self.offsets[1..] {
            end += values.next().map_or(1, <[u8]>::len);
            *offset = end;
        }
        if end > bytes.len() {
            bytes.clone_into(&mut self.padded);
            (bytes.len()..end).for_each(|_| Datum::Null.push(&mut self.padded));
            bytes = &self.padded;
        }
        Row { bytes, offsets: &self.offsets }
    }
}

/// Charges the output as it grows.
struct Meter<'a> {
    memory: &'a MemoryBudget,
    charged_bytes: usize,
    /// The size of the output besides the bytes of its rows.
    other_bytes: usize,
}

impl Meter<'_> {
    #[inline]
    fn cover(&mut self, row_bytes: usize) -> Result<()> {
        let due = (row_bytes + self.other_bytes).saturating_sub(self.charged_bytes);
        if due < CHARGE_BYTES {
            return Ok(());
        }
        self.charged_bytes += due;
        self.memory.charge(due)
    }
}

/// Why a row has given no output.
enum Stop {
    FilteredOut,
    Fault(Fault),
    Error(Error),
}

/// One call of [`CompiledMap::apply`].
struct Run<'a> {
    input: &'a Changes,
    evaluator: &'a dyn Evaluator,
    reader: Reader,
    scratch: Vec<u8>,
    meter: Meter<'a>,
    mapped: Mapped,
}

/// What a row of the output takes besides its bytes: its end, its weight and its origin.
const ENTRY_BYTES: usize = size_of::<(usize, i64)>();
const ORIGIN_BYTES: usize = size_of::<u32>();

impl Run<'_> {
    fn row_bytes(&self) -> usize {
        self.mapped.changes.size_bytes() - self.mapped.changes.len() * ENTRY_BYTES
    }

    fn size_bytes(&self) -> usize {
        self.row_bytes() + self.meter.other_bytes
    }

    fn fail(&mut self, index: u32, cause: String) -> Result<()> {
        self.meter.other_bytes += size_of::<(u32, String)>() + cause.len();
        self.mapped.failures.push((index, cause));
        self.meter.cover(self.row_bytes())
    }

    fn filtered(&mut self, batch: Vec<u32>, filters: &[Node]) -> Result<Vec<u32>> {
        if filters.is_empty() {
            return Ok(batch);
        }
        let mut kept = Vec::with_capacity(batch.len());
        for index in batch {
            kept.extend(self.compute(index, filters, None, &[])?.then_some(index));
        }
        Ok(kept)
    }

    /// Says whether a row passes some filters without failing, and then adds its outputs if any are given.
    #[inline]
    fn compute(&mut self, index: u32, filters: &[Node], outputs: Option<&[Output]>, evaluated: &[u8]) -> Result<bool> {
        loop {
            match self.try_compute(index, filters, outputs, evaluated) {
                Ok(()) => return Ok(true),
                Err(Stop::FilteredOut) => return Ok(false),
                Err(Stop::Error(error)) => return Err(error),
                Err(Stop::Fault(Fault::Row(cause))) => return self.fail(index, cause).map(|()| false),
                Err(Stop::Fault(Fault::ScratchFull)) => {
                    let more = self.scratch.len().max(SCRATCH_BYTES_MIN);
                    self.meter.memory.charge(more)?;
                    self.scratch = vec![0; self.scratch.len() + more];
                }
            }
        }
    }

    #[inline]
    fn try_compute(
        &mut self,
        index: u32,
        filters: &[Node],
        outputs: Option<&[Output]>,
        evaluated: &[u8],
    ) -> Result<(), Stop> {
        let (bytes, weight) = self.input.get(index as usize);
        let (row, mut evaluated) = (self.reader.read(bytes), encoded_values(evaluated));
        for filter in filters {
            let truth = filter.evaluate(&row, &mut Scratch(&mut self.scratch)).map_err(Stop::Fault)?;
            if !matches!(truth, Datum::Bool(true)) {
                return Err(Stop::FilteredOut);
            }
        }
        let Some(outputs) = outputs else { return Ok(()) };
        self.mapped.changes.try_push_with(weight, |out| {
            outputs.iter().try_for_each(|output| {
                match output {
                    Output::Columns(columns) => {
                        out.extend_from_slice(&row.bytes[row.offsets[columns.start]..row.offsets[columns.end]])
                    }
                    Output::Computed(node) => {
                        node.evaluate(&row, &mut Scratch(&mut self.scratch)).map_err(Stop::Fault)?.push(out)
                    }
                    Output::Evaluated => {
                        out.extend_from_slice(evaluated.next().ok_or_else(|| Stop::Error(mismatch()))?)
                    }
                }
                self.meter.cover(out.len()).map_err(Stop::Error)
            })
        })?;
        self.meter.other_bytes += ENTRY_BYTES + ORIGIN_BYTES;
        self.mapped.origins.push(index);
        Ok(())
    }

    /// Takes the rows that fail out of the batch, and returns a row of results for each of the others.
    fn evaluate(&mut self, program: &Program, batch: &mut Vec<u32>) -> Result<Vec<u8>> {
        if batch.is_empty() {
            return Ok(Vec::new());
        }
        let (mut rows, mut picked) = (Vec::new(), Vec::new());
        for index in batch.iter() {
            let Row { bytes, offsets } = self.reader.read(self.input.get(*index as usize).0);
            picked.clear();
            program
                .columns
                .iter()
                .for_each(|column| picked.extend_from_slice(&bytes[offsets[*column]..offsets[column + 1]]));
            push_cell_row(&mut rows, &picked, 1);
        }
        let evaluated = self.evaluator.evaluate(program, &rows, self.meter.memory)?;
        let (mut failures, mut kept) = (evaluated.failures.into_iter().peekable(), Vec::with_capacity(batch.len()));
        for (position, index) in batch.iter().enumerate() {
            match failures.next_if(|(failed, _)| *failed as usize == position) {
                Some((_, cause)) => self.fail(*index, cause)?,
                None => kept.push(*index),
            }
        }
        *batch = kept;
        if cell_rows(&evaluated.rows).count() == batch.len() { Ok(evaluated.rows) } else { Err(mismatch()) }
    }
}

#[cold]
fn mismatch() -> Error {
    Error::internal("the worker for SQL has not given one result for each row and expression")
}
