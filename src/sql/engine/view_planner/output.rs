//! Plans a view from end to end, and decides how its rows are named, given and stored.

use datafusion::common::DFSchema;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;

use super::builder::{Builder, Rows};
use super::facts::Facts;
use super::{fusion, lowering, optimize, pruning};
use crate::model::table_schema::{RowLayout, TableColumn, TableSchema};
use crate::model::view_plan::{EmitOnClose, Hop, Operator, PLAN_VERSION, Session, ViewPlan};
use crate::sql::engine::errors::user_error;

/// `plan` is analyzed, and not optimized.
pub fn plan_view(session: &SessionState, plan: LogicalPlan, emits_on_close: bool) -> Result<ViewPlan> {
    let (names, mut builder) = (column_names(plan.schema())?, Builder::default());
    let rows = lowering::lower(&mut builder, &optimize::optimized(session, plan)?)?;
    let root = if emits_on_close { emit_on_close(&mut builder, rows)? } else { builder.project(&rows)? };
    let facts = builder.facts(root);
    let columns = names.iter().zip(facts.types()).map(|(name, sql_type)| TableColumn::new(name, sql_type.clone()));
    let schema = TableSchema::new(columns.collect(), layout(facts));
    let (sources, nodes) = pruning::pruned(builder, root);
    Ok(ViewPlan { version: PLAN_VERSION, sources, nodes: fusion::fused(nodes), schema })
}

fn layout(facts: &Facts) -> RowLayout {
    match facts.keys.first().cloned() {
        Some(mut key) => {
            key.sort_unstable();
            key.dedup();
            RowLayout::Keyed(key)
        }
        None if facts.is_append_only => RowLayout::Blocks,
        None => RowLayout::Counted,
    }
}

fn emit_on_close(builder: &mut Builder, Rows { node, columns: kept }: Rows) -> Result<usize> {
    let input = builder.facts(node);
    let expiry = input.window().and_then(|window| input.expiry(&[window])).ok_or_else(|| never_closes(builder))?;
    let columns = kept.iter().map(|column| input.columns[*column].clone()).collect();
    let facts = Facts { columns, keys: input.key_among(&kept).into_iter().collect(), is_append_only: true };
    builder.add(Operator::EmitOnClose(EmitOnClose { expiry, kept }), vec![node], facts, String::new())
}

fn never_closes(builder: &Builder) -> DataFusionError {
    let has_watermarks = builder.drafts.iter().filter_map(|draft| match draft.operator {
        Operator::Hop(Hop { time, .. }) | Operator::Session(Session { time, .. }) => {
            Some(builder.facts(draft.inputs[0]).expiry(&[time]).is_some())
        }
        _ => None,
    });
    user_error(match has_watermarks.min() {
        None => "EMIT ON WINDOW CLOSE needs a window; read the stream through TUMBLE, HOP or SESSION",
        Some(false) => {
            "EMIT ON WINDOW CLOSE needs a watermark to tell when a window has closed; put the window directly on the \
             event_time column of a stream that is created WITH (event_time = '…', lateness = '…')"
        }
        Some(true) => {
            "EMIT ON WINDOW CLOSE needs rows that are final once their window has closed, and these can still change; \
             have window_end in each GROUP BY and PARTITION BY, join streams by their windows and not with FULL JOIN, \
             and join tables FOR SYSTEM_TIME AS OF PROCTIME()"
        }
    })
}

/// The function's name if DataFusion has named a column after one call, as in `sum(orders.amount)`.
fn called_function(name: &str) -> Option<String> {
    let (function, rest) = name.split_once('(')?;
    let mut depth = 1;
    let closes = |sign: char| {
        depth += i32::from(sign == '(') - i32::from(sign == ')');
        depth == 0
    };
    let after = &rest[rest.find(closes)? + 1..];
    let clauses = [" FILTER ", " WITHIN ", " PARTITION ", " ORDER ", " ROWS ", " RANGE "];
    let is_whole = after.is_empty() || clauses.iter().any(|clause| after.starts_with(clause));
    let is_function = !function.is_empty() && function.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'_'));
    (is_whole && (is_function || function == "UNNEST")).then(|| function.to_lowercase())
}

/// The names in the ad-hoc query, except that a call is named by its function alone where that is unique.
fn column_names(schema: &DFSchema) -> Result<Vec<String>> {
    let own: Vec<_> = schema.fields().iter().map(|field| field.name()).collect();
    if own.is_empty() {
        return Err(user_error("a materialized view needs a column"));
    }
    if let Some(index) = (0..own.len()).find(|index| own[..*index].contains(&own[*index])) {
        return Err(user_error(format!(
            "the view has two columns named {}; give one another name with AS",
            own[index]
        )));
    }
    let short: Vec<_> = own.iter().map(|name| called_function(name).unwrap_or_else(|| (*name).clone())).collect();
    let is_unique = |name: &String| short.iter().filter(|other| *other == name).count() == 1;
    Ok(short.iter().zip(own).map(|(short, own)| if is_unique(short) { short } else { own }.clone()).collect())
}
