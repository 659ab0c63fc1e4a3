use super::aggregates::call;
use super::harness::*;
use super::joins::join;
use crate::model::row::{Changes, Datum};
use crate::model::sql_type::SqlType;
use crate::model::view_plan::AggregateFunction::{Count, Min};
use crate::model::view_plan::*;

/// A row of the one key, with a time and a number.
fn event(time: i64, number: i64) -> Vec<u8> {
    row(&[Datum::Bytes(b"hot"), Datum::Int(time), Datum::Int(number)])
}

fn harness(operator: &Operator, is_append_only: bool) -> Harness {
    let inputs = if matches!(operator, Operator::Join(_)) { 2 } else { 1 };
    Harness::new(operator.clone(), &TYPES, &vec![is_append_only; inputs], &[SqlType::String, SqlType::Long])
}

/// Changes the first input, and gives the reads, the writes and the rows that this takes.
fn cost(harness: &mut Harness, rows: impl IntoIterator<Item = (Vec<u8>, i64)>) -> [usize; 3] {
    let mut inputs = vec![Changes::default(); harness.inputs.len()];
    inputs[0] = changes(rows);
    harness.snapshot.take_reads();
    let effects = harness.step(&inputs);
    [harness.snapshot.take_reads(), effects.writes.len(), effects.changes.len()]
}

fn by(column: usize) -> Vec<SortColumn> {
    vec![SortColumn { column, direction: Default::default() }]
}

fn top(column: usize, ranking: Ranking, rank_max: u64, appends_rank: bool) -> Operator {
    let order = by(column);
    Operator::TopN(TopN { partition: vec![KEY], order, ranking, offset: 0, rank_max, appends_rank, expiry: None })
}

fn aggregate(call: AggregateCall) -> Operator {
    Operator::Aggregate(Aggregate { keys: vec![KEY], calls: vec![call], expiry: None })
}

#[test]
fn a_change_of_a_large_group_costs_a_few_pages_and_an_idle_step_next_to_nothing() {
    for size in [1000, 10_000] {
        let calls = vec![NeighborCall { column: TIME, distance: -1, default: row(&[Datum::Null]) }];
        let operators = [
            Operator::Join(join(JoinKind::Full, &[KEY], false, [None, None])),
            Operator::Join(join(JoinKind::Inner, &[KEY], false, [Some(expiry(0)), Some(expiry(0))])),
            aggregate(call(Min, TIME)),
            aggregate(AggregateCall { is_distinct: true, ..call(Count, TIME) }),
            top(TIME, Ranking::RowNumber, size as u64 / 2, false),
            top(TIME, Ranking::DenseRank, size as u64, true),
            top(NUMBER, Ranking::Rank, 1, true),
            Operator::Neighbors(Neighbors { partition: vec![KEY], order: by(TIME), calls, expiry: None }),
            Operator::Session(Session { time: TIME, gap_us: 5, keys: vec![KEY], expiry: Some(expiry(0)) }),
            Operator::TemporalFilter(TemporalFilter { from: None, until: Some(TIME) }),
            Operator::EmitOnClose(EmitOnClose { expiry: expiry(0), kept: vec![TIME] }),
        ];
        for operator in operators {
            let mut harness = harness(&operator, false);
            harness.watermark = Some(0);
            cost(&mut harness, (1..size).map(|time| (event(time, 0), 1)));
            let [reads, writes, rows] = cost(&mut harness, [(event(10, 0), -1), (event(10, -1), 0), (event(10, 7), 1)]);
            assert!(reads <= 8 && writes <= 4 && rows <= 4, "{reads}, {writes}, {rows} at {size}: {operator:?}");
            let [reads, writes, rows] = cost(&mut harness, [(event(size / 4, 0), 1)]);
            assert!(reads <= 8 && writes <= 4 && rows <= 4, "{reads}, {writes}, {rows} at {size}: {operator:?}");
            let [reads, writes, rows] = cost(&mut harness, []);
            assert!(reads <= 2 && writes + rows == 0, "{operator:?}");
        }
    }
}

#[test]
fn append_only_input_that_changes_nothing_writes_nothing() {
    let operators = [
        Operator::Aggregate(Aggregate { keys: vec![KEY], calls: Vec::new(), expiry: None }),
        aggregate(call(Min, TIME)),
        aggregate(AggregateCall { is_distinct: true, ..call(Count, NUMBER) }),
        top(TIME, Ranking::RowNumber, 1, false),
        top(TIME, Ranking::RowNumber, 10, true),
        top(TIME, Ranking::DenseRank, 10, true),
    ];
    for operator in operators {
        let mut harness = harness(&operator, true);
        assert_eq!(cost(&mut harness, (0..1000).map(|time| (event(time, time % 10), 1)))[..2], [1, 1]);
        assert_eq!(cost(&mut harness, [(event(500, 3), 1)]), [1, 0, 0], "{operator:?}");
    }
}

#[test]
fn rows_that_trickle_into_a_join_fill_whole_pages() {
    let mut harness = harness(&Operator::Join(join(JoinKind::Inner, &[KEY], false, [None, None])), true);
    assert!((0..500).all(|time| matches!(cost(&mut harness, [(event(time, 0), 1)]), [1, 1 | 2, 0])));
    assert_eq!(harness.step(&[Changes::default(), changes([(event(0, 0), 1)])]).changes.len(), 500);
    assert!(harness.snapshot.take_reads() < 10);
}

#[test]
fn forgetting_keeps_up_with_the_input() {
    let operators = [
        Operator::Join(join(JoinKind::Inner, &[KEY], false, [Some(expiry(0)), Some(expiry(0))])),
        Operator::Join(join(JoinKind::Inner, &[NUMBER], false, [Some(expiry(0)), Some(expiry(0))])),
        Operator::Aggregate(Aggregate { keys: vec![TIME], calls: Vec::new(), expiry: Some(expiry(0)) }),
        Operator::Session(Session { time: TIME, gap_us: 1, keys: vec![KEY], expiry: Some(expiry(0)) }),
        Operator::EmitOnClose(EmitOnClose { expiry: expiry(0), kept: vec![TIME] }),
    ];
    for operator in operators {
        let (mut harness, mut sizes) = (harness(&operator, true), Vec::new());
        (harness.tuning.deferred_rows, harness.tuning.deferred_bytes) = (1, 1);
        for start in (1000..4000).step_by(100) {
            harness.watermark = Some(start - 200);
            cost(&mut harness, (start..start + 100).map(|time| (event(time, time), 1)));
            sizes.push(harness.snapshot.size_bytes());
        }
        assert!(sizes[29] < sizes[4] * 3 / 2, "{sizes:?}: {operator:?}");
    }
}
