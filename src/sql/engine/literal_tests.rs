//! What expressions give in a statement that names a SQL table.

use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::physical_plan::collect;

use super::binding::parse;
use super::expressions::lower;
use super::session::{self, Strategy};
use super::types::{literals, syntax};
use crate::sql::worker_protocol::QuerySpec;

const ROWS: &str = "SELECT id, arrow_cast(at, 'Timestamp(Microsecond, None)') AS at, span::interval AS span, \
    1.5::numeric(6,2) AS amount, '{\"a\": 1}'::jsonb AS doc \
    FROM (VALUES (1, '2020-01-01', '1 day 2 hours'), (2, '2020-01-05', '30 hours')) AS v(id, at, span)";

/// The ids of the rows that some clauses select. Also checks that a view can store their condition.
async fn ids(clauses: &str) -> Result<String> {
    let query = QuerySpec { memory_bytes_max: 16 << 20, ..QuerySpec::default() };
    let session = session::new(&query, 1, None, Strategy::Fast)?;
    let mut statement = parse(&session, &format!("SELECT id FROM ({ROWS}) {clauses}"))?;
    syntax::rewrite(&mut statement, true);
    let plan = literals::adapt(session.statement_to_plan(statement).await?)?;
    session.analyzer().execute_and_check(plan.clone(), session.config_options(), |_, _| {})?.apply(|node| {
        if let LogicalPlan::Filter(filter) = node {
            lower(&filter.predicate, &merge_schema(&node.inputs()))?;
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let batches = collect(session.create_physical_plan(&plan).await?, session.task_ctx()).await?;
    let ids = batches.iter().flat_map(|it| (0..it.num_rows()).map(|row| array_value_to_string(it.column(0), row)));
    Ok(ids.collect::<Result<String, _>>()?)
}

#[tokio::test]
async fn operands_mean_what_they_do_in_postgresql() {
    for (clauses, expected) in [
        ("WHERE TIMESTAMP '2020-01-06' - at > INTERVAL '2 days'", "1"),
        ("WHERE TIMESTAMP '2020-01-31' - at = INTERVAL '1 month'", "1"),
        ("WHERE at - '2020-01-01' BETWEEN '3 days' AND INTERVAL '1 week'", "2"),
        ("WHERE span IN ('26 hours', NULL)", "1"),
        ("WHERE span < INTERVAL '30 hours'", "1"),
        ("WHERE at + span > at + INTERVAL '27 hours'", "2"),
        ("ORDER BY span DESC", "21"),
        ("WHERE amount = '1.501'", ""),
        ("WHERE amount IN ('1.5', 0.1)", "12"),
        ("WHERE at BETWEEN '2020-01-02' AND '9999-12-31'", "2"),
        ("WHERE at = '2020-01-01 01:00+01'", "1"),
        ("WHERE doc::text || '{}' = '{\"a\":1}{}' AND to_char(at, '%d') = '05'", "2"),
        ("ORDER BY length(gen_random_uuid()) - id", "21"),
    ] {
        assert_eq!(ids(clauses).await.map_err(|error| error.to_string()), Ok(expected.to_owned()), "{clauses}");
    }
}

#[tokio::test]
async fn forms_that_would_be_misread_are_refused() {
    for (clauses, cause) in [
        ("ORDER BY doc || '{\"b\": 2}'", "does not merge JSONB"),
        ("ORDER BY doc || doc", "does not merge JSONB"),
        ("ORDER BY to_char(at, 'YYYY-MM')", "a pattern of strftime"),
    ] {
        let error = ids(clauses).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{clauses}: {error}");
    }
}
