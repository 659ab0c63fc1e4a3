use super::harness::*;
use crate::model::row::Datum;
use crate::model::view_plan::{EmitOnClose, Operator, Session, TemporalFilter};

#[test]
fn sessions_equal_their_recomputation() {
    for seed in 0..90 {
        let (gap_us, expires) = ([1, 2, 3, 6, 30][seed as usize % 5], seed % 2 == 1);
        let keys = if seed % 7 < 3 { Vec::new() } else { vec![KEY] };
        let plan = Session { time: TIME, gap_us, keys, expiry: expires.then(|| expiry(0)) };
        let mut harness = Harness::new(Operator::Session(plan.clone()), &TYPES, &[seed % 3 == 1], &[]);
        harness.run_random(seed, expires, |harness, effects| {
            let mut expected = Bag::new();
            for rows in partitions(&harness.inputs[0], &plan.keys).into_values() {
                let mut rows: Vec<_> = rows.into_iter().filter_map(|row| Some((int(row, TIME)?, row))).collect();
                rows.sort();
                for session in rows.chunk_by(|a, b| b.0 - a.0 < gap_us) {
                    let bounds = row(&[session[0].0, session[session.len() - 1].0 + gap_us].map(Datum::Int));
                    session.iter().for_each(|(_, own)| add(&mut expected, &[own, &bounds[..]].concat(), 1));
                }
            }
            assert_eq!(harness.output, expected);
            assert_eq!(effects.changes.consolidated().len(), effects.changes.len());
        });
    }
}

#[test]
fn a_temporal_filter_has_the_rows_within_their_bounds_and_says_when_that_changes() {
    let bounds = [(None, Some(TIME)), (Some(TIME), None), (Some(TIME), Some(NUMBER)), (Some(NUMBER), Some(TIME))];
    for seed in 0..40 {
        let (from, until) = bounds[seed as usize % 4];
        let operator = Operator::TemporalFilter(TemporalFilter { from, until });
        Harness::new(operator, &TYPES, &[seed / 4 % 2 == 1], &[]).run_random(seed, true, |harness, effects| {
            let rows_at = |now| {
                let holds = |row: &[u8]| {
                    from.is_none_or(|from| int(row, from).is_some_and(|from| from <= now))
                        && until.is_none_or(|until| int(row, until).is_some_and(|until| now < until))
                };
                bag(harness.inputs[0].clone().into_iter().filter(|(row, _)| holds(row)))
            };
            assert_eq!(harness.output, rows_at(harness.now_us));
            assert!(effects.due_us.is_none_or(|due| due > harness.now_us));
            assert_eq!(harness.output, rows_at(effects.due_us.map_or(i64::MAX, |due| due - 1)));
        });
    }
}

#[test]
fn closed_windows_are_given_once_and_whole_unless_the_step_says_otherwise() {
    let mut partial_steps = 0;
    for seed in 0..40 {
        let operator = Operator::EmitOnClose(EmitOnClose { expiry: expiry(0), kept: vec![TEXT, TIME] });
        Harness::new(operator, &TYPES, &[seed % 2 == 1], &[]).run_random(seed, true, |harness, effects| {
            let before = |end: Option<i64>| {
                let closed = harness.inputs[0].iter().filter(|(own, _)| int(own, TIME) < end);
                bag(closed.map(|(own, copies)| (row(&[Datum::at(own, TEXT), Datum::at(own, TIME)]), *copies)))
            };
            assert!(effects.changes.iter().all(|(_, weight)| weight > 0));
            let given_end = harness.output.keys().filter_map(|row| int(row, 1)).max().map(|last| last + 1);
            assert!(given_end <= harness.watermark && (effects.has_work_left || !effects.is_partial));
            partial_steps += usize::from(effects.is_partial);
            if !effects.is_partial {
                assert_eq!(harness.output, before(if effects.has_work_left { given_end } else { harness.watermark }));
            }
        });
    }
    assert!(partial_steps > 0);
}
