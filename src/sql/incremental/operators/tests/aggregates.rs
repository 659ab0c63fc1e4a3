use super::harness::*;
use crate::model::row::{Datum, Interval, sort_key};
use crate::model::sql_type::SqlType;
use crate::model::view_plan::AggregateFunction::{self, *};
use crate::model::view_plan::{Aggregate, AggregateCall, Operator};

pub fn call(function: AggregateFunction, argument: usize) -> AggregateCall {
    AggregateCall { function, argument: Some(argument), filter: None, is_distinct: false }
}

fn recomputed_call<'a>(call: &AggregateCall, rows: &[&'a [u8]]) -> Datum<'a> {
    let rows = rows.iter().filter(|row| call.filter.is_none_or(|it| Datum::at(row, it) == Datum::Bool(true)));
    let values = rows.map(|row| call.argument.map_or(Datum::Int(1), |column| Datum::at(row, column)));
    let mut values: Vec<_> = values.filter(|value| !value.is_null()).collect();
    values.sort_by_cached_key(|value| sort_key::of_columns(&row(&[*value]), &[0]));
    if call.is_distinct {
        values.dedup();
    }
    let numbers = || values.iter().filter_map(|value| value.as_int());
    let (count, sum) = (values.len() as i64, numbers().sum::<i64>());
    let spread = (count * numbers().map(|number| number * number).sum::<i64>() - sum * sum) as f64;
    match call.function {
        Count => Datum::Int(count),
        _ if count == 0 => Datum::Null,
        Sum => Datum::Int(sum),
        Avg => Datum::Float(sum as f64 / count as f64),
        Min | BoolAnd => values[0],
        Max | BoolOr => values[values.len() - 1],
        VarianceOfSample if count == 1 => Datum::Null,
        VarianceOfSample => Datum::Float(spread / (count * (count - 1)) as f64),
        DeviationOfPopulation => Datum::Float((spread / (count * count) as f64).sqrt()),
        other => unreachable!("{other:?}"),
    }
}

#[test]
fn aggregates_equal_their_recomputation() {
    let choices = [
        (AggregateCall { argument: None, ..call(Count, 0) }, SqlType::Long),
        (call(Count, TEXT), SqlType::Long),
        (call(Count, NUMBER), SqlType::Long),
        (call(Sum, NUMBER), SqlType::Long),
        (call(Avg, NUMBER), SqlType::Double),
        (call(Min, NUMBER), SqlType::Long),
        (call(Max, NUMBER), SqlType::Long),
        (call(Min, TEXT), SqlType::String),
        (call(Max, TIME), SqlType::Timestamp),
        (call(BoolAnd, FLAG), SqlType::Boolean),
        (call(BoolOr, FLAG), SqlType::Boolean),
        (call(VarianceOfSample, NUMBER), SqlType::Double),
        (call(DeviationOfPopulation, NUMBER), SqlType::Double),
    ];
    for seed in 0..90 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let keys = [&[][..], &[KEY], &[KEY, TIME]][seed as usize % 3].to_vec();
        let (mut calls, mut types) = (Vec::new(), keys.iter().map(|key| TYPES[*key].clone()).collect::<Vec<_>>());
        for _ in 0..random.usize(..9) {
            let (call, result) = choices[random.usize(..choices.len())].clone();
            let is_distinct = call.argument.is_some() && random.bool();
            calls.push(AggregateCall { filter: random.bool().then_some(FLAG), is_distinct, ..call });
            types.push(result);
        }
        let plan = Aggregate { expiry: (keys.len() == 2 && random.bool()).then(|| expiry(0)), keys, calls };
        let mut harness = Harness::new(Operator::Aggregate(plan.clone()), &TYPES, &[seed % 2 == 1], &types);
        harness.run_random(seed, plan.expiry.is_some(), |harness, effects| {
            let mut groups = partitions(&harness.inputs[0], &plan.keys);
            if plan.keys.is_empty() {
                groups.entry(Vec::new()).or_default();
            }
            let results =
                |rows: &[&[u8]]| row(&plan.calls.iter().map(|it| recomputed_call(it, rows)).collect::<Vec<_>>());
            assert_eq!(harness.output, bag(groups.into_iter().map(|(key, rows)| ([key, results(&rows)].concat(), 1))));
            assert_eq!(effects.changes.consolidated().len(), effects.changes.len());
        });
    }
}

/// The changed values of a step, and the result that it must give, or `None` for an error.
type Expected<'a> = (&'a [(Datum<'a>, i64)], Option<Datum<'a>>);

/// Runs one call on one column through some steps.
#[track_caller]
fn expect(function: AggregateFunction, types: [SqlType; 2], steps: &[Expected<'_>]) {
    let plan = Aggregate { keys: Vec::new(), calls: vec![call(function, 0)], expiry: None };
    let mut harness = Harness::new(Operator::Aggregate(plan), &types[..1], &[false], &types[1..]);
    for (values, result) in steps {
        harness.step(&[changes(values.iter().map(|(value, weight)| (row(&[*value]), *weight)))]);
        assert_eq!(harness.output, bag(result.map(|result| (row(&[result]), 1))), "after {values:?}");
        assert_eq!(harness.errors, i64::from(result.is_none()), "after {values:?}");
    }
}

#[test]
fn floats_leave_no_trace_once_they_are_deleted() {
    let (float, types) = (Datum::Float, [SqlType::Double, SqlType::Double]);
    let steps: [(&[_], _); 5] = [
        (&[(float(1e20), 1), (float(1.0), 1)], Some(float(1e20))),
        (&[(float(f64::INFINITY), 1), (float(1e20), -1)], Some(float(f64::INFINITY))),
        (&[(float(f64::NEG_INFINITY), 1)], Some(float(f64::NAN))),
        (&[(float(f64::NEG_INFINITY), -1), (float(f64::INFINITY), -1), (float(f64::NAN), 1)], Some(float(f64::NAN))),
        (&[(float(f64::NAN), -1)], Some(float(1.0))),
    ];
    expect(Sum, types.clone(), &steps);
    let values = [(float(1e9 + 1.0), 1), (float(1e9 + 2.0), 1), (float(1e9 + 3.0), 1), (float(1e300), 1)];
    let steps: [(&[_], _); 2] = [(&values, Some(float(f64::INFINITY))), (&[(float(1e300), -1)], Some(float(1.0)))];
    expect(VarianceOfSample, types, &steps);
}

#[test]
fn a_result_that_does_not_fit_is_an_error_until_it_does() {
    let (max, one) = (Datum::Int(i64::MAX), Datum::Int(1));
    let steps: [(&[_], _); 4] =
        [(&[(max, 1)], Some(max)), (&[(one, 1)], None), (&[(max, 9)], None), (&[(max, -10)], Some(one))];
    expect(Sum, [SqlType::Long, SqlType::Long], &steps);
    let (numeric, nines) = (|scale| SqlType::Numeric { precision: 38, scale }, Datum::Decimal(10i128.pow(38) - 1));
    expect(Sum, [numeric(0), numeric(0)], &[(&[(nines, 5)], None), (&[(nines, -4)], Some(nines))]);
    let thirds = [(Datum::Decimal(-100), 2), (Datum::Decimal(0), 1)];
    expect(Avg, [numeric(2), numeric(6)], &[(&thirds, Some(Datum::Decimal(-666_666))), (&[(nines, 1)], None)]);
    let interval = |months, days, nanoseconds| Datum::Interval(Interval { months, days, nanoseconds });
    let (types, long) = ([SqlType::Interval, SqlType::Interval], interval(i32::MAX, -1, 7));
    expect(Sum, types.clone(), &[(&[(long, 2)], None), (&[(long, -1)], Some(long))]);
    expect(Avg, types, &[(&[(interval(1, 0, 3000), 1), (interval(0, 0, 0), 1)], Some(interval(0, 15, 1000)))]);
}

#[test]
fn the_two_zeros_of_a_float_are_one_group() {
    let plan = Aggregate { keys: vec![0], calls: Vec::new(), expiry: None };
    let mut harness = Harness::new(Operator::Aggregate(plan), &[SqlType::Double], &[false], &[SqlType::Double]);
    let [negative, positive] = [-0.0, 0.0].map(|zero| row(&[Datum::Float(zero)]));
    harness.step(&[changes([(negative.clone(), 1), (positive.clone(), 1)])]);
    assert_eq!(harness.output, bag([(positive.clone(), 1)]));
    harness.step(&[changes([(positive, -1), (negative, -1)])]);
    assert_eq!(harness.output, Bag::new());
}
