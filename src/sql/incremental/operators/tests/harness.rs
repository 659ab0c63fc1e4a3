//! Runs one node over a snapshot in memory, and checks what every step must uphold.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::model::error::Result;
use crate::model::row::{Changes, Datum};
use crate::model::sql_type::SqlType;
use crate::model::table_schema::{RowLayout, TableSchema};
use crate::model::view_plan::{Expiry, Node, Operator, PLAN_VERSION, ViewPlan, WatermarkBound};
use crate::sql::incremental::operators::state::context::Tuning;
use crate::sql::incremental::operators::{MemorySnapshot, apply_tuned};
use crate::sql::incremental::step::{Effects, MemoryBudget, Step};
use crate::storage::records::materialized_views::ViewId;

/// Rows with their weights, of which none is zero.
pub type Bag = BTreeMap<Vec<u8>, i64>;

/// The columns of a random row.
pub const KEY: usize = 0;
pub const TIME: usize = 1;
pub const NUMBER: usize = 2;
pub const TEXT: usize = 3;
pub const FLAG: usize = 4;
pub const TIME_AGAIN: usize = 5;
pub const TYPES: [SqlType; 6] =
    [SqlType::String, SqlType::Timestamp, SqlType::Long, SqlType::String, SqlType::Boolean, SqlType::Timestamp];

pub fn row(values: &[Datum<'_>]) -> Vec<u8> {
    let mut row = Vec::new();
    values.iter().for_each(|value| value.push(&mut row));
    row
}

pub fn int(row: &[u8], column: usize) -> Option<i64> {
    Datum::at(row, column).as_int()
}

pub fn bag(rows: impl IntoIterator<Item = (Vec<u8>, i64)>) -> Bag {
    let mut bag = Bag::new();
    rows.into_iter().for_each(|(row, weight)| add(&mut bag, &row, weight));
    bag
}

pub fn add(bag: &mut Bag, row: &[u8], weight: i64) {
    *bag.entry(row.to_vec()).or_default() += weight;
    if bag[row] == 0 {
        bag.remove(row);
    }
}

pub fn changes(rows: impl IntoIterator<Item = (Vec<u8>, i64)>) -> Changes {
    let mut changes = Changes::default();
    rows.into_iter().for_each(|(row, weight)| changes.push(&row, weight));
    changes
}

/// Each copy of each row, by the values in some columns.
pub fn partitions<'a>(rows: &'a Bag, columns: &[usize]) -> BTreeMap<Vec<u8>, Vec<&'a [u8]>> {
    let mut partitions = BTreeMap::<_, Vec<_>>::new();
    for (own, copies) in rows {
        let key = row(&columns.iter().map(|column| Datum::at(own, *column)).collect::<Vec<_>>());
        partitions.entry(key).or_default().extend(std::iter::repeat_n(&own[..], *copies as usize));
    }
    partitions
}

pub fn expiry(offset_us: i64) -> Expiry {
    Expiry { time: TIME, bounds: vec![WatermarkBound { source: 0, offset_us }] }
}

pub struct Harness {
    plan: ViewPlan,
    pub snapshot: MemorySnapshot,
    pub tuning: Tuning,
    pub threads: usize,
    pub memory_bytes: usize,
    pub now_us: i64,
    pub watermark: Option<i64>,
    number: u64,
    state_bytes: i64,
    pub inputs: Vec<Bag>,
    pub output: Bag,
    pub errors: i64,
}

impl Harness {
    /// A node whose inputs have these types, and are each append-only or not.
    pub fn new(operator: Operator, input_types: &[SqlType], append_only: &[bool], types: &[SqlType]) -> Self {
        let node = |operator, inputs, types: &[SqlType], is_append_only| Node {
            operator,
            inputs,
            types: types.to_vec(),
            is_append_only,
            detail: String::new(),
        };
        let mut nodes: Vec<_> = append_only.iter().map(|it| node(Operator::Union, vec![], input_types, *it)).collect();
        nodes.push(node(operator, (0..append_only.len()).collect(), types, false));
        Self {
            plan: ViewPlan {
                version: PLAN_VERSION,
                sources: Vec::new(),
                nodes,
                schema: TableSchema::new(Vec::new(), RowLayout::Counted),
            },
            snapshot: MemorySnapshot::default(),
            tuning: Tuning::DEFAULT,
            threads: 1,
            memory_bytes: 1 << 30,
            now_us: 0,
            watermark: None,
            number: 0,
            state_bytes: 0,
            inputs: vec![Bag::new(); append_only.len()],
            output: Bag::new(),
            errors: 0,
        }
    }

    pub fn try_step(&mut self, inputs: &[Changes]) -> Result<Effects> {
        let step = Step {
            snapshot: &self.snapshot,
            view: ViewId(7),
            number: self.number,
            now_us: self.now_us,
            watermarks: &[self.watermark],
            threads: self.threads,
            memory: &MemoryBudget::new(self.memory_bytes),
        };
        let effects = apply_tuned(&self.plan, inputs.len(), &inputs.iter().collect::<Vec<_>>(), &step, self.tuning)?;
        let keys: BTreeSet<_> = effects.writes.iter().map(|(key, _)| key).collect();
        assert_eq!(keys.len(), effects.writes.len(), "a key is written twice");
        assert!(keys.iter().all(|key| key.starts_with(&step.state_prefix(inputs.len())) && key.len() < 300));
        self.snapshot.write(effects.writes.iter().cloned());
        self.state_bytes += effects.state_bytes;
        assert_eq!(self.state_bytes, self.snapshot.size_bytes() as i64);
        for (bag, changes) in self.inputs.iter_mut().zip(inputs).chain([(&mut self.output, &effects.changes)]) {
            changes.iter().for_each(|(row, weight)| add(bag, row, weight));
        }
        assert!(self.output.values().all(|copies| *copies > 0));
        self.errors += effects.errors.count;
        self.number += 1;
        Ok(effects)
    }

    pub fn step(&mut self, inputs: &[Changes]) -> Effects {
        self.try_step(inputs).unwrap()
    }

    pub fn idle_step(&mut self) -> Effects {
        self.step(&vec![Changes::default(); self.inputs.len()])
    }

    fn random_changes(&self, random: &mut Rng, input: usize, time: i64, has_null_times: bool) -> Changes {
        let is_append_only = self.plan.nodes[input].is_append_only;
        let size = [0, 1, 3, 12][random.usize(..4)];
        let (mut rows, mut all) = (Vec::new(), self.inputs[input].clone());
        for _ in 0..size {
            let long = |last| [vec![b'x'; 220], vec![last]].concat();
            let key = [vec![], vec![], vec![], vec![1], vec![2], long(1), long(2)][random.usize(..7)].clone();
            let text = if random.u8(..8) == 0 { long(random.u8(..3)) } else { vec![random.u8(..3)] };
            let time = Datum::Int(time + random.i64(0..12));
            let number = Datum::Int(random.i64(-4..5) * 100);
            let mut values = [Datum::Bytes(&key), time, number, Datum::Bytes(&text), Datum::Bool(random.bool())];
            let nullable = values.iter_mut().enumerate().filter(|(column, _)| has_null_times || *column != TIME);
            nullable.filter(|_| random.u8(..10) == 0).for_each(|(_, value)| *value = Datum::Null);
            rows.push(([row(&values), row(&[values[TIME]])].concat(), [1, 1, 1, 2, 4][random.usize(..5)]));
        }
        let is_open = |row: &[u8]| int(row, TIME).is_none_or(|time| Some(time) >= self.watermark);
        rows.extend(random.choice(&all).filter(|(row, _)| size > 0 && is_open(row)).map(|(row, _)| (row.clone(), 1)));
        rows.iter().for_each(|(row, weight)| add(&mut all, row, *weight));
        let deleted_percent = if is_append_only { 0 } else { [0, 0, 5, 10, 50][random.usize(..5)] };
        for (row, copies) in all.into_iter().filter(|(row, _)| is_open(row)) {
            if random.u8(..100) < deleted_percent {
                rows.push((row, -random.i64(1..=copies)));
            }
        }
        random.shuffle(&mut rows);
        changes(rows)
    }

    /// Calls `check` after each of some random steps. If time passes, no change is behind the watermark of the step
    /// before, and in the end the watermark passes all rows. Otherwise all rows that can be deleted are.
    pub fn run_random(&mut self, seed: u64, time_passes: bool, mut check: impl FnMut(&Self, &Effects)) {
        println!("seed {seed}: {:?}", self.plan.nodes.last().map(|node| &node.operator));
        let random = &mut Rng::with_seed(seed);
        let page_bytes = [40, 150, 2048][random.usize(..3)];
        self.tuning = Tuning { page_bytes, rows_per_thread: 4, deferred_rows: 2, deferred_bytes: 40 };
        let (mut time, inputs) = (-20, 0..self.inputs.len());
        for _ in 0..16 {
            self.threads = random.usize(1..4);
            let changes: Vec<_> =
                inputs.clone().map(|it| self.random_changes(random, it, time, !time_passes)).collect();
            time += if time_passes { [0, 1, 2, 9][random.usize(..4)] } else { random.i64(-6..7) };
            (self.now_us, self.watermark) = (time, time_passes.then_some(time));
            let effects = self.step(&changes);
            check(self, &effects);
        }
        if time_passes {
            (self.now_us, self.watermark) = (1000, Some(1000));
            let has_ended = (0..1000).any(|_| {
                let effects = self.idle_step();
                check(self, &effects);
                !effects.has_work_left
            });
            assert!(has_ended && self.snapshot.values.len() <= 1, "{:?}", self.snapshot.values);
            assert!(self.snapshot.values.keys().all(|key| key.len() == 12 && key[11] == 1), "only a cursor is left");
        } else if inputs.clone().all(|input| !self.plan.nodes[input].is_append_only) {
            let undo = |rows: &Bag| changes(rows.iter().map(|(row, copies)| (row.clone(), -copies)));
            let effects = self.step(&self.inputs.iter().map(undo).collect::<Vec<_>>());
            check(self, &effects);
            assert_eq!(self.snapshot.values, BTreeMap::new());
        }
    }
}
