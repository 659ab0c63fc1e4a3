//! Takes one step's changes through the nodes of a view's plan.
//!
//! Up to the first operator with state, each row comes from one row of a source, and is **traced** to it. If a traced
//! row can't be computed, that source row is rejected: no node sees it, not even one in another branch. Whether a row
//! is rejected depends on its values alone, so the delete of a rejected row is rejected too. Behind an operator with
//! state no one input is at fault, and such a row counts among the step's [`RowErrors`].

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::map::{CompiledMap, Evaluator, Mapped};
use super::stateless::{self, LookupTables};
use super::step::{RowErrors, Step};
use super::{operators, parallel};
use crate::model::error::{Error, Result};
use crate::model::row::Changes;
use crate::model::view_plan::{Operator, PLAN_VERSION, ViewPlan};
use crate::storage::engine::store::Key;

pub struct Dataflow {
    plan: Arc<ViewPlan>,
    maps: Vec<Option<CompiledMap>>,
    is_traced: Vec<bool>,
    /// The last node that reads each node.
    last_reader: Vec<Option<usize>>,
}

/// What operators without state need beyond their input.
#[derive(Clone, Copy)]
pub struct Environment<'a> {
    pub evaluator: &'a dyn Evaluator,
    pub tables: &'a dyn LookupTables,
}

#[derive(Debug, Default)]
pub struct StepOutput {
    /// The changes of the view's rows, which are not consolidated.
    pub changes: Changes,
    pub writes: Vec<(Key, Option<Bytes>)>,
    /// The cause for each rejected row, by its source and its index there.
    pub rejected: BTreeMap<(usize, usize), String>,
    pub errors: RowErrors,
    pub nodes: Vec<NodeOutput>,
    /// The earliest value of `now()` at which the rows change without any input.
    pub due_us: Option<i64>,
    /// Whether a further step has work even without input, and whether that work will change the view's rows.
    pub has_work_left: bool,
    pub has_rows_left: bool,
    pub is_partial: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct NodeOutput {
    pub rows: usize,
    pub state_bytes: i64,
}

/// The source and the index there of the row that a row is traced to.
type Origin = (u32, u32);

impl Dataflow {
    pub fn new(plan: Arc<ViewPlan>) -> Result<Self> {
        if plan.version > PLAN_VERSION {
            return Err(Error::unrunnable("a later release has created this view; run that release"));
        }
        let (mut maps, mut is_traced, mut last_reader) = (Vec::new(), Vec::new(), vec![None; plan.nodes.len()]);
        for (index, node) in plan.nodes.iter().enumerate() {
            maps.push(match &node.operator {
                Operator::Map(map) => Some(CompiledMap::new(map, &plan.nodes[node.inputs[0]].types)?),
                _ => None,
            });
            let passes_rows_on = stateless::is_row_by_row(&node.operator) || node.operator == Operator::Union;
            let has_traced_inputs = passes_rows_on && node.inputs.iter().all(|input| is_traced[*input]);
            is_traced.push(has_traced_inputs || matches!(node.operator, Operator::Source(_)));
            node.inputs.iter().for_each(|input| last_reader[*input] = Some(index));
        }
        Ok(Self { plan, maps, is_traced, last_reader })
    }

    pub fn plan(&self) -> &ViewPlan {
        &self.plan
    }

    /// `sources` has the changes of each of the plan's sources.
    pub fn step(&self, step: &Step<'_>, sources: &[Changes], environment: Environment<'_>) -> Result<StepOutput> {
        let mut output = StepOutput { nodes: vec![NodeOutput::default(); self.plan.nodes.len()], ..Default::default() };
        let mut rows = loop {
            let (known, used_bytes) = (output.rejected.len(), step.memory.used_bytes());
            let rows = self.run_traced(step, sources, environment, &mut output.rejected)?;
            if output.rejected.len() == known {
                break rows;
            }
            step.memory.release(step.memory.used_bytes().saturating_sub(used_bytes));
        };
        for (index, node) in self.plan.nodes.iter().enumerate() {
            if !self.is_traced[index] {
                let inputs: Vec<_> = node.inputs.iter().map(|input| &*rows[*input]).collect();
                rows[index] = Rows::Owned(self.run_untraced(index, &inputs, step, environment, &mut output)?);
            }
            output.nodes[index].rows = rows[index].len();
            for input in node.inputs.iter().filter(|input| self.last_reader[**input] == Some(index)) {
                if let Rows::Owned(freed) = std::mem::take(&mut rows[*input]) {
                    step.memory.release(freed.size_bytes());
                }
            }
        }
        output.changes = rows.pop().unwrap_or_default().into_owned();
        Ok(output)
    }

    /// Gives the rows of the traced nodes, without what comes from rows that are known to be rejected. If that adds to
    /// `rejected`, the result is of no use.
    fn run_traced<'a>(
        &self,
        step: &Step<'_>,
        sources: &'a [Changes],
        environment: Environment<'_>,
        rejected: &mut BTreeMap<(usize, usize), String>,
    ) -> Result<Vec<Rows<'a>>> {
        let (mut all_rows, mut all_origins) = (Vec::<Rows<'a>>::new(), Vec::<Vec<Origin>>::new());
        for (index, node) in self.plan.nodes.iter().enumerate() {
            let (rows, origins) = match node.operator {
                _ if !self.is_traced[index] => Default::default(),
                Operator::Source(source) => without_rejected(&sources[source], source, rejected),
                Operator::Union => {
                    let united = stateless::union(node.inputs.iter().map(|input| &*all_rows[*input]), step.memory)?;
                    (Rows::Owned(united), node.inputs.iter().flat_map(|input| &all_origins[*input]).copied().collect())
                }
                _ => {
                    let mapped = self.run_row_by_row(index, &all_rows[node.inputs[0]], step, environment)?;
                    let origin = |row: u32| all_origins[node.inputs[0]][row as usize];
                    for (row, cause) in mapped.failures {
                        let (source, row) = origin(row);
                        rejected.entry((source as usize, row as usize)).or_insert(cause);
                    }
                    (Rows::Owned(mapped.changes), mapped.origins.into_iter().map(origin).collect())
                }
            };
            all_rows.push(rows);
            all_origins.push(origins);
        }
        Ok(all_rows)
    }

    fn run_untraced(
        &self,
        index: usize,
        inputs: &[&Changes],
        step: &Step<'_>,
        environment: Environment<'_>,
        output: &mut StepOutput,
    ) -> Result<Changes> {
        Ok(match &self.plan.nodes[index].operator {
            Operator::Values(rows) if step.number == 0 => rows.iter().map(|row| (row.as_slice(), 1)).collect(),
            Operator::Values(_) => Changes::default(),
            Operator::Union => stateless::union(inputs.iter().copied(), step.memory)?,
            operator if stateless::is_row_by_row(operator) => {
                let mapped = self.run_row_by_row(index, inputs[0], step, environment)?;
                for (row, cause) in &mapped.failures {
                    output.errors.add(cause, inputs[0].get(*row as usize).1);
                }
                mapped.changes
            }
            operator => {
                let mut effects = operators::apply(&self.plan, index, inputs, step)?;
                output.writes.append(&mut effects.writes);
                output.errors.merge(effects.errors);
                output.nodes[index].state_bytes = effects.state_bytes;
                output.due_us = output.due_us.into_iter().chain(effects.due_us).min();
                output.has_work_left |= effects.has_work_left;
                output.has_rows_left |= effects.has_work_left && matches!(operator, Operator::EmitOnClose(_));
                output.is_partial |= effects.is_partial;
                effects.changes
            }
        })
    }

    fn run_row_by_row(
        &self,
        index: usize,
        input: &Changes,
        step: &Step<'_>,
        Environment { evaluator, tables }: Environment<'_>,
    ) -> Result<Mapped> {
        let run = |rows: Range<usize>| match (&self.plan.nodes[index].operator, &self.maps[index]) {
            (_, Some(map)) => map.apply(input, rows, evaluator, step.memory),
            (Operator::Unnest(unnest), _) => stateless::unnest(unnest, input, rows, step.memory),
            (Operator::Hop(hop), _) => stateless::hop(hop, input, rows, step.memory),
            (Operator::Lookup(lookup), _) => stateless::lookup(lookup, tables, input, rows, step.memory),
            (operator, _) => Err(Error::internal(format!("{} does not work row by row", operator.name()))),
        };
        let mut whole = Mapped::default();
        for mut part in parallel::in_parts(input.len(), step.threads, run)? {
            whole.changes.append(part.changes);
            whole.origins.append(&mut part.origins);
            whole.failures.append(&mut part.failures);
        }
        Ok(whole)
    }
}

type Rows<'a> = std::borrow::Cow<'a, Changes>;

fn without_rejected<'a>(
    rows: &'a Changes,
    source: usize,
    rejected: &BTreeMap<(usize, usize), String>,
) -> (Rows<'a>, Vec<Origin>) {
    let origin = |index: usize| (source as u32, index as u32);
    if rejected.is_empty() {
        return (Rows::Borrowed(rows), (0..rows.len()).map(origin).collect());
    }
    let kept = (0..rows.len()).filter(|index| !rejected.contains_key(&(source, *index)));
    (Rows::Owned(kept.clone().map(|index| rows.get(index)).collect()), kept.map(origin).collect())
}
