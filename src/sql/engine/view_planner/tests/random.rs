//! Compares random views with the ad-hoc answers after every step. `TEST_SEED` gives the first query's seed, and
//! `TEST_QUERIES` their number.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::generator::{Change, Generator, definitions};
use super::world::{View, World, plan, shown};
use crate::sql::engine::view_planner::explain;

const STEPS: usize = 6;

fn setting(name: &str, otherwise: u64) -> u64 {
    std::env::var(name).map_or(otherwise, |value| value.parse().unwrap())
}

/// Gives whether the view has rows in the end, whether its state expires, and whether it can emit on close.
fn compare(generator: &mut Generator, sql: &str, history: &mut Vec<Change>) -> [bool; 3] {
    let planned = plan(sql).unwrap();
    let expires = explain(&planned).iter().any(|line| line.contains("until the watermark"));
    let (mut world, mut view) = (World::new(), View::new(planned));
    let mut closing = plan(&format!("{sql} EMIT ON WINDOW CLOSE")).ok().map(View::new);
    let timeless = (!sql.contains("now()")).then(|| world.optimized(sql).unwrap());
    for _ in 0..STEPS {
        let changes = generator.changes();
        let (deltas, now_us) = (world.apply(&changes), generator.time_ms * 1000);
        history.extend(changes);
        let expected = match &timeless {
            Some(plan) => world.run(plan),
            None => world.answer(&sql.replace("now()", &format!("to_timestamp_micros({now_us})"))),
        };
        let expected = expected.unwrap();
        view.apply(&deltas, now_us);
        assert_eq!((shown(&view.rows), view.errors), (shown(&expected), 0), "the view is on the left");
        if let Some(closing) = &mut closing {
            closing.apply(&deltas, now_us);
            assert!(closing.rows.iter().all(|(row, copies)| expected.get(row) >= Some(copies)), "a row was not final");
        }
    }
    if let Some(closing) = &mut closing {
        closing.end();
        assert_eq!(shown(&closing.rows), shown(&view.rows), "EMIT ON WINDOW CLOSE is on the left");
    }
    [!view.rows.is_empty(), expires, closing.is_some()]
}

#[test]
fn a_view_equals_its_query_after_every_step() {
    let (first, count) = (setting("TEST_SEED", 0), setting("TEST_QUERIES", 120));
    let (mut failed, mut covered) = (Vec::new(), [0; 3]);
    for seed in first..first + count {
        let (mut generator, mut history) = (Generator::new(seed), Vec::new());
        generator.uses_clock = true;
        let sql = generator.query();
        let Ok(traits) = catch_unwind(AssertUnwindSafe(|| compare(&mut generator, &sql, &mut history))) else {
            let statements: Vec<_> = definitions().into_iter().chain(history.iter().map(Change::sql)).collect();
            println!("TEST_SEED={seed}: {sql}\n{}", statements.join("; "));
            plan(&sql).iter().flat_map(explain).for_each(|line| println!("| {line}"));
            failed.push(seed);
            continue;
        };
        covered.iter_mut().zip(traits).for_each(|(covered, has_it)| *covered += u64::from(has_it));
    }
    println!("of {count} views, {covered:?} have rows, let state expire, and emit on close");
    assert!(failed.is_empty(), "the seeds {failed:?} fail");
    assert!(count < 100 || (covered[0] > count / 2 && covered[1] > count / 20 && covered[2] > 0));
}
