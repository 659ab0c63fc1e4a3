//! Results that are worked out by hand, for what the ad-hoc answer can't vouch for.

use super::generator::{Change, Row};
use super::world::{View, World, plan, shown};

/// Events of the stream `s`, each with `a` and a time in seconds.
fn events(rows: &[(i64, Option<i64>)]) -> Vec<Change> {
    let row = |(a, seconds): &(i64, Option<i64>)| Row {
        id: 0,
        a: Some(*a),
        b: None,
        x: None,
        ts_ms: seconds.map(|it| it * 1000),
    };
    rows.iter().map(|it| Change::Insert(0, row(it))).collect()
}

fn assert_both_give(changes: &[Change], sql: &str, expected: &[&str]) {
    let (mut world, mut view) = (World::new(), View::new(plan(sql).unwrap()));
    view.apply(&world.apply(changes), 0);
    assert_eq!(shown(&world.answer(sql).unwrap()), expected, "ad hoc: {sql}");
    assert_eq!(shown(&view.rows), expected, "in a view: {sql}");
}

#[test]
fn windows_have_the_bounds_that_are_documented() {
    let rows = events(&[(1, Some(-1)), (2, Some(0)), (1, Some(2)), (1, Some(3)), (9, None)]);
    let bounds = "CAST(window_start AS BIGINT) / 1000000 AS first, CAST(window_end AS BIGINT) / 1000000 AS last";
    for (window, expected) in [
        ("TUMBLE(s, ts, INTERVAL '3 seconds')", &["-3 0 1", "0 3 2", "3 6 1"][..]),
        ("TABLE(TUMBLE(TABLE s, DESCRIPTOR(ts), INTERVAL '3' SECOND)) w", &["-3 0 1", "0 3 2", "3 6 1"]),
        ("HOP(s, ts, INTERVAL '2 seconds', INTERVAL '3 seconds')", &["-2 1 2", "0 3 2", "2 5 2"]),
        ("HOP(s, ts, INTERVAL '3 seconds', INTERVAL '1 second')", &["0 1 1", "3 4 1"]),
        ("SESSION(s, ts, INTERVAL '2 seconds')", &["-1 2 2", "2 5 2"]),
        ("SESSION(s, ts, INTERVAL '3 seconds', a) AS w", &["-1 2 1", "0 3 1", "2 6 2"]),
    ] {
        assert_both_give(
            &rows,
            &format!("SELECT {bounds}, count(*) FROM {window} GROUP BY window_start, window_end"),
            expected,
        );
    }
    let in_milliseconds = "WITH m AS (SELECT to_timestamp_millis(a * 700) AS t FROM s WHERE a < 3) \
        SELECT DISTINCT m.window_end FROM TUMBLE(m, t, INTERVAL '1 second')";
    assert_both_give(&rows, in_milliseconds, &["1000000", "2000000"]);
}

#[test]
fn set_operations_with_all_count_copies() {
    let (left, right) = ("VALUES (1), (1), (1), (2), (NULL), (NULL)", "VALUES (1), (1), (NULL), (3)");
    for (operation, expected) in [
        ("EXCEPT ALL", &["1", "2", "NULL"][..]),
        ("INTERSECT ALL", &["1", "1", "NULL"]),
        ("EXCEPT", &["2"]),
        ("INTERSECT", &["1", "NULL"]),
    ] {
        assert_both_give(&[], &format!("SELECT * FROM ({left}) l {operation} SELECT * FROM ({right}) r"), expected);
    }
}

#[test]
fn a_window_is_given_once_the_watermark_has_reached_its_end_and_is_then_forgotten() {
    let sql = "SELECT sum(a) FROM TUMBLE(s, ts, INTERVAL '10 seconds') GROUP BY window_start EMIT ON WINDOW CLOSE";
    let (mut world, mut view) = (World::new(), View::new(plan(sql).unwrap()));
    view.apply(&world.apply(&events(&[(1, Some(1)), (10, Some(11)), (2, Some(9))])), 0);
    assert!(view.rows.is_empty());
    view.apply(&world.apply(&events(&[(20, Some(12))])), 0);
    assert_eq!(shown(&view.rows), ["3"]);
    view.end();
    assert_eq!(shown(&view.rows), ["3", "30"]);
    assert_eq!(view.state.values.len(), 1, "only the cursor of the timers stays");
}

#[test]
fn an_outer_join_with_a_bound_in_time_forgets_all_that_has_expired() {
    let sql = "SELECT s.a, r.a AS other FROM s FULL JOIN s r ON s.a < r.a AND s.ts BETWEEN r.ts AND r.ts + \
        INTERVAL '1 second'";
    let (mut world, mut view) = (World::new(), View::new(plan(sql).unwrap()));
    view.apply(&world.apply(&events(&[(2, Some(1)), (1, Some(2)), (3, Some(5))])), 0);
    view.end();
    assert_eq!(shown(&view.rows), ["1 2", "2 NULL", "3 NULL", "NULL 1", "NULL 3"]);
    assert_eq!(view.state.values.len(), 2, "only the cursors of the timers stay");
}

#[test]
fn a_second_row_of_a_scalar_subquery_is_an_error_until_it_goes() {
    let row = |id| Row { id, a: Some(id), b: None, x: None, ts_ms: None };
    let (mut world, mut view) = (World::new(), View::new(plan("SELECT (SELECT a FROM bag) AS only").unwrap()));
    for (change, rows, errors) in
        [(Change::Insert(3, row(1)), "1", 0), (Change::Insert(3, row(2)), "NULL", 1), (Change::Delete(3, 1), "2", 0)]
    {
        view.apply(&world.apply(&[change]), 0);
        assert_eq!((shown(&view.rows), view.errors), (vec![rows.to_owned()], errors));
    }
}

#[test]
fn a_condition_on_the_date_changes_at_midnight() {
    const DAY_US: i64 = 86_400_000_000;
    for (condition, from, until) in [
        ("CAST(ts AS DATE) = current_date", DAY_US, 2 * DAY_US),
        ("ts >= date_trunc('day', now()) AND ts < date_trunc('day', now() + INTERVAL '1 day')", DAY_US, 2 * DAY_US),
        ("ts < current_date AND ts >= current_date - INTERVAL '2 days'", 2 * DAY_US, 4 * DAY_US),
    ] {
        let mut view = View::new(plan(&format!("SELECT a FROM s WHERE {condition}")).unwrap());
        view.apply(&World::new().apply(&events(&[(1, Some(90_000))])), 0);
        for (now_us, count) in [(from - 1, 0), (from, 1), (until - 1, 1), (until, 0)] {
            view.apply(&[], now_us);
            assert_eq!(view.rows.len(), count, "{condition} at {now_us}");
        }
    }
}

#[test]
fn percentiles_of_few_values_are_exact() {
    let rows = events(&[(1, None), (5, None), (9, None)]);
    let sql = "SELECT CAST(approx_median(a) AS BIGINT) AS middle, \
        CAST(approx_percentile_cont(1) WITHIN GROUP (ORDER BY a DESC) AS BIGINT) AS least FROM s";
    assert_both_give(&rows, sql, &["5 1"]);
}

#[test]
fn an_argument_does_not_fail_for_a_row_that_its_filter_leaves_out() {
    let mut view = View::new(plan("SELECT count(*), sum(10 / a) FILTER (WHERE a <> 0) AS total FROM s").unwrap());
    view.apply(&World::new().apply(&events(&[(0, None), (2, None), (5, None)])), 0);
    assert_eq!(shown(&view.rows), ["3 7"]);
}

#[test]
fn intervals_compare_by_their_lengths() {
    let rows = events(&[(1, Some(3600)), (2, Some(86_400)), (3, Some(90_000)), (4, Some(31 * 86_400)), (5, None)]);
    for (condition, expected) in [
        ("age > INTERVAL '1 day'", &["3", "4"][..]),
        ("age = INTERVAL '1 day'", &["2"]),
        ("age <= '1 day'", &["1", "2"]),
        ("age BETWEEN INTERVAL '1 day' AND INTERVAL '1 month'", &["2", "3"]),
        ("age IN (INTERVAL '1 hour', INTERVAL '1 month 1 day', NULL)", &["1", "4"]),
        ("age IS DISTINCT FROM INTERVAL '1 day'", &["1", "3", "4", "5"]),
        ("age > (SELECT min(ts - TIMESTAMP '1970-01-01') + INTERVAL '1 day' FROM s)", &["4"]),
    ] {
        let sql = format!("SELECT a FROM (SELECT a, ts - TIMESTAMP '1970-01-01' AS age FROM s) WHERE {condition}");
        assert_both_give(&rows, &sql, expected);
    }
    let sql = "SELECT count(*) FROM s HAVING max(ts) - min(ts) > INTERVAL '30 days'";
    assert_both_give(&rows, sql, &["5"]);
}

#[test]
fn unnest_in_from_gives_the_items_beside_their_row() {
    let rows = events(&[(0, None), (1, None), (2, None)]);
    let lists = "WITH l AS (SELECT a, generate_series(1, a) AS items FROM s UNION ALL SELECT 9, NULL)";
    for (query, expected) in [
        ("SELECT a, v FROM l, unnest(items) v", &["1 1", "2 1", "2 2"][..]),
        ("SELECT l.a, z.a AS item FROM l CROSS JOIN unnest(l.items) AS z(a) WHERE l.a > 1", &["2 1", "2 2"]),
        ("SELECT a, v FROM l JOIN LATERAL unnest(items) v ON v < a", &["2 1"]),
        ("SELECT a, v FROM l LEFT JOIN unnest(items) v ON true", &["0 NULL", "1 1", "2 1", "2 2", "9 NULL"]),
        ("SELECT a FROM l LEFT JOIN unnest(items) v ON true WHERE v IS NULL", &["0", "9"]),
        ("SELECT v FROM l, unnest(ARRAY[a, a + 1]) v WHERE a = 9", &["10", "9"]),
        ("SELECT count(*) FROM l, unnest(items)", &["3"]),
        ("SELECT v, w FROM l, unnest(items) v, unnest(items) w WHERE v < w", &["1 2"]),
        ("SELECT v, w FROM l, unnest(items, ARRAY[7]) z(v, w) WHERE a = 2", &["1 7", "2 NULL"]),
        ("SELECT a FROM s WHERE a IN (SELECT v FROM l, unnest(items) v)", &["1", "2"]),
    ] {
        assert_both_give(&rows, &format!("{lists} {query}"), expected);
    }
}

#[test]
fn aggregates_have_their_standard_names() {
    let sql = "SELECT CAST(variance(a) AS BIGINT) AS spread, CAST(every(a > 1) AS INT) AS holds FROM s";
    assert_both_give(&events(&[(1, None), (3, None)]), sql, &["2 0"]);
}
