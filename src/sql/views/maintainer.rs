//! Takes the steps of one version of a view. Each goes into one transaction, with the view's positions, its operators'
//! state, its rows and its dead letters. All that matters between steps is in the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::input::InputRows;
use super::intake::{Delay, Intake, Readers, Request};
use super::join_excess::JoinExcess;
use super::output;
use super::step_size::StepSize;
use crate::model::clock::TimeMs;
use crate::model::error::{Error, Kind, Result, counted};
use crate::model::event::{Entry, Record};
use crate::model::log_line::Level;
use crate::model::names::DatasetName;
use crate::model::row::json;
use crate::model::spec::InputSource;
use crate::model::table_schema::TableColumn;
use crate::model::view_plan::ViewPlan;
use crate::sql::catalog::Catalog;
use crate::sql::incremental::dataflow::{Dataflow, Environment, StepOutput};
use crate::sql::incremental::map::Evaluator;
use crate::sql::incremental::step::{MemoryBudget, Step};
use crate::storage::catalog::{datasets, materialized_views, view_logs};
use crate::storage::dataset::Dataset;
use crate::storage::log::{LogReader, dead_letters};
use crate::storage::records::datasets::DatasetRecord;
use crate::storage::records::keys;
use crate::storage::records::materialized_views::{
    InputKind, MaterializedViewRecord, ViewId, ViewProgress, ViewVersion,
};
use crate::storage::txn::Txn;

/// About what a logged change takes beyond a few times its row's bytes.
const LOGGED_ROW_OVERHEAD_BYTES: usize = 128;

#[derive(Clone, Copy)]
pub struct StepLimits {
    pub memory_bytes_max: usize,
    pub join_rows_max: u64,
    pub threads: usize,
    /// A step that takes longer is divided, if it can be.
    pub time_max: Duration,
    /// The least time between two steps that only age rows out.
    pub timer_pause_us: i64,
}

pub struct Maintainer {
    name: DatasetName,
    id: ViewId,
    dataflow: Dataflow,
    readers: Readers,
    evaluator: Arc<dyn Evaluator + Send>,
    limits: StepLimits,
    size: StepSize,
    join_excess: JoinExcess,
    /// Whether a view below this one aligns its inputs. See [`super::alignment`].
    pub keeps_ticks: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StepEnd {
    /// The version has been stopped, replaced or dropped.
    Gone,
    /// There is nothing to do until an input changes or `now()` reaches this value.
    Idle { due_us: Option<i64> },
    /// There is input, but other views or a job's output must move on first.
    Waiting,
    /// The step was given up, and is to be tried with another size or with a permit for a large one.
    Again,
    /// The transaction has a step, and is to be committed.
    Taken { has_backlog: bool },
}

impl Maintainer {
    pub fn new(
        txn: &mut Txn,
        (name, id): (DatasetName, ViewId),
        evaluator: Arc<dyn Evaluator + Send>,
        limits: StepLimits,
    ) -> Result<Self> {
        let plan = Arc::new(materialized_views::definition_of(txn, id)?.plan);
        Ok(Self {
            readers: Readers::new(name.namespace.clone(), plan.sources.len()),
            dataflow: Dataflow::new(plan)?,
            size: StepSize::new(limits.memory_bytes_max),
            join_excess: JoinExcess::default(),
            keeps_ticks: false,
            name,
            id,
            evaluator,
            limits,
        })
    }

    /// An error that is not transient is the reason for which the view must stop.
    pub fn step(&mut self, txn: &mut Txn, may_be_large: bool, now_ms: TimeMs) -> Result<StepEnd> {
        let (began, view) = (Instant::now(), txn.load(&keys::materialized_view(&self.name))?);
        let Some((view, version)) = view.as_ref().and_then(|view| Some((view, view.running(self.id)?))) else {
            return Ok(StepEnd::Gone);
        };
        let before = materialized_views::progress_of(txn, self.id)?;
        let (mut after, sources) = (before.clone(), &self.dataflow.plan().sources);
        let (limits, threads) = (self.size.limits(before.is_consistent), self.limits.threads);
        let keeps_ticks = self.keeps_ticks && !self.size.is_widened;
        let request = Request { version, sources, limits, keeps_ticks, may_be_large, threads, now_ms };
        let mut intake = match self.readers.read(&mut txn.untracked(), request, &mut after)? {
            Ok(intake) => intake,
            Err(Delay::NoCut) => return Ok(StepEnd::Waiting),
            Err(Delay::Large) => return Ok(StepEnd::Again),
        };
        let now_us = before.now_us.max(now_ms.cast_signed().saturating_mul(1000));
        let wake_us = before.due_us.map(|due_us| due_us.max(before.now_us + self.limits.timer_pause_us));
        let has_moved = after != before;
        if before.is_consistent && !has_moved && !before.has_work_left && wake_us.is_none_or(|it| it > now_us) {
            return Ok(if intake.has_backlog { StepEnd::Waiting } else { StepEnd::Idle { due_us: wake_us } });
        }
        let overdue_us = before.due_us.map(|due_us| now_us.saturating_sub(due_us)).filter(|overdue| *overdue >= 0);
        let overshoot_us = overdue_us.unwrap_or(0).min(self.size.overshoot_us);
        after.now_us = (now_us - overdue_us.unwrap_or(0) + overshoot_us).max(before.now_us);

        let is_divisible = intake.is_divisible || overshoot_us > 0;
        let memory =
            MemoryBudget::new(self.limits.memory_bytes_max).until(is_divisible.then(|| began + self.limits.time_max));
        let output = match self.run(txn, &mut intake, (&before, &after), &memory, now_ms) {
            Err(error) if error.kind == Kind::TooLarge && is_divisible => {
                self.size.after_too_much(intake.size_bytes, overshoot_us);
                return Ok(StepEnd::Again);
            }
            Err(error) if error.kind == Kind::TooLarge => return Err(error.at("one change is too much for the view")),
            output => output?,
        };
        add_output(&mut after, &output);
        if after.errors != 0 && intake.ends_at_cut {
            // A later change may have corrected the data, so the view stops only once it has looked at them all.
            if !intake.has_backlog {
                return Err(Error::unrunnable(after.error_cause.unwrap_or_else(|| "a row can't be computed".into())));
            } else if !has_moved {
                return Ok(StepEnd::Waiting);
            } else if before.is_consistent && self.size.widen() {
                return Ok(StepEnd::Again);
            }
        }
        after.is_consistent = intake.ends_at_cut && after.errors == 0 && !output.is_partial;
        after.has_filled |= after.is_consistent;
        if !before.is_consistent || !after.is_consistent {
            after.consistent_from_ms = after.time_ms;
        }
        if intake.has_backlog {
            self.join_excess.add(self.dataflow.plan(), &output.nodes, self.limits.join_rows_max)?;
        } else {
            self.join_excess = JoinExcess::default();
        }

        self.write_dead_letters(txn, version, &intake.rows, &output, now_ms)?;
        self.write_rows_and_state(txn, view, version, output, &after, now_ms)?;
        txn.save(&keys::view_progress(self.id), &after);
        self.report(txn, view.clone(), (&before, &after), intake.has_backlog, now_ms)?;
        self.size.after_step(intake.size_bytes, memory.peak_bytes(), began.elapsed(), after.is_consistent);
        Ok(StepEnd::Taken { has_backlog: intake.has_backlog || after.has_work_left })
    }

    fn run(
        &self,
        txn: &Txn,
        intake: &mut Intake,
        (before, after): (&ViewProgress, &ViewProgress),
        memory: &MemoryBudget,
        now_ms: TimeMs,
    ) -> Result<StepOutput> {
        let watermarks = watermarks(self.dataflow.plan(), after);
        let step = Step {
            snapshot: &**txn.snapshot(),
            view: self.id,
            number: before.steps,
            now_us: after.now_us,
            watermarks: &watermarks,
            threads: self.limits.threads,
            memory,
        };
        let (snapshot, namespace) = (txn.snapshot().clone(), self.name.namespace.clone());
        let tables = Catalog { snapshot, namespace, now_ms, row_bytes_max: self.limits.memory_bytes_max };
        let sources: Vec<_> = intake.rows.iter_mut().map(|rows| std::mem::take(&mut rows.changes)).collect();
        memory.charge(sources.iter().map(|changes| changes.size_bytes()).sum())?;
        let output = self.dataflow.step(&step, &sources, Environment { evaluator: &*self.evaluator, tables: &tables });
        intake.rows.iter_mut().zip(sources).for_each(|(rows, changes)| rows.changes = changes);
        let output = output?;
        // Writing the rows takes about as much memory again, and a changelog has JSON for each copy of a row.
        memory.charge(output.changes.size_bytes())?;
        if txn.untracked().load(&keys::changelog(&self.name))?.is_some() {
            let logged = output.changes.iter().map(|(row, weight)| {
                (3 * row.len() + LOGGED_ROW_OVERHEAD_BYTES).saturating_mul(weight.unsigned_abs() as usize)
            });
            memory.charge(logged.fold(0, usize::saturating_add))?;
        }
        Ok(output)
    }

    fn write_dead_letters(
        &self,
        txn: &mut Txn,
        version: &ViewVersion,
        inputs: &[InputRows],
        output: &StepOutput,
        now_ms: TimeMs,
    ) -> Result<()> {
        let snapshot = txn.snapshot().clone();
        for (index, (input, rows)) in version.inputs.iter().zip(inputs).enumerate() {
            let failed = output.rejected.range((index, 0)..(index + 1, 0)).map(|((_, row), cause)| (*row, cause));
            if input.kind == InputKind::Stream {
                let unfit = rows.rejected.iter().map(|(offset, cause)| (*offset, cause));
                let mut events: Vec<_> = unfit.chain(failed.map(|(row, cause)| (rows.offsets[row], cause))).collect();
                events.sort_unstable();
                let (source, mut reader) = (InputSource::Stream(input.name.clone()), LogReader::new(input.log));
                for (offset, cause) in events {
                    let event = reader.entry(&*snapshot, offset)?;
                    dead_letters::append(txn, version.dead_letters, &source, &event, 1, cause.clone());
                }
                continue;
            }
            let used = self.dataflow.plan().sources[index].columns.iter();
            let columns: Vec<_> = used.map(|it| TableColumn::new(&it.name, it.sql_type.clone())).collect();
            let source = InputSource::Changes(input.name.clone());
            for (row, cause) in failed.filter(|(row, _)| rows.changes.get(*row).1 > 0) {
                let mut body = Vec::new();
                json::write_object(&columns, rows.changes.get(row).0, &mut body);
                let record = Record { body: &body, ..Record::default() };
                let change = Entry { offset: rows.offsets[row], time_ms: now_ms, record };
                dead_letters::append(txn, version.dead_letters, &source, &change, 1, cause.clone());
            }
        }
        Ok(())
    }

    fn write_rows_and_state(
        &self,
        txn: &mut Txn,
        view: &MaterializedViewRecord,
        version: &ViewVersion,
        output: StepOutput,
        after: &ViewProgress,
        now_ms: TimeMs,
    ) -> Result<()> {
        txn.set_all(output.writes);
        let plan = self.dataflow.plan();
        let record = if view.current.id == self.id {
            datasets::get(txn, &self.name)?
        } else {
            DatasetRecord::new(self.name.clone(), version.rows, materialized_views::rows_spec(plan))
        };
        if view.current.id == self.id && record.is_filling == after.is_consistent {
            txn.save(&keys::dataset(&self.name), &DatasetRecord { is_filling: !after.is_consistent, ..record.clone() });
        }
        txn.set_changes_origin(after.time_ms);
        let (dataset, mut key) = (Dataset::new(record)?, Vec::new());
        output::write(&mut dataset.access(txn, &mut key, now_ms), &plan.schema.layout, &output.changes, after.steps)
    }

    /// Brings the view's record and its log up to date. A replacement that has filled becomes the view.
    fn report(
        &self,
        txn: &mut Txn,
        mut view: MaterializedViewRecord,
        (before, after): (&ViewProgress, &ViewProgress),
        has_backlog: bool,
        now_ms: TimeMs,
    ) -> Result<()> {
        let own = view.versions_mut().find(|version| version.id == self.id);
        if own.and_then(|version| version.blocking_error.take()).is_some() {
            txn.save(&keys::materialized_view(&self.name), &view);
        }
        if view.current.id != self.id {
            // The swap must not take the view back in time.
            let current_ms = materialized_views::progress_of(&mut txn.untracked(), view.current.id)?.time_ms;
            return if after.is_consistent && (!has_backlog || after.time_ms >= current_ms) {
                materialized_views::swap(txn, view, self.dataflow.plan(), now_ms)
            } else {
                Ok(())
            };
        }
        for ((input, before), after) in view.current.inputs.iter().zip(&before.inputs).zip(&after.inputs) {
            if let missed @ 1.. = after.missed - before.missed {
                let message =
                    format!("{} of {} were removed before it could read them", counted(missed, "event"), input.name);
                view_logs::write(txn, &view, Level::Warn, message, now_ms)?;
            }
        }
        let (level, message) = match (before.is_consistent, after.is_consistent) {
            (false, true) if before.has_filled => (Level::Info, "the view is consistent again"),
            (false, true) => (Level::Info, "the view has filled"),
            (true, false) => (Level::Warn, "a change takes several steps, and the view can't be read meanwhile"),
            _ => return Ok(()),
        };
        view_logs::write(txn, &view, level, message, now_ms)
    }
}

pub fn watermarks(plan: &ViewPlan, progress: &ViewProgress) -> Vec<Option<i64>> {
    let inputs = plan.sources.iter().zip(&progress.inputs);
    inputs.map(|(source, input)| Some(input.newest_event_us?.saturating_sub(source.event_time?.lateness_us))).collect()
}

fn add_output(progress: &mut ViewProgress, output: &StepOutput) {
    progress.steps += 1;
    for (totals, node) in progress.nodes.iter_mut().zip(&output.nodes) {
        totals.changes += node.rows as u64;
        totals.state_bytes += node.state_bytes;
    }
    for (row, weight) in output.changes.iter() {
        progress.rows = progress.rows.wrapping_add(weight);
        progress.row_bytes = progress.row_bytes.wrapping_add(weight.wrapping_mul(row.len() as i64));
    }
    progress.errors += output.errors.count;
    let new_cause = output.errors.causes.iter().find(|(_, weight)| **weight > 0).map(|(cause, _)| cause.clone());
    progress.error_cause = new_cause.or(progress.error_cause.take()).filter(|_| progress.errors != 0);
    (progress.due_us, progress.has_work_left) = (output.due_us, output.has_work_left);
    progress.has_rows_left = output.has_rows_left;
}
