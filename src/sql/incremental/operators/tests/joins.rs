use super::harness::*;
use crate::model::error::Kind;
use crate::model::row::{Changes, Datum};
use crate::model::view_plan::{Expiry, Join, JoinKey, JoinKind, Operator};

const KINDS: [JoinKind; 6] =
    [JoinKind::Inner, JoinKind::Left, JoinKind::Right, JoinKind::Full, JoinKind::Semi, JoinKind::Anti];

pub fn join(kind: JoinKind, columns: &[usize], matches_nulls: bool, expiries: [Option<Expiry>; 2]) -> Join {
    Join { kind, keys: columns.iter().map(|&it| JoinKey { left: it, right: it, matches_nulls }).collect(), expiries }
}

fn harness(join: &Join, append_only: [bool; 2]) -> Harness {
    Harness::new(Operator::Join(join.clone()), &TYPES, &append_only, &[])
}

fn recomputed(join: &Join, inputs: &[Bag]) -> Bag {
    let matches = |left: &[u8], right: &[u8]| {
        join.keys.iter().all(|key| {
            let value = Datum::at(left, key.left);
            value == Datum::at(right, key.right) && (key.matches_nulls || !value.is_null())
        })
    };
    let (mut rows, nulls) = (Vec::new(), row(&[Datum::Null; TYPES.len()]));
    for (left, copies) in &inputs[0] {
        let partners: Vec<_> = inputs[1].iter().filter(|(right, _)| matches(left, right)).collect();
        match (join.kind, partners.is_empty()) {
            (JoinKind::Semi, false) | (JoinKind::Anti, true) => rows.push((left.clone(), *copies)),
            (JoinKind::Semi | JoinKind::Anti, _) => {}
            (JoinKind::Left | JoinKind::Full, true) => rows.push(([&left[..], &nulls].concat(), *copies)),
            _ => rows.extend(partners.iter().map(|(right, n)| ([&left[..], right].concat(), copies * *n))),
        }
    }
    if matches!(join.kind, JoinKind::Right | JoinKind::Full) {
        let alone = inputs[1].iter().filter(|(right, _)| !inputs[0].keys().any(|left| matches(left, right)));
        rows.extend(alone.map(|(right, copies)| ([&nulls[..], right].concat(), *copies)));
    }
    bag(rows)
}

#[test]
fn every_kind_of_join_equals_its_recomputation() {
    for seed in 0..72 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let columns = [&[][..], &[KEY], &[KEY], &[KEY, NUMBER], &[NUMBER]][random.usize(..5)];
        let join = join(KINDS[seed as usize % 6], columns, random.bool(), [None, None]);
        let append_only = [seed / 6 % 2 == 1, seed / 12 % 2 == 1];
        let only_grows = append_only == [true; 2] && matches!(join.kind, JoinKind::Inner | JoinKind::Semi);
        harness(&join, append_only).run_random(seed, false, |harness, effects| {
            assert_eq!(harness.output, recomputed(&join, &harness.inputs));
            assert!(!only_grows || effects.changes.iter().all(|(_, weight)| weight > 0));
        });
    }
}

#[test]
fn a_join_on_a_time_forgets_keys_or_rows_without_changing_its_result() {
    for seed in 0..48 {
        let mut join = join(KINDS[seed as usize % 6], &[FLAG, TIME], true, [Some(expiry(0)), Some(expiry(-3))]);
        if seed >= 24 {
            // With the key's time under another name, each side has to forget its own rows.
            join.expiries.iter_mut().flatten().for_each(|expiry| expiry.time = TIME_AGAIN);
        }
        let mut harness = harness(&join, [seed / 6 % 2 == 1, seed / 12 % 2 == 1]);
        harness.run_random(seed, true, |harness, _| assert_eq!(harness.output, recomputed(&join, &harness.inputs)));
    }
}

#[test]
fn an_interval_join_forgets_rows_that_can_no_longer_match() {
    let near = |rows: &Bag| {
        let is_near = |pair: &[u8]| (int(pair, TIME).unwrap() - int(pair, TIME + TYPES.len()).unwrap()).abs() <= 3;
        bag(rows.clone().into_iter().filter(|(pair, _)| is_near(pair)))
    };
    for seed in 0..24 {
        let columns = if seed % 3 == 0 { &[][..] } else { &[KEY] };
        let join = join(JoinKind::Inner, columns, false, [Some(expiry(-3)), Some(expiry(-3))]);
        harness(&join, [seed % 2 == 1, seed / 2 % 2 == 1]).run_random(seed, true, |harness, _| {
            assert_eq!(near(&harness.output), near(&recomputed(&join, &harness.inputs)));
        });
    }
}

fn numbered(numbers: std::ops::Range<i64>, weight: i64) -> Changes {
    changes(numbers.map(|number| (row(&[Datum::Int(0), Datum::Int(number)]), weight)))
}

#[test]
fn a_forgotten_row_remains_a_match() {
    let mut harness = harness(&join(JoinKind::Anti, &[KEY], false, [None, Some(expiry(0))]), [true; 2]);
    harness.watermark = Some(10);
    harness.step(&[numbered(0..1, 1), numbered(0..1, 1)]);
    assert!(harness.step(&[Changes::default(), numbered(20..21, 1)]).changes.is_empty());
}

#[test]
fn new_rows_are_not_paired_with_deleted_ones() {
    let mut harness = harness(&join(JoinKind::Inner, &[KEY], false, [None, None]), [false; 2]);
    harness.step(&[Changes::default(), numbered(0..100, 1)]);
    assert!(harness.step(&[numbered(0..100, 1), numbered(0..100, -1)]).changes.is_empty());
}

#[test]
fn too_many_pairs_or_copies_fail_the_step() {
    let mut harness = harness(&join(JoinKind::Inner, &[], false, [None, None]), [true; 2]);
    harness.memory_bytes = 8 << 20;
    assert_eq!(harness.try_step(&[numbered(0..20_000, 1), numbered(0..20_000, 1)]).unwrap_err().kind, Kind::TooLarge);
    let heavy = numbered(0..1, 1 << 32);
    assert_eq!(harness.try_step(&[heavy.clone(), heavy]).unwrap_err().kind, Kind::Invalid);
}
