//! The shapes of plans, and what is refused.

use super::world::{analyzed, plan};
use crate::model::sql_type::SqlType;
use crate::model::table_schema::RowLayout;
use crate::model::view_plan::{Operator, ViewPlan};
use crate::sql::engine::trace;
use crate::sql::engine::view_planner::explain;

/// Each node's name and width, with a `!` for each expiry and for a source whose watermark is used.
fn shape(plan: &ViewPlan) -> String {
    let nodes = plan.nodes.iter().map(|node| {
        let expiries = match &node.operator {
            Operator::Source(source) => plan.sources[*source].event_time.iter().count(),
            Operator::Join(join) => join.expiries.iter().flatten().count(),
            Operator::Aggregate(aggregate) => aggregate.expiry.iter().count(),
            Operator::TopN(top) => top.expiry.iter().count(),
            Operator::Session(session) => session.expiry.iter().count(),
            _ => 0,
        };
        format!("{}{}{}", node.operator.name(), node.types.len(), "!".repeat(expiries))
    });
    nodes.collect::<Vec<_>>().join(" ")
}

fn assert_shapes(cases: &[(&str, &str)]) {
    let shapes: Vec<_> = cases.iter().map(|(sql, _)| shape(&plan(sql).unwrap())).collect();
    assert_eq!(shapes, cases.iter().map(|(_, shape)| *shape).collect::<Vec<_>>());
}

#[test]
fn the_plans_of_nexmark_are_lean() {
    assert_shapes(&[
        ("SELECT auction, price, extra FROM bid", "Source3"),
        ("SELECT auction, CAST(0.908 AS NUMERIC(4, 3)) * price AS price FROM bid", "Source2 Project2"),
        ("SELECT auction, price FROM bid WHERE auction % 123 = 0", "Source2 Filter2"),
        (
            "SELECT p.name, a.id FROM auction a JOIN person p ON a.seller = p.id \
             WHERE a.category = 10 AND (p.state = 'OR' OR p.state = 'ID')",
            "Source3 Filter2 Source3 Filter2 Join4 Project2",
        ),
        (
            "SELECT category, avg(final) FROM (SELECT a.category, max(b.price) AS final FROM auction a, bid b \
             WHERE a.id = b.auction AND b.date_time BETWEEN a.date_time AND a.expires GROUP BY a.id, \
                 a.category) GROUP BY 1",
            "Source4! Source3! Join7! Filter3 Aggregate3 Aggregate2",
        ),
        (
            "SELECT c.auction, c.num FROM (SELECT auction, count(*) AS num, window_start AS ws, window_end AS we \
             FROM HOP(bid, date_time, INTERVAL '2 s', INTERVAL '10 s') GROUP BY auction, window_start, window_end) c \
             JOIN (SELECT max(n) AS most, ws, we FROM (SELECT count(*) AS n, window_start AS ws, window_end AS we \
             FROM HOP(bid, date_time, INTERVAL '2 s', INTERVAL '10 s') GROUP BY window_start, window_end, auction) \
             GROUP BY ws, we) m ON c.ws = m.ws AND c.we = m.we AND c.num >= m.most",
            "Source2! Hop4 Aggregate4! Aggregate3! Join7!! Filter2",
        ),
        (
            "SELECT b.auction, b.price FROM bid b JOIN (SELECT max(price) AS highest, window_end AS we \
             FROM TUMBLE(bid, date_time, INTERVAL '10 s') GROUP BY window_start, window_end) m ON b.price = m.highest \
             WHERE b.date_time BETWEEN m.we - INTERVAL '10 s' AND m.we",
            "Source3! Project2 Tumble4 Aggregate3! Project2 Join5!! Filter2",
        ),
        (
            "SELECT p.id, p.ws FROM (SELECT DISTINCT id, window_start AS ws FROM TUMBLE(person, date_time, \
             INTERVAL '10 s')) p JOIN (SELECT DISTINCT seller, window_start AS ws FROM TUMBLE(auction, \
             date_time, INTERVAL '10 s')) a ON p.id = a.seller AND p.ws = a.ws",
            "Source2! Tumble4 Distinct2! Source2! Tumble4 Distinct2! Join4!! Project2",
        ),
        (
            "SELECT CAST(date_time AS DATE) AS day, count(*) FILTER (WHERE price < 9), avg(price), sum(price), \
             count(DISTINCT bidder) FILTER (WHERE price < 9) AS bidders FROM bid GROUP BY 1",
            "Source3 Project4 Aggregate5",
        ),
        (
            "SELECT auction, bidder, date_time FROM bid \
             QUALIFY row_number() OVER (PARTITION BY bidder, auction ORDER BY date_time DESC) <= 1",
            "Source3 Top-N3",
        ),
        (
            "SELECT * FROM (SELECT *, row_number() OVER (PARTITION BY auction ORDER BY price DESC) AS n \
             FROM bid) WHERE n <= 10",
            "Source5 Top-N6",
        ),
        (
            "SELECT b.price, a.seller FROM bid b JOIN auction a ON b.auction = a.id WHERE a.category = 10",
            "Source2 Source3 Filter2 Join4 Project2",
        ),
    ]);
}

#[test]
fn a_plan_has_only_what_its_rows_depend_on() {
    assert_shapes(&[
        ("SELECT a FROM s ORDER BY b", "Source1"),
        ("SELECT a FROM s ORDER BY b LIMIT 3", "Source2 Top-N2 Project1"),
        ("SELECT ts, count(*) FROM s GROUP BY ts", "Source1 Aggregate2"),
        ("SELECT window_end, count(*) FROM TUMBLE(log, ts, INTERVAL '1 s') GROUP BY 1", "Source1 Tumble3 Aggregate2"),
        ("SELECT DISTINCT id, a FROM keyed", "Source2"),
        ("SELECT a FROM (SELECT a, sum(b) AS total FROM bag GROUP BY a)", "Source1 Distinct1"),
        ("SELECT s.a, k.x FROM s JOIN keyed k FOR SYSTEM_TIME AS OF PROCTIME() ON k.id = s.a", "Source1 Lookup2"),
        (
            "SELECT k.x FROM s JOIN keyed k FOR SYSTEM_TIME AS OF PROCTIME() ON k.id = s.a WHERE s.ts > \
             now() AND s.b = 1",
            "Source3 Filter2 Lookup3 Project2 Temporal filter2 Project1",
        ),
        ("SELECT a FROM (SELECT a, 1 / b AS c FROM s) WHERE a > 0", "Source1 Filter1"),
        ("SELECT CASE WHEN a > 0 THEN c END AS d FROM (SELECT a, 1 / b AS c FROM s)", "Source2 Project2 Project1"),
        (
            "SELECT s.a FROM s JOIN r ON s.a = r.a WHERE s.ts > now() - INTERVAL '1 s'",
            "Source2 Project2 Temporal filter2 Source1 Project1 Join2 Project1",
        ),
    ]);
}

#[test]
fn rows_are_keyed_only_by_what_is_unique() {
    let keyed = |key: &[usize]| RowLayout::Keyed(key.into());
    for (sql, layout) in [
        ("SELECT a FROM s", RowLayout::Blocks),
        ("SELECT a, id FROM keyed", keyed(&[1])),
        ("SELECT a FROM keyed", RowLayout::Counted),
        ("SELECT id FROM totals", RowLayout::Counted),
        ("SELECT count(*) FROM s", keyed(&[])),
        ("SELECT b, count(*), a FROM s GROUP BY a, b", keyed(&[0, 2])),
        ("SELECT a, count(*) FROM s GROUP BY a, b", RowLayout::Counted),
        ("SELECT CAST(a AS DOUBLE), count(*) FROM s GROUP BY 1", RowLayout::Counted),
        (
            "SELECT window_end, count(*) FROM TUMBLE(s, ts, INTERVAL '1 s') GROUP BY window_start, window_end",
            keyed(&[0]),
        ),
        ("SELECT window_end, count(*) FROM TUMBLE(s, ts, INTERVAL '1 s') GROUP BY 1 EMIT ON WINDOW CLOSE", keyed(&[0])),
        (
            "SELECT count(*) FROM TUMBLE(s, ts, INTERVAL '1 s') GROUP BY window_end EMIT ON WINDOW CLOSE",
            RowLayout::Blocks,
        ),
        ("SELECT id FROM HOP(keyed, ts, INTERVAL '1 s', INTERVAL '2 s')", RowLayout::Counted),
        ("SELECT x, a, row_number() OVER (PARTITION BY a ORDER BY b) AS n FROM s QUALIFY n < 3", keyed(&[1, 2])),
        ("SELECT x, a, rank() OVER (PARTITION BY a ORDER BY b) AS n FROM s QUALIFY n < 3", RowLayout::Counted),
        ("SELECT k.id, f.x FROM keyed k LEFT JOIN fixed f ON f.id = k.b AND f.a > k.a", keyed(&[0])),
        ("SELECT k.id, f.x FROM keyed k JOIN fixed f ON f.a = k.a", RowLayout::Counted),
        ("SELECT k.id, f.id AS other FROM keyed k FULL JOIN fixed f ON f.id = k.id", RowLayout::Counted),
    ] {
        assert_eq!(plan(sql).unwrap().schema.layout, layout, "{sql}");
    }
}

#[test]
fn columns_have_usable_names_and_keep_their_types() {
    let sql = "SELECT count(*), sum(id), min(id), min(ts), doc AS \"a (b)\" FROM log GROUP BY doc";
    let columns = plan(sql).unwrap().schema.columns;
    let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
    assert_eq!(names, ["count", "sum", "min(log.id)", "min(log.ts)", "a (b)"]);
    assert_eq!(columns[4].sql_type, SqlType::Json);
}

#[test]
fn explain_shows_the_query_in_its_own_words() {
    let sql = "SELECT k.x, w.window_start, sum(w.a * 2) AS total FROM TUMBLE(s, ts, INTERVAL '1 hour') w \
        JOIN keyed k ON k.id = w.id WHERE k.x <> 'p' GROUP BY k.x, w.window_start";
    assert_eq!(
        explain(&plan(sql).unwrap()),
        [
            "View with the key (x, window_start)",
            "  Project: x, window_start, sum(a * 2)",
            "    Aggregate: sum(a * 2) by window_start, x [keeps the totals of each group]",
            "      Project: window_start, x, a * 2",
            "        Join: inner on w.id = k.id [keeps the rows of both sides]",
            "          Project: id, a, window_start",
            "            Tumble: ts by 1 h",
            "              Source: s (id, a, ts) [leaves out late rows]",
            "          Filter: x != 'p'",
            "            Source: keyed (id, x)"
        ]
    );
}

#[test]
fn lineage_leads_from_a_window_to_its_time() {
    let sql = "SELECT window_end, f.x FROM TUMBLE(s, ts, INTERVAL '1 s') JOIN fixed FOR SYSTEM_TIME AS OF \
        PROCTIME() f ON f.id = s.a";
    let lineage = trace::of_insert(&analyzed(sql).unwrap()).unwrap();
    let sources = lineage.columns.iter().flatten().flat_map(|column| &column.sources);
    let sources: Vec<_> = sources.map(|source| (lineage.tables[source.table].name.as_str(), source.column)).collect();
    assert_eq!(sources, [("s", 4), ("fixed", 3)]);
}

#[test]
fn lineage_leads_from_an_item_to_its_array() {
    let lineage = trace::of_insert(&analyzed("SELECT v FROM s, unnest(ARRAY[b]) v").unwrap()).unwrap();
    let sources = lineage.columns.iter().flatten().flat_map(|column| &column.sources);
    assert_eq!(sources.map(|source| source.column).collect::<Vec<_>>(), [2]);
}

#[test]
fn what_is_not_maintained_is_refused_by_name() {
    let branches =
        |n| (0..16).map(|m| format!("SELECT a FROM s WHERE b = {n}{m}")).collect::<Vec<_>>().join(" UNION ALL ");
    let large = (1..18).map(|n| format!("({})", branches(n))).collect::<Vec<_>>().join(" UNION ALL ");
    let lookup = "JOIN keyed FOR SYSTEM_TIME AS OF PROCTIME() k ON";
    for (sql, words) in [
        ("SELECT array_agg(a) FROM s", "the aggregate array_agg"),
        ("SELECT median(a) FROM s", "use approx_median"),
        ("SELECT approx_median(a) FROM bag", "approx_median over rows that can be deleted"),
        ("SELECT sum(a) OVER () FROM s", "the window function sum()"),
        ("SELECT rank() OVER (ORDER BY a) FROM s", "rank() without an upper bound"),
        ("SELECT a FROM s QUALIFY row_number() OVER (ORDER BY a) > 3", "row_number() without an upper bound"),
        ("SELECT lag(a, 1, a) OVER (ORDER BY a) FROM s", "a constant default"),
        ("SELECT a FROM s LIMIT 3", "LIMIT without ORDER BY"),
        ("SELECT a FROM s ORDER BY a OFFSET 3", "OFFSET without LIMIT"),
        ("WITH RECURSIVE n AS (SELECT 1 AS i UNION ALL SELECT i + 1 FROM n) SELECT * FROM n", "a recursive CTE"),
        ("SELECT * FROM range(3)", "the table function range"),
        ("SELECT a, now() FROM s", "this use of now()"),
        ("SELECT a FROM s WHERE ts > now() - INTERVAL '1 month'", "no months"),
        ("SELECT a FROM s WHERE ts > now() OR a = 1", "this use of now()"),
        ("SELECT a IN (SELECT b FROM r WHERE s.a <= r.b) AS found FROM s", "write the subquery as a join"),
        ("SELECT random() FROM s", "random()"),
        ("SELECT s.a, r.a FROM s, r", "two columns named a"),
        ("SELECT a FROM s WHERE (a, b) NOT IN (SELECT a, b FROM r)", "use NOT EXISTS"),
        (&format!("SELECT k.a FROM s {lookup} k.a = s.a"), "does not use its whole key"),
        (&format!("SELECT k.a FROM bag {lookup} k.id = bag.a"), "rows that can be deleted"),
        (&format!("SELECT k.a FROM s FULL {lookup} k.id = s.a"), "follows JOIN or LEFT JOIN"),
        ("SELECT s.a FROM s JOIN bag FOR SYSTEM_TIME AS OF PROCTIME() ON s.a = bag.id", "a lookup in bag"),
        ("SELECT a FROM s EMIT ON WINDOW CLOSE", "needs a window"),
        ("SELECT id FROM TUMBLE(log, ts, INTERVAL '1 s') EMIT ON WINDOW CLOSE", "lateness"),
        ("SELECT count(*) FROM TUMBLE(s, ts, INTERVAL '1 s') GROUP BY a EMIT ON WINDOW CLOSE", "can still change"),
        (
            "SELECT s.a FROM TUMBLE(s, ts, INTERVAL '1 s') JOIN keyed USING (id) EMIT ON WINDOW CLOSE",
            "can still change",
        ),
        ("SELECT * FROM TUMBLE(s, a, INTERVAL '1 s')", "needs a timestamp"),
        ("SELECT * FROM TUMBLE(s, ts, INTERVAL '1 month')", "without months"),
        ("SELECT * FROM TUMBLE(s, ts, INTERVAL '0 s')", "a positive constant"),
        ("SELECT * FROM HOP(s, ts, INTERVAL '1 s')", "HOP(relation, column, slide, size)"),
        ("SELECT * FROM HOP(s, ts, INTERVAL '1 s', INTERVAL '1 day')", "at most 1000 times"),
        ("SELECT * FROM SESSION(TABLE s PARTITION BY a, DESCRIPTOR(ts), INTERVAL '1 s')", "gap, key…)"),
        ("SELECT v FROM s LEFT JOIN unnest(ARRAY[a, b]) v ON v > 1", "LEFT JOIN … ON true"),
        ("SELECT a FROM s WHERE ts > date_trunc('hour', now())", "this use of now()"),
        (&large, "too large"),
    ] {
        let message = plan(sql).map_or_else(|error| error.to_string(), |plan| shape(&plan));
        assert!(message.contains(words), "{sql:.200} gives {message:.500}");
    }
}
