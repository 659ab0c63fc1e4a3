//! Compares three ways to compute an expression: as a query does, through the stored tree as the worker does, and as a
//! view's `Map` does.

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::error::Result;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::create_physical_expr;
use fastrand::Rng;
use parking_lot::Mutex;

use super::arrow_rows::{push_rows, to_arrays};
use super::columns::fields;
use super::evaluation::InProcessEvaluator;
use super::expression_samples::{columns, random_row, random_sql};
use super::expressions::lower;
use super::restoring::shared_session;
use crate::model::error::Kind;
use crate::model::expression::Expression;
use crate::model::row::{Changes, Datum, cell_rows, datums, push_cell_row};
use crate::model::sql_type::SqlType;
use crate::model::view_plan::Map;
use crate::sql::incremental::evaluator::{Evaluated, Evaluator, Program};
use crate::sql::incremental::map::{CompiledMap, Mapped};
use crate::sql::incremental::step::MemoryBudget;

/// A row's encoded result, or why it has none.
type Outcome = Result<Vec<u8>, String>;

fn types() -> Vec<SqlType> {
    columns().into_iter().map(|column| column.sql_type).collect()
}

fn schema() -> DFSchemaRef {
    DFSchema::try_from(Schema::new(fields(&columns()))).unwrap().into()
}

fn analyzed(sql: &str) -> Result<Expr> {
    let (session, schema) = (shared_session()?, schema());
    let expr = session.create_logical_expr(sql, &schema)?.alias("result");
    let input = LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: true, schema });
    let plan = LogicalPlanBuilder::from(input).project([expr])?.build()?;
    Ok(session.analyzer().execute_and_check(plan, session.config_options(), |_, _| {})?.expressions().remove(0))
}

fn optimized(sql: &str) -> Result<Expr> {
    ExprSimplifier::new(SimplifyContext::builder().with_schema(schema()).build()).simplify(analyzed(sql)?)
}

fn lowered(sql: &str) -> Result<Expression> {
    lower(&optimized(sql)?, &schema())
}

fn compiled(filters: &[&str], outputs: &[&str]) -> CompiledMap {
    let all = |texts: &[&str]| texts.iter().map(|sql| lowered(sql).unwrap()).collect();
    CompiledMap::new(&Map { filters: all(filters), outputs: all(outputs) }, &types()).unwrap()
}

fn apply(map: &CompiledMap, input: &Changes) -> Mapped {
    map.apply(input, 0..input.len(), &InProcessEvaluator, &MemoryBudget::new(usize::MAX)).unwrap()
}

fn row_of(values: &[Datum<'_>]) -> Vec<u8> {
    let mut row = Vec::new();
    values.iter().for_each(|value| value.push(&mut row));
    row
}

/// Rows that have only the first columns, which are `l` and `s`.
fn short_rows(rows: &[(i64, &str)]) -> Changes {
    let mut changes = Changes::default();
    rows.iter().for_each(|(l, s)| changes.push(&row_of(&[Datum::Int(*l), Datum::Bytes(s.as_bytes())]), *l));
    changes
}

/// What a query gives for each row alone. `None` if the query can't be planned.
fn ad_hoc(expr: &Expr, input: &RecordBatch) -> Option<Vec<Outcome>> {
    let properties = shared_session().unwrap().execution_props();
    let physical = create_physical_expr(expr, &schema(), properties, &Default::default()).ok()?;
    let outcome = |index| -> Result<Vec<u8>> {
        let mut rows = Changes::default();
        push_rows(&[physical.evaluate(&input.slice(index, 1))?.into_array(1)?], 1, &mut rows)?;
        Ok(rows.get(0).0.to_vec())
    };
    let caught = |index| match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| outcome(index))) {
        Ok(outcome) => outcome.map_err(|error| error.find_root().message().into_owned()),
        Err(_) => Err("a panic".to_owned()),
    };
    Some((0..input.num_rows()).map(caught).collect())
}

fn outcomes<'a>(rows: impl Iterator<Item = &'a [u8]>, failures: Vec<(u32, String)>) -> Vec<Outcome> {
    let mut outcomes: Vec<_> = rows.map(|row| Ok(row.to_vec())).collect();
    failures.into_iter().for_each(|(index, cause)| outcomes.insert(index as usize, Err(cause)));
    outcomes
}

fn through_the_tree(expression: &Expression, input: &Changes) -> Vec<Outcome> {
    let (program, mut rows) = (Program::new(vec![expression.clone()]).unwrap(), Vec::new());
    for (row, _) in input.iter() {
        let picked: Vec<_> = program.columns.iter().map(|column| Datum::at(row, *column)).collect();
        push_cell_row(&mut rows, &row_of(&picked), 1);
    }
    let evaluated = InProcessEvaluator.evaluate(&program, &rows, &MemoryBudget::new(0)).unwrap();
    outcomes(cell_rows(&evaluated.rows).map(|(row, _)| row), evaluated.failures)
}

fn agree(expected: &Outcome, actual: &Outcome) -> bool {
    match (expected, actual) {
        // Of several arguments that fail, a query may report another than the first.
        (Err(_), Err(_)) => true,
        _ => expected == actual,
    }
}

/// Whether the server's own evaluator may succeed where a query fails with this cause.
fn may_succeed(expr: &Expr, cause: &str) -> bool {
    let (text, is_about_range) =
        (expr.to_string(), ["range", "verflow", "exceeds"].iter().any(|it| cause.contains(it)));
    text.contains("coalesce(") || (is_about_range && (text.contains("Timestamp(ns") || text.contains("date_trunc")))
}

#[test]
fn random_expressions_give_what_a_query_gives() {
    let seeds = std::env::var("TEST_EXPRESSIONS").map_or(600, |seeds| seeds.parse().unwrap());
    let (mut compared, mut native, mut wrong) = (0, 0, Vec::new());
    for seed in 0..seeds {
        let (mut random, mut input) = (Rng::with_seed(seed), Changes::default());
        let sql = random_sql(&mut random);
        (0..24).for_each(|_| input.push(&random_row(&mut random), 1));
        let arrays = to_arrays(&types(), input.iter().map(|(row, _)| row)).unwrap();
        let batch = RecordBatch::try_new_with_options(schema().inner().clone(), arrays, &RecordBatchOptions::new());
        // DataFusion can't compute `arrow_cast` until it has been optimized away.
        let Ok(expr) = (if seed % 4 == 0 && !sql.contains("arrow_cast") { analyzed(&sql) } else { optimized(&sql) })
        else {
            continue;
        };
        let Some(expected) = ad_hoc(&expr, &batch.unwrap()) else { continue };
        let expression = match lower(&expr, &schema()) {
            // A constant has no stored form if neither microseconds nor text can hold a timestamp in it.
            Err(error) if error.to_string().contains("keep this constant") => continue,
            lowered => lowered.unwrap_or_else(|error| panic!("seed {seed}: {sql}: {error}")),
        };
        let tree = through_the_tree(&expression, &input);
        let map = CompiledMap::new(&Map { filters: Vec::new(), outputs: vec![expression] }, &types()).unwrap();
        let mapped = map.is_native().then(|| apply(&map, &input));
        let own = mapped.map_or(tree.clone(), |it| outcomes(it.changes.iter().map(|(row, _)| row), it.failures));
        (compared, native) = (compared + 1, native + u64::from(map.is_native()));
        let is_wrong = |row: &usize| {
            let is_excused = expected[*row].as_ref().is_err_and(|cause| may_succeed(&expr, cause));
            !agree(&expected[*row], &tree[*row]) || !(agree(&expected[*row], &own[*row]) || is_excused)
        };
        wrong.extend((0..input.len()).find(is_wrong).map(|row| {
            let shown = [&expected, &tree, &own].map(|outcomes| outcomes[row].as_ref().map(|it| Datum::at(it, 0)));
            let values = columns().into_iter().zip(datums(input.get(row).0));
            let is_read = |name: &String| expr.column_refs().iter().any(|column| column.name == *name);
            let read: Vec<_> = values.map(|(column, value)| (column.name, value)).filter(|it| is_read(&it.0)).collect();
            format!("seed {seed}: {sql}\n  of {read:?}\n  gives {shown:?}")
        }));
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(compared > seeds * 3 / 4 && native > seeds / 3, "only {compared} were compared, {native} of them native");
}

#[test]
fn common_expressions_need_no_worker() {
    for sql in [
        "l % 123 = 0 AND i BETWEEN 1 AND 5 OR NOT b IS TRUE",
        "0.908 * l + d - r",
        "n * m / 3 + l",
        "CAST(d AS NUMERIC(12,2)) > n",
        "s IN ('a', 'b', 'c', 'd', 'e') AND i NOT IN (1, 2, 3, 4, 5)",
        "CASE WHEN lower(s) = 'apple' THEN '0' WHEN s LIKE 'a_%b' THEN upper(s) || 'x' END",
        "coalesce(nullif(l, 0), abs(i), length(s))",
        "t + INTERVAL '10 seconds' >= TIMESTAMP '2020-01-01 00:00:00'",
        "z - INTERVAL '1 day' < t AND CAST(t AS DATE) = e AND e < t",
        "date_trunc('hour', to_timestamp_millis(l)) = t AND extract(hour FROM t) > 8",
        "concat(to_char(t, '%Y-%m-%d'), split_part(s, '/', 4), CAST(l AS TEXT))",
        "starts_with(s, 'a_') AND o['x'] > 1 AND h['a'] = 1",
    ] {
        assert!(compiled(&[], &[sql]).is_native(), "{sql}: {:?}", optimized(sql).unwrap().to_string());
    }
}

#[test]
fn a_failure_names_its_cause_as_a_query_does() {
    let input = short_rows(&[(i64::MAX, "x")]);
    let batch = RecordBatch::try_new(schema().inner().clone(), to_arrays(&types(), [input.get(0).0]).unwrap()).unwrap();
    for sql in ["l + 1", "1 / (l - l)", "l % (l - l)", "-(-l - 1)", "CAST(l AS NUMERIC(38,19)) * 100", "CAST(s AS INT)"]
    {
        let expected = ad_hoc(&optimized(sql).unwrap(), &batch).unwrap().remove(0).unwrap_err();
        assert_eq!(apply(&compiled(&[], &[sql]), &input).failures, [(0, expected)], "{sql}");
    }
}

#[test]
fn the_worker_gets_only_the_columns_and_the_rows_that_it_needs() {
    struct Recorder(Mutex<Vec<Vec<u8>>>);
    impl Evaluator for Recorder {
        fn evaluate(&self, it: &Program, rows: &[u8], memory: &MemoryBudget) -> crate::model::error::Result<Evaluated> {
            self.0.lock().push(cell_rows(rows).flat_map(|(row, _)| row[1..].to_vec()).collect());
            InProcessEvaluator.evaluate(it, rows, memory)
        }
    }
    let map = compiled(&["l > 1 AND CAST(s AS INT) > 0", "l <> 5"], &["s", "i", "10 / (l - 6)", "reverse(s)", "l"]);
    let input = short_rows(&[(9, "9"), (1, "1"), (6, "6"), (2, "x"), (3, "0"), (4, "42"), (5, "5")]);
    let (recorder, memory) = (Recorder(Mutex::default()), MemoryBudget::new(usize::MAX));
    let mapped = map.apply(&input, 1..input.len(), &recorder, &memory).unwrap();
    assert_eq!(*recorder.0.lock(), [&b"6x0425"[..], b"642"]);
    let row = row_of(&[Datum::Bytes(b"42"), Datum::Null, Datum::Int(-5), Datum::Bytes(b"24"), Datum::Int(4)]);
    assert_eq!((mapped.changes.iter().collect::<Vec<_>>(), &mapped.origins[..]), (vec![(&row[..], 4)], &[5][..]));
    assert_eq!(mapped.failures.iter().map(|(index, _)| *index).collect::<Vec<_>>(), [2, 3]);
    assert!((mapped.changes.size_bytes()..1000).contains(&memory.used_bytes()));
}

#[test]
fn rows_keep_their_order_and_their_origins_across_batches() {
    let input = short_rows(&(0..9000).map(|l| (l, if l % 4000 == 1 { "x" } else { "7" })).collect::<Vec<_>>());
    let mapped = apply(&compiled(&[], &["CAST(s AS INT)", "l"]), &input);
    assert_eq!(mapped.failures.iter().map(|(index, _)| *index).collect::<Vec<_>>(), [1, 4001, 8001]);
    assert!(mapped.origins.iter().copied().eq((0..9000).filter(|index| index % 4000 != 1)));
    assert!(mapped.changes.iter().all(|(row, weight)| row == row_of(&[Datum::Int(7), Datum::Int(weight)])));
}

#[test]
fn text_that_is_built_or_copied_counts_against_the_memory() {
    let input = short_rows(&[(1, &"a".repeat(100_000))]);
    for outputs in [&["length(s || s || s || s || s || s)"][..], &["s"; 11]] {
        let map = compiled(&[], outputs);
        assert_eq!(apply(&map, &input).origins, [0]);
        let error = map.apply(&input, 0..1, &InProcessEvaluator, &MemoryBudget::new(1 << 20)).unwrap_err();
        assert_eq!(error.kind, Kind::TooLarge);
    }
}

#[test]
fn what_a_view_cannot_keep_is_refused_by_name() {
    let refusal = |sql: &str| lower(&analyzed(sql).unwrap(), &schema()).unwrap_err().to_string();
    assert!(refusal("t > now()").contains("WHERE column > now() - INTERVAL"));
    for name in ["random()", "uuid()", "current_date()", "current_time()"] {
        assert!(refusal(name).contains(name), "{name}");
    }
    assert!(refusal(&format!("s = '{}'", "a".repeat(1 << 20))).contains("1048576 bytes"));
}

#[test]
fn the_deepest_expression_fits_an_ordinary_stack() {
    let sum = |terms: usize| {
        // DataFusion has a larger stack in the worker.
        let plan = move || lower(&analyzed(&vec!["l"; terms].join(" + "))?, &schema());
        std::thread::Builder::new().stack_size(64 << 20).spawn(plan).unwrap().join().unwrap()
    };
    assert!(sum(201).unwrap_err().to_string().contains("200 levels"));
    let map = CompiledMap::new(&Map { filters: Vec::new(), outputs: vec![sum(200).unwrap().clone()] }, &types());
    assert_eq!(apply(&map.unwrap(), &short_rows(&[(2, "")])).changes.get(0).0, row_of(&[Datum::Int(400)]));
}
